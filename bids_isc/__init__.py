"""Inter-subject correlation of fMRI.

The public names are loaded on first use, so that the command starts without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_isc.version import __version__

if TYPE_CHECKING:
    from bids_isc.api.comparisons import compare_conditions, compare_groups, covariate_test
    from bids_isc.api.isc import convert_isc, isc, isc_test
    from bids_isc.api.isfc import Connectivity, isfc
    from bids_isc.api.model import isc_model
    from bids_isc.api.patterns_and_lags import lagged_isc, spatial_isc
    from bids_isc.errors import AppError
    from bids_isc.measures.isc import Estimate
    from bids_isc.measures.lag import LaggedEstimate
    from bids_isc.measures.patterns import SpatialEstimate
    from bids_isc.notebook import AlignedSeries, load_series, run
    from bids_isc.stats.results import Inference

__all__ = [
    "AlignedSeries",
    "AppError",
    "Connectivity",
    "Estimate",
    "Inference",
    "LaggedEstimate",
    "SpatialEstimate",
    "__version__",
    "compare_conditions",
    "compare_groups",
    "convert_isc",
    "covariate_test",
    "isc",
    "isc_model",
    "isc_test",
    "isfc",
    "lagged_isc",
    "load_series",
    "run",
    "spatial_isc",
]

_MODULES = {
    "AlignedSeries": "notebook",
    "AppError": "errors",
    "Connectivity": "api.isfc",
    "Estimate": "measures.isc",
    "Inference": "stats.results",
    "LaggedEstimate": "measures.lag",
    "SpatialEstimate": "measures.patterns",
    "compare_conditions": "api.comparisons",
    "compare_groups": "api.comparisons",
    "convert_isc": "api.isc",
    "covariate_test": "api.comparisons",
    "isc": "api.isc",
    "isc_model": "api.model",
    "isc_test": "api.isc",
    "isfc": "api.isfc",
    "lagged_isc": "api.patterns_and_lags",
    "load_series": "notebook",
    "run": "notebook",
    "spatial_isc": "api.patterns_and_lags",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"bids_isc.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
