"""Sends this package to Spark's workers, which need not have it installed.

Each task can reach the package's source, and a worker imports from that. Functions and records then travel
by name, both ways, as they would between two installed copies.
"""

from __future__ import annotations

import bz2
import gc
import hashlib
import pickle
import sys
import zipimport
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, TypeVar
from weakref import WeakKeyDictionary

from pyspark import cloudpickle

from snipe_spark.core.errors import InputError

if TYPE_CHECKING:
    from importlib.abc import Traversable

    from pyspark import Broadcast
    from pyspark.sql import SparkSession

In = TypeVar("In")
Out = TypeVar("Out")
_PACKAGE = __name__.partition(".")[0]
_LIBRARIES = ("xopen", "charset_normalizer")  # pure Python, for workers that lack them
# xopen imports this compiled module whether or not it meets zstd.
_WITHOUT_ZSTD = {
    "backports.__init__": b"",
    "backports.zstd": b"def __getattr__(name): raise AttributeError('for zstd, install xopen on workers')",
}
_MARK = "snipe-input-error:"
_BROADCASTS: WeakKeyDictionary[object, Broadcast[bytes]] = WeakKeyDictionary()


def _sources(folder: Traversable, name: str) -> Iterator[tuple[str, bytes]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "cli":
            yield from _sources(entry, f"{name}.{entry.name}")
        elif entry.name.endswith(".py"):
            yield f"{name}.{entry.name.removesuffix('.py')}", entry.read_bytes()


@cache
def _bundle() -> tuple[str, bytes]:
    """The source of every module but the command line's, and a digest by which a worker knows it."""
    sources = {name: text for each in (_PACKAGE, *_LIBRARIES) for name, text in _sources(files(each), each)}
    packed = bz2.compress(pickle.dumps(sources | _WITHOUT_ZSTD))
    return hashlib.sha256(packed).hexdigest(), packed


def _shared_bundle(session: SparkSession) -> Broadcast[bytes] | bytes:
    """Sent once where Spark allows it. Otherwise a task holds a copy for each step in its lineage."""
    try:
        context = session.sparkContext
        if context not in _BROADCASTS:
            _BROADCASTS[context] = context.broadcast(_bundle()[1])
        return _BROADCASTS[context]
    except Exception:  # Spark Connect and shared clusters have no broadcasts
        return _bundle()[1]


def shipped(
    session: SparkSession, step: Callable[[Iterator[In]], Iterator[Out]]
) -> Callable[[Iterator[In]], Iterator[Out]]:
    """`step`, able to run where this package is absent or another release of it is installed."""
    digest = _bundle()[0]
    bundle = _shared_bundle(session)
    package = _PACKAGE
    mark = _MARK
    payload = zlib.compress(cloudpickle.dumps((step, InputError)), 1)  # type: ignore[no-untyped-call]

    # This function is pickled by value and runs first, so it may use no global name of the package.
    def run(batches: Iterator[In]) -> Iterator[Out]:
        if getattr(sys.meta_path[0], "digest", None) != digest:
            from importlib.machinery import ModuleSpec

            sources = pickle.loads(bz2.decompress(bundle if isinstance(bundle, bytes) else bundle.value))

            class Importer:
                digest = ""

                def __init__(self, is_ours: bool):
                    self.is_ours = is_ours

                def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
                    folder = f"{name}.__init__" in sources
                    known = (folder or name in sources) and self.is_ours == (
                        name.partition(".")[0] == package
                    )
                    return ModuleSpec(name, self, is_package=folder) if known else None  # type: ignore[arg-type]

                def create_module(self, spec: ModuleSpec) -> None:
                    return None

                def exec_module(self, module: type(sys)) -> None:  # type: ignore[valid-type]
                    names = vars(module)
                    name = names["__name__"]
                    text = sources[name] if name in sources else sources[f"{name}.__init__"]
                    exec(compile(text, name.replace(".", "/") + ".py", "exec", dont_inherit=True), names)

            Importer.digest = digest
            installed = [old for old in sys.meta_path if not hasattr(old, "digest")]
            sys.meta_path[:] = [Importer(True), *installed, Importer(False)]  # a worker's own libraries win
            for name in [name for name in sys.modules if name.partition(".")[0] == package]:
                del sys.modules[name]
        modules = len(sys.modules)
        work, refusal = pickle.loads(zlib.decompress(payload))
        if len(sys.modules) > modules:
            # Between tasks a worker collects garbage, and may list its zip files again. Both are slow.
            gc.freeze()
            for path, finder in list(sys.path_importer_cache.items()):
                if isinstance(finder, zipimport.zipimporter):
                    del sys.path_importer_cache[path]
        try:
            yield from work(batches)
        except refusal as error:
            raise ValueError(mark + error.marked.encode().hex()) from None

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
