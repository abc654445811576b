"""A time is read as the moment that was written, or is refused."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from snipe_spark import InputError, estimate_tte
from snipe_spark.formats.dates import read_dates
from tests.forum import Forum, steady

EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
PLAIN = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y年%m月%d日", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y"]
NAMED = ["%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%a %b. %d %Y"]
SHORT_YEARS = ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d", "%d/%m/%y", "%d-%m-%y", "%d.%m.%y"]
CLOCKS = {"": 86_400, "T%H:%M:%S": 1, " %H:%M": 60, ", %I:%M %p": 60, " %I:%M:%S%p": 1, " %H:%M:%S.%f": 1e-6}
ZONES = {"": 0, "Z": 0, " UTC": 0, "+01": 60, " -08:00": -480, "+0530": 330, "-00:30": -30}


def written(spelling, minutes, step, first=datetime(2026, 2, 16), days=28):
    ticks = np.random.default_rng(0).integers(0, round(days * 86_400 / step), 200) * round(step * 1e6)
    zone = timezone(timedelta(minutes=minutes))
    moments = [(first + timedelta(microseconds=int(each))).replace(tzinfo=zone) for each in ticks]
    truth = [(each - EPOCH) // timedelta(microseconds=1) for each in moments]
    return pa.chunked_array([[each.strftime(spelling) for each in moments]]), truth


def read(text):
    return read_dates(text, read_dates(text)[1].settled_order("time"))


@pytest.mark.parametrize("date", PLAIN + NAMED)
def test_every_spelling_gives_the_moment_and_its_zone(date):
    for clock, step in CLOCKS.items():
        for zone, minutes in ZONES.items() if clock else [("", 0)]:
            text, truth = written(date + clock + zone, minutes, step)
            times, facts = read(text)
            assert times.tolist() == truth, text[0]
            assert (facts.zoneless, facts.local) == (200 * (not zone), 200 * bool(minutes)), text[0]


@pytest.mark.parametrize("date", PLAIN + SHORT_YEARS)
@pytest.mark.parametrize("first", [datetime(2026, 3, 2), datetime(2011, 11, 1), datetime(1998, 5, 20)])
@pytest.mark.parametrize("days", [1, 9, 400])
def test_no_stretch_of_days_is_misread(date, first, days):
    text, truth = written(f"{date} %H:%M:%S", 0, 1, first, days)
    try:
        times = read(text)[0].tolist()
    except InputError as refusal:
        assert "are ambiguous" in str(refusal)
        assert not date.startswith("%Y")
    else:
        assert times == truth


@pytest.mark.parametrize(
    "text", ["2026-02-30", "31/04/2026", "2026-03-02 25:00", "2026-03-02 13:00 PM", "2026-03"]
)
def test_a_time_that_does_not_exist_is_none(text):
    assert read_dates(pa.chunked_array([[text, "2 Mar 2026"]]))[1].others == 1


FORUM = Forum(n=300)
EVENTS = FORUM.posts("posts", 4, steady(0.3)).assign(time=lambda rows: rows["time"].dt.floor("s"))


@pytest.mark.parametrize("route", ["parties", "graph"])
def test_a_short_year_is_refused_and_the_remedy_gives_the_estimate(route):
    def estimate(spelling):
        events = EVENTS.assign(time=EVENTS["time"].dt.strftime(spelling))
        return estimate_tte(**FORUM.logs(EVENTS, route=route, events=events)).estimate

    with pytest.raises(InputError, match=r"day and year are ambiguous.*2026-03-31"):
        estimate("%y-%m-%d %H:%M:%S")
    expected = estimate_tte(**FORUM.logs(EVENTS, route=route)).estimate
    assert estimate("%Y-%m-%d %H:%M:%S") == pytest.approx(expected)
    assert estimate("%m/%d/%y %I:%M:%S %p") == pytest.approx(expected)


def test_an_offset_after_pm_makes_the_times_local():
    local = EVENTS.assign(time=(EVENTS["time"] - pd.Timedelta(hours=8)).dt.strftime("%F %I:%M:%S %p -08:00"))
    logs = FORUM.logs(EVENTS, events=local, exposures=FORUM.exposures.drop(columns="time"))
    with pytest.raises(InputError, match="local times"):
        estimate_tte(**logs)
    zoned = estimate_tte(**logs | {"start": "2026-03-01T16:00-08:00", "end": "2026-03-16T00:00Z"})
    assert zoned.estimate == pytest.approx(estimate_tte(**logs | {"events": EVENTS}).estimate)
