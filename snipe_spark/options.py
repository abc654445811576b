"""Every option, once: a Python keyword, a command-line flag and a key of a config file."""

from __future__ import annotations

import codecs
import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from snipe_spark import limits
from snipe_spark.errors import InputError

ESTIMANDS = ("tte", "direct", "spillover", "order", "rollout", "lift", "ratio", "baselines")
VARIANCES = ("auto", "robust", "exposure", "neighborhood", "score", "conservative", "aronow-samii", "bound")


def _option(default: Any, kind: Any, help: str, **more: Any) -> Any:
    """`kind` is a type or a tuple of choices. A `design` option is fixed once an experiment is loaded."""
    return field(default=default, metadata={"kind": kind, "help": help, **more})


def _design(default: Any, kind: Any, help: str, **more: Any) -> Any:
    return _option(default, kind, help, design=True, **more)


@dataclass(frozen=True)
class Options:
    p: float | str | None = _design(None, object, "probability of treatment: a number, or a column of them")
    id: str = _design("id", str, "column that names each unit")
    treatment: str = _design("treatment", str, "column of treatments")
    treated_value: str | None = _design(
        None, object, "the label that means treated, if it is not a usual one"
    )
    src: str = _design("src", str, "edge column whose treatment has the effect")
    dst: str = _design("dst", str, "edge column whose outcome is affected")
    cluster: str | None = _design(None, str, "column of the clusters that were randomised")
    undirected: bool = _design(False, bool, "each edge works in both directions")
    self_loops: bool = _design(True, bool, "a unit's own treatment can affect it (default: on)")
    two_sided: bool = _design(False, bool, "rows with a treatment are sources, and rows without are measured")
    unknown_ids: str = _design("error", ("error", "ignore"), "edges that name an id outside the experiment")
    engine: str = _design("auto", ("auto", "local", "spark"), "where to run")
    encoding: str | None = _design(None, str, "encoding of text files, if not UTF-8, UTF-16 or Windows-1252")
    decimal: str | None = _design(None, ("point", "comma"), "decimal mark of numbers in text")
    first_edge_row: str = _design(
        "auto", ("auto", "skip", "keep"), "first row of an edge list with no header"
    )

    outcome: tuple[str, ...] = _option(("outcome",), str, "column to analyse", repeats="outcome")
    beta: int = _option(1, int, "most neighbours whose treatments act jointly")
    covariates: tuple[str, ...] = _option((), str, "pre-treatment column to adjust for", repeats="covariate")
    by: str | None = _option(None, str, "column of segments")
    estimands: tuple[str, ...] = _option(("tte",), ESTIMANDS, "what to estimate", repeats="estimand")
    denominator: str | None = _option(None, str, "column that divides the outcome in a ratio metric")
    rollouts: tuple[float, ...] = _option(
        tuple(step / 10 for step in range(11)), float, "treated share on the rollout curve", repeats="rollout"
    )
    adjust: bool = _option(True, bool, "lead with the adjusted estimator (default: on)")
    missing_outcome: str = _option("error", ("error", "exclude", "zero"), "units with no outcome")
    missing_covariate: str = _option("error", ("error", "mean"), "units with no value for a covariate")
    variance: str = _option("auto", VARIANCES, "variance behind the interval")
    y_max: float | None = _option(None, float, "the paper's Y_max, for the variance `bound`")
    max_pairs: int = _option(limits.DEFAULT_MAX_PAIRS, int, "most pairs of dependent units to sum over")
    confidence: float = _option(0.95, float, "level of the intervals")
    correction: str | None = _option(None, ("holm", "bh"), "correct p-values for testing many rows")

    def updated(self, given: Mapping[str, Any], *, design: bool = True) -> Options:
        """These options with the `given` ones checked and applied. None leaves an option as it is."""
        changes = {}
        for name, value in given.items():
            if name not in SPECS:
                raise unknown_option(name, SPECS)
            if SPECS[name].get("design") and not design:
                raise InputError(f"{name} describes the experiment itself: give it to Experiment(...).")
            if value is not None:
                changes[name] = _checked(name, value)
        options = replace(self, **changes)
        options._check()
        return options

    def _check(self) -> None:
        least, p, level = limits.LEAST_P, self.p, self.confidence
        rules = {
            f"p must lie strictly between 0 and 1, not {p}": (
                not isinstance(p, float) or least <= p <= 1 - least
            ),
            f"beta must be from 1 to {limits.MAX_BETA}, not {self.beta}": 1 <= self.beta <= limits.MAX_BETA,
            f"confidence must lie between 0 and 1 (0.95 for 95%), not {level}": 0 < level < 1,
            "max_pairs cannot be negative": self.max_pairs >= 0,
            f"Give from 1 to {limits.MAX_OUTCOMES} outcomes, not {len(self.outcome)}": (
                1 <= len(self.outcome) <= limits.MAX_OUTCOMES
            ),
            f"Give from 1 to {limits.MAX_ROLLOUTS} rollouts, each from 0 to 1": (
                1 <= len(self.rollouts) <= limits.MAX_ROLLOUTS and all(0 <= r <= 1 for r in self.rollouts)
            ),
            "Give at least one estimand": bool(self.estimands),
            "The variance `bound` needs --y-max (in Python, y_max=), above 0": (
                self.variance != "bound" or (self.y_max or 0) > 0
            ),
            "The estimand `ratio` and the option denominator go together": (
                ("ratio" in self.estimands) == (self.denominator is not None)
            ),
            "src and dst must be different columns": self.src != self.dst,
        }
        for message, holds in rules.items():
            if not holds:
                raise InputError(message + ".")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f'There is no encoding named "{self.encoding}".') from None

    def settings(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in SPECS}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


SPECS: dict[str, dict[str, Any]] = {
    item.name: {**item.metadata, "default": item.default} for item in fields(Options)
}
_GRAPH_OPTIONS = (
    "id",
    "src",
    "dst",
    "cluster",
    "undirected",
    "unknown_ids",
    "engine",
    "encoding",
    "decimal",
    "first_edge_row",
)
ASSIGN_OPTIONS = ("p", "treatment", *_GRAPH_OPTIONS)
PLAN_OPTIONS = (
    *_GRAPH_OPTIONS,
    "self_loops",
    "covariates",
    "missing_outcome",
    "missing_covariate",
    "confidence",
)


def unknown_option(name: str, known: Iterable[str]) -> InputError:
    close = difflib.get_close_matches(name, list(known), 1)
    return InputError(f'There is no option "{name}".' + (f' Did you mean "{close[0]}"?' if close else ""))


def _checked(name: str, value: Any) -> Any:
    if "repeats" in SPECS[name]:
        values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        return tuple(dict.fromkeys(scalar(name, SPECS[name]["kind"], item) for item in values))
    if name == "p":
        try:
            return scalar(name, float, float(value) if isinstance(value, str) else value)
        except ValueError:
            if isinstance(value, str):
                return value
            raise
    return str(value) if name == "treated_value" else scalar(name, SPECS[name]["kind"], value)


def scalar(name: str, kind: Any, value: Any) -> Any:
    """`value` as `kind`, which is str, bool, int, float or a tuple of choices."""
    if isinstance(kind, tuple):
        if isinstance(value, str) and value in kind:
            return value
        raise InputError(f"{name} must be one of {', '.join(kind)}, not {value!r}.")
    number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    whole = number and value == int(value)
    if {str: isinstance(value, str) or whole, bool: isinstance(value, bool), int: whole, float: number}[kind]:
        return kind(value)
    wanted = {str: "text", bool: "true or false", int: "a whole number", float: "a number"}[kind]
    raise InputError(f"{name} must be {wanted}, not {value!r}.")
