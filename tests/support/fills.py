"""The ways in which pipelines blank a volume."""

import numpy as np
from scipy.interpolate import CubicSpline

FILLS = (
    *("zero", "nan", "infinite", "constant", "half zero", "half nan"),
    *("mean", "median", "previous", "next", "linear", "spline"),
)


def filled(series, volumes, fill):
    """Give (time, locations) with these volumes blanked, and the list of those that cannot count any more."""
    kept = np.setdiff1d(np.arange(len(series)), volumes)
    result = series.copy()
    originals = []
    if fill in ("previous", "next"):
        originals = kept[np.searchsorted(kept, volumes) - (fill == "previous")]
        result[volumes] = series[originals]
    elif fill == "linear":
        result[volumes] = np.transpose([np.interp(volumes, kept, location) for location in series[kept].T])
    elif fill == "spline":
        result[volumes] = CubicSpline(kept, series[kept])(volumes)
    elif fill in ("mean", "median"):
        result[volumes] = getattr(np, fill)(series[kept], axis=0)
    else:
        value = {"zero": 0, "nan": np.nan, "infinite": np.inf, "constant": 1e6}[fill.removeprefix("half ")]
        result[volumes, : series.shape[1] // 2 if fill.startswith("half") else None] = value
    return result, sorted({*map(int, volumes), *map(int, originals)})
