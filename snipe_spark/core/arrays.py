"""The array types that every layer uses, sums and selections over the rows of a CSR layout, and threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array: TypeAlias = NDArray[Any]
Value: TypeAlias = "Array | float"  # broadcasts with the others in its formula
_Value = TypeVar("_Value", Array, Value)
_In = TypeVar("_In")
_Out = TypeVar("_Out")


def take(values: _Value, rows: Array | None) -> _Value:
    """None stands for all rows, and a number for the same value in each."""
    if rows is None or not isinstance(values, np.ndarray) or not values.ndim:
        return values
    return values.take(rows, axis=0)


def row_sums(indptr: Array, values: Array) -> Array:
    sums = np.zeros(len(indptr) - 1)
    filled = np.flatnonzero(np.diff(indptr))
    if len(filled):
        sums[filled] = np.add.reduceat(values, indptr[filled], dtype=float)
    return sums


def stacked(columns: Sequence[Array]) -> Array:
    """`column_stack` in double precision, a run of rows at a time, which stays in the cache."""
    matrix = np.empty((len(columns[0]), len(columns)))
    for start in range(0, len(matrix), 4096):
        matrix[start : start + 4096] = np.array([column[start : start + 4096] for column in columns]).T
    return matrix


def counts(values: Array) -> dict[int, int]:
    distinct, times = np.unique(values, return_counts=True)
    return dict(zip(distinct.tolist(), times.tolist(), strict=True))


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
