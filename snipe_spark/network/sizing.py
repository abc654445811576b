"""How much there is to hold, which decides the number of blocks."""

from __future__ import annotations

from typing import NamedTuple

from snipe_spark.designs.base import Design
from snipe_spark.engines.base import Engine
from snipe_spark.options.definitions import Options

_LIGHT_WIDTH = 48
_HELD = 0.3  # the room for a value that is only held, as a share of one that is worked on


class Load(NamedTuple):
    edges: int  # about
    rows: int  # of the larger table of people
    design: Design
    exposures: int  # the rows of a log that is attached to the people
    is_plain: bool = False  # an edge is two whole numbers, and takes one bit from its source

    def blocks(self, engine: Engine, options: Options, columns: int) -> int:
        """For an analysis with these options, of so many columns of the units."""
        arms = len(self.design.occasions[0])  # the contrasts that one row has columns for
        order = 1 if self.design.is_first_order(options.beta) else options.beta
        # The checks score each outcome again.
        width = columns + 4 * len(options.outcome) * arms + 3 * (1 + arms)
        if options.cascade:  # its rounds, and the bases of one outcome
            width += 30
        predicts = options.adjust or options.cascade
        if predicts:  # the further covariates, and each grouping's totals of the covariates and outcomes
            covariates = len(options.covariates) + (len(options.outcome) if options.metrics else 0)
            further = 8 + 4 * min(covariates, 8)
            groupings = (2 + len(options.absorb)) * (2 if options.by else 1) if options.reduces else 0
            totals = groupings * (3 + further + covariates + len(options.outcome))
            width += further + 2 * totals // 3  # those are held only once
        moments = max(1.0, (1 + order * self.design.contrasts) / 3)
        # The scatter sums each sample apart. With many, it keeps a row for each edge instead.
        many = options.by or options.missing_outcome == "exclude"
        cells = width * max(self.rows * moments, self.edges / 2 if many else self.edges / 6 * predicts)
        is_light = self.is_plain and width <= _LIGHT_WIDTH and not many
        if predicts and _HELD * width * self.rows > engine.budget.cells:
            # A prediction holds all whom a block's sources reach. Where not everybody fits, each edge counts.
            cells = max(cells, _HELD * width * self.edges)
            is_light = False
        count = engine.light_block_count if is_light else engine.block_count
        # A row costs about as much memory as several edges, and an exposure as a fifth of one.
        return count(max(self.edges + self.rows, 4 * self.rows, self.exposures // 5), int(cells))
