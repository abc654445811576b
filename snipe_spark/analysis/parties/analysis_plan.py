"""The questions of an analysis by parties: the usual estimands, and a part of the total for each role."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from snipe_spark.analysis.analysis_plan import AnalysisPlan
from snipe_spark.analysis.columns import Columns
from snipe_spark.analysis.derived import Derived
from snipe_spark.analysis.hypotheses import Hypothesis
from snipe_spark.analysis.model import Model
from snipe_spark.analysis.parties.passes import Passes
from snipe_spark.analysis.parties.scores import role_subset
from snipe_spark.analysis.parties.series import Series
from snipe_spark.analysis.questions import Estimator, Question
from snipe_spark.analysis.targets import Quotient, Sum, Target
from snipe_spark.engines.base import Engine, rows_of
from snipe_spark.inputs.choosing_measures import read_measures
from snipe_spark.inputs.logs.timeline import during
from snipe_spark.inputs.measures import Outcome
from snipe_spark.network.blocks import GraphFacts, Network
from snipe_spark.network.population import Population
from snipe_spark.options.definitions import Options
from snipe_spark.stats.estimands import total_effect

NAME = "snipe-parties"
TOGETHER = "together"
_SMALL_STRATUM = 50  # sources. In smaller ones, two parties are too seldom in one arm
ASSUMES = (
    "This assumes that an event depends only on the treatments of the users whom it names. If the feature "
    "only shifts attention from third parties, which is displacement, the gain is overstated."
)


def has_small_strata(people: Population) -> bool:
    """In a slice the first order sees only the foot of the curve, so there the pairs are kept."""
    design = people.design
    small = people.facts.sources - people.facts.unexposed < _SMALL_STRATUM * people.facts.strata
    return small and design.fixed_counts and not design.sampled


def party_series(options: Options, derived: Sequence[Derived] = ()) -> list[Series]:
    """The outcomes, a denominator, and the further parts of what is derived from them."""
    parts = (part for each in derived for part in each.parts)
    return list(map(Series, dict.fromkeys([*options.outcome, *filter(None, [options.denominator]), *parts])))


def party_model(engine: Engine, people: Population, options: Options, series: Sequence[Series]) -> Model:
    """It has no edges, and its outcomes are no columns of the units."""
    rows = people.units.map(rows_of)
    measures = read_measures(
        people.table,
        rows,
        replace(options, outcome=(), denominator=None, missing_outcome="zero"),
    )
    names = [during(str(each.metric), each.stretch) for each in series]
    outcomes = list(map(Outcome.of_events, names))
    facts = GraphFacts(
        units=people.load.rows, edges=len(options.parties) * people.load.rows + people.load.rows
    )
    network = Network(engine, people, engine.dataset([]), False, facts, people.notes, people.table.remarks)
    return Model(network, Columns(replace(measures, outcomes=outcomes), 1.0, people.design), options)


@dataclass(frozen=True)
class PartyQuestion(Question):
    @property
    def has_direct(self) -> bool:
        return True

    def direct(self) -> Sum:
        """The `--id` role's part, which is the ordinary readout."""
        return self._role(0)

    def _role(self, role: int) -> Sum:
        return self.mean(self.comparison.effect(partial(total_effect, 1, subset=role_subset(role))))

    def roles(self) -> list[Target]:
        """They add up to the total."""
        options = self.model.options
        label = self.label("role")
        names = enumerate([options.id, *options.parties])
        found = [self.target(label._replace(role=name), Quotient(self._role(role))) for role, name in names]
        found[1:] = [
            replace(x, if_constant="no event names such a party who is in the experiment") for x in found[1:]
        ]
        if self.beta > 1:
            joint = self.mean(self.comparison.effect(partial(total_effect, self.beta, above=1)))
            together = self.target(label._replace(role=TOGETHER), Quotient(joint))
            found.append(
                replace(together, if_constant="the roles already hold it, as with two arms at p = 0.5")
            )
        return found


@dataclass(frozen=True, eq=False)
class Parties(Estimator):
    orders: Sequence[int] = ()  # by outcome

    def ask(self, hypothesis: Hypothesis, beta: int | None = None) -> PartyQuestion:
        return PartyQuestion(self, hypothesis, beta or self.orders[hypothesis.outcome])


class PartyAnalysisPlan(AnalysisPlan):
    def __init__(self, passes: Passes, deep: bool = False, hidden: Mapping[str, str] | None = None):
        model = passes.model
        super().__init__(model, deep=deep, hidden=hidden)
        self.passes = passes
        self.parties = self.sharp = Parties(
            model, NAME, assumes=ASSUMES, orders=[passes.order(x.metric) for x in passes.series]
        )
        self.estimators = self.linear = [self.parties]
