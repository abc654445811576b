"""Amounts in two currencies cannot be added."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa

from snipe_spark.core.errors import InputError
from snipe_spark.core.summary import Summary, merged_by
from snipe_spark.formats.values import currencies


def _least_examples(left: dict[str, str], right: dict[str, str]) -> dict[str, str]:
    return {sign: min(each[sign] for each in (left, right) if sign in each) for sign in left | right}


@dataclass(frozen=True)
class Currencies(Summary):
    examples: dict[str, str] = merged_by(_least_examples, {})  # by sign

    @staticmethod
    def of(column: pa.ChunkedArray) -> Currencies:
        return Currencies(currencies(column))

    def refuse_several(self, name: str) -> None:
        if len(self.examples) > 1:
            examples = " and ".join(sorted(self.examples.values()))
            raise InputError(
                f'Column "{name}" has amounts in {len(self.examples)} currencies (for example {examples}), '
                "which cannot be added.\nConvert them to one."
            )
