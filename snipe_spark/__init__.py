"""What would happen if we launched this to everyone? SNIPE for A/B tests on networks."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from snipe_spark.core.errors import InputError
    from snipe_spark.deciding.decide import decide
    from snipe_spark.experiment.facade import Experiment, estimate_tte
    from snipe_spark.output.result import Result
    from snipe_spark.planning.assignment import assign
    from snipe_spark.planning.plan import plan
    from snipe_spark.pooling.pool import pool
    from snipe_spark.scanning.metrics import network_metrics
    from snipe_spark.scanning.scan import scan

__version__ = "0.4.0"
__all__ = [
    "Experiment",
    "InputError",
    "Result",
    "assign",
    "decide",
    "estimate_tte",
    "network_metrics",
    "plan",
    "pool",
    "scan",
]

# Imported on first use, so that `snipe --help` does not wait for NumPy and Arrow.
_HOMES = {
    "Experiment": "experiment.facade",
    "InputError": "core.errors",
    "Result": "output.result",
    "assign": "planning.assignment",
    "estimate_tte": "experiment.facade",
    "network_metrics": "scanning.metrics",
    "plan": "planning.plan",
    "decide": "deciding.decide",
    "pool": "pooling.pool",
    "scan": "scanning.scan",
}


if not TYPE_CHECKING:  # or a misspelt import would pass for one of these

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
