"""Output is whole or absent, whatever happens while it is written."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from snipe_spark import InputError
from snipe_spark.output.folder import Folder

NAMES = ["a.json", "b.txt"]


def files(mark):
    return {
        "a.json": json.dumps({"format_version": 1, "settings": mark}).encode(),
        "b.txt": str(mark).encode(),
    }


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write(path, mark, overwrite=False):
    Folder(str(path), NAMES, overwrite).write(files(mark))


@pytest.mark.parametrize("can_swap", [True, False])
def test_an_earlier_output_is_replaced_only_when_asked(tmp_path, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr("ctypes.CDLL", lambda _: None)
    write(out := tmp_path / "deep/out", 1)
    with pytest.raises(InputError, match="--overwrite"):
        write(out, 2)
    assert contents(out) == files(1)
    write(out, 3, overwrite=True)
    assert contents(out) == files(3)
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize("theirs", ["notes.txt", "a.json"])
def test_overwrite_never_deletes_what_we_did_not_write(tmp_path, theirs):
    write(out := tmp_path / "out", 1)
    folder = Folder(str(out), NAMES, True)
    (out / theirs).write_text('{"mine": true}')  # arrives while the job runs
    before = contents(out)
    with pytest.raises(InputError, match="did not write"):
        folder.write(files(2))
    assert contents(out) == before


FAILURES = {
    "killed": ("os.kill(os.getpid(), signal.SIGKILL)", -signal.SIGKILL),
    "disk full": ("resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10)); draft.write('b.txt', bytes(99))", 1),
}


@pytest.mark.parametrize("existing", [False, True])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_failure_in_mid_write_harms_nothing(tmp_path, failure, existing):
    out = tmp_path / "out"
    if existing:
        write(out, 1)
    script = f"""
import os, resource, signal
from snipe_spark.output.folder import Folder
with Folder({str(out)!r}, {NAMES}, True).draft() as draft:
    draft.write("a.json", b"half")
    {FAILURES[failure][0]}
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == FAILURES[failure][1]
    )
    assert contents(out) == files(1) if existing else not out.exists()
    write(out, 2, overwrite=True)
    assert contents(out) == files(2)


@pytest.mark.parametrize("overwrite", [False, True])
def test_runs_at_once_leave_one_whole_output(tmp_path, overwrite):
    folders = [Folder(str(tmp_path / "out"), NAMES, overwrite) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        errors = [
            future.exception() for future in [pool.submit(f.write, files(k)) for k, f in enumerate(folders)]
        ]
    winners = [k for k, error in enumerate(errors) if error is None]
    assert all(error is None or isinstance(error, InputError) for error in errors)
    assert contents(tmp_path / "out") in map(files, winners)
    assert overwrite or len(winners) == 1
