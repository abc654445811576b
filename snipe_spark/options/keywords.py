"""The public functions' keywords, which scripts/keywords.py writes from `definitions.py`."""

import sys
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import Literal, TypedDict

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack


class _Shared0(TypedDict, total=False):
    control: str | int | None
    """the arm that the others are compared with"""
    cluster: str | None
    """column of the clusters that were randomised"""
    strata: str | None
    """column of groups in each of which a fixed number was treated"""
    enrolled: float | str | None
    """the chance that a node was drawn into the test: a number, or a column of them"""


class _Shared1(TypedDict, total=False):
    stage: str | None
    """column of a ramp's stages; there is a row for each unit and stage, and p names the column of shares"""
    until: str | None
    """switchbacks: column of the exposures with the end of each row's period"""


class _Shared2(TypedDict, total=False):
    two_sided: bool | None
    """rows with a treatment are the randomised side, and the others are measured"""
    mixed: Literal["error", "first"] | None
    """a user whom the exposures show in two variants"""
    only: str | Sequence[str] | None
    """read only the exposures that meet this condition, as in experiment=checkout or variant!=false"""
    exposure_time: str | None
    """column of the exposures' times, if its name is not that of the events'"""
    exposed_since: str | float | date | None
    """ignore earlier exposures, as after a new randomisation"""
    treated_value: str | float | None
    """the label that means treated, if it is not a usual one"""


class _Shared3(TypedDict, total=False):
    undirected: bool | None
    """each edge works in both directions"""
    edge_format: Literal["auto", "list", "matrix", "wide", "adjacency-list", "index"] | None
    """the shape of the edges"""
    reverse: bool | None
    """flip every edge"""
    weight: str | None
    """column or attribute with the strength of each edge, measured before the test"""
    unknown_ids: Literal["error", "ignore"] | None
    """edges, exposures and events that name an id outside the units"""
    start: str | float | date | None
    """when the test began, as in 2026-03-02 or 2026-03-02T09:00+01:00; or first-exposure"""
    end: str | float | date | None
    """the first moment after the window"""
    id: str | None
    """column that names each unit"""
    src: str | None
    """edge column whose treatment has the effect"""
    dst: str | None
    """edge column whose outcome is affected"""
    encoding: str | None
    """encoding of text files, if not UTF-8, UTF-16 or Windows-1252"""
    decimal: Literal["point", "comma"] | None
    """decimal mark of numbers in text"""
    missing_values: str | float | Sequence[str | float] | None
    """a code that means no value, such as -99"""
    first_edge_row: Literal["auto", "skip", "keep"] | None
    """first row of an edge list with no header"""
    engine: Literal["auto", "local", "spark"] | None
    """where to run"""
    worker_memory: str | int | None
    """on Spark: the most that one Python worker may hold, as in 512m or 4g (default: 1GB)"""


class _Shared4(TypedDict, total=False):
    self_loops: bool | None
    """a unit's own treatment can affect it (default: on)"""


class _Shared5(TypedDict, total=False):
    strongest: int | None
    """keep only this many of the strongest edges into each unit"""
    min_weight: float | None
    """keep only the edges of at least this weight"""
    hops: int | None
    """how many edges an effect can travel: 1 or 2"""
    parties: str | Sequence[str] | None
    """column of the events that names further parties, such as the receiver"""
    measured: str | None
    """two-sided graphs: column of the events that names the side that is measured"""
    metrics: str | Mapping[str, str] | Sequence[str | Mapping[str, str]] | None
    """NAME=count, any, days, sum:COL, distinct:COL, mean:COL, p95:COL or A/B; then perhaps `where a=b`"""
    time: str | None
    """column of the times of events and exposures"""
    event_id: str | None
    """column of the events: equal values count once"""
    edge_time: str | None
    """column of the edges' times: keep those from before --start"""
    scratch: str | PathLike[str] | None
    """on Spark: a folder or a schema for intermediate tables, where nothing can be cached"""


class _Shared6(TypedDict, total=False):
    place: str | None
    """markets with limited stock: column of both logs that names the city or the store"""
    reach: str | int | timedelta | None
    """how long a treatment goes on mattering in its place, as in 90min, 2h or 1d (default: one period)"""


class _Shared7(TypedDict, total=False):
    edge_window: Literal["before", "during"] | None
    """which dated edges make the graph; `during` is for ties that treatment cannot move"""


class _Shared8(TypedDict, total=False):
    treatment: str | None
    """column of treatments"""


class _Shared9(TypedDict, total=False):
    outcome: str | Sequence[str] | None
    """column to analyse"""


class _Shared10(TypedDict, total=False):
    beta: int | None
    """most neighbours whose treatments act jointly"""


class _Shared11(TypedDict, total=False):
    curved: bool | None
    """lead with a total that allows for curved spillovers"""
    cascade: bool | None
    """lead with a total in which outcomes move neighbours' outcomes"""
    by: str | None
    """column of segments"""
    launch_by: str | None
    """column of segments: the effect on all users of launching to each alone"""
    rollouts: float | Sequence[float] | None
    """treated share on the rollout curve"""
    variance: (
        Literal[
            "auto", "robust", "exposure", "neighborhood", "score", "conservative", "aronow-samii", "bound"
        ]
        | None
    )
    """variance behind the interval"""
    y_max: float | None
    """the paper's Y_max, for the variance `bound`"""
    max_pairs: int | None
    """most pairs of dependent units to sum over"""
    output_table: str | None
    """on Spark: append the rows to this catalog table, with the time and the settings"""


class _Shared12(TypedDict, total=False):
    reduce_variance: bool | None
    """remove the noise that communities share, which takes time (default: on)"""
    absorb: str | Sequence[str] | None
    """column of groups, such as cities, whose shared noise is removed too"""
    covariates: str | Sequence[str] | None
    """column from before the test to adjust for, as in CUPED"""
    cap: float | None
    """winsorise each outcome from above at this quantile"""
    cap_tails: float | None
    """winsorise both tails of the values that are not zero, at this quantile"""
    missing_outcome: Literal["error", "exclude", "zero"] | None
    """units with no outcome"""
    missing_covariate: Literal["error", "mean"] | None
    """units with no value for a covariate"""


class _Shared13(TypedDict, total=False):
    estimands: (
        Literal["tte", "direct", "spillover", "order", "rollout", "gain", "lift", "ratio", "baselines"]
        | Sequence[
            Literal["tte", "direct", "spillover", "order", "rollout", "gain", "lift", "ratio", "baselines"]
        ]
        | None
    )
    """what to estimate"""
    correction: Literal["holm", "bh"] | None
    """correct p-values for testing many rows"""
    checks: bool | None
    """check the design and the model (default: on)"""


class _Shared14(TypedDict, total=False):
    denominator: str | None
    """column that divides the outcome in a ratio metric"""


class _Shared15(TypedDict, total=False):
    adjust: bool | None
    """lead with the adjusted estimator (default: on)"""


class _Shared16(TypedDict, total=False):
    confidence: float | None
    """level of the intervals"""


class _Shared17(TypedDict, total=False):
    looks: int | None
    """how often the running test is looked at; intervals hold at all looks at once"""


class ExperimentOptions(
    _Shared0,
    _Shared1,
    _Shared2,
    _Shared3,
    _Shared4,
    _Shared5,
    _Shared6,
    _Shared7,
    _Shared8,
    _Shared9,
    _Shared10,
    _Shared11,
    _Shared12,
    _Shared13,
    _Shared14,
    _Shared15,
    _Shared16,
    _Shared17,
):
    pass


class EstimateOptions(
    _Shared0,
    _Shared1,
    _Shared2,
    _Shared3,
    _Shared4,
    _Shared5,
    _Shared6,
    _Shared7,
    _Shared8,
    _Shared9,
    _Shared11,
    _Shared12,
    _Shared13,
    _Shared14,
    _Shared15,
    _Shared16,
    _Shared17,
):
    pass


class AnalysisOptions(_Shared11, _Shared12, _Shared13, _Shared14, _Shared15, _Shared16, _Shared17):
    pass


class RatioOptions(_Shared11, _Shared12, _Shared13, _Shared15, _Shared16, _Shared17):
    pass


class PlanOptions(_Shared0, _Shared3, _Shared4, _Shared5, _Shared6, _Shared12, _Shared16, _Shared17):
    pass


class MetricsOptions(_Shared3, _Shared5, _Shared7, _Shared9, _Shared12, _Shared15):
    pass


class ScanOptions(
    _Shared0,
    _Shared2,
    _Shared3,
    _Shared4,
    _Shared5,
    _Shared7,
    _Shared8,
    _Shared9,
    _Shared10,
    _Shared11,
    _Shared12,
    _Shared13,
    _Shared14,
    _Shared15,
    _Shared16,
    _Shared17,
):
    pass


class DecideOptions(
    _Shared0,
    _Shared1,
    _Shared2,
    _Shared3,
    _Shared4,
    _Shared5,
    _Shared6,
    _Shared7,
    _Shared8,
    _Shared10,
    _Shared11,
    _Shared12,
    _Shared15,
    _Shared16,
    _Shared17,
):
    pass


class PoolOptions(_Shared9, _Shared16):
    pass


class AssignOptions(_Shared0, _Shared3, _Shared8):
    pass
