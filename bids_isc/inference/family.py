"""The tests of ISC's relatives: patterns, lags, bands, repeats, and one set of series against another.

Within one set, every participant is shifted on their own. Between two sets that would be wrong: it would also remove
what each set shares within itself, and with it most of the chance of a likeness between them. So there a draw alters
the whole first set alike.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import fft

from bids_isc.inference import cautions, coupling
from bids_isc.inference.builder import Builder
from bids_isc.inference.procedure import Resampled
from bids_isc.inference.results import Effect, Partial
from bids_isc.inference.surrogates import Phases, TimeShifts, surrogate_test
from bids_isc.inference.timeshift import shifted_isc
from bids_isc.inference.weights import random_signs
from bids_isc.measures import bands, warping
from bids_isc.measures.censoring import correlate, has_censoring, restandardize, weighted_means
from bids_isc.measures.clock import Clock, fill_censored
from bids_isc.measures.patterns import unit_length
from bids_isc.measures.series import autocorrelation, standardize

STATISTICS = {
    "spatial": "sum of pattern correlations",
    "events": "sum of pattern correlations",
    "spatiotemporal": "sum of correlations",
    "aligned": "sum of correlations after alignment",
    "lag": "sum of correlations at the best lag",
    "band": "ISC",
    "synchrony": "ISC of the cosine of the phase",
    "moments": "Rayleigh's statistic",
    "repeats": "sum of correlations",
    "series": "sum of correlations",
    "dtw": "sum of correlations after warping",
}
"""What each variant tests. The calibration has a row for each."""
_LONG_ENOUGH = 40
"""In the calibration, the search over lags rejects too often in segments of 20 to 30 volumes, but not of 40."""


def are_short(segments: tuple[int, ...], memory: np.ndarray, *, events: bool = False) -> bool:
    """Whether segments or events are too short for series with this autocorrelation at lag 1, (locations,).

    The rule for segments is stricter than ISC's. Events are short if their means still resemble their neighbours'.
    """
    if events:
        return bool(2 * (memory > 0).sum() > np.isfinite(memory).sum())
    brief = sum(length for length in segments if length < _LONG_ENOUGH)
    return 4 * brief >= sum(segments) or cautions.are_short(segments, memory)


@dataclass(frozen=True)
class Ranked(Resampled):
    """A test whose table of draws the caller makes from `surrogates`, since it needs more than one location's series.

    Locations differ in the spread of their null, as regions do in size. So each is put on the scale of its own.
    """

    surrogates: coupling.Turns = field(kw_only=True)
    signs: np.ndarray | None = field(default=None, kw_only=True)
    """(1 + draws, events, participants or 1). For events, these take the place of the surrogates.

    Events are few, and a high-pass filter has taken the same cosines out of everyone's. Shifts and random phases would
    put those back, so a draw flips the sign of each cosine term along the events instead.
    """

    def _too_short(self, memory: np.ndarray) -> bool:
        return are_short(self.segments, memory, events=self.signs is not None)

    @property
    def shifts(self) -> TimeShifts:
        assert isinstance(self.surrogates, TimeShifts)
        return self.surrogates

    def starts(self) -> np.ndarray:
        """The shifts or signs of the data and of all draws, for `pattern_column`."""
        if self.signs is not None:
            return self.signs.swapaxes(0, 1).astype(np.float32)
        return self.shifts.shifts(slice(0, self.shifts.n_draws + 1))

    def pattern_column(self, vectors: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """One location's column of the table, from one set's (participants, time, features) and `starts`."""
        if self.signs is not None:
            terms = fft.dct(vectors, axis=1, norm="ortho").swapaxes(0, 1)
            return np.vecdot(starts @ np.triu(terms @ terms.swapaxes(1, 2), 1), starts).sum(axis=0)
        return coupling.pair_sums(_whitened(vectors, _memory(vectors), self.segments), self.segments, starts)

    def pattern_terms(self, own: np.ndarray, others: np.ndarray) -> np.ndarray:
        """One location's column for `pattern_table`, from the centred patterns of two sets."""
        own, others = unit_length(own), unit_length(others)
        if self.signs is not None:
            return np.vecdot(*(fft.dct(each, axis=1, norm="ortho") for each in (own, others))).sum(axis=0)
        return _white_cross(own, others, _memory(others), self.segments).sum(axis=(0, 2))

    def pattern_table(self, terms: np.ndarray) -> np.ndarray:
        """The table of two sets' patterns, from `pattern_terms` side by side."""
        return (
            coupling.turned_products(terms[np.newaxis], self.surrogates)
            if self.signs is None
            else self.signs[..., 0] @ terms
        )

    def count(self, table: np.ndarray, effect: np.ndarray, block: np.ndarray) -> Partial:
        """Rank row 0 of (1 + draws, locations) wherever `effect` is defined. `block` shows how slow the series are."""
        found = self._run(np.where(np.isnan(effect), np.nan, table)[np.newaxis])
        return replace(found, effect=Effect.alone(effect), autocorrelation=autocorrelation(block))


def _standardized(tables: np.ndarray) -> np.ndarray:
    table = tables[0] - tables[0].mean(axis=0, dtype=float)
    spread = np.sqrt(np.square(table).mean(axis=0))
    return (table / np.where(spread > 0, spread, np.nan)).astype(np.float32)


def _observed(tables: np.ndarray) -> Effect:
    return Effect.alone(tables[0, 0])


def within_set(variant: str, n_participants: int, segments: tuple[int, ...], **options: Any) -> Ranked:
    """Test one of `STATISTICS` against time shifts of every participant. For the keywords see `builder.Options`.

    For "repeats", each participant's first presentation is shifted against their second.
    """
    if variant == "events":
        return _with_signs(_ranked("events", variant, n_participants, 2, segments, options), n_participants)
    return _ranked("family", variant, n_participants, n_participants + (variant == "repeats"), segments, options)


def between_sets(variant: str, segments: tuple[int, ...], **options: Any) -> Ranked:
    """Test one of `STATISTICS` against surrogates of the whole first set. For the keywords see `builder.Options`."""
    if variant == "events":
        return _with_signs(_ranked("two-events", variant, 2, 2, segments, options), 1)
    return _ranked("two-sets", variant, 2, 2, segments, options)


def _with_signs(test: Ranked, movers: int) -> Ranked:
    signs, exact = random_signs(sum(test.segments) * movers, test.surrogates.requested, test.surrogates.random_seed)
    description = replace(test.description, n_draws=len(signs) - 1, exact=exact)
    if_short = tuple(sentence.replace("The segments", "The events") for sentence in test.if_short)
    return replace(test, signs=signs.reshape(len(signs), -1, movers), description=description, if_short=if_short)


def _ranked(design: str, variant: str, n: int, movers: int, segments: tuple[int, ...], options: dict) -> Ranked:
    build = Builder(design, n, n, options)
    given = build.options
    kind = TimeShifts if build.test == "timeshift" else Phases
    surrogates = kind(movers, tuple(segments), given.n_draws, given.random_seed)
    scale = "" if variant == "moments" else ", in standard deviations of its null"
    statistic = STATISTICS[variant]
    if variant not in ("dtw", "events"):
        statistic = statistic.replace("sum of", "sum of whitened")
    build.describe(sides="right", statistic=statistic + scale, familywise="max statistic")
    build.describe(n_draws=surrogates.n_draws, exact=surrogates.exact)
    build.warn_of_rate([n], variant)
    if_short = cautions.short_segments(design, build.test, variant)
    return Ranked(
        build.description, given.correction, _observed, 1, _standardized,
        surrogates=surrogates, segments=tuple(segments), if_short=if_short,
    )  # fmt: skip


def _whitened(series: np.ndarray, memory: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    """(participants, time, locations) less `memory`, their autocorrelation at lag 1, times the time point before.

    Slow, high-passed series are not quite the circles that surrogates take them for, so their correlation varies
    more in place than in the draws. Whitening takes the weight off the slowest terms, where that happens.
    """
    memory = np.nan_to_num(memory).astype(np.float32)
    white, firsts = series - memory * np.roll(series, 1, axis=1), np.cumsum([0, *segments[:-1]])
    white[:, firsts] = series[:, firsts] * np.sqrt(np.maximum(1 - memory**2, 0))
    return white


def _memory(vectors: np.ndarray) -> np.ndarray:
    """One autocorrelation at lag 1 for all of (participants, time, features)."""
    return np.array(np.vecdot(vectors[:, 1:], vectors[:, :-1]).sum() / max(np.vecdot(vectors, vectors).sum(), 1e-9))


def _white_cross(first: np.ndarray, second: np.ndarray, memory: np.ndarray, segments: tuple[int, ...]) -> np.ndarray:
    return coupling.cross_spectra(_whitened(first, memory, segments), _whitened(second, memory, segments), segments)


def lag_table(block: np.ndarray, test: Ranked, max_lag: int) -> np.ndarray:
    """The table of each participant against the rest at their own best lag."""
    white = standardize(_whitened(block, autocorrelation(block), test.segments))
    return coupling.best_lags(white, test.shifts, max_lag)


def crossed_table(first: np.ndarray, others: np.ndarray, test: Ranked, max_lag: int = 0) -> np.ndarray:
    """The table of a block against each of its participants' counterparts, at the best lag up to `max_lag`."""
    cross = _white_cross(first, others, autocorrelation(others), test.segments).sum(axis=0, keepdims=True)
    return coupling.turned_products(cross, test.surrogates, max_lag)


def repeats_table(first: np.ndarray, second: np.ndarray, test: Ranked) -> np.ndarray:
    """The table of each participant's first presentation against their own second."""
    cross = _white_cross(first, second, autocorrelation(second), test.segments)
    return coupling.turned_products(cross, test.surrogates)


def band_table(block: np.ndarray, clock: Clock, band: bands.Band, test: Ranked, estimator: str | None) -> np.ndarray:
    """The table of ISC in a band or, without an `estimator`, of the cosine of the phase.

    The test's segments must be those of the clock without gaps. Cut out of a narrow band again, dropped time points
    would leave jumps that all participants share.
    """
    whole = clock.bridged(fill_censored(block, clock.segments) if has_censoring(block) else block)
    signal = bands.analytic_signal(whole, clock.without_gaps(), band)
    series = standardize(signal.real if estimator else np.cos(np.angle(signal)) * (signal != 0))
    return shifted_isc(series, surrogates=test.shifts, estimator=estimator or "loo", summary="mean")


def moments_of_synchrony(phases: np.ndarray, test: Ranked, block: np.ndarray) -> Partial:
    """Test phase synchrony at each time point and location of a block's `bands.phasors`; locations vary slowest."""
    found = surrogate_test(phases, surrogates=test.surrogates, statistic=_rayleigh_by_location)
    return replace(
        found, effect=Effect.alone(bands.synchrony(phases).T.ravel()), autocorrelation=autocorrelation(block)
    )


def _rayleigh_by_location(phases: np.ndarray) -> np.ndarray:
    return bands.rayleigh(phases).T


@dataclass(frozen=True)
class Warps:
    """Paths that warp a first set of participants onto a second, for the data and for every draw.

    The first set's participants fall into two alternating halves, and each half's path is fitted on the other half.
    So nobody's own noise can shape their path.

    Attributes
    ----------
    paths : (1 + draws, 2, time) int
    """

    paths: np.ndarray

    @classmethod
    def fit(
        cls, first: np.ndarray, second: np.ndarray, segments: tuple[int, ...], reach: int, test: Ranked | None
    ) -> "Warps":
        """Fit on two blocks of the same few locations; without a `test`, for the data alone."""
        fitting, fixed = _halves(first)[::-1], standardize([second.sum(axis=0)])[0]
        draws = [fitting] if test is None else coupling.turned(fitting, test.surrogates)
        return cls(
            np.array([[warping.warp(half, fixed, segments, reach) for half in draw] for draw in draws], np.int32)
        )

    def apply(self, first: np.ndarray) -> np.ndarray:
        """A block of the first set, warped."""
        return restandardize(np.array([series[self.paths[0, row % 2]] for row, series in enumerate(first)]))

    def table(self, first: np.ndarray, second: np.ndarray, other: np.ndarray, test: Ranked) -> np.ndarray:
        """The table of each half's warped mean against the second set's mean without that half's people."""
        targets = weighted_means(second, np.array([other[half::2].all(axis=0) for half in range(2)]))
        rows = (
            np.nansum(correlate(standardize(draw[[[0], [1]], paths]), targets), axis=0)
            for draw, paths in zip(coupling.turned(_halves(first), test.surrogates), self.paths, strict=True)
        )
        return np.array(list(rows))


def _halves(block: np.ndarray) -> np.ndarray:
    return standardize([block[half::2].sum(axis=0) for half in range(2)])
