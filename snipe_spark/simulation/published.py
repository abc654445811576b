"""The settings and figures of Cortez-Rodriguez, Eichhorn and Yu (Journal of Causal Inference, 2023)."""

from typing import Any, NamedTuple


class Setting(NamedTuple):
    n: int
    p: float
    r: float

    def varied(self, name: str, value: float) -> "Setting":
        return Setting._make((self._asdict() | {name: value}).values())


# The paper's text does not list its figures' sweeps. These are the values in its authors' experiment script.
FIGURE_CENTRE = Setting(15_000, 0.2, 2.0)
FIGURE_SWEEPS: dict[str, tuple[float, ...]] = {
    "n": (5_000, 10_000, 15_000, 20_000, 25_000),
    "p": (0.03, 0.06, 0.09, 0.12, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5),
    "r": (0.01, 0.1, 0.25, 0.5, 0.75, 1.0, 4 / 3, 2.0, 3.0, 4.0),
}
GRAPHS = 10
FIGURE_ASSIGNMENTS = 500
TABLE_ASSIGNMENTS = 100
DEGREE = 10

TABLE_CENTRE = Setting(5_000, 0.2, 2.0)
# (β, what is varied, its value): experimental variance, variance estimate, variance bound.
TABLE: dict[tuple[int, str, float], tuple[float, float, float]] = {
    (1, "n", 1000): (17.63, 16327.43, 488300.11),
    (1, "n", 2500): (8.19, 3724.33, 245279.16),
    (1, "n", 5000): (3.34, 2270.81, 140688.10),
    (1, "n", 7500): (2.33, 1408.50, 106981.33),
    (1, "n", 10000): (1.95, 1437.32, 105354.62),
    (1, "p", 0.1): (2.93, 5439.83, 272939.86),
    (1, "p", 0.2): (3.71, 2375.13, 174599.20),
    (1, "p", 0.3): (4.33, 1259.70, 106516.48),
    (1, "p", 0.4): (6.10, 1660.36, 122405.92),
    (1, "p", 0.5): (8.06, 2197.06, 93585.34),
    (1, "r", 0.5): (1.06, 1480.23, 19410.59),
    (1, "r", 1.0): (1.69, 1793.46, 44527.96),
    (1, "r", 1.5): (2.50, 3802.44, 112805.72),
    (1, "r", 2.0): (3.91, 2080.84, 142140.47),
    (2, "n", 1000): (255.59, 11046.03, 470718.02),
    (2, "n", 2500): (92.21, 3873.10, 231156.58),
    (2, "n", 5000): (46.36, 2962.08, 147815.75),
    (2, "n", 7500): (29.80, 1495.31, 95530.25),
    (2, "n", 10000): (21.28, 1463.03, 81113.89),
    (2, "p", 0.1): (114.95, 8635.44, 147108.70),
    (2, "p", 0.2): (43.94, 2142.06, 133774.85),
    (2, "p", 0.3): (24.36, 1373.10, 129746.07),
    (2, "p", 0.4): (13.24, 1115.97, 128101.61),
    (2, "p", 0.5): (9.19, 2435.29, 133271.42),
    (2, "r", 0.5): (12.99, 1627.89, 126414.68),
    (2, "r", 1.0): (20.32, 1731.70, 129161.00),
    (2, "r", 1.5): (30.94, 2054.55, 134921.48),
    (2, "r", 2.0): (44.50, 2494.29, 144292.22),
}


Record = dict[str, Any]  # a row of reproduction.json
