"""Command lines for what the third release added: the reduced estimator, cascades, logs and scans."""

import numpy as np
import pandas as pd

from tests.frozen import design_runs
from tests.frozen.design_runs import DESIGNS, GAPPY, PARTS, RICH, TWO
from tests.frozen.runs import record


def _estimate(design, flags):
    return f"estimate --json --edges edges.csv --units {design}.csv {DESIGNS[design]} {flags}"


WINDOW = "--events events.csv --metric spend=sum:amount --metric bought=any --start 2026-03-02"
LOGS = f"estimate --json --edges edges.csv --exposures log.csv --only test=a --p 0.5 {WINDOW}"
SCAN = "scan --json --edges edges.csv --exposures log.csv --experiment test"
MEASURED = f"{SCAN} --units measured.csv"
REDUCIBLE = [name for name in DESIGNS if "ramp" not in name]

RUNS = {
    **{name: _estimate(name, "--covariate before") for name in DESIGNS},
    **{f"reduced {name}": _estimate(name, "--reduce-variance --covariate before") for name in REDUCIBLE},
    "reduced in full": _estimate("coins", f"--reduce-variance {RICH} {PARTS} --diagnose"),
    "reduced ratio": _estimate("coins", f"--reduce-variance --estimand tte {TWO}"),
    "reduced at order 2": _estimate("coins", "--reduce-variance --beta 2"),
    "absorbed": _estimate("coins", "--absorb room --no-checks"),
    **{f"cascade {name}": _estimate(name, "--cascade --outcome far") for name in ("coins", "strata", "arms")},
    "cascade lift": _estimate("coins", "--cascade --estimand lift --covariate before"),
    "cascade gappy": _estimate("coins", f"--cascade {GAPPY}"),
    "cascade reduced": _estimate("coins", "--cascade --reduce-variance --covariate before --outcome far"),
    "logs": f"{LOGS} --end 2026-03-16 --looks 3",
    "logs reduced": f"{LOGS} --reduce-variance",
    "scan": f"{MEASURED} --covariate before",
    "scan with p": f"{MEASURED} --p share --looks 2 --correction holm",
    "scan plain": f"{MEASURED} --p share --no-adjust",
    "scan gappy": f"{MEASURED} {GAPPY} --cap-tails 0.99",
    "scan reduced": f"{MEASURED} --reduce-variance --covariate before",
    "scan of events": f"{SCAN} {WINDOW} --end 2026-03-16",
    "metrics": "metrics --edges edges.csv --units measured.csv --covariate before --output out.csv",
    "metrics reduced": "metrics --edges edges.csv --units measured.csv --reduce-variance --output out.csv",
}


def write_inputs():
    design_runs.write_inputs()
    rng = np.random.RandomState(2)
    users = pd.read_csv("coins.csv")
    n = len(users)
    users.drop(columns="treatment").to_csv("measured.csv", index=False)
    log = users[["id", "treatment"]].assign(time="2026-03-02")
    arms = rng.choice(["control", "red", "blue"], n)
    tests = [
        log.assign(test="a", share=0.5)[rng.rand(n) < 0.8],
        log.assign(test="b", share=0.3, treatment=(rng.rand(n) < 0.3) * 1),
        log.assign(test="c", share=1 / 3, treatment=arms),
    ]
    pd.concat(tests).to_csv("log.csv", index=False)
    named = pd.read_csv("edges.csv").to_numpy().ravel()
    who = rng.choice(named, 12 * n)
    time = pd.Timestamp("2026-02-16") + pd.to_timedelta(rng.randint(0, 28 * 86_400, len(who)), "s")
    events = pd.DataFrame({"id": who, "time": time, "amount": rng.gamma(2, 5, len(who)).round(2)})
    events.to_csv("events.csv", index=False)


if __name__ == "__main__":
    record(RUNS, write_inputs)
