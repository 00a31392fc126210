"""What is computed on arrays, and how it is tested."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bids_isc.inference import calibration
from bids_isc.inference.builder import Builder, TestOptions
from bids_isc.inference.calibration import with_own_rates
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.comparisons.dispatch import build_comparison
from bids_isc.inference.designs import Design, InTime, OneSample, Repeats, TwoSets
from bids_isc.inference.estimates import ChunkResult, Effect
from bids_isc.inference.nulls.surrogates import Phases, TimeShifts
from bids_isc.inference.nulls.whitened import CosineFlips, Null, SignFlips
from bids_isc.inference.procedures import Test, narrow_chunks, whole_chunks
from bids_isc.inference.units import Units
from bids_isc.measures.pairs import Pairs
from bids_isc.measures.series import autocorrelation

PARTICIPANTS = "participants"
"""The name of the table that holds each participant's own value."""

_BYTES_PER_STATISTIC = 40  # one entry of a table of draws, with its copies in float64


@dataclass(frozen=True)
class Measured:
    """What a measure makes of one chunk per sample.

    Attributes
    ----------
    value : (units,)
        The group's value, NaN where it is undefined.
    tables : mapping of str to (rows, units)
        Further results. The one named `PARTICIPANTS` has a row per participant, and is written as their maps.
    null : (1 + draws, units), optional
        The statistic in the data and in each surrogate, on any scale. Needed if surrogates were given.
    n : (units,), optional
        The number of participants behind each value, if it is not that of all who have data.
    series : (participants, time, locations), optional
        The series whose autocorrelation says whether the segments are too short, if not the first chunk.
    """

    value: np.ndarray
    tables: Mapping[str, np.ndarray] = field(default_factory=dict)
    null: np.ndarray | None = None
    n: np.ndarray | None = None
    series: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Measure:
    """A quantity that is computed from the series of a group of participants.

    The least that a subclass gives is `name` and `pairs`. It then has a value, participants' maps, a test against
    time shifts, and every comparison of conditions, groups and scores. Override `evaluate` for a value that does
    not follow from pairs or for a faster null, and `build_test` for tests of its own. Instances must be picklable.

    Attributes
    ----------
    name : str
        What is measured, as it stands in a sentence.
    variant : str
        Its row in the calibration, from which cautions quote false-positive rates.
    suite : str
        Its suite in the calibration of comparisons. It then offers only the tests that have a row there, and cautions
        quote its own rates. Without one, it has all comparisons and quotes the rates of temporal ISC.
    has_leave_one_out : bool
        Whether its pairs are correlations of one vector per participant, so that leave-one-out values follow from them.
    statistic : str
        What the test against surrogates ranks, in words.
    whitened : bool
        Whether that test whitens the series, which the methods text then says.
    takes_sign_flips : bool
        Whether `evaluate` also takes `SignFlips`, which then replace time shifts in short segments.

    Examples
    --------
    >>> from bids_isc.measures.series import measured_points, standardize
    >>> class PowerISC(Measure):
    ...     name = "ISC of power"
    ...     def pairs(self, chunk):
    ...         return Pairs.of_series(standardize(np.square(chunk), ~measured_points(chunk)))
    >>> chunk = np.tile(np.float32([[1], [-2], [3], [-2]]), (3, 1, 1))
    >>> PowerISC().evaluate(chunk, options=TestOptions(), surrogates=None).value.round(3)
    array([1.], dtype=float32)
    """

    name: ClassVar[str]
    variant: ClassVar[str] = "pairs"
    suite: ClassVar[str] = ""
    has_leave_one_out: ClassVar[bool] = True
    statistic: ClassVar[str] = "group's value"
    whitened: ClassVar[bool] = False
    takes_sign_flips: ClassVar[bool] = False

    def pairs(self, chunk: Any) -> Pairs:
        """Compute the measure for every two participants of a chunk.

        Parameters
        ----------
        chunk : (participants, time, locations), or what other units read
            See `bids_isc.measures.series`. Censored time points are zero, and must not change what is estimated.

        Returns
        -------
        Pairs
            Correlations, or other values between -1 and 1.
        """
        raise TypeError(f"The {self.name} has no value for each pair of participants, so it cannot be compared.")

    def evaluate(self, *chunks: Any, options: TestOptions, surrogates: Null | None) -> Measured:
        """Compute the group's value in one chunk per sample and, if there are `surrogates`, its null.

        Parameters
        ----------
        *chunks
            One, or two for the designs `TwoSets` and `Repeats`.
        options : TestOptions
            Holds the estimator and the summary.
        surrogates : TimeShifts, Phases, CosineFlips or SignFlips, optional
            The same for all chunks. None if there is no test.
        """
        (chunk,) = chunks
        pairs = self.pairs(chunk)
        null = None
        if surrogates is not None:
            assert not isinstance(surrogates, CosineFlips | SignFlips)
            draws = map(self.pairs, surrogates.apply(chunk))
            null = np.array([draw.estimate(options.estimator, options.summary).r for draw in draws])
        value = pairs.estimate(options.estimator, options.summary).r
        return Measured(value, {PARTICIPANTS: pairs.estimate("loo", options.summary).values}, null)

    @property
    def effect(self) -> str:
        """What the value is, in words that can follow "The"."""
        return self.name

    @property
    def of_events(self) -> bool:
        """Whether the time points are events, for which surrogates flip cosine terms instead of shifting."""
        return False

    def working_bytes(self, design: Design, units: Units) -> int:
        """Bound the memory that one task takes beyond copies of its chunks and the tables of its test."""
        return 0

    def pair_batches(self, chunks: Sequence[Any], cost: int) -> Iterator[list[Pairs]]:
        """Yield each sample's pairs, for as many units at a time as fit at `cost` numbers each."""
        for narrow in narrow_chunks(chunks, cost):
            yield [self.pairs(chunk) for chunk in narrow]

    def pool(self, chunks: Sequence[Any]) -> Any:
        """Join the chunks of several groups into the chunk of all their participants."""
        return np.concatenate(chunks)

    def fallback(self, design: Design) -> calibration.Fallback | None:
        """Name the test that replaces the design's default where the series are too short for that, if there is one."""
        if self.of_events and isinstance(design, TwoSets):
            return calibration.from_cosine_flips()
        if self.takes_sign_flips and isinstance(design, OneSample):
            return calibration.from_time_shifts("within-set", design.sizes[0], design.segments)
        return None

    def build_test(self, design: Design, units: Units, options: TestOptions) -> Test:
        """Build the test of a design: against surrogates if it is one in time, and otherwise from the pairs.

        Raises
        ------
        DesignError
            If the options, the design and the test do not go together. The message names those that would.
        """
        if isinstance(design, InTime):
            return surrogate_test(self, design, units, options)
        test = build_comparison(self, design, options)
        if not self.suite:
            return test
        description = with_own_rates(test.description, design, measure=self.name, suite=self.suite)
        return replace(test, description=description)


@dataclass(frozen=True, kw_only=True)
class SurrogateTest(Test):
    """A test of `Measure.evaluate` against its own table of surrogates.

    Units differ in the spread of their null, as regions do in size. So each is put on the scale of its own.
    """

    evaluate: Callable[..., Measured]
    surrogates: Null
    width: int

    @property
    def working_bytes(self) -> int:
        columns = self.width + self.cost
        return super().working_bytes + _BYTES_PER_STATISTIC * columns * self.description.n_draws

    def _estimate(self, *chunks: Any) -> ChunkResult:
        measured = self.evaluate(*chunks, surrogates=None)
        return replace(ChunkResult.untested(Effect.alone(measured.value)), n=measured.n, tables=measured.tables)

    def _run(self, *chunks: Any) -> ChunkResult:
        measured = self.evaluate(*chunks, surrogates=self.surrogates)
        assert measured.null is not None
        table = np.where(np.isnan(measured.value), np.nan, measured.null)
        table = table - table.mean(axis=0, dtype=float)
        spread = np.sqrt(np.square(table).mean(axis=0))
        table = (table / np.where(spread > 0, spread, np.nan)).astype(np.float32)
        result = self._ranked([table], Effect.alone(measured.value))
        series = chunks[0] if measured.series is None else measured.series
        return replace(result, n=measured.n, tables=measured.tables, autocorrelation=autocorrelation(series))

    def _too_short(self, lag_one: np.ndarray) -> bool:
        if isinstance(self.surrogates, CosineFlips):
            return calibration.are_short_events(lag_one)
        return calibration.are_short_for_lags(self.segments, lag_one)


def surrogate_test(measure: Measure, design: InTime, units: Units, options: TestOptions) -> SurrogateTest:
    """Build a measure's right-sided test against the surrogates that suit the design."""
    n_participants = design.sizes[0]
    between_sets = isinstance(design, TwoSets)
    if measure.of_events:
        suite = "two-events" if between_sets else "events"
    else:
        suite = "two-sets" if between_sets else "within-set"
    builder = Builder(suite, [2 if between_sets else n_participants], options, measure.name)
    draws = (design.segments, options.n_draws, options.random_seed)
    surrogates: Null
    if measure.of_events:
        surrogates = CosineFlips(1 if between_sets else n_participants, *draws, principal=builder.test == "eigenflip")
    elif builder.test == "studentized":
        if not measure.takes_sign_flips:
            raise DesignError(f"There is no test studentized for {measure.name}. Choose timeshift.")
        surrogates = SignFlips(n_participants, *draws)
    elif between_sets:
        surrogates = Phases(2, *draws)  # the first set as one, against the second
    elif isinstance(design, Repeats):
        surrogates = TimeShifts(n_participants + 1, *draws)  # each first presentation, against all second ones
    else:
        surrogates = TimeShifts(n_participants, *draws)
    statistic = f"{measure.statistic}, in standard deviations of its null"
    builder.describe(sides="right", effect=measure.effect, statistic=statistic)
    builder.describe_draws(surrogates.n_draws, surrogates.exact)
    builder.warn_of_rate(measure.variant)
    builder.effect = Effect.alone
    builder.prepare = whole_chunks
    builder.cost = n_participants * (sum(design.segments) if measure.of_events else len(design.segments))
    what = "events" if measure.of_events else "segments"
    return SurrogateTest(
        **builder.common(),
        segments=design.segments,
        if_short=calibration.short_segments(suite, builder.test, measure.variant, what),
        evaluate=partial(measure.evaluate, options=options),
        surrogates=surrogates,
        width=units.width,
    )
