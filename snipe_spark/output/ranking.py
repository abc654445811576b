"""A scan's experiments, by how wrong their ordinary readout is, and the command that analyses each."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from typing import NamedTuple

from snipe_spark.options.definitions import SPECS, Settings
from snipe_spark.output.display import Grid
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.wording import NOTHING, number, p_text, percent

_NOT_REPEATED = ("output_table", "correction", "engine")


class Ranked(NamedTuple):
    """An experiment, by its outcome and arm whose readout is furthest off."""

    test: Diagnostic
    total: Row
    ordinary: Row

    @property
    def missed(self) -> float:
        """By the ordinary readout: the spillover for each exposed user."""
        return float(self.test.details[0]["missed"] or 0)

    @property
    def share(self) -> float | None:
        """Of the mean outcome."""
        return self.missed / abs(float(mean)) if (mean := self.test.details[0]["mean"]) else None

    @property
    def order(self) -> tuple[bool, float]:
        """Where spillover was found, the largest first. Elsewhere its size is noise: the likeliest first."""
        found = self.test.status == "warn"
        return not found, -abs(
            self.share or 0
        ) if found else 2 if self.test.p_value is None else self.test.p_value


def ranked(rows: Sequence[Row], checks: Sequence[Diagnostic]) -> list[Ranked]:
    totals: dict[tuple[object, ...], list[Row]] = {}
    for row in (row for row in rows if row.estimand == "tte" and row.segment is None):
        totals.setdefault((row.experiment, row.outcome, row.arm), []).append(row)
    tests = (check for check in checks if check.name == "spillover")
    each = []
    for test in tests:
        own = totals[test.experiment, test.outcome, test.details[0]["arm"]]
        ordinary = next((row for row in own if row.estimator == "difference-in-means"), own[-1])
        each.append(Ranked(test, own[0], ordinary))
    worst: dict[str | None, Ranked] = {}
    for one in sorted(each, key=lambda one: one.order):
        worst.setdefault(one.test.experiment, one)
    return list(worst.values())


def ranking_grid(ranking: Sequence[Ranked]) -> Grid:
    headings = [
        "experiment",
        "outcome",
        "spillover",
        "corrected p",
        "ordinary readout",
        "it misses",
        "of the mean",
        "total, for all users",
    ]
    return headings, [
        [
            str(each.test.experiment),
            each.total.outcome + (f" ({each.total.arm})" if each.total.arm else ""),
            "found" if each.test.status == "warn" else NOTHING,
            p_text(None if (p := each.test.details[0].get("p_value_adjusted")) is None else float(p)),
            number(each.ordinary.estimate),
            number(each.missed),
            percent(each.share),
            f"{number(each.total.estimate)} [{number(each.total.ci_lower)}, {number(each.total.ci_upper)}]",
        ]
        for each in ranking
    ]


def full_command(settings: Settings, own: Settings) -> str:
    """With one experiment's `own` options. A table that was no path stands as its name in capitals."""
    needed = {
        "edges": not (settings["parties"] or settings["measured"]),
        "exposures": True,
        "events": settings["metrics"],
        "units": not settings["metrics"],
        "id_map": False,
    }
    tables = {
        label: settings.get(label, label.upper()) for label in needed if needed[label] or label in settings
    }
    words = ["snipe", "estimate", *(f"--{label.replace('_', '-')}={path}" for label, path in tables.items())]
    given = settings | own
    if "units" not in tables:  # the users of the other experiments are not in this one's rows
        given["unknown_ids"] = "ignore"
    for name, spec in SPECS.items():
        value = given[name]
        unchanged = (tuple(value) if isinstance(value, list) else value) == spec.default
        if name in _NOT_REPEATED or (unchanged and not (name == "outcome" and given["metrics"])):
            continue
        if spec.kind is bool:
            words.append(spec.changing_flag(name))
        else:
            words += [f"{spec.flag(name)}={each}" for each in (value if spec.repeats else [value])]
    return shlex.join(words)


def scan_sentence(ranking: Sequence[Ranked], experiments: int) -> str:
    found = sum(each.test.status == "warn" for each in ranking)
    return (
        f"Spillover was found in {found:,} of {experiments:,} experiments"
        + (", whose ordinary readouts are therefore biased" if found else "")
        + "."
    )
