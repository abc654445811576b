import hashlib

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from snipe_spark import InputError, assign, estimate_tte
from tests.cases import random_case

EDGES, UNITS = random_case(n=2000, varied=True)
UNITS = UNITS.drop(columns="treatment")


def test_assignment_follows_its_documented_formula():
    flips = [int(hashlib.sha256(f"launch:{i}".encode()).hexdigest()[:13], 16) / 2**52 for i in UNITS["id"]]
    assigned = assign(UNITS, "chance", salt="launch")
    pd.testing.assert_frame_equal(assigned, UNITS.assign(treatment=(flips < UNITS["chance"]).astype(int)))
    assert estimate_tte(EDGES, assigned, "chance").warnings == []


def test_only_the_salt_and_the_id_matter(use_blocks):
    def treated(units, salt):
        return set(assign(units, 0.3, salt=salt).query("treatment == 1")["id"].astype(int))

    first = treated(UNITS, "a")
    assert len(first) == pytest.approx(600, abs=65)
    assert len(first & treated(UNITS, "b")) == pytest.approx(180, abs=45)
    use_blocks(5)
    assert treated(UNITS.astype({"id": str}).sample(frac=1, random_state=0), "a") == first


def test_given_clusters_share_one_coin():
    assigned = assign(UNITS.assign(school=UNITS["id"] // 10), 0.5, salt="a", cluster="school")
    assert set(assigned.groupby("school")["treatment"].mean()) == {0, 1}
    assert estimate_tte(EDGES, assigned, 0.5, cluster="school").data["sources"] == 200


@pytest.mark.parametrize(("cap", "clusters"), [(8, 30), (4, 60)])
def test_found_clusters_follow_communities_within_the_cap(cap, clusters):
    edges = nx.to_pandas_edgelist(nx.ring_of_cliques(30, 8))
    assigned = assign(p=0.5, salt="a", edges=edges, max_cluster_size=cap, undirected=True)
    groups = assigned.assign(clique=assigned["id"].astype(int) // 8).groupby("cluster")
    assert groups.size().max() <= cap
    assert groups.ngroups == clusters
    assert (groups[["clique", "treatment"]].nunique() == 1).all(axis=None)
    again = assign(p=0.5, salt="a", edges=edges[::-1], max_cluster_size=cap, undirected=True)
    assert np.array_equal(again.sort_values("id"), assigned.sort_values("id"))


@pytest.mark.parametrize(
    ("units", "options", "pattern"),
    [
        (UNITS.assign(treatment=1), {}, "already has a column"),
        (UNITS, {"salt": ""}, "Give a salt"),
        (UNITS, {"p": None}, "--p"),
        (UNITS, {"find_clusters": True}, "needs the edges"),
        (UNITS, {"p": "chance", "cluster": "region"}, 'differ in column "chance"'),
        (pd.concat([UNITS, UNITS[:1]]), {}, "same value"),
    ],
)
def test_refusals(units, options, pattern):
    with pytest.raises(InputError, match=pattern):
        assign(units, **{"p": 0.5, "salt": "a"} | options)


def test_strata_get_their_exact_share_in_any_order_of_rows(use_blocks):
    units = UNITS.assign(room=UNITS["id"] // 20, odd=UNITS["id"] // 5, team=UNITS["id"] // 2)
    arms = {"control": 0.5, "a": 0.25, "b": 0.25}
    counts = (
        assign(units, arms, salt="a", strata="room").groupby("room")["treatment"].value_counts().unstack()
    )
    assert (counts == [5, 5, 10]).all(axis=None)
    assert list(counts) == ["a", "b", "control"]
    rounded = assign(units, 0.5, salt="a", strata="odd").sort_values("id", ignore_index=True)
    treated = rounded.groupby("odd")["treatment"].sum()
    assert set(treated) == {2, 3}
    assert treated.mean() == pytest.approx(2.5, abs=0.1)
    by_team = assign(units, 0.3, salt="a", strata="room", cluster="team")
    assert set(by_team.groupby("room")["treatment"].sum()) == {6}
    assert estimate_tte(EDGES, by_team, strata="room", cluster="team").warnings == []
    use_blocks(4)
    again = assign(units[::-1], 0.5, salt="a", strata="odd").sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(again, rounded)


def test_a_slice_keeps_the_coins_and_a_ramp_is_nested():
    whole = assign(UNITS, 0.3, salt="a").set_index("id")["treatment"]
    sliced = assign(UNITS, 0.3, salt="a", enrolled=0.25).set_index("id")["treatment"]
    assert len(sliced) == pytest.approx(500, abs=60)
    assert sliced.equals(whole[sliced.index])
    ramp = assign(UNITS, salt="a", ramp="10%,0.3,0.5")
    stages = ramp.pivot(index="id", columns="share", values="treatment")
    assert stages[0.3].equals(whole.rename(0.3))
    assert (np.diff(stages, axis=1) >= 0).all()
    assert estimate_tte(EDGES, ramp, "share", stage="stage").settings["beta"] == 3
