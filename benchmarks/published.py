"""Other people's outcome models, with the constants of their own scripts. All noise is drawn first."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.special import comb, expit

from snipe_spark.core.arrays import Array

Outcome = Callable[[Array], Array]


class Published:
    def __init__(self, others: csr_array, rng: np.random.Generator):
        """Row i of `others` lists those who can change i."""
        self._others = others
        self._degree = others.sum(axis=1)
        self._noise = rng.normal(size=(6, len(self._degree)))

    def share(self, values: Array) -> Array:
        return np.asarray(self._others @ values / np.maximum(self._degree, 1))

    def _index(self, z: Array) -> Array:
        return np.asarray(self._noise[0] - 1 + z + self.share(z))

    def linear_in_means(self, z: Array, feedback: float = 0.8) -> Array:
        """Leung, Econometrica 2022 (arXiv 1911.07085), at equilibrium."""
        index = self._index(z)
        y = np.zeros(len(z))
        while np.abs(step := index + feedback * self.share(y) - y).max() > 1e-7:
            y = y + step
        return y

    def contagion(self, z: Array, pull: float = 1.5) -> Array:
        """The same paper: a unit adopts once its index is positive, starting from nobody."""
        index = self._index(z)
        adopted = np.zeros(len(z), dtype=bool)
        while (joining := ~adopted & (index + pull * self.share(adopted * 1.0) > 0)).any():
            adopted |= joining
        return adopted * 1.0

    def dynamic(self, z: Array) -> Array:
        """Chin, Journal of Causal Inference 2019 (arXiv 1808.08683): four steps with a feedback of 0.5."""
        y = z + self._noise[1]
        for noise in self._noise[2:5]:
            y = z + noise + self.share(y) / 2
        return np.asarray(y)

    def logistic(self, z: Array) -> Array:
        """The same paper's nonlinear response to the number and the share of treated neighbours."""
        count = 0.03 * (self._others @ z)
        curves = expit(count - 9 + np.log(1000)) + 10 / (3 + np.exp(3.2 - 8 * self.share(z)))
        return np.asarray(self._noise[0] - 5 + 4 * (1 + self._noise[5]) * z + count + curves)

    def third_order(self, z: Array) -> Array:
        """Cortez-Rodriguez, Eichhorn and Yu (arXiv 2405.05119), on Ugander and Yin's baseline."""
        size = self._degree + 1
        treated = self._others @ z + z
        whole = sum(comb(treated, k) / np.maximum(comb(size, k), 1) / 2 ** (k - 1) for k in (1, 2, 3))
        return np.asarray(z / 2 + (1 + self._noise[0] / 10) * size / size.mean() * (1 + whole))

    def models(self) -> dict[str, Outcome]:
        return {
            "linear-in-means": self.linear_in_means,
            "contagion": self.contagion,
            "dynamic": self.dynamic,
            "logistic": self.logistic,
            "third-order": self.third_order,
        }

    def coordination(self, z: Array) -> Array:
        """Noisy best replies to neighbours, after Montanari and Saberi (PNAS 2010), with our constants."""
        adopted = self._noise[0] > 0.5
        for noise in self._noise[1:]:
            adopted = 2 * self.share(adopted * 1.0) - 1.5 + z / 2 + noise > 0
        return np.asarray(adopted * 1.0)

    def variants(self) -> dict[str, Outcome]:
        """No threshold was chosen on these."""
        feedbacks = {
            f"feedback {rho}": partial(self.linear_in_means, feedback=rho) for rho in (-0.5, 0.4, 0.9)
        }
        return {
            **feedbacks,
            "weak contagion": partial(self.contagion, pull=0.7),
            "coordination": self.coordination,
        }

    def one_hop(self) -> dict[str, Outcome]:
        """Sound worlds, whose effects are uneven in ways that a cascade could be taken for."""
        others = self._others
        growth = np.log1p(self._degree)
        common = csr_array(others + sum_of_paths(others))
        effects: dict[str, Outcome] = {
            "by share": lambda z: 1.5 * self.share(z),
            "by count": lambda z: 1.5 * (others @ z) / self._degree.mean(),
            "by degree": lambda z: 1.5 * self.share(z) * growth / growth.mean(),
            "by common friends": lambda z: 1.5 * (common @ z) / common.sum() * len(z),
        }
        return {name: partial(self._plus, effect) for name, effect in effects.items()}

    def _plus(self, effect: Outcome, z: Array) -> Array:
        return np.asarray(5 + self._noise[0] + z / 2 + effect(z))


def sum_of_paths(others: csr_array) -> csr_array:
    """On each edge, the number of paths of two that join its ends."""
    runs = (others[start : start + 500] for start in range(0, others.shape[0], 500))
    return csr_array(vstack([(run @ others).multiply(run) for run in runs]))
