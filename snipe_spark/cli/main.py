"""Runs a command: the result on standard output, everything else on standard error, and an exit status."""

from __future__ import annotations

import atexit
import ctypes
import gc
import io
import os
import platform
import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from snipe_spark.cli.arguments import COMMANDS, parse
from snipe_spark.core.errors import InputError
from snipe_spark.core.progress import Progress, shown
from snipe_spark.engines.unfinished import discard_unfinished

_CLEANING_SECONDS = 60
_KEEP_FREED_MEMORY = {-1: 2**31 - 1, -4: 0, -8: 1}  # mallopt's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX
_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # the imports alone make several times as many
_ON_SPARK = {"engine": "spark"}


def _interrupted(*_: object) -> None:
    """Leaves at once: unwinding would wait for Spark's jobs and for worker processes."""
    import multiprocessing

    # This thread may be in the middle of a call to Spark, and so cannot make another.
    (cleaner := threading.Thread(target=discard_unfinished, daemon=True)).start()
    cleaner.join(_CLEANING_SECONDS)
    for worker in multiprocessing.active_children():
        worker.kill()
    os.write(2, b"\ninterrupted\n")
    os._exit(130)


@contextmanager
def _terminal() -> Iterator[Progress]:
    interrupt = None
    with suppress(ValueError):  # only the main thread may handle signals
        interrupt = signal.signal(signal.SIGINT, _interrupted)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with shown() as progress:
            yield progress
    finally:
        if interrupt is not None:
            signal.signal(signal.SIGINT, interrupt)


def main(arguments: Sequence[str] | None = None, defaults: Mapping[str, str] | None = None) -> int:
    with _terminal() as progress:
        try:
            name, given = parse(sys.argv[1:] if arguments is None else arguments)
            if given.get("scratch") and isinstance(sys.stderr, _JavaStandardError):
                sys.stderr.outlive_ctrl_c()
            from snipe_spark.cli import commands

            preset = {key: value for key, value in (defaults or {}).items() if key in COMMANDS[name][1]}
            # On a terminal the warnings stand beside the result, and need not be said twice.
            progress.warns = not (
                name in ("decide", "estimate", "scan") and sys.stdout.isatty() and not given.get("json")
            )
            print(text := getattr(commands, name)(preset | given), flush=True)
            return 3 if isinstance(text, commands.Doubted) else 0
        except InputError as error:
            print(f"error: {error}".partition("\nIn Python, ")[0], file=sys.stderr)
            return 2
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (OSError, MemoryError) as error:
            print(f"error: {error or 'out of memory'}", file=sys.stderr)
            return 1
    return 0


class _JavaStandardError(io.TextIOBase):
    """spark-submit sends Python's standard error to standard output. Java's own stays apart."""

    def __init__(self) -> None:
        from pyspark import SparkContext

        SparkContext._ensure_initialized()
        jvm: Any = SparkContext._jvm
        self._jvm = jvm
        self._stream = jvm.System.err

    def outlive_ctrl_c(self) -> None:
        """It reaches Java too, which would end before the tables are dropped. Java ends with Python."""
        with suppress(Exception):
            signals = self._jvm.sun.misc
            signals.Signal.handle(signals.Signal("INT"), signals.SignalHandler.SIG_IGN)

    def write(self, text: str) -> int:
        self._stream.write(text.encode(errors="backslashreplace"))
        return len(text)


def _exit_with(status: int) -> None:
    """A Databricks wheel task ignores what its entry point returns, so a failure has to raise."""
    if status:
        sys.exit(status)


def _tune_process() -> None:
    """The passes have threads of their own, and free large arrays only to make others."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python searches every module for garbage on its way out
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # so that NumPy reuses what Arrow frees
        for setting, value in _KEEP_FREED_MEMORY.items():
            ctypes.CDLL(None).mallopt(setting, value)


def command() -> None:
    """The entry point `snipe`."""
    _tune_process()
    _exit_with(main())


def task() -> None:
    """The entry point `snipe-job`, where the engine is Spark unless a flag says otherwise."""
    _exit_with(main(defaults=_ON_SPARK))


def job(*first_words: str) -> None:
    """`snipe-job` under spark-submit."""
    python_stderr = sys.stderr
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        sys.stderr = _JavaStandardError()
    try:
        status = main([*first_words, *sys.argv[1:]], _ON_SPARK)
    except Exception:
        sys.excepthook(*sys.exc_info())
        status = 1
    finally:
        sys.stderr = python_stderr
    _exit_with(status)
