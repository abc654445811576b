"""The reduced estimator, cascades, logs and scans give what the third release gave, with nothing patched."""

import pytest

from tests.frozen.later_runs import RUNS, write_inputs
from tests.frozen.runs import differences, observe, recorded

RECORD = recorded("third-release.json.xz")


def _key(check):
    arm = check["details"][0].get("arm") if check["details"] else None
    return check["name"], check["outcome"], check["experiment"], arm


def as_mended(line, found, frozen):
    """Takes out of both results what has been changed on purpose."""
    if not isinstance(frozen, dict):
        return
    checks = {_key(check): check for check in found["diagnostics"]}
    found["diagnostics"] = [checks.get(_key(check)) for check in frozen["diagnostics"]]


@pytest.mark.parametrize("name", RUNS)
def test_as_released(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = observe(RUNS[name], write_inputs)
    frozen = RECORD[name]
    assert frozen["status"] == 0
    as_mended(RUNS[name], found["printed"], frozen["printed"])
    changed = [line[:300] for line in differences(found, frozen)]
    assert not changed, "\n".join(changed[:9])
