"""Tests of time courses of ISC and ISFC: against surrogates of the series, and against a score that varies in time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_isc.inference import cautions
from bids_isc.inference.builder import Builder
from bids_isc.inference.edge_surrogates import widening
from bids_isc.inference.procedure import Test, conclude
from bids_isc.inference.results import Effect, Inference, Partial
from bids_isc.inference.surrogates import Phases, Surrogates, TimeShifts, surrogate_test
from bids_isc.inference.tally import Tally
from bids_isc.measures.censoring import has_censoring
from bids_isc.measures.clock import fill_censored
from bids_isc.measures.isfc import agreement
from bids_isc.measures.series import measured_points, standardize
from bids_isc.measures.windows import Courses, Windows


@dataclass(frozen=True)
class WindowTest(Test):
    """A two-sided test of every course in every window. Results run over windows, and within each over courses.

    In place of an interval, `Effect.low` and `Effect.high` hold the null band: the values that p <= 0.05 lies beyond.
    """

    effect: Any
    surrogates: Surrogates
    courses: Courses
    windows: Windows

    def _run(self, *blocks: np.ndarray) -> Partial:
        (block,) = blocks
        table = np.array([self.courses.measure(draw, self.windows) for draw in self._draws(block)])
        observed, wider = table[0].copy(), self._widening(block)
        table[0] /= wider
        # Courses of many edges vary less than those of few, so the maximum is taken on each one's own scale.
        count = np.count_nonzero(~np.isnan(table), axis=0)
        scale = np.sqrt(np.nansum(np.square(table), axis=0, dtype=float) / np.maximum(count, 1))
        scaled = (table / np.where(scale > 0, scale, np.nan)).reshape(len(table), -1)
        tally = Tally(scaled[0], self.description.n_draws, "two")
        tally.add(scaled[1:])
        rank = np.maximum(count - 1 - np.floor(0.05 * count + 1e-9).astype(int), 0)
        band = np.take_along_axis(np.sort(np.abs(table[1:]), axis=0), rank[np.newaxis].clip(max=len(table) - 2), 0)[0]
        band = np.where(np.isnan(observed), np.nan, band * wider).ravel()
        return tally.partial(Effect(observed.ravel(), -band, band))

    def _draws(self, block: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the data, then each surrogate.

        A window's null depends on how many time points it has. So censored ones are bridged before the series are
        altered, and the same ones are censored again afterwards.
        """
        if not has_censoring(block):
            yield from self.surrogates.blocks(block)
            return
        censored = ~measured_points(block)
        for draw in self.surrogates.blocks(fill_censored(block, self.segments)):
            yield standardize(draw, censored)

    def _widening(self, block: np.ndarray) -> np.ndarray:
        """Between two networks, one may respond while the other does not; see `edge_surrogates`."""
        means, (first, second) = standardize(block @ self.courses.members), self.courses.pairs.T
        between = np.where(first == second, 1, widening(means, means, self.segments)[first, second])
        return np.r_[np.ones(means.shape[2]), between]


def in_windows(
    n_participants: int, segments: tuple[int, ...], courses: Courses, windows: Windows, **options: Any
) -> WindowTest:
    """Test courses against surrogates of the whole series. For the keywords see `builder.Options`.

    To divide the work, replace the test's `windows` by some of them in turn, and finish with all results.
    """
    build = Builder("isfc-windows", n_participants, n_participants, options)
    null = TimeShifts if build.test == "timeshift" else Phases
    surrogates = null(n_participants, segments, build.options.n_draws, build.options.random_seed)
    build.describe(effect="mean ISC or ISFC", n_draws=surrogates.n_draws, exact=surrogates.exact)
    build.describe(familywise="max statistic")
    build.warn_of_rate([n_participants])
    if_short = cautions.short_segments("isfc-windows", build.test, "loo")
    parts = (build.description, build.options.correction, None, 1, surrogates, courses, windows)
    return WindowTest(*parts, segments=segments, if_short=if_short)


def against_scores(
    courses: np.ndarray, scores: np.ndarray, segments: tuple[int, ...], windows: Windows, **options: Any
) -> Inference:
    """Correlate time courses with scores, and test that by randomising the scores' phases (Simony et al. 2016).

    Parameters
    ----------
    courses : (windows, courses)
    scores : (time, scores)
        One value per time point, NaN where there is none. Phases are randomised within `segments`, and only then are
        the scores averaged in `windows`: a series of window means is too smooth to be treated as a circle.
    **options
        See `builder.Options`.

    Returns
    -------
    Inference
        Over scores, and within each over courses. The effect is Pearson's r over windows, and p is two-sided.
    """
    build = Builder("isfc-rating", 2, 2, options)
    surrogates = Phases(1, segments, build.options.n_draws, build.options.random_seed)
    build.describe(effect="correlation over windows", n_draws=surrogates.n_draws, familywise="max statistic")
    build.warn_of_rate([len(windows)])
    unknown, times = np.isnan(scores), np.arange(len(scores))
    filled = np.column_stack(
        [np.interp(times, times[~gaps], one[~gaps]) for one, gaps in zip(scores.T, unknown.T, strict=True)]
    )

    def correlations(draw: np.ndarray) -> np.ndarray:
        return agreement(windows.means(np.where(unknown, np.nan, draw[0])).T[:, np.newaxis], courses.T)

    found = surrogate_test(standardize([filled]), surrogates=surrogates, statistic=correlations, sides="two")
    return conclude(build.description, [found], build.options.correction)
