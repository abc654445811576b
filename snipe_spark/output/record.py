"""What a result holds. Its screen, its report and its stored forms are all made from this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from snipe_spark.options.definitions import Settings
from snipe_spark.options.metrics import EventMetric
from snipe_spark.output.decision import Decision
from snipe_spark.output.row import Detail, Diagnostic, Row
from snipe_spark.output.stored import Provenance


@dataclass(frozen=True, repr=False)
class ResultRecord:
    rows: list[Row]
    data: dict[str, int]
    settings: Settings
    warnings: list[str]
    diagnostics: list[Diagnostic] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # worth knowing, and no danger to the answer
    _detailed: bool = field(default=True, compare=False)  # print every check
    noise: list[Detail] = field(default_factory=list)  # where the variance of each total comes from
    decision: Decision | None = None  # of `decide`
    provenance: Provenance | None = None  # of one experiment's analysis, for `pool`
    _illustrations: Sequence[Row] = field(default=(), compare=False)  # rows that only the report shows

    @property
    def _confidence(self) -> float:
        return float(self.settings.get("confidence", 0.95))

    def _is_derived(self, outcome: str) -> bool:
        metrics = map(EventMetric.of, self.settings.get("metrics") or ())
        return any(each.name == outcome and each.is_derived for each in metrics)

    @property
    def _is_pool(self) -> bool:
        return self.rows[0].estimand == "multiplier"

    @property
    def _is_scan(self) -> bool:
        return not self._is_pool and self.rows[0].experiment is not None
