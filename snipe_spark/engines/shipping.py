"""Sends our functions to Spark's workers, which need not have this package installed."""

from __future__ import annotations

import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pyspark import cloudpickle

from snipe_spark.errors import InputError

Step = Callable[[Iterator[Any]], Iterator[Any]]
_MARK = "snipe-input-error:"
_REGISTRY = threading.Lock()


def shipped(step: Step) -> Step:
    """`step`, with the code of ours that it calls pickled inside it. The session is left untouched."""
    package = sys.modules[__name__.partition(".")[0]]
    with _REGISTRY:
        cloudpickle.register_pickle_by_value(package)
        try:
            payload = cloudpickle.dumps((step, InputError))
        finally:
            cloudpickle.unregister_pickle_by_value(package)

    def run(batches: Iterator[Any]) -> Iterator[Any]:
        work, refusal = pickle.loads(payload)
        try:
            yield from work(batches)
        except refusal as error:
            raise ValueError(_MARK + str(error).encode().hex()) from None

    return run


@contextmanager
def worker_refusals() -> Iterator[None]:
    """Raises a worker's `InputError` as itself, not as text inside a failed job's stack trace."""
    try:
        yield
    except Exception as error:
        _, marked, rest = str(error).partition(_MARK)
        if marked:
            raise InputError(bytes.fromhex(rest.split()[0]).decode()) from None
        raise
