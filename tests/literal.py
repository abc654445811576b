"""The definitions, written out as sums over subsets and pairs. They share no code with the package."""

import numpy as np

from tests.cases import subsets


def term(subset, z, p):
    """The paper's g(S) Π (z − p)/(p(1 − p))."""
    g = np.prod([1 - p[k] for k in subset]) - np.prod([-p[k] for k in subset])
    return g * np.prod([(z[k] - p[k]) / (p[k] * (1 - p[k])) if 0 < p[k] < 1 else 0 for k in subset])


def weights(hoods, z, p, beta):
    return np.array([sum(term(s, z, p) for s in subsets(hood, 1, beta)) for hood in hoods])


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

    def scored(columns):
        return np.column_stack([scores(hoods, z, p, beta, column) for column in columns])

    controls = [np.ones(n), degree, np.log(np.maximum(degree, 1)), *covariates]
    drift = np.array([sum(z[k] - p[k] for k in hood) for hood in hoods])
    own = np.array([(z[i] - p[i]) * (i in hood) for i, hood in enumerate(hoods)])
    x, f, s = scored(controls), scored([own, drift / np.maximum(degree, 1), drift]), scored([y])[:, 0]
    joint = np.linalg.lstsq(np.hstack([x, f]), s, rcond=None)[0]
    explained, bias, r = f @ joint[-3:], 0.0, y
    if adjust:
        theta, hat = np.linalg.pinv(x) @ s, x @ np.linalg.pinv(x)
        s, explained = ((v - hat @ v) / (1 - np.minimum(np.diag(hat), 0.99)) for v in (s, explained))
        r = y - theta @ controls
        bias = np.mean((theta - joint[:-3]) @ controls * w)
    score, dependence = s @ s / n**2, pairs(hoods, r * w)
    floor = max(score, (s**2 * p * (1 - p) / (z - p) ** 2).sum() / n**2)
    once = 1.0
    if beta > 1:  # each unit's own part of the squared scores, replaced by its exact square
        counted = sum(
            (scores([hood], z, p, beta, [each]) ** 2).sum() for hood, each in zip(hoods, r, strict=True)
        )
        once = max(1 + ((r * w) @ (r * w) - counted) / (s @ s), 1 / beta)
    return {
        "estimate": np.mean(r * w),
        "df": max(2, (s @ s) ** 2 / (s**4).sum()),
        "pairs": dependence,
        "score": score,
        "conservative": 2 * score,
        "neighborhood": max(score, dependence),
        "robust": max(once * floor, dependence) + bias**2,
        "exposure": once * max(floor, score + min(score, np.sqrt(score * explained @ explained) / n))
        + bias**2,
    }


def hoods_of(edges, units, loops=True):
    position = {name: index for index, name in enumerate(units["id"])}
    hoods = [{index} if loops else set() for index in range(len(units))]
    for src, dst in zip(edges["src"], edges["dst"], strict=True):
        hoods[position[dst]].add(position[src])
    return [sorted(hood) for hood in hoods]
