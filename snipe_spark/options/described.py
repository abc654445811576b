"""Completes public docstrings with each argument and the data of the examples, which are written once."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, cast

from snipe_spark.core.errors import InputError
from snipe_spark.core.progress import shown_in_a_notebook
from snipe_spark.options.definitions import KEYWORDS, SPECS

Function = TypeVar("Function", bound=Callable[..., object])
_MOST_SHOWN = 16
_TABLE = "a path, or a Spark, pandas, Polars, DuckDB or Arrow table"
_ARGUMENTS = {
    "edges": f"a row for each `src` whose treatment can change the outcome of a `dst`: {_TABLE}",
    "units": "a row for each unit",
    "sources": "the randomised side of a two-sided graph, whose `units` are then only measured",
    "exposures": "a log of who was assigned what, in which a user may have many rows or none",
    "events": "a row for each event, of which `metrics` are made",
    "id_map": "columns `alias` and `id`: an alias in any table stands for its id",
} | {name: spec.described() for name, spec in SPECS.items()}
_DATA = """\
    >>> import numpy as np, pandas as pd, snipe_spark
    >>> rng, n = np.random.RandomState(0), 5000
    >>> edges = pd.DataFrame(rng.randint(0, n, (3 * n, 2)), columns=["src", "dst"])
    >>> z, visits = rng.binomial(1, 0.5, n), rng.poisson(4, n) + 1
    >>> y = rng.normal(10, 0.5, n) + z + np.bincount(edges["dst"], z[edges["src"]], n) / 3
    >>> units = pd.DataFrame({"id": range(n), "treatment": z, "outcome": y, "visits": visits})
"""
_EXPERIMENT = "    >>> experiment = snipe_spark.Experiment(edges, units, p=0.5)\n"


def _in_python(function: Function) -> Function:
    """A refusal names flags, and then also gives their keywords. A notebook shows progress."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            with shown_in_a_notebook():
                return function(*arguments, **options)
        except InputError as refusal:
            refusal.for_python()
            raise

    return cast(Function, call)


class _Brief(inspect.Signature):
    """It has every parameter, and prints only the first few, so that `help()` soon gets to the text."""

    def __str__(self) -> str:
        shown = [each.replace(annotation=each.empty) for each in self.parameters.values()]
        if len(shown) > _MOST_SHOWN:
            shown[_MOST_SHOWN:] = [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
        return str(inspect.Signature(shown))

    def format(self, **_: object) -> str:
        return str(self)


def _described_first(parameters: list[inspect.Parameter], described: str) -> list[inspect.Parameter]:
    order = {name: place for place, name in enumerate(re.findall(r"^    (\w+): ", described, re.MULTILINE))}
    keywords = [each for each in parameters if each.kind == each.KEYWORD_ONLY]
    keywords.sort(key=lambda each: order.get(each.name, len(order)))
    return [*(each for each in parameters if each.kind != each.KEYWORD_ONLY), *keywords]


def documented(function: Function) -> Function:
    """Its docstring ends with an example, and describes the further arguments before that.

    Any `**options: Unpack[...]` is shown one by one to `help()`, after those that the docstring describes.
    """
    signature = inspect.signature(function)
    keyword = inspect.Parameter.KEYWORD_ONLY
    named = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    text, _, example = (inspect.getdoc(function) or "").partition(">>> ")
    text, _, own = text.partition("Args:\n")
    if options := signature.parameters.get("options"):
        for name in KEYWORDS[re.sub(r"Unpack\[(\w+)\]", r"\1", options.annotation)]:
            named.append(inspect.Parameter(name, keyword, default=None, annotation=SPECS[name].annotation()))
        vars(function)["__signature__"] = _Brief(
            _described_first(named, own), return_annotation=signature.return_annotation
        )
    shared = (each.name for each in named if each.name in _ARGUMENTS and f" {each.name}: " not in own)
    arguments = (
        own.rstrip() + ("\n" if own else "") + "".join(f"    {name}: {_ARGUMENTS[name]}\n" for name in shared)
    )
    data = _DATA + _EXPERIMENT * ("experiment." in example)
    sections = text.rstrip(), f"Args:\n{arguments}" if arguments else "", f"Examples:\n{data}"
    function.__doc__ = "\n\n".join(filter(None, sections)) + textwrap.indent(f">>> {example}", "    ")
    return _in_python(function)
