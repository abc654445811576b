"""Corrections of p-values for testing many things at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def corrected(p_values: Sequence[float], method: str) -> list[float]:
    """Holm's ("holm") or Benjamini and Hochberg's ("bh") adjusted p-values, in the order given."""
    p = np.asarray(p_values, dtype=float)
    if method == "bh":
        from scipy.stats import false_discovery_control

        return [float(value) for value in np.atleast_1d(false_discovery_control(p))]
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return [min(1.0, float(value)) for value in adjusted]
