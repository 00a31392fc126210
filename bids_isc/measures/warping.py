"""Dynamic time warping of one multivariate series onto another (Sakoe and Chiba 1978; Silbert et al. 2014)."""

import numpy as np

from bids_isc._kernels.pattern_loops import cheapest_path
from bids_isc.measures.series import segment_slices


def warp(moving: np.ndarray, fixed: np.ndarray, segments: tuple[int, ...], reach: int) -> np.ndarray:
    """Find, for each time point of `fixed`, the time point of `moving` that goes with it: (time,) int.

    The path has the least squared distance among those that stay within their segment and within `reach` time
    points of the diagonal, and that advance by 0, 1 or 2 at each step. Its ends are free.

    Parameters
    ----------
    moving, fixed : (time, features)
        Without NaN.
    """
    path = np.empty(len(fixed), np.intp)
    for part in segment_slices(segments):
        first = moving[part]
        second = fixed[part]
        costs = np.full((len(first), 2 * reach + 1), np.inf)
        halves = np.vecdot(first, first) / 2  # the other series' length is the same on every path
        for offset in range(-min(reach, len(first) - 1), min(reach, len(first) - 1) + 1):
            low = max(-offset, 0)
            high = len(first) - max(offset, 0)
            moved = slice(low + offset, high + offset)
            costs[low:high, reach + offset] = halves[moved] - np.vecdot(first[moved], second[low:high])
        path[part] = np.arange(part.start, part.stop) + cheapest_path(costs) - reach
    return path
