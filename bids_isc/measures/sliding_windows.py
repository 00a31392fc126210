"""Dynamic ISC and ISFC, in sliding windows of time (Simony et al. 2016).

Series are standardised again within each window, over the volumes that are not censored.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_isc.measures.censoring import has_censoring, on_shared_points, overlap_marks, restandardize
from bids_isc.measures.connectivity import others, symmetric
from bids_isc.measures.estimators import summarize
from bids_isc.measures.series import batches, segment_slices, standardize

FEWEST_VOLUMES = 5
_FEWEST_PAIRS = 0.01  # a count of pairs below this is rounding error


@dataclass(frozen=True, eq=False)
class Windows:
    """Stretches of a chunk's time axis.

    Attributes
    ----------
    starts, stops : (windows,)
        A window holds the time points `start` to `stop - 1`.
    ticks : (windows,)
        The tick at which each begins, even if that time point was dropped.
    absent : (windows, participants) bool
        Who has more than half of a window censored, and so counts as missing in it.
    """

    starts: np.ndarray
    stops: np.ndarray
    ticks: np.ndarray
    absent: np.ndarray

    @classmethod
    def sliding(
        cls, ticks: np.ndarray, segments: tuple[int, ...], censored: np.ndarray, length: int, step: int
    ) -> "Windows":
        """Place windows of `length` volumes every `step` volumes from each segment's start, and never past its end.

        `ticks` (time,) number the time points in volumes, rising, and skip those that were dropped. A window that
        lost more than half of its volumes that way is left out. `censored` is (participants, time).
        """
        begins = np.concatenate(
            [np.arange(ticks[part.start], ticks[part.stop - 1] + 2 - length, step) for part in segment_slices(segments)]
        )
        starts, stops = np.searchsorted(ticks, [begins, begins + length])
        full = stops - starts >= max(length / 2, FEWEST_VOLUMES)
        starts = starts[full]
        stops = stops[full]
        so_far = np.pad(np.cumsum(censored, axis=1), ((0, 0), (1, 0)))
        absent = (2 * (so_far[:, stops] - so_far[:, starts]) > stops - starts).T
        return cls(starts, stops, begins[full], absent)

    @classmethod
    def first(cls, length: int, censored: np.ndarray) -> "Windows":
        """Make one window, of the first `length` time points."""
        start = np.zeros(1, int)
        absent = 2 * censored[:, :length].sum(axis=1) > length
        return cls(start, start + length, start, absent[np.newaxis])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Windows":
        return Windows(self.starts[chosen], self.stops[chosen], self.ticks[chosen], self.absent[chosen])

    def chunks(self, chunk: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each window as a chunk of its own."""
        for start, stop, absent in zip(self.starts, self.stops, self.absent, strict=True):
            window = restandardize(chunk[:, start:stop])
            window[absent] = 0
            yield window

    def means(self, series: np.ndarray) -> np.ndarray:
        """Average (time, columns) in each window, skipping NaN: (windows, columns), NaN where more than half is NaN."""
        total, count = (
            np.pad(np.cumsum(values, axis=0, dtype=float), ((1, 0), (0, 0)))
            for values in (np.nan_to_num(series), ~np.isnan(series))
        )
        known = count[self.stops] - count[self.starts]
        enough = 2 * known >= (self.stops - self.starts)[:, np.newaxis]
        return (total[self.stops] - total[self.starts]) / np.where(enough, known, np.nan)


@dataclass(frozen=True, eq=False)
class Courses:
    """What is followed over time: the mean ISC in sets of regions, and the mean ISFC within and between them.

    Attributes
    ----------
    members : (regions, sets) float32
        1 where a set holds a region. Sets may overlap, as the set of all regions does with each network.
    pairs : (pairs, 2)
        The sets whose edges are averaged; one set twice stands for the edges within it.
    estimator : {"loo", "pairwise"}
    summary : {"mean", "median"}
    """

    members: np.ndarray
    pairs: np.ndarray
    estimator: str
    summary: str

    def __len__(self) -> int:
        return self.members.shape[1] + len(self.pairs)

    def measure(self, chunk: np.ndarray, windows: Windows) -> np.ndarray:
        """Compute the ISC of each set and then the ISFC of each pair: (windows, courses), NaN where there is none.

        Each participant's correlations are averaged over regions or edges, and then summarised over participants.
        In that order no edge has to be computed on its own, which makes a null of many draws affordable.
        """
        courses = np.empty((len(windows), len(self)), np.float32)
        if has_censoring(chunk):
            for number, window in enumerate(windows.chunks(chunk)):
                courses[number] = summarize(self._per_participant(window)[:, 0], self.summary)
            return courses
        # Without censoring, windows of one length can stand side by side as the locations of one chunk.
        lengths = windows.stops - windows.starts
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            for part in batches(len(alike), len(chunk) * length * chunk.shape[2], 2**17):
                chosen = alike[part]
                stack = chunk[:, np.arange(length)[:, np.newaxis] + windows.starts[chosen]]
                stack.transpose(2, 0, 1, 3)[windows.absent[chosen]] = 0
                values = self._per_participant(standardize(stack.reshape(len(chunk), length, -1)))
                courses[chosen] = summarize(values.reshape(len(chunk), -1), self.summary).reshape(len(chosen), -1)
        return courses

    def _per_participant(self, stack: np.ndarray) -> np.ndarray:
        """Measure (participants, windows, courses) in a chunk with the regions of one window after another."""
        if self.estimator == "loo":
            partners = others(stack)
            if has_censoring(stack):
                stack, partners = on_shared_points(stack, partners)
            marks = overlap_marks(stack, over_time=False)
            partner_marks = overlap_marks(partners, over_time=False)
        else:
            partners = stack.sum(axis=0) - stack
            marks = overlap_marks(stack)
            partner_marks = marks.sum(axis=0) - marks
        counts = self._sums(marks, partner_marks)
        return self._sums(stack, partners) / np.where(counts > _FEWEST_PAIRS, counts, np.nan)

    def _sums(self, own: np.ndarray, partners: np.ndarray) -> np.ndarray:
        (first, second) = self.pairs.T
        (n_regions, n_sets) = self.members.shape

        def by_set(values: np.ndarray) -> np.ndarray:
            return (values.reshape(-1, n_regions) @ self.members).reshape(*values.shape[:-1], -1, n_sets)

        diagonal = by_set(np.einsum("itv,itv->iv", own, partners))
        whole = symmetric(by_set(own).transpose(0, 2, 3, 1) @ by_set(partners).transpose(0, 2, 1, 3))
        return np.dstack([diagonal, whole[..., first, second] - diagonal[..., first] * (first == second)])
