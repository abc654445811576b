"""Shows each stage of a long run, in a terminal or a notebook."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2  # a run this short needs no progress


class Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._start = time.monotonic()
        self.warns = True

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = time.monotonic() - self._start
        if record.levelno >= logging.WARNING:
            if self.warns:
                print(f"warning: {record.getMessage()}", file=sys.stderr, flush=True)
        elif elapsed > _QUIET_SECONDS:
            print(f"[{elapsed:4.0f} s] {record.getMessage()}", file=sys.stderr, flush=True)


@contextmanager
def shown() -> Iterator[Progress]:
    log = logging.getLogger("snipe_spark")
    progress = Progress()
    level = log.level
    log.addHandler(progress)
    log.setLevel(logging.INFO)
    try:
        yield progress
    finally:
        log.removeHandler(progress)
        log.setLevel(level)


@contextmanager
def shown_in_a_notebook() -> Iterator[None]:
    """Unless the user has given the logger a level, or it is being shown already."""
    log = logging.getLogger("snipe_spark")
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if shell is None or log.level or log.isEnabledFor(logging.INFO):
        yield
        return
    with shown():
        yield
