"""Reruns the paper's simulations: the bias and MSE sweeps, and the variance table."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from multiprocessing.pool import Pool
from typing import NamedTuple

import numpy as np

from snipe_spark.core.arrays import Array
from snipe_spark.simulation import published
from snipe_spark.simulation.batch import Assignments, PreparedGraph
from snipe_spark.simulation.outcomes import PaperModel, erdos_renyi
from snipe_spark.simulation.published import Record, Setting
from snipe_spark.stats.intervals import theorem_bound
from snipe_spark.stats.overlaps import Overlap, overlaps
from snipe_spark.stats.pairs import Side, pair_sums
from snipe_spark.stats.products import log_probability

log = logging.getLogger(__name__)

BETAS = (1, 2)
_BATCH_CELLS = 150_000  # units × assignments: few enough to stay in the cache
Key = tuple[str, Setting, int, str]  # part, setting, β and quantity
Draws = dict[Key, list[Array]]  # one array for each graph
Outcomes = dict[int, Array]  # by β: assignments × r × units
Found = Iterator[tuple[int, str, Array]]  # β, quantity, assignments × r


class Task(NamedTuple):
    part: str  # "figure" or "table"
    n: int
    graph: int
    ratios: dict[float, list[float]]  # the values of r at each p; they share their assignments
    assignments: int
    seed: int


def _run(task: Task) -> dict[Key, Array]:
    rng = np.random.default_rng([task.seed, task.part == "table", task.n, task.graph])
    graph = erdos_renyi(task.n, published.DEGREE, rng)
    prepared = PreparedGraph(graph)
    model = PaperModel(graph, rng)
    measure = partial(_variances, list(overlaps(graph))) if task.part == "table" else _relative_errors
    batches = min(task.assignments, -(-task.assignments * task.n // _BATCH_CELLS))
    drawn = defaultdict(list)
    for p, ratios in task.ratios.items():
        for batch in np.array_split(np.arange(task.assignments), batches):
            z = (rng.random((len(batch), task.n)) < p).astype(float)
            exposure = model.exposure(z)
            outcomes = {
                beta: np.stack([model.outcomes(exposure, r, beta) for r in ratios], 1) for beta in BETAS
            }
            for beta, name, values in measure(Assignments(prepared, z, p), model, ratios, outcomes):
                for r, column in zip(ratios, values.T, strict=True):
                    drawn[task.part, Setting(task.n, p, r), beta, name].append(column)
    return {key: np.concatenate(parts) for key, parts in drawn.items()}


def _relative_errors(batch: Assignments, model: PaperModel, ratios: list[float], outcomes: Outcomes) -> Found:
    for beta, y in outcomes.items():
        truth = np.array([model.effect(r, beta) for r in ratios])
        for name, values in (batch.snipe(y, beta) | batch.baselines(y, beta)).items():
            yield beta, name, values / truth - 1


def _variances(
    shared: list[Overlap], batch: Assignments, model: PaperModel, ratios: list[float], outcomes: Outcomes
) -> Found:
    prepared = batch.prepared
    p = batch.p
    n = batch.z.shape[1]
    degrees = int(prepared.degree.max()), int(np.diff(prepared.transposed.indptr).max())
    # Most of the paper's estimator does not depend on the outcome, so every β and r shares one call.
    terms = np.hstack([y * batch.weights(beta)[:, None] for beta, y in outcomes.items()])
    sums = [
        pair_sums(Side(prepared.graph, x[:, :0], x), None, log_probability(z, p), lambda: shared).aronow_samii
        for x, z in zip(np.ascontiguousarray(terms.transpose(0, 2, 1)), batch.z, strict=True)
    ]
    for (beta, y), estimates in zip(
        outcomes.items(), np.hsplit(np.array(sums) / n**2, len(outcomes)), strict=True
    ):
        bounds = [
            theorem_bound(n, *degrees, model.launched(r, beta).max(), beta, p * (1 - p)) for r in ratios
        ]
        found = batch.snipe(y, beta) | {"estimate": estimates, "bound": np.array([bounds])}
        yield from ((beta, name, values) for name, values in found.items())


def _tasks(part: str, settings: set[Setting], graphs: int, assignments: int, seed: int) -> Iterator[Task]:
    for n in sorted({setting.n for setting in settings}):
        ratios = defaultdict(list)
        for setting in sorted(setting for setting in settings if setting.n == n):
            ratios[setting.p].append(setting.r)
        yield from (Task(part, n, graph, dict(ratios), assignments, seed) for graph in range(graphs))


def worker_pool() -> Pool:
    """One thread a process: the matrices are too small to share out, and the processes fill the cores."""
    environment = dict(os.environ)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    # glibc would hand each batch's arrays back to the system and fault them in again, a third of the time.
    os.environ.update(MALLOC_MMAP_THRESHOLD_=str(1 << 30), MALLOC_TRIM_THRESHOLD_=str(1 << 30))
    interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)  # inherited, so Ctrl-C is this process's alone
    try:
        return multiprocessing.get_context("spawn").Pool(min(os.cpu_count() or 1, 16))
    finally:
        signal.signal(signal.SIGINT, interrupt)
        os.environ.clear()
        os.environ.update(environment)


def _draw(tasks: list[Task]) -> Draws:
    def cost(task: Task) -> int:
        return task.n * task.assignments * sum(2 + len(ratios) for ratios in task.ratios.values())

    draws: Draws = defaultdict(list)
    tasks = sorted(tasks, key=cost, reverse=True)
    done = 0
    with worker_pool() as pool:
        log.info("Simulating on %d graphs", len(tasks))
        for task, found in zip(tasks, pool.imap(_run, tasks), strict=True):
            for key, values in found.items():
                draws[key].append(values)
            before = done
            done = done + cost(task)
            if (share := 20 * done // sum(map(cost, tasks))) > 20 * before // sum(map(cost, tasks)):
                log.info("Simulated %d%%", 5 * share)
    return draws


def reproduce(*, quick: bool, seed: int) -> dict[str, list[Record]]:
    """The records of the "figures" and of the "table". Quick mode draws fewer graphs and assignments."""
    cells = {
        (name, value): published.FIGURE_CENTRE.varied(name, value)
        for name, values in published.FIGURE_SWEEPS.items()
        for value in values
    }
    rows = {key: published.TABLE_CENTRE.varied(*key[1:]) for key in published.TABLE}
    graphs = 2 if quick else published.GRAPHS
    draws = _draw(
        [
            *_tasks(
                "figure", set(cells.values()), graphs, 20 if quick else published.FIGURE_ASSIGNMENTS, seed
            ),
            *_tasks("table", set(rows.values()), graphs, 30 if quick else published.TABLE_ASSIGNMENTS, seed),
        ]
    )
    figures = [
        {"beta": beta, "sweep": sweep, "value": value, "estimator": estimator}
        | _errors(np.concatenate(values))
        for (sweep, value), setting in cells.items()
        for (part, at, beta, estimator), values in draws.items()
        if (part, at) == ("figure", setting)
    ]
    return {"figures": figures, "table": [_table_row(key, setting, draws) for key, setting in rows.items()]}


def _errors(relative: Array) -> Record:
    """Of errors relative to the true effect. A baseline may have had nothing to average in some draws."""
    known = relative[np.isfinite(relative)]
    if len(known) < 2:
        return {"draws": len(known), "bias": None, "deviation": None, "mse": None}
    return {
        "draws": len(known),
        "bias": float(known.mean()),
        "deviation": float(known.std(ddof=1)),
        "mse": float((known**2).mean()),
    }


def _table_row(key: tuple[int, str, float], setting: Setting, draws: Draws) -> Record:
    def of(name: str) -> list[Array]:
        return draws["table", setting, key[0], name]

    squares = np.concatenate(
        [(values - values.mean()) ** 2 * len(values) / (len(values) - 1) for values in of("snipe")]
    )
    row = dict(zip(("beta", "sweep", "value"), key, strict=True))
    row |= dict(
        zip(
            ("published_variance", "published_estimate", "published_bound"), published.TABLE[key], strict=True
        )
    )
    return row | {
        "variance": float(squares.mean()),
        "variance_error": float(squares.std() / np.sqrt(len(squares))),
        "adjusted_variance": float(np.mean([values.var(ddof=1) for values in of("snipe-adjusted")])),
        "estimate": float(np.concatenate(of("estimate")).mean()),
        "bound": float(np.concatenate(of("bound")).mean()),
    }
