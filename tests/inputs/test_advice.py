"""A refusal names the likely cause, and no option that would hide it."""

import re

import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, estimate_tte
from tests.cases import random_case, relabelled

EDGES, UNITS = random_case(n=80, degree=6)
NAMED = UNITS.assign(id=UNITS["id"].map("u{}".format))


def with_row(table, **values):
    return pd.concat([table.astype(object), pd.DataFrame([values])], ignore_index=True)


def with_outcome(value):
    return UNITS.assign(outcome=[value, *UNITS["outcome"][1:].astype(str)])


ABSENT = ["--enrolled", "--exposures", "--units", "--events", "--metric", "--exposures", "--unknown-ids"]
CASES = {
    "one up": (EDGES + 1, UNITS, "off by one.*subtract 1", []),
    "one down": (EDGES - 1, UNITS, "off by one.*add 1", []),
    "case": (relabelled(EDGES, "U{}".format), NAMED, "letter case", []),
    "space": (relabelled(EDGES, "u {}".format), NAMED, "white space", []),
    "zeros": (relabelled(EDGES, "u{:06}".format), NAMED, "leading zeros", []),
    "prefix in the edges": (relabelled(EDGES, "user_{}".format), UNITS, "a prefix", []),
    "prefix in the units": (EDGES, NAMED, "a prefix", []),
    "wrong column": (EDGES * 31, UNITS.assign(pupil=UNITS["id"] * 31), "--id pupil", ["--id"]),
    "NA in an edge": (with_row(EDGES, src="NA", dst=100), UNITS, "NA means no value", []),
    "repeated header": (with_row(EDGES, src="src", dst="dst"), UNITS, "a header or a total", []),
    "total": (EDGES, with_row(UNITS, id="Total", treatment=24, outcome=900), "summary", []),
    "stray label": (EDGES, with_row(UNITS, id=7, treatment="?", outcome=9), "fix these", []),
    "error cell": (EDGES, with_outcome("#DIV/0!"), "spreadsheet's error", []),
    "word": (EDGES, with_outcome("about ten"), "Fix the values", []),
    "code": (EDGES, with_outcome(".a"), r"--missing-value \.a", ["--missing-value"]),
    "outside the test": (
        EDGES,
        UNITS.assign(treatment=UNITS["treatment"].mask(UNITS["id"] % 4 == 0)),
        "outside the test",
        ["--enrolled", "--exposures", "--two-sided"],
    ),
    "a slice": (EDGES, UNITS[np.arange(80) % 3 != 1], "No slip", ABSENT),
    "all but the last unit": (EDGES, UNITS[:-1], "No slip", ABSENT),
}


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("name", CASES)
def test_the_advice_fits_the_fault(name, blocks, use_blocks):
    use_blocks(blocks)
    edges, units, cause, options = CASES[name]
    with pytest.raises(InputError, match=cause) as refusal:
        estimate_tte(edges, units, 0.3)
    assert re.findall(r"--[a-z-]+", str(refusal.value).partition("\nIn Python")[0]) == options


def test_ignoring_ids_that_are_off_by_one_warns():
    assert "off by one" in " ".join(estimate_tte(EDGES + 1, UNITS, 0.3, unknown_ids="ignore").warnings)
