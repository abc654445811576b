"""Every experiment of a log from one table of what each source reaches: one pass over the edges."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial

from snipe_spark.analysis.analysis_plan import ESTIMATORS
from snipe_spark.analysis.model import Model, read_columns
from snipe_spark.analysis.source_table import source_table
from snipe_spark.checks.catalogue import diagnostic
from snipe_spark.checks.cautions import DIRECT_EFFECTS, cap_remarks
from snipe_spark.checks.logs import graph_coverage, has_coverage
from snipe_spark.core.errors import option
from snipe_spark.core.privacy import private
from snipe_spark.inputs.faults import Fault
from snipe_spark.network.build import build_network
from snipe_spark.options.definitions import FIRST_EXPOSURE, METRICS_OPTIONS, SPECS, Options
from snipe_spark.output.row import Diagnostic
from snipe_spark.scanning.checks import as_diagnostic, checks_of, left_out, shared_hashes, split_by_day
from snipe_spark.scanning.listing import Listing, Scanned
from snipe_spark.scanning.loading import untreated_population
from snipe_spark.scanning.memberships import Flaws, with_variants
from snipe_spark.scanning.readout import Readout
from snipe_spark.scanning.splits import Split
from snipe_spark.scanning.sums import VariantSums

log = logging.getLogger(__name__)
_NOTE = (
    "Each total is the effect on the average unit, exposed or not, and each difference in means is among the "
    "exposed. A scan runs only the checks that need no further pass, and its intervals are too narrow where "
    "the spillover is large beside the noise: analyse an experiment in full before you decide on it."
)
_SERVED = {
    *METRICS_OPTIONS,
    *("p", "control", "enrolled", "treatment", "treated_value", "mixed", "only", "exposure_time"),
    *("exposed_since", "confidence", "looks", "correction", "checks", "output_table"),
} - {"parties", "measured"}
_CROSSED_USERS = 20_000  # in the sample that shows which variants go together
_CROSSED_CELLS = 50_000_000
_CROSSED_VARIANTS = 2000


def serves(options: Options) -> bool:
    """Whether one table, of the first order and with no treatment in it, can answer these options."""
    usual = all(getattr(options, name) == spec.default for name, spec in SPECS.items() if name not in _SERVED)
    usual &= options.derived.keys().isdisjoint(options.outcome)
    return usual and options.start != FIRST_EXPOSURE and options.edge_window == "before" and not ESTIMATORS


def from_one_table(listing: Listing) -> Scanned:
    options = listing.tables.inputs.options
    engine = listing.tables.engine
    loaded, people = untreated_population(listing.tables, listing.log)
    assert loaded.edges
    people, flaws = with_variants(people, listing)
    network = build_network(engine, loaded.edges, people, options)
    model = Model(network, read_columns(network, options), options)
    values = source_table(model, sharp=True)
    log.info("Summing over each variant")
    units = network.facts.units
    crossed = options.checks and len(listing.splits) > 1 and len(listing.variants) <= _CROSSED_VARIANTS
    share = crossed * min(_CROSSED_USERS, _CROSSED_CELLS * (units / listing.rows) ** 2) / units
    sums = values.total(partial(VariantSums.of, len(listing.variants), share))

    measures = model.columns.measures
    caps = list(cap_remarks(options, measures.caps))
    found = Scanned(
        warnings=[*network.notes, *measures.notes, *(each for each in caps if isinstance(each, str))],
        notes=[
            *network.remarks,
            *measures.remarks,
            _NOTE,
            DIRECT_EFFECTS,
            *(x.message for x in caps if not isinstance(x, str)),
        ],
        data={"units": units, "sources": people.facts.sources, "edges": network.facts.edges},
    )
    found.notes += [*_left_out(flaws, options), *options.unused(False)]
    found.add_checks(map(as_diagnostic, people.findings))
    if options.checks and has_coverage(network, options):
        found.add_checks([diagnostic("graph-coverage", graph_coverage(network, options))])
    sound = []
    for number, split in enumerate(listing.splits):
        if error := split.error or next(
            _errors(split, sums.users[split.variants].tolist(), flaws, number, options), None
        ):
            found.add_error(split.name, error, options)
            continue
        sound.append(split)
        readout = Readout(model, split, sums)
        groups, tests = zip(*readout.results(), strict=True)
        rows = [row for group in groups for row in group]
        checks = list(checks_of(readout, rows, len(listing.splits))) if options.checks else []
        checks += _over_time(listing, flaws, number)
        found.add_experiment(listing, split, readout.users, rows, checks, tests)
    if sums.together is not None and len(sound) > 1:
        found.add_checks(shared_hashes(sums.together, sound))
    found.add_checks(left_out() if options.checks and len(listing.splits) > 1 else ())
    return found


def _over_time(listing: Listing, flaws: Flaws, number: int) -> Iterator[Diagnostic]:
    arrivals = flaws.arrivals.get(number)
    timed = listing.log.timed
    if not (arrivals and timed):
        return
    window = listing.columns.window
    findings = [arrivals.lateness(window), arrivals.switching(window, timed.facts)]
    yield from (as_diagnostic(each) for each in findings if each and each.status == "warn")
    if listing.tables.inputs.options.checks:
        yield from split_by_day(arrivals, len(listing.splits))


def _errors(split: Split, users: list[float], flaws: Flaws, number: int, options: Options) -> Iterator[str]:
    def said(fault: Fault, what: str) -> str:
        return f"{fault.count:,} of its {what} (for example {private(fault.example)})."

    if (fault := flaws.unknown.get(number)) and (options.unknown_ids == "error" or not sum(users)):
        yield (
            said(fault, "exposures have an id that is not among the units")
            + f" Add them, or use {option('unknown_ids', 'ignore')}."
        )
    if (fault := flaws.mixed.get(number)) and options.mixed == "error":
        yield (
            said(fault, "users saw more than one variant")
            + f" {option('mixed', 'first')} keeps each in their first."
        )
    if fault := flaws.tied.get(number):
        yield (
            said(fault, "users saw two variants at their first time") + " Give each exposure its exact time."
        )
    if min(users) < 2:
        yield f"Its variant {split.labels[users.index(min(users))]} has fewer than two users."


def _left_out(flaws: Flaws, options: Options) -> Iterator[str]:
    for faults, holds, what in (
        (
            flaws.unknown,
            options.unknown_ids == "ignore",
            "exposures have an id that is not among the units, and were ignored",
        ),
        (flaws.mixed, options.mixed == "first", "users saw more than one variant, and count in their first"),
    ):
        if holds and faults:
            yield (
                f"In {len(faults):,} of the experiments, {sum(x.count for x in faults.values() if x):,} "
                f"{what}."
            )
