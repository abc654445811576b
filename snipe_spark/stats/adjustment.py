"""Least squares from a Gram matrix, safe under collinear columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from snipe_spark.core.arrays import Array

_COLLINEAR = 1e-11  # eigenvalues of the scaled Gram matrix below this are rounding
_EMPTY = 1e-24  # so is a column this much smaller, in squares, than the largest


def whitener(gram: Array, *, mixed_units: bool = False) -> Array:
    """W such that W Wᵀ is a generalised inverse of `gram`. Leading axes are a batch.

    Among columns in `mixed_units`, such as counts and amounts, none is taken for rounding by its size.
    """
    squares = np.diagonal(gram, axis1=-2, axis2=-1)
    present = squares > (0 if mixed_units else _EMPTY * squares.max(axis=-1, keepdims=True))
    scale = present / np.sqrt(np.where(present, squares, 1))
    values, vectors = np.linalg.eigh(gram * scale[..., :, None] * scale[..., None, :])
    kept = values > _COLLINEAR
    return np.asarray(
        scale[..., :, None] * vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :]
    )


def rank(gram: Array) -> Array:
    return np.asarray(whitener(gram).any(axis=-2).sum(axis=-1))


def regress(gram: Array, cross: Array, *, mixed_units: bool = False) -> Array:
    """Coefficients from XᵀX and XᵀY."""
    white = whitener(gram, mixed_units=mixed_units)
    return np.asarray(white @ (np.swapaxes(white, -1, -2) @ cross))


def residual_coefficients(
    gram: Array, targets: Array, covariates: Sequence[int], *, mixed_units: bool = False
) -> Array:
    """Each of `targets` (columns × combinations) less its fit on the `covariates`.

    The leading axes of `gram` are a batch.
    """
    residual = np.array(np.broadcast_to(targets, (*gram.shape[:-1], targets.shape[-1])), dtype=float)
    if x := list(covariates):
        rows = gram[..., x, :]
        residual[..., x, :] -= regress(rows[..., x], rows @ targets, mixed_units=mixed_units)
    return residual
