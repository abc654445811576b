"""How each experiment of a log was split, or why that cannot be told."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.core.errors import InputError
from snipe_spark.core.limits import LEAST_P, MAX_ARMS
from snipe_spark.core.summary import merge_all
from snipe_spark.inputs.logs.experiments import Stated, Variant
from snipe_spark.inputs.treatments import CONTROL, TREATED, spelled_labels
from snipe_spark.options.definitions import Options, Settings
from snipe_spark.options.specs import shares_as_text


class Split(NamedTuple):
    name: str
    labels: list[str]  # control first
    variants: list[int]  # the number of each
    shares: Array | None = None  # None where the counts stand for them
    enrolled: float = 1.0
    error: str | None = None

    def options(self, users: Array, given: Options) -> Settings:
        """For an analysis of it alone."""
        shares = users / users.sum() if self.shares is None else self.shares
        found: Settings = {"enrolled": self.enrolled if self.enrolled < 1 else None}
        if self.labels == ["control", "treatment"]:
            return found | {"p": float(shares[1]), "control": "control", "treated_value": None}
        if self.labels == ["treatment", "control"]:  # a holdout, whose flag is on for control
            return found | {
                "p": float(shares[1]),
                "control": given.control,
                "treated_value": given.treated_value,
            }
        arms = shares_as_text(dict(zip(self.labels, shares.tolist(), strict=True)))
        return found | {"p": arms, "control": self.labels[0], "treated_value": None}


def splits_of(listing: Mapping[Variant, Mapping[str, Stated]], options: Options) -> tuple[list[Split], Array]:
    """With each variant's arm: the number of the first that spells it."""
    splits = []
    arms = np.arange(len(listing))
    for name, group in groupby(enumerate(listing.items()), lambda item: item[1][0].experiment):
        by_arm: dict[str, tuple[int, list[Mapping[str, Stated]]]] = {}
        members = list(group)
        usual = all(variant.label in (*CONTROL, *TREATED) for _, (variant, _) in members)
        arm_of = _usual_arm if usual else _spelled
        for number, (variant, stated) in members:
            arms[number], found = by_arm.setdefault(
                arm_of(variant.label) if usual else variant.label, (number, [])
            )
            found.append(stated)
        try:
            labels = _control_first(list(by_arm), options, arm_of)
            stated_by_arm = [merge_all(map(dict, by_arm[label][1])) or {} for label in labels]
            design = _shares(labels, stated_by_arm, options, arm_of), _enrolled(stated_by_arm, options)
            splits.append(Split(name, labels, [by_arm[label][0] for label in labels], *design))
        except InputError as error:
            splits.append(Split(name, [], [], error=str(error)))
    return splits, arms


@cache
def _spelled(label: str) -> str:
    return spelled_labels([label])[0]


def _usual_arm(label: str) -> str:
    label = _spelled(label)
    return "control" if label in CONTROL else "treatment" if label in TREATED else label


def _control_first(labels: list[str], options: Options, arm_of: Callable[[str], str]) -> list[str]:
    listed = ", ".join(labels[:MAX_ARMS])
    if "" in labels:
        raise InputError(f'Some of its rows have no value in column "{options.treatment}".')
    if not 1 < len(labels) <= MAX_ARMS:
        raise InputError(f"It must have 2 to {MAX_ARMS} variants, and has {len(labels):,} ({listed}).")
    controls = [x for x in labels if x == arm_of(options.control)] or [x for x in labels if x in CONTROL]
    if options.treated_value is not None and len(labels) == 2 and arm_of(options.treated_value) in labels:
        controls = [x for x in labels if x != arm_of(options.treated_value)]
    if len(controls) != 1:
        raise InputError(f"Which of its variants ({listed}) is the control? Name it with --control.")
    return [*controls, *(label for label in labels if label not in controls)]


def _one_value(stated: Stated | None, column: object) -> float:
    if not (stated and stated.least >= LEAST_P and stated.most <= 1):
        raise InputError(f'Some of its rows have no probability in column "{column}".')
    if not math.isclose(stated.least, stated.most):
        raise InputError(
            f'Column "{column}" varies within it, from {stated.least:g} to {stated.most:g}. Analyse it '
            "alone, with `snipe estimate`."
        )
    return stated.most


def _enrolled(stated: list[dict[str, Stated]], options: Options) -> float:
    if isinstance(options.enrolled, str):
        return _one_value(merge_all(each["enrolled"] for each in stated), options.enrolled)
    return options.enrolled or 1.0


def _shares(
    labels: list[str], stated: list[dict[str, Stated]], options: Options, arm_of: Callable[[str], str]
) -> Array | None:
    """A column holds each row's own arm's share, or on every row that of each arm but control."""
    if options.p is None:
        return None
    if isinstance(options.p, dict):
        given = {arm_of(label): share for label, share in options.p.items()}
        if given.keys() != set(labels):
            raise InputError(
                f"Its variants ({', '.join(labels)}) are not those of --p. Give --p a column, or leave it "
                "out."
            )
        shares = np.array([given[label] for label in labels])
    else:
        shares = np.array(
            [_one_value(each["p"], options.p) if isinstance(options.p, str) else options.p for each in stated]
        )
        if np.allclose(shares, shares[0], 1e-9, 0) and not (
            len(labels) > 2 and abs(shares.sum() - 1) < 0.0101
        ):
            shares[0] = 1 - shares[1:].sum()
    if abs(shares.sum() - 1) > 0.0101 or shares.min() < LEAST_P:
        raise InputError(
            f"--p gives its variants ({', '.join(labels)}) shares that do not add up to 1, or leave "
            "control none."
        )
    return np.asarray(shares / shares.sum())
