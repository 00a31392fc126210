"""What is computed on arrays, and how it is tested."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bids_isc.inference import calibration
from bids_isc.inference.builder import Builder
from bids_isc.inference.comparisons.summaries import PairSummaries, Summaries
from bids_isc.inference.designs import Design, InTime, Repeats, TwoSets
from bids_isc.inference.estimates import ChunkResult, Effect, TestOptions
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

    The least that a subclass gives is `key`, `name` and `pairs`. It then has a value, participants' maps, a test
    against time shifts, and the comparisons in its row of the table of capabilities. Override `evaluate` for a value
    that does not follow from pairs or for a faster null, and `test_against_chance` for tests of its own. Instances
    must be picklable.

    Attributes
    ----------
    key : str
        Its row in `bids_isc.inference.capabilities.CAPABILITIES`.
    name : str
        What is measured, as it stands in a sentence.
    has_leave_one_out : bool
        Whether its pairs are correlations of one vector per participant, so that leave-one-out values follow from them.
    statistic : str
        What the test against surrogates ranks, in words.
    whitened : bool
        Whether that test whitens the series, which the methods text then says.
    describes_test : bool
        Whether its own template of the methods text describes that test.

    Examples
    --------
    >>> from bids_isc.measures.series import measured_points, standardize
    >>> class PowerISC(Measure):
    ...     key = "power"
    ...     name = "ISC of power"
    ...     def pairs(self, chunk):
    ...         return Pairs.of_series(standardize(np.square(chunk), ~measured_points(chunk)))
    >>> chunk = np.tile(np.float32([[1], [-2], [3], [-2]]), (3, 1, 1))
    >>> PowerISC().evaluate(chunk, options=TestOptions(), surrogates=None).value.round(3)
    array([1.], dtype=float32)
    """

    key: ClassVar[str]
    name: ClassVar[str]
    has_leave_one_out: ClassVar[bool] = True
    statistic: ClassVar[str] = "group's value"
    whitened: ClassVar[bool] = False
    describes_test: ClassVar[bool] = False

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

    def test_against_chance(self, builder: Builder, design: InTime, units: Units) -> Test:
        """Build the test of a design in time; by default that of `evaluate` against surrogates."""
        return surrogate_test(self, builder, design, units)

    @property
    def participants_label(self) -> str:
        """What `of_participants` gives, for the axis of a figure."""
        return f"{'Leave-one-out' if self.has_leave_one_out else 'Mean pairwise'} {self.name}"

    def of_participants(self, *chunks: Any) -> list[np.ndarray]:
        """Give each sample's values (participants, units) in a few units; NaN for those without data."""
        (samples,) = self.pair_batches(chunks, 1)
        return [pairs.of_participants(leave_one_out=self.has_leave_one_out) for pairs in samples]

    def summaries(self, units: Units) -> Summaries:
        """Say how conditions and groups are compared; by default from the pairs."""
        return PairSummaries(self)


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
        return replace(
            ChunkResult.untested(Effect.without_interval(measured.value)), n=measured.n, tables=measured.tables
        )

    def _run(self, *chunks: Any) -> ChunkResult:
        measured = self.evaluate(*chunks, surrogates=self.surrogates)
        assert measured.null is not None
        table = np.where(np.isnan(measured.value), np.nan, measured.null)
        table = table - table.mean(axis=0, dtype=float)
        spread = np.sqrt(np.square(table).mean(axis=0))
        table = (table / np.where(spread > 0, spread, np.nan)).astype(np.float32)
        result = self._ranked([table], Effect.without_interval(measured.value))
        series = chunks[0] if measured.series is None else measured.series
        return replace(result, n=measured.n, tables=measured.tables, autocorrelation=autocorrelation(series))

    def _too_short(self, lag_one: np.ndarray) -> bool:
        if isinstance(self.surrogates, CosineFlips):
            return calibration.are_short_events(lag_one)
        return calibration.are_short_for_lags(self.segments, lag_one)


def surrogate_test(measure: Measure, builder: Builder, design: InTime, units: Units) -> SurrogateTest:
    """Build a measure's right-sided test against the surrogates that suit the design and the test."""
    options = builder.options
    n_participants = design.sizes[0]
    between_sets = isinstance(design, TwoSets)
    of_events = builder.test in ("signflip", "eigenflip")
    draws = (design.segments, options.n_draws, options.random_seed)
    surrogates: Null
    if of_events:
        surrogates = CosineFlips(1 if between_sets else n_participants, *draws, principal=builder.test == "eigenflip")
    elif builder.test == "studentized":
        surrogates = SignFlips(n_participants, *draws)
    elif between_sets:
        surrogates = Phases(2, *draws)  # the first set as one, against the second
    elif isinstance(design, Repeats):
        surrogates = TimeShifts(n_participants + 1, *draws)  # each first presentation, against all second ones
    else:
        surrogates = TimeShifts(n_participants, *draws)

    statistic = f"{measure.statistic}, in standard deviations of its null"
    builder.describe(sides="right", effect=measure.effect, statistic=statistic)
    builder.describe_draws(surrogates.n_draws, surrogates.n_possible)
    builder.effect = Effect.without_interval
    builder.prepare = whole_chunks
    builder.cost = n_participants * (sum(design.segments) if of_events else len(design.segments))
    return SurrogateTest(
        **builder.common(),
        segments=design.segments,
        if_short=builder.if_short("events" if of_events else "segments"),
        evaluate=partial(measure.evaluate, options=options),
        surrogates=surrogates,
        width=units.width,
    )


@dataclass(frozen=True, eq=False)
class PerSample(Measure):
    """One measure for each sample of a comparison. They are of one kind, which the first one describes."""

    measures: tuple[Measure, ...]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.measures[0].name

    @property
    def key(self) -> str:  # type: ignore[override]
        return self.measures[0].key

    @property
    def has_leave_one_out(self) -> bool:  # type: ignore[override]
        return self.measures[0].has_leave_one_out

    def working_bytes(self, design: Design, units: Units) -> int:
        return max(measure.working_bytes(design, units) for measure in self.measures)

    def pair_batches(self, chunks: Sequence[Any], cost: int) -> Iterator[list[Pairs]]:
        samples = [measure.pair_batches([chunk], cost) for measure, chunk in zip(self.measures, chunks, strict=True)]
        for batch in zip(*samples, strict=True):
            yield [pairs for (pairs,) in batch]
