"""The definitions, written out as sums over subsets and pairs. They share no code with the package."""

import numpy as np

from tests.cases import subsets


def term(subset, z, p):
    """The paper's g(S) Π (z − p)/(p(1 − p))."""
    g = np.prod([1 - p[k] for k in subset]) - np.prod([-p[k] for k in subset])
    return g * np.prod([(z[k] - p[k]) / (p[k] * (1 - p[k])) if 0 < p[k] < 1 else 0 for k in subset])


def weights(hoods, z, p, beta):
    return np.array([sum(term(s, z, p) for s in subsets(hood, 1, beta)) for hood in hoods])


def left_out(hoods, y, covariates, groups=()):
    """By source and unit: the outcome less a prediction from the units that this source does not reach."""
    degree = np.array([len(hood) for hood in hoods])
    x = np.column_stack([np.ones(len(y)), np.log(np.maximum(degree, 1)), *covariates])
    v = np.sqrt(degree + 1)
    leverage = v * np.diag(x @ np.linalg.pinv((x.T * v) @ x) @ x.T)
    found = {}
    for k in set().union(*hoods):
        reached = np.array([k in hood for hood in hoods])
        centred = y - np.average(y[~reached], weights=v[~reached])
        # The units that are left out count as if they were at that mean, a little or else in full.
        kept = np.sqrt(v * np.where(reached, 0.01 if leverage[reached].sum() > 0.05 else 1, 1))
        r = centred - x @ np.linalg.lstsq(x * kept[:, None], centred * kept * ~reached, rcond=1e-9)[0]
        found[k] = r.copy()
        for i in np.flatnonzero(reached):
            unpredicted = 1
            for codes in groups:
                others, inside = ((codes == codes[i]) & each for each in (~reached, reached))
                each = unpredicted / (others.sum() + 3 + 0.3 * inside.sum())
                found[k][i] -= each * r[others].sum()
                unpredicted -= each * others.sum()
    return found, y - x @ np.linalg.lstsq(x * np.sqrt(v)[:, None], y * np.sqrt(v), rcond=1e-9)[0]


def by_source(hoods, z, p, beta, residuals):
    """The estimate, in which each term is shared among its sources, and the scores."""
    total, found = 0.0, np.zeros(len(z))
    for i, hood in enumerate(hoods):
        for subset in subsets(hood, 1, beta):
            for k in subset:
                found[k] += residuals[k][i] * term(subset, z, p)
                total += residuals[k][i] * term(subset, z, p) / len(subset)
    return total / len(hoods), found


def scores(hoods, z, p, beta, r):
    found = np.zeros(len(z))
    for hood, residual in zip(hoods, r, strict=True):
        for subset in subsets(hood, 1, beta):
            found[list(subset)] += residual * term(subset, z, p)
    return found


def dependent(hoods):
    return [(i, j) for i, a in enumerate(hoods) for j, b in enumerate(hoods) if i == j or set(a) & set(b)]


def pairs(hoods, x):
    return sum((x[i] - x.mean()) * (x[j] - x.mean()) for i, j in dependent(hoods)) / len(x) ** 2


def aronow_samii(hoods, z, p, x):
    pi, total = np.where(z, p, 1 - p), 0.0
    for i, j in dependent(hoods):
        a, b = set(hoods[i]), set(hoods[j])
        total += x[i] * x[j] * (1 - np.prod(pi[list(a & b)]))
        total += x[i] ** 2 * np.prod(pi[list(a)]) * (2 ** len(b) - 2 ** len(b - a))
    return total / len(x) ** 2


def analysis(hoods, z, p, beta, y, covariates, adjust=True):
    """The estimate and its variances."""
    n, w, degree = len(y), weights(hoods, z, p, beta), np.array([len(hood) for hood in hoods])
    residuals, r = left_out(hoods, y, covariates) if adjust else (dict.fromkeys(range(len(z)), y), y)
    estimate, s = by_source(hoods, z, p, beta, residuals)

    controls = [np.ones(n), degree, np.log(np.maximum(degree, 1)), *covariates]
    drift = np.array([sum(z[k] - p[k] for k in hood) for hood in hoods])
    own = np.array([(z[i] - p[i]) * (i in hood) for i, hood in enumerate(hoods)])
    x = np.column_stack([*controls, own, drift / np.maximum(degree, 1), drift])
    root = (degree + 1) ** 0.25
    slopes = np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]
    explained = scores(hoods, z, p, beta, x[:, -3:] @ slopes[-3:])

    score = s @ s / n**2
    of_units = (scores(hoods, z, p, beta, r) ** 2).sum()
    dependence = pairs(hoods, r * w) + score - of_units / n**2
    floor = max(score, (s**2 * p * (1 - p) / (z - p) ** 2).sum() / n**2)
    once = 1.0
    if beta > 1:  # each unit's own part of the squared scores, replaced by its exact square
        counted = sum(
            (scores([hood], z, p, beta, [each]) ** 2).sum() for hood, each in zip(hoods, r, strict=True)
        )
        once = max(1 + ((r * w) @ (r * w) - counted) / max(s @ s, of_units), 1 / beta)
    return {
        "estimate": estimate,
        "df": max(2, (s @ s) ** 2 / (s**4).sum()),
        "pairs": dependence,
        "score": score,
        "conservative": 2 * score,
        "neighborhood": max(score, dependence),
        "robust": max(once * floor, dependence),
        "exposure": once * max(floor, score + min(score, np.sqrt(score * explained @ explained) / n)),
    }


def hoods_of(edges, units, loops=True):
    position = {name: index for index, name in enumerate(units["id"])}
    hoods = [{index} if loops else set() for index in range(len(units))]
    for src, dst in zip(edges["src"], edges["dst"], strict=True):
        hoods[position[dst]].add(position[src])
    return [sorted(hood) for hood in hoods]
