"""Ranks of many values at each location, by a radix sort, whose time grows only in proportion to their number."""

import numpy as np

from bids_isc._kernels.compiling import compiled

_DIGIT_BITS = 11
_N_DIGITS = 3  # enough for the 32 bits of a value
_PLACE_BITS = np.uint64(32)
_SIGN_BIT = 0x80000000
_ALL_BITS = 0xFFFFFFFF


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Rank each column of (items, locations), and subtract the mean rank.

    Returns float32 of the same shape. Ties get their average rank, as in `scipy.stats.rankdata`. A NaN takes no part in
    the ranking, and becomes zero.
    """
    by_location = np.array(values.T, np.float32, order="C")
    by_location += 0  # a negative zero must tie with zero
    return np.ascontiguousarray(_rank_rows(by_location, by_location.view(np.uint32)).T)


@compiled
def _rank_rows(values: np.ndarray, bits: np.ndarray) -> np.ndarray:
    ranks = np.zeros(values.shape, np.float32)
    for row in range(len(values)):
        keys = _sorted(_keys(values[row], bits[row]))
        start = 0
        while start < len(keys):
            stop = start + 1
            while stop < len(keys) and keys[stop] >> _PLACE_BITS == keys[start] >> _PLACE_BITS:
                stop += 1
            for tied in range(start, stop):
                ranks[row, np.uint32(keys[tied])] = (start + stop - len(keys)) / 2
            start = stop
    return ranks


@compiled
def _keys(values: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Join each value that is not NaN and its place into an integer that sorts as the value does."""
    keys = np.empty(len(values), np.uint64)
    count = 0
    for place in range(len(values)):
        ordered = bits[place] ^ (_ALL_BITS if values[place] < 0 else _SIGN_BIT)
        keys[count] = np.uint64(ordered) << _PLACE_BITS | np.uint64(place)
        count += values[place] == values[place]
    return keys[:count]


@compiled
def _sorted(keys: np.ndarray) -> np.ndarray:
    """Sort keys by their values, from the lowest digit to the highest. This overwrites `keys`."""
    spare = np.empty_like(keys)
    mask = np.uint64(2**_DIGIT_BITS - 1)
    for digit in range(_N_DIGITS):
        shift = _PLACE_BITS + np.uint64(digit * _DIGIT_BITS)
        counts = np.zeros(2**_DIGIT_BITS, np.uint32)
        for key in keys:
            counts[key >> shift & mask] += 1
        places = np.cumsum(counts) - counts
        for key in keys:
            spare[places[key >> shift & mask]] = key
            places[key >> shift & mask] += 1
        keys, spare = spare, keys
    return keys
