"""The level of every check: the chance that it warns of a sound experiment.

Those that run on every analysis add up to under 3%, and `benchmarks.sound` measures their sum.
"""

LEVELS = {
    # Of the design. A false alarm here discards a whole experiment, so these are the strictest.
    "design-columns": 0.0005,
    "treated-share": 0.001,
    "sample-ratio": 0.0005,  # a gap in that share that is too small to bias the weights may be lost data
    "split-by-day": 0.0005,
    "shared-hash": 0.0005,
    "independent-assignment": 0.0005,
    "covariate-balance": 0.001,
    "missing-by-arm": 0.001,
    "exposure-by-arm": 0.001,
    "edges-by-arm": 0.001,
    "estimators-agree": 0.001,
    "missing-parties": 0.0005,
    # Of the model. These faults are hard to see, so they get most of the budget.
    "cascade": 0.008,
    "two-hops": 0.002,
    "straightness": 0.013,
    "own-with-neighbours": 0.001,  # a part of straightness, where p is not 0.5
    "third-parties": 0.005,
    "reversed-edges": 0.002,
    "reach": 0.02,  # in places, where it is the only one
    # Of a decision. It discards nothing, and a sound test loses its launch in under half of these.
    "effect-over-time": 0.02,
    # Of what an option adds.
    "weak-ties": 0.005,
    "curve-fits": 0.01,
    "stages-agree": 0.005,
    "weighted-exposure": 0.005,
    "same-lift": 0.005,
    "interaction-order": 0.02,
    "a-a-test": 0.005,  # 200 re-randomisations measure a rate only roughly
}
FINDING = 0.05  # of what is reported and is no fault, such as spillover

# After a warning of one of these, the experiment or its data is broken, and no estimator mends it.
BROKEN = frozenset(
    {
        "design-columns",
        "treated-share",
        "split-by-day",
        "shared-hash",
        "independent-assignment",
        "covariate-balance",
        "missing-by-arm",
        "edges-by-arm",
        "estimators-agree",
        "dropped-edges",
        "missing-parties",
        "id-match",
        "variant-labels",
        "variant-switches",
        "exposure-days",
        "exposure-window",
        "event-days",
        "repeated-events",
        "currencies",
    }
)
# After one of these, the estimate leaves a part of the effect out.
INCOMPLETE = frozenset(
    {
        "cascade",
        "two-hops",
        "reversed-edges",
        "straightness",
        "curve-fits",
        "stages-agree",
        "weak-ties",
        "identified-edges",
        "exposure-by-arm",
        "graph-coverage",
        "party-coins",
        "third-parties",
        "reach",
    }
)
