"""What an analysis returns, and its stored forms."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, cast

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.options.definitions import Settings
from snipe_spark.options.described import documented
from snipe_spark.output.decision import Decision, Standing
from snipe_spark.output.display import as_html, as_text
from snipe_spark.output.record import ResultRecord
from snipe_spark.output.row import Diagnostic, Row
from snipe_spark.output.screen import screen_parts
from snipe_spark.output.spreadsheet import csv_bytes
from snipe_spark.output.stored import Provenance, expect, record

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


class _Headline:
    """A field of the first row."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Result, owner: type) -> float | None:
        return cast("float | None", self if result is None else getattr(result.rows[0], self._name))


class Result(ResultRecord):
    """Rows of estimates. The first is the headline, whose `estimate`, `std_error`, `ci_lower`, `ci_upper`,
    `p_value` and `lift` the result has too. `warnings` endanger it, and `notes` do not.
    """

    estimate = _Headline()
    std_error = _Headline()
    ci_lower = _Headline()
    ci_upper = _Headline()
    p_value = _Headline()
    lift = _Headline()

    @property
    def verdict(self) -> str | None:
        """Of `decide`: "launch", "do-not-launch", "undecided" or "invalid". Other results have None."""
        return self.decision.verdict if self.decision else None

    @documented
    def to_pandas(self) -> pd.DataFrame:
        """Every row, with each of its variances in a column `variance_<name>`.

        >>> experiment.tte().to_pandas()["estimator"].tolist()
        ['snipe-reduced', 'snipe-adjusted', 'snipe', 'difference-in-means', 'same-lift']
        """
        import pandas as pd

        return pd.DataFrame(map(flat, self.rows))

    @documented
    def to_json(self) -> str:
        """The text of result.json.

        >>> import json
        >>> json.loads(experiment.tte().to_json())["format_version"]
        1
        """
        document = {
            "format_version": FORMAT_VERSION,
            "results": [vars(row) for row in self.rows],
            "data": self.data,
            "settings": self.settings,
            "warnings": self.warnings,
            "diagnostics": [vars(check) for check in self.diagnostics],
            "notes": self.notes,
            "noise": self.noise,
            **({"decision": asdict(self.decision)} if self.decision else {}),
            **({"provenance": asdict(self.provenance)} if self.provenance else {}),
        }
        return json.dumps(bounded(document), indent=2, allow_nan=False)

    @classmethod
    @documented
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Reads a result.json, or the one in an output folder.

        Args:
            path: the file, or its folder

        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "result.json")
        >>> _ = path.write_text(experiment.tte().to_json())
        >>> round(snipe_spark.Result.load(path).estimate)
        2
        """
        file = Path(path, "result.json") if Path(path).is_dir() else Path(path)
        try:
            document = json.loads(file.read_bytes(), parse_constant=str)
            if document["format_version"] != FORMAT_VERSION:
                raise InputError(
                    f"{file} has format version {document['format_version']}; this release reads "
                    f"{FORMAT_VERSION}. Upgrade snipe-spark."
                )
            if not (rows := [record(Row, _with_open_ends(row)) for row in document["results"]]):
                raise ValueError("it has no rows")
            provenance = document.get("provenance")
            return cls(
                rows=rows,
                data={name: expect(name, count, "int") for name, count in document["data"].items()},
                settings=expect("settings", document["settings"], "dict"),
                warnings=expect("warnings", document["warnings"], "list"),
                diagnostics=[record(Diagnostic, _with_open_ends(x)) for x in document.get("diagnostics", [])],
                notes=document.get("notes", []),
                noise=document.get("noise", []),
                decision=_decision(document.get("decision")),
                provenance=provenance and record(Provenance, provenance),
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"{file} is not a readable result: {cause}.") from None

    @documented
    def plot(self, kind: Literal["estimates", "dose"] = "estimates") -> Figure:
        """Each outcome's estimates with their intervals, or its rollout curve.

        Args:
            kind: "dose" draws the outcome by the share of treated neighbours, beside the line of β = 1

        >>> len(experiment.tte().plot("dose").axes)
        1
        """
        from snipe_spark.output.plots import dose_figure, result_figure

        if kind == "estimates":
            return result_figure(self.rows)
        if kind != "dose":
            raise InputError(f'The plots are "estimates" and "dose", not {kind!r}.')
        if not (
            doses := [check for check in self.diagnostics if check.name == "straightness" and check.details]
        ):
            raise InputError("The dose picture comes from the checks, and needs units that have neighbours.")
        return dose_figure(doses)

    @documented
    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes one self-contained HTML page.

        Args:
            path: the file to write. It replaces an earlier report, and nothing else

        >>> import tempfile
        >>> experiment.tte().report(tempfile.mkdtemp() + "/report.html")
        """
        from snipe_spark.output.report import write_report

        write_report(path, self)

    def __repr__(self) -> str:
        return as_text(*screen_parts(self))

    def _repr_html_(self) -> str:
        return as_html(*screen_parts(self))


def bounded(value: object) -> object:
    """JSON has no infinity, so an unbounded end is null."""
    if isinstance(value, dict):
        return {key: bounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(bounded, value))
    return None if isinstance(value, float) and math.isinf(value) else value


def _with_open_ends(stored: Settings) -> Settings:
    def opened(*ends: float | None) -> list[float]:
        return [limit if end is None else end for end, limit in zip(ends, (-math.inf, math.inf), strict=True)]

    if stored.get("unseen_bias"):
        return stored | {"unseen_bias": opened(*stored["unseen_bias"])}
    if stored.get("variance_method") == "inverted" and stored["std_error"] is not None:
        return stored | dict(
            zip(("ci_lower", "ci_upper"), opened(stored["ci_lower"], stored["ci_upper"]), strict=True)
        )
    return stored


def _decision(stored: Settings | None) -> Decision | None:
    if not stored:
        return None
    standings = {
        name: [record(Standing, x) for x in stored.get(name, ())] for name in ("metrics", "over_time")
    }
    return record(Decision, stored | standings)


def combined(results: Sequence[Result], outcomes: Sequence[str]) -> Result:
    """Of analyses of different outcomes of one experiment. What they have in common is said once."""
    place = {name: k for k, name in enumerate(outcomes)}
    checks: dict[tuple[str, str | None], Diagnostic] = {}
    for check in (check for each in results for check in each.diagnostics):
        earlier = checks.setdefault((check.name, check.outcome), check)
        checks[check.name, check.outcome] = check if check.status == "warn" != earlier.status else earlier
    provenance = results[0].provenance
    complete = {
        x: is_so for each in results if each.provenance for x, is_so in each.provenance.complete.items()
    }
    return replace(
        results[0],
        rows=sorted(
            (row for each in results for row in each.rows), key=lambda x: place.get(x.outcome, len(place))
        ),
        data={key: value for each in reversed(results) for key, value in each.data.items()},
        warnings=list(dict.fromkeys(warning for each in results for warning in each.warnings)),
        diagnostics=list(checks.values()),
        notes=list(dict.fromkeys(note for each in results for note in each.notes)),
        provenance=provenance and replace(provenance, complete=complete),
        noise=[noise for each in results for noise in each.noise],
        _illustrations=[row for each in results for row in each._illustrations],
    )


def flat(row: Row) -> dict[str, object]:
    values = asdict(row)
    variances = values.pop("variances")
    return values | {f"variance_{name}": value for name, value in variances.items()}


def result_csv(result: Result) -> bytes:
    return csv_bytes(pa.Table.from_pylist([flat(row) for row in result.rows]))
