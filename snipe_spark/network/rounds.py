"""Rounds in which each unit reads the values of its sources, and works out what to pass on.

A block's links travel with its values, so nothing is kept between rounds and the plan stays a line.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from snipe_spark.core.arrays import Array
from snipe_spark.network.blocks import Block, Network
from snipe_spark.network.operator import (
    Addend,
    Links,
    Operator,
    Reply,
    Request,
    in_column_order,
    replies,
    sent_home,
)
from snipe_spark.stats.neighbourhoods import EdgeSubset


class State(NamedTuple):
    """Each has a row for each of a block's units."""

    passed: Array  # a source that is a unit takes this, and any other the sum over those that it reaches
    kept: Array


Round = Callable[[Links, Array, Array], State]  # from the values of the links' columns, and what was kept


class _Waiting(NamedTuple):
    links: Links
    kept: Array
    requests: Sequence[Request] = ()  # for its sources, where those are its own units


_Message = _Waiting | Request | Reply | Addend


def after_rounds(
    network: Network, name: str, start: Callable[[Block], Array], rounds: Sequence[Round]
) -> Network:
    """The network, with what the last round has `kept` among what it has derived. Every edge counts alike."""
    graph = Operator(network, EdgeSubset("all", "plain"))
    people = network.people
    stream = partial(network.engine.stream, keys=people.count)
    # Where a block's sources are its own units, it hears once who reads them, and then answers at once.
    at_home = network.has_own and people.members is people.units
    answered = partial(_answered, people.facts.most_in_a_block, people.count, at_home)
    sent = partial(_sent, network.has_own)
    asking = graph.on_units(start).flat_map(lambda item: sent(_Waiting(item[0], item[1][:, :0]), item[1]))
    answers = stream([asking]).flat_map(answered)

    def following(step: Round, group: tuple[int, Iterator[_Message]]) -> Iterator[tuple[int, _Message]]:
        waiting, (passed, kept) = _worked(step, list(group[1]))
        messages = sent(waiting._replace(kept=kept), passed)
        return answered((group[0], (message for _, message in messages))) if at_home else messages

    for step in rounds[:-1]:
        messages = stream([answers]).flat_map(partial(following, step))
        answers = messages if at_home else stream([messages]).flat_map(answered)
    last = rounds[-1]
    return graph.attached(name, answers, combine=lambda messages: _worked(last, messages)[1].kept)


def _sent(own: bool, waiting: _Waiting, passed: Array) -> Iterator[tuple[int, _Message]]:
    links = waiting.links
    yield links.block, waiting
    if not waiting.requests:
        yield from links.requests
    yield from sent_home(own, (links, passed))


def _answered(
    sources: int, count: int, at_home: bool, group: tuple[int, Iterator[_Message]]
) -> Iterator[tuple[int, _Message]]:
    home, messages = group
    waiting = list[_Waiting]()
    requests = list[Request]()

    def arriving() -> Iterator[_Message]:
        for message in messages:
            if isinstance(message, _Waiting):
                waiting.append(message)
                requests.extend(message.requests)
            elif isinstance(message, Request):
                requests.append(message)
            else:
                yield message
        yield from requests

    yield from replies(sources, count, home, arriving())
    yield from ((home, each._replace(requests=requests if at_home else ())) for each in waiting)


def _worked(step: Round, messages: list[_Message]) -> tuple[_Waiting, State]:
    waiting = next(each for each in messages if isinstance(each, _Waiting))
    return waiting, step(waiting.links, in_column_order(waiting.links, messages), waiting.kept)
