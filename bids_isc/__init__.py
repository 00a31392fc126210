"""Inter-subject correlation of fMRI.

The functions for arrays are loaded on first use, so that the command starts without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_isc.version import __version__

if TYPE_CHECKING:
    from bids_isc.api.comparisons import compare_conditions, compare_groups, covariate_test
    from bids_isc.api.isc import convert_isc, isc, isc_test
    from bids_isc.api.isfc import isfc
    from bids_isc.api.model import isc_model
    from bids_isc.api.patterns_and_lags import lagged_isc, spatial_isc

__all__ = [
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
    "spatial_isc",
]

_MODULES = {
    "compare_conditions": "comparisons",
    "compare_groups": "comparisons",
    "convert_isc": "isc",
    "covariate_test": "comparisons",
    "isc": "isc",
    "isc_model": "model",
    "isc_test": "isc",
    "isfc": "isfc",
    "lagged_isc": "patterns_and_lags",
    "spatial_isc": "patterns_and_lags",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"bids_isc.api.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
