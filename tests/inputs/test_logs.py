"""Logs of exposures and events, and dated edges, against the same tables prepared by hand."""

from datetime import date, datetime, timezone
from itertools import product

import numpy as np
import pandas as pd
import pytest

from snipe_spark import Experiment, InputError, estimate_tte
from tests.cases import assert_same, check_named, warned
from tests.designs.worlds import ARMS, designed
from tests.inputs.warehouse import METRICS, WINDOW, Warehouse, at


@pytest.fixture(scope="module")
def shop():
    return Warehouse()


def test_three_logs_give_what_tables_by_hand_give(shop, use_blocks, tmp_path):
    result, expected = estimate_tte(**shop.logs()), estimate_tte(**shop.by_hand())
    totals = [
        [
            (row.estimate, row.std_error)
            for row in each.rows
            if "snipe" in row.estimator and row.estimand == "tte"
        ]
        for each in (result, expected)
    ]
    assert np.array(totals[0]) == pytest.approx(np.array(totals[1]), rel=1e-9)
    assert warned(result) == {"graph-coverage"}  # a tenth of its ties are new
    assert [row.outcome for row in result.rows[:12:4]] == list(METRICS)
    per_user = result.rows[-3]
    assert per_user.estimand == "per-exposed"
    assert per_user.ci_upper == pytest.approx(result.ci_upper / shop.exposed.mean())
    saved = estimate_tte(**shop.saved(tmp_path))
    assert_same(saved, result)
    assert_same(estimate_tte(**saved.settings), result)
    use_blocks(3)
    assert_same(estimate_tte(**shop.logs()), result)


def test_a_ratio_of_metrics_and_a_window_with_no_end(shop):
    events = shop.events[shop.events["time"] < at(14)]
    options = {"estimands": "ratio", "denominator": "orders", "metrics": ["spend=sum:amount", "orders=count"]}
    ratio = estimate_tte(**shop.logs() | options)
    by_hand = shop.by_hand() | {"outcome": "spend", "covariates": ["spend_before", "orders_before"]}
    assert ratio.estimate == pytest.approx(
        estimate_tte(**by_hand, estimands="ratio", denominator="orders").estimate
    )
    assert estimate_tte(
        **shop.logs() | options | {"end": None, "events": events, "exposures": shop.exposures[:-50]}
    ).rows[1].estimate == pytest.approx(ratio.rows[1].estimate)


SPELLINGS = {
    "text": lambda t: t.astype(str),
    "zulu": lambda t: t.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "typed utc": lambda t: t.dt.tz_localize("UTC"),
    "seconds": lambda t: (t - pd.Timestamp(0)) // pd.Timedelta("1s"),
    "milliseconds as text": lambda t: ((t - pd.Timestamp(0)) // pd.Timedelta("1ms")).astype(str),
    "nanoseconds": lambda t: (t - pd.Timestamp(0)) // pd.Timedelta("1ns"),
    "dates": lambda t: t.dt.date,
    "packed": lambda t: t.dt.strftime("%Y%m%d").astype(int),
    "american": lambda t: t.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
    "german": lambda t: t.dt.strftime("%d.%m.%Y %H:%M"),
}
LOCAL = {
    "typed": lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"),
    "iso": lambda t: (t + pd.Timedelta("330min")).dt.strftime("%Y-%m-%dT%H:%M:%S+05:30"),
    "spelled": lambda t: (t - pd.Timedelta("210min")).dt.strftime("%d %b %Y %H:%M:%S -0330"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_times_are_read_however_they_are_written(shop, spelling):
    events = shop.events.assign(time=SPELLINGS[spelling](shop.events["time"]))
    assert shop.quickly(events=events, start=date(2026, 3, 2)) == pytest.approx(shop.quickly())


@pytest.mark.parametrize("spelling", LOCAL)
def test_local_times_need_a_bound_with_a_zone(shop, spelling):
    events = shop.events.assign(time=LOCAL[spelling](shop.events["time"]))
    with pytest.raises(InputError, match="holds local times"):
        shop.quickly(events=events)
    zoned = {"start": datetime(2026, 3, 2, tzinfo=timezone.utc), "end": "2026-03-16T00:00Z"}
    assert shop.quickly(events=events, **zoned) == pytest.approx(shop.quickly())


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda x: x.assign(time=x["time"].dt.date), {"end": "2026-03-16 12:00"}, "no time of day"),
        (lambda x: x, {"end": "2026-03-16T00:00+01:00"}, "times with no zone"),
        (lambda x: x.assign(time=x["time"].dt.day + 46_000), {}, "small numbers"),
        (lambda x: x.assign(time="03/04/2026"), {}, "ambiguous"),
        (lambda x: x.assign(time=x["time"].mask(x["id"] == 7)), {}, 'no date or time in column "time"'),
        (lambda x: x.assign(amount=x["amount"].mask(x["id"] < 50)), {}, "--missing-outcome zero"),
        (lambda x: x.assign(id=x["id"].mask(x["id"] < 50)), {}, 'no value in column "id"'),
        (
            lambda x: x.assign(id=x["id"].mask(x["id"] < 50, 10**6)),
            {},
            "events have an id .* not in the edges",
        ),
        (
            lambda x: x.assign(id="u" + x["id"].astype(str)),
            {"unknown_ids": "ignore"},
            "differ only in a prefix",
        ),
        (lambda x: x, {"start": "2027-01-01", "end": None}, "None of the .* events is within"),
        (lambda x: x, {"start": "soon"}, "--start must be a date"),
        (lambda x: x, {"metrics": "spend=mode:amount"}, "A metric is"),
        (lambda x: x, {"metrics": []}, "at least one --metric"),
        (lambda x: x, {"mixed": "error"}, "more than one variant.*\n--mixed first"),
    ],
)
def test_what_cannot_be_read_right_is_refused(shop, change, options, said):
    with pytest.raises(InputError, match=said):
        shop.quickly(events=change(shop.events), **options)


def test_events_of_unknown_users_are_counted(shop):
    strays = shop.events[shop.events["time"].between(at(0), at(13))][:9].assign(id=10**6)
    result = estimate_tte(
        **shop.logs() | {"events": pd.concat([shop.events, strays]), "unknown_ids": "ignore"}
    )
    assert result.estimate == pytest.approx(estimate_tte(**shop.logs()).estimate)
    assert any(note.startswith("9 of") and "ignored" in note for note in result.notes)


def test_a_stray_word_among_the_ids_is_not_taken_for_a_user_in_silence(shop):
    edges = shop.edges.assign(src=["n/a", *shop.edges["src"][1:].astype(str)])
    assert "are not integers like the others" in estimate_tte(**shop.logs() | {"edges": edges}).warnings[0]
    assert "for example id n/a" in Experiment(**shop.logs() | {"edges": edges}).diagnose().warnings[0]


def test_a_first_variant_needs_a_first_time(shop):
    with pytest.raises(InputError, match="at their first time"):
        shop.quickly(exposures=shop.exposures.assign(time=at(1)))
    early = estimate_tte(**shop.logs() | {"start": "2026-03-04"})
    assert "exposed before --start" in early.warnings[0]


@pytest.mark.parametrize("enrolled", [None, 0.5])
def test_triggered_and_sliced_logs_are_unbiased(enrolled):
    """Units 0 to 2 would come to the feature. Two more, with no ties or outcome, fill both arms."""
    rng = np.random.default_rng(0)
    effects = rng.normal(1, 1, (5, 5)) * ((rng.random((5, 5)) < 0.6) | np.eye(5, dtype=bool))
    edges, mean = pd.DataFrame(np.argwhere(effects), columns=["dst", "src"]), 0
    chances = [1 - (f := enrolled or 1), 0.7 * f, 0.3 * f]
    for state in map(np.array, product(range(not enrolled, 3), repeat=3)):
        log = pd.DataFrame({"id": [0, 1, 2, 5, 6], "treatment": [*state - 1, 0, 1]}).query("treatment >= 0")
        units = pd.DataFrame({"id": range(7), "outcome": [*3 + effects[:, :3] @ (state == 2), 0, 0]})
        result = estimate_tte(edges, units, 0.3, exposures=log, enrolled=enrolled, adjust=False, checks=False)
        mean += np.choose(state, chances).prod() * result.estimate
    assert mean == pytest.approx(effects[:, :3].sum() / 7)


@pytest.mark.parametrize(
    "name", ["coins", "strata", "stratified clusters", "arms", "arms by cluster", "slice", "stratified slice"]
)
@pytest.mark.parametrize("reduced", [False, True])
def test_exposures_work_with_each_design(name, reduced, use_blocks):
    edges, units, options = designed(name, n=4000)
    units = units if "slice" in name else units[units["room"] % 3 > 0]
    z = np.zeros(4000)
    z[units["id"]] = units["treatment"].isin([1, "a"])
    y = (
        np.random.default_rng(1).normal(10, 1, 4000)
        + z
        + 0.5 * np.bincount(edges["dst"], z[edges["src"]], 4000)
    )
    users, log = pd.DataFrame({"id": range(4000), "outcome": y}), units.drop(columns=["outcome", "gappy"])
    options |= {"exposures": pd.concat([log, log[::3]]), "reduce_variance": reduced}
    result = estimate_tte(edges, users, **options)
    assert abs(result.estimate - (2.5 if "slice" in name else 2.5 * 2 / 3)) < 3 * result.std_error < 1.3
    assert result.warnings == []
    assert check_named(result, "exposure-by-arm").status == "pass"
    per_user = next(row for row in result.rows if row.estimand == "per-exposed")
    assert abs(per_user.estimate - 2.5) < 3 * per_user.std_error
    assert "arms" not in name or options["p"] == ARMS
    use_blocks(3)
    assert_same(estimate_tte(edges, users, **options), result)


def test_friends_who_bring_each_other_in_are_noticed():
    edges, units, _ = designed("coins", n=6000)
    z, rng = units["treatment"].to_numpy(), np.random.default_rng(1)
    first = rng.random(6000) < 0.4
    brought = np.bincount(edges["dst"], (z * first)[edges["src"]], 6000) * rng.random(6000) > 0.5
    result = estimate_tte(
        edges, units[["id", "outcome"]], 0.5, exposures=units[first | brought][["id", "treatment"]]
    )
    assert check_named(result, "exposure-by-arm").status == "warn"


def test_interactions_add_in_both_directions_and_late_ones_are_cut_first():
    _, units, _ = designed("coins")
    rng = np.random.default_rng(0)
    ties = pd.DataFrame(rng.integers(0, 600, (1500, 2)), columns=["src", "dst"]).query("src != dst")
    log = pd.concat([ties, ties[:700], ties[:1100].rename(columns={"src": "dst", "dst": "src"})]).assign(
        time=at(-1)
    )
    late = pd.DataFrame({"src": [1, 9999], "dst": [9999, None], "time": at(0)})
    both = pd.concat([log, log.rename(columns={"src": "dst", "dst": "src"})]).groupby(["src", "dst"]).size()
    expected = estimate_tte(both.reset_index(name="w"), units, 0.5, weight="w", min_weight=2)
    for weight in (None, "count"):
        options = {"edge_time": "time", "start": WINDOW["start"], "undirected": True, "min_weight": 2}
        result = estimate_tte(pd.concat([log, late]), units, 0.5, weight=weight, **options)
        assert [row.estimate for row in result.rows] == pytest.approx([row.estimate for row in expected.rows])


def test_looks_widen_the_intervals_and_the_report_goes_day_by_day(shop, tmp_path):
    with Experiment(**shop.logs()) as experiment:
        once, often = (
            experiment.tte(confidence=1 - 0.05 / 14),
            experiment.report(tmp_path / "report.html", looks=14),
        )
        days = experiment._prepared.by_day(experiment._chosen(None, None, {"looks": 14}))
    assert (often.ci_lower, often.rows[2].ci_upper) == pytest.approx((once.ci_lower, once.rows[2].ci_upper))
    assert often.p_value == pytest.approx(min(1, 14 * once.p_value))
    assert often.settings["confidence"] == 0.95
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("Day by day") == 3
    assert len(days) == 3 * 14
    assert days[13].stage == "2026-03-16"
    assert days[13].estimate == pytest.approx(often.estimate)
