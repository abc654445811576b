"""The array types that every layer uses, sums and selections over the rows of a CSR layout, and threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = "Array | float"  # broadcasts with the others in its formula
_Value = TypeVar("_Value", Array, Value)
_In = TypeVar("_In")
_Out = TypeVar("_Out")
_ONE_COLUMN_CACHED = range(600_000, 2_000_000)  # its length


def take(values: _Value, rows: Array | None) -> _Value:
    """None stands for all rows, and a number for the same value in each."""
    if rows is None or not isinstance(values, np.ndarray) or not values.ndim:
        return values
    return values.take(rows, axis=0)


def add_to_rows(total: Array, rows: Array, values: Array) -> None:
    """`total[rows] += values`, for distinct rows. Moving each row as one item is twice as fast."""
    sums = total.take(rows, axis=0)
    sums += values
    row = np.dtype((np.void, total[:1].nbytes))
    total.reshape(-1).view(row)[rows] = sums.reshape(-1).view(row)


def row_sums(indptr: Array, values: Array) -> Array:
    sums = np.zeros(len(indptr) - 1)
    degree = np.diff(indptr)
    filled = np.flatnonzero(degree)
    # All the values are copied to the type of their sums, so flags are counted in the least that will do.
    kind = np.min_scalar_type(int(degree.max(initial=0))) if values.dtype == bool else float
    if len(filled):
        sums[filled] = np.add.reduceat(values, indptr[filled], dtype=kind)
    return sums


def stacked(columns: Sequence[Array]) -> Array:
    """`column_stack` in double precision, a run of rows at a time, which stays in the cache."""
    matrix = np.empty((len(columns[0]), len(columns)))
    for start in range(0, len(matrix), 4096):
        matrix[start : start + 4096] = np.array([column[start : start + 4096] for column in columns]).T
    return matrix


def column_sums(matrix: csr_array, values: Iterable[Array], width: int) -> Array:
    """`matrix.T @ hstack(values)`, which has so many columns.

    The sums are added to in no order. Where one column of them fits the processor's cache and several would
    not, a walk over the matrix for each is quicker than one for all, and holds less.
    """
    if matrix.shape[1] in _ONE_COLUMN_CACHED:
        sums = np.empty((width, matrix.shape[1]))
        for total, column in zip(sums, _columns(values), strict=True):
            total[:] = matrix.T @ column
        return sums.T
    blocks = list(values)
    return np.asarray(matrix.T @ (blocks[0] if len(blocks) == 1 else stacked([*_columns(blocks)])))


def _columns(blocks: Iterable[Array]) -> Iterator[Array]:
    return (column for block in blocks for column in block.T)


def counts(values: Array) -> dict[int, int]:
    distinct, times = np.unique(values, return_counts=True)
    return dict(zip(distinct.tolist(), times.tolist(), strict=True))


def kinds(*columns: Array) -> tuple[Array, Array]:
    """Numbers the distinct rows as they occur: each row's kind, and each kind's first row."""
    kind = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        codes, values = pd.factorize(column)
        kind = pd.factorize(kind * len(values) + codes)[0]
    return kind, np.flatnonzero(np.diff(np.maximum.accumulate(kind), prepend=-1))


def renumbered(codes: Array) -> tuple[Array, Array]:
    """Of codes from 0: where each stands among those that occur, and those in rising order."""
    width = int(codes.max(initial=-1)) + 1
    if width > 4 * len(codes):  # otherwise a table of all the codes is quicker than a hash
        place, found = pd.factorize(codes, sort=True)
        return place.astype(codes.dtype), found
    occurs = np.zeros(width, dtype=bool)
    occurs[codes] = True
    return (np.cumsum(occurs, dtype=codes.dtype) - 1)[codes], np.flatnonzero(occurs).astype(codes.dtype)


def narrowed(counts: Array) -> Array:
    """In the least type that holds them, for the way to another task. Arithmetic on that would overflow."""
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))))


def adjacency(indptr: Array, columns: Array, width: int, values: Array | None = None) -> csr_array:
    entries = np.ones(len(columns)) if values is None else values
    return csr_array((entries, columns, indptr), shape=(len(indptr) - 1, width))


def edges_of(indptr: Array, rows: Array | None) -> tuple[Array, Array | None]:
    """The indptr of these rows alone, and where their edges stand among all."""
    if rows is None:
        return indptr, None
    degree = np.diff(indptr)[rows]
    kept = np.concatenate([[0], np.cumsum(degree)]).astype(indptr.dtype)
    return kept, np.repeat(indptr[rows] - kept[:-1], degree) + np.arange(kept[-1], dtype=indptr.dtype)


def in_order(work: Callable[[_In], _Out], items: Iterable[_In], threads: int) -> Iterator[_Out]:
    """Like `Executor.map`, but only a few results wait at a time. NumPy and SciPy let threads run at once."""
    first = list(islice(items := iter(items), 2 * (threads > 1)))
    items = chain(first, items)
    if len(first) < 2:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[_Out]] = deque()
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
