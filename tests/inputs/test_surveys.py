"""Stata, SPSS, SAS and R data, codes for no value, and dates."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from snipe_spark import InputError, estimate_tte
from tests.cases import assert_same, random_case

EDGES, UNITS = random_case(n=200)
OPTIONS = {"by": "region", "covariates": "before", "missing_outcome": "exclude"}
GONE = UNITS["id"] % 9 == 0
CODED = UNITS.assign(treatment=2 - UNITS["treatment"], region=(UNITS["region"] == "south") + 1)
LABELS = {"treatment": {1: "Treated", 2: "Control"}, "region": {1: "north", 2: "south"}}


def with_outcome(units, code):
    return units.assign(
        outcome=units["outcome"].astype(type(code) if isinstance(code, float) else object).mask(GONE, code)
    )


GAPPY = with_outcome(UNITS, np.nan)
CLEAN = estimate_tte(EDGES, GAPPY, 0.3, **OPTIONS)
# The only types that rdata can write under every supported pandas.
FOR_R = GAPPY.astype(dict.fromkeys(GAPPY, "Float64") | {"region": "string[python]"})
WRITERS = {
    "Stata 114": lambda path: with_outcome(CODED, np.nan).to_stata(path, value_labels=LABELS),
    "Stata with .a": lambda path: pyreadstat.write_dta(
        with_outcome(CODED, "a"), path, variable_value_labels=LABELS, missing_user_values={"outcome": ["a"]}
    ),
    "SPSS": lambda path: pyreadstat.write_sav(
        with_outcome(CODED, -99.0), path, variable_value_labels=LABELS, missing_ranges={"outcome": [-99]}
    ),
    "SAS transport": lambda path: pyreadstat.write_xport(GAPPY, path),
    "rds": lambda path: rdata.write_rds(path, FOR_R.astype({"region": "category"})),
    "RData": lambda path: rdata.write_rda(path, {"units": FOR_R}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_survey_file_with_its_labels_and_codes(name, tmp_path):
    WRITERS[name](str(tmp_path / "units"))
    assert_same(estimate_tte(EDGES, tmp_path / "units", 0.3, **OPTIONS), CLEAN)


@pytest.mark.parametrize(
    ("written", "code"), [(-99, -99), ("-99.00", "-99"), (".a", ".a"), ("Refused", "refused")]
)
def test_a_code_means_no_value(written, code, tmp_path):
    with_outcome(UNITS, written).to_csv(tmp_path / "u.csv", index=False)
    assert_same(estimate_tte(EDGES, tmp_path / "u.csv", 0.3, missing_values=code, **OPTIONS), CLEAN)


@pytest.mark.parametrize(("column", "code"), [("outcome", -99), ("outcome", 999), ("before", -9999)])
def test_a_spike_at_a_usual_code_warns(column, code):
    units = UNITS.assign(**{column: UNITS[column].mask(GONE, code)})
    said = " ".join(estimate_tte(EDGES, units, 0.3, covariates="before").warnings)
    assert f'"{column}" has the value {code}' in said
    assert f"--missing-value={code}" in said


@pytest.mark.parametrize("values", [np.arange(200) % 101, np.arange(200) % 3 - 1, np.arange(200) % 2 * 2 - 1])
def test_a_usual_code_among_its_neighbours_does_not(values):
    assert "--missing-value" not in " ".join(estimate_tte(EDGES, UNITS.assign(outcome=values), 0.3).warnings)


DAYS = UNITS["id"] * 7 % 40
DATES = pd.Timestamp("2024-02-10") + pd.to_timedelta(DAYS, "D")
SPELLINGS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%d%b%Y",
    "%B %d, %Y",
    "%Y-%m-%dT%H:%M:%SZ",
    None,
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_date_adjusts_as_a_number_of_days(spelling):
    dated = UNITS.assign(joined=DATES.dt.strftime(spelling) if spelling else DATES)
    found, expected = (
        estimate_tte(EDGES, units, 0.3, covariates="joined") for units in (dated, UNITS.assign(joined=DAYS))
    )
    assert (found.estimate, found.std_error) == pytest.approx((expected.estimate, expected.std_error))


def test_a_date_in_two_spellings_is_one_stratum_or_stage():
    day = pd.Timestamp("2024-03-13") + pd.to_timedelta(UNITS["id"] % 2, "D")
    mixed = day.dt.strftime("%Y-%m-%d").where(UNITS["id"] % 3 == 0, day.dt.strftime("%d %b %Y"))
    assert_same(*(estimate_tte(EDGES, UNITS.assign(day=each), strata="day") for each in (mixed, day)))
    draw = np.random.default_rng(0).random(len(UNITS))
    weeks = [("3/20/2024", 0.2), ("March 27, 2024", 0.6)]
    ramp = pd.concat(UNITS.assign(treatment=draw < share, week=week, p=share) for week, share in weeks)
    stages = {row.stage for row in estimate_tte(EDGES, ramp, "p", stage="week").rows}
    assert stages == {None, "2024-03-20", "2024-03-27"}


@pytest.mark.parametrize(
    ("values", "pattern"),
    [
        (["01/02/2024", "03/04/2024"], r'"joined" has dates whose day and month are ambiguous'),
        (["13/02/2024", "02/14/2024"], "some dates with the day first"),
        (["2024-02-30", "2024-02-03"], "something other than a date"),
    ],
)
def test_doubtful_dates_are_refused(values, pattern):
    with pytest.raises(InputError, match=pattern):
        estimate_tte(EDGES, UNITS.assign(joined=values * 100), 0.3, covariates="joined")


@pytest.mark.parametrize(
    "spell",
    [
        lambda y: f"({-y})" if y < 0 else str(y),
        lambda y: f"{-y}-" if y < 0 else str(y),
        lambda y: str(y).replace("-", "−"),
        lambda y: str(y).translate(str.maketrans("0123456789.-", "０１２３４５６７８９．－")),
    ],
)
def test_negatives_and_digits_as_others_write_them(spell):
    units = UNITS.assign(outcome=(UNITS["outcome"] - 11).round(3))
    assert_same(
        *(estimate_tte(EDGES, u, 0.3) for u in (units.assign(outcome=units["outcome"].map(spell)), units))
    )
