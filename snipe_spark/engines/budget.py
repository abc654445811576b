"""How much a task may hold, given the memory of one Python worker. The factors are measured peaks."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from snipe_spark.core.limits import DEFAULT_WORKER_MEMORY

_INTERPRETER = 230_000_000  # with NumPy, SciPy, pandas, Arrow and a batch from Spark
_BYTES_AN_EDGE = 385
_BYTES_A_CELL = 64
LIGHT = 0.36  # of both, for a few columns and plain edges


class Budget(NamedTuple):
    memory: int = DEFAULT_WORKER_MEMORY

    @property
    def room(self) -> int:
        """For data, in bytes."""
        return self.memory - _INTERPRETER

    @property
    def edges(self) -> int:
        """In one block."""
        return self.room // _BYTES_AN_EDGE

    @property
    def cells(self) -> int:
        """In one block, or one piece of its sources: rows × columns, of which a pass makes several copies."""
        return self.room // _BYTES_A_CELL

    @property
    def batch(self) -> int:
        """The bytes of input that are worked on at once."""
        return self.room // 12


def memory_available() -> int:
    """On this machine, in bytes."""
    import psutil  # workers need not have it

    available = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):  # a container may have less than its host
            available = min(available, int(Path(limit).read_text()))
    return available
