"""The targets of one sample: each one's value, and to first order a linear combination of their parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from snipe_spark.analysis.targets import Component, Less, Sum, Target
from snipe_spark.core.arrays import Array


class Linearised:
    """Gradients are scaled so that a target's scores add up to its error. It can be sent to a worker."""

    def __init__(self, targets: Sequence[Target], means: Mapping[Component, float], sizes: Array):
        self.targets = [replace(target, model=None) for target in targets]
        self.means = means
        self.index = {part: index for index, part in enumerate(means)}
        self.constants = np.array([part.weight.constant for part in means])
        self._per_unit = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)

        evaluated = [target.evaluated(means) for target in targets]
        self.values = [None if each is None else each[0] for each in evaluated]
        gradients = self._rows([tuple(each[1].items()) if each else () for each in evaluated])

        # A correction has a variance of its own, so those targets are scored without it, and again with it.
        self.corrected = [k for k, target in enumerate(targets) if target.corrected]
        self.corrected_gradients = csr_array(gradients[self.corrected])
        corrections = [index for index, part in enumerate(means) if part.less is Less.IN_SAMPLE]
        gradients[np.ix_(self.corrected, corrections)] = 0
        self.gradients = csr_array(gradients)  # a target has few parts, and there may be thousands of each

        self.denominators = list(dict.fromkeys(x for target in targets for x in target.denominators))
        self.denominator_gradients = csr_array(self._rows(self.denominators))

    def _rows(self, sums: Sequence[Sum]) -> Array:
        rows = np.zeros((len(sums), len(self.index)))
        for row, terms in zip(rows, sums, strict=True):
            for part, c in terms:
                row[self.index[part]] += c
        return np.asarray(rows * self._per_unit)
