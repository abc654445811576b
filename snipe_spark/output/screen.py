"""What a result shows in a terminal or a notebook."""

from __future__ import annotations

from collections.abc import Iterator

from snipe_spark.output.display import Part, result_grid
from snipe_spark.output.ranking import ranked, ranking_grid, scan_sentence
from snipe_spark.output.record import ResultRecord
from snipe_spark.output.wording import checks_sentence, sentence, shown_status, too_uncertain

_SHOWN_TESTS = 30


def screen_parts(result: ResultRecord) -> Iterator[Part]:
    if result.decision:
        yield from result.decision.parts(result.rows, result.warnings, result.diagnostics)
        return
    if result._is_pool:
        yield from _pool(result)
    else:
        yield from (f"Warning: {warning}" for warning in result.warnings)
        yield from _scan(result) if result._is_scan else _one_experiment(result)
    yield from (f"Note: {note}" for note in result.notes)
    if result.diagnostics and result._detailed and not (result._is_pool or result._is_scan):
        checks = [[x.name, x.outcome or "", shown_status(x), x.message] for x in result.diagnostics]
        yield ["check", "outcome", "status", "finding"], checks


def _one_experiment(result: ResultRecord) -> Iterator[Part]:
    headline = result.rows[0]
    checked = checks_sentence(result.warnings, result.diagnostics, too_uncertain(result.noise, headline))
    yield result_grid(result.rows, result._confidence)
    yield f"{sentence(headline, result._confidence, result._is_derived(headline.outcome))} {checked}".strip()


def _scan(result: ResultRecord) -> Iterator[Part]:
    if ranking := ranked(result.rows, result.diagnostics):
        yield ranking_grid(ranking)
    yield scan_sentence(ranking, result.data["experiments"])
    yield from _multipliers(result)


def _pool(result: ResultRecord) -> Iterator[Part]:
    yield from _multipliers(result)
    if pooled := [row for row in result.rows if row.experiment is not None]:
        yield result_grid(pooled[:_SHOWN_TESTS], result._confidence)
    if len(pooled) > _SHOWN_TESTS:
        yield f"See the rows for {len(pooled) - _SHOWN_TESTS:,} more."


def _multipliers(result: ResultRecord) -> list[str]:
    return [check.message for check in result.diagnostics if check.name == "multiplier"]
