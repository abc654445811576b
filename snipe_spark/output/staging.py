"""Output that is whole or absent: written beside its place, flushed, then renamed into it in one step."""

from __future__ import annotations

import ctypes
import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from snipe_spark.core.errors import InputError
from snipe_spark.engines.unfinished import discard, removals


def check_parent(target: Path) -> None:
    parent = next(folder for folder in target.parents if folder.exists()) if target.parents else target
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"{target} cannot be written: {parent} is not a folder that you can write to.")


@contextmanager
def staged(target: Path, may_replace: Callable[[], bool]) -> Iterator[Path]:
    """A path at which to build a file or folder, which then becomes `target`.

    `may_replace` raises if what stands at `target` must stay. It is asked again at the last moment, as
    another run may have written there meanwhile.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{target.name[:100]}.unfinished-", dir=target.parent))
    removals[str(scratch)] = partial(shutil.rmtree, scratch, ignore_errors=True)
    try:
        draft = scratch / target.name
        yield draft
        for path in [draft, *draft.rglob("*")] if draft.is_dir() else [draft]:
            _flush(path)
        while not _publish(draft, target, may_replace()):
            pass
    finally:
        discard(str(scratch))


def _flush(path: Path) -> None:
    """Not opened for writing but on Windows, which needs that: a volume cannot reopen a file to write."""
    if path.is_file():
        with open(path, "rb+" if os.name == "nt" else "rb") as file:
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
                    raise


def _publish(draft: Path, target: Path, replace: bool) -> bool:
    """False if another run got there first."""
    try:
        if draft.is_dir() and replace:
            _exchange(draft, target)
        elif draft.is_dir() or replace:
            if os.name == "nt" and target.is_dir():
                target.rmdir()
            os.replace(draft, target)  # for a folder, this fails unless `target` is absent or empty
        else:
            _link(draft, target)
    except OSError as error:
        if (
            error.errno in (errno.EEXIST, errno.ENOTEMPTY)
            and not replace
            and (target.is_file() or any(target.iterdir()))
        ):
            return False
        raise
    return True


def _link(draft: Path, target: Path) -> None:
    try:
        os.link(draft, target)  # unlike a rename, this never replaces a file
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        os.rename(draft, target)


def _exchange(draft: Path, target: Path) -> None:
    """Swaps two folders: at once on Linux, and elsewhere with a moment in which `target` is absent."""
    here = -100
    swap = 2  # AT_FDCWD, RENAME_EXCHANGE
    with suppress(AttributeError, OSError, TypeError):
        if ctypes.CDLL(None).renameat2(here, bytes(draft), here, bytes(target), swap) == 0:
            return
    old = draft.with_name(draft.name + ".old")
    os.rename(target, old)
    try:
        os.rename(draft, target)
    except OSError:
        os.rename(old, target)
        raise
