"""A measure that takes another form in each sample, as a filter does in conditions with different clocks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bids_isc.inference.designs import Design
from bids_isc.inference.measure import Measure
from bids_isc.inference.units import Units
from bids_isc.measures.pairs import Pairs


@dataclass(frozen=True, eq=False)
class PerSample(Measure):
    """One measure for each sample of a comparison. They are of one kind, which the first one describes."""

    measures: tuple[Measure, ...]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.measures[0].name

    @property
    def suite(self) -> str:  # type: ignore[override]
        return self.measures[0].suite

    @property
    def has_leave_one_out(self) -> bool:  # type: ignore[override]
        return self.measures[0].has_leave_one_out

    def working_bytes(self, design: Design, units: Units) -> int:
        return max(measure.working_bytes(design, units) for measure in self.measures)

    def pair_batches(self, chunks: Sequence[Any], cost: int) -> Iterator[list[Pairs]]:
        samples = [measure.pair_batches([chunk], cost) for measure, chunk in zip(self.measures, chunks, strict=True)]
        for batch in zip(*samples, strict=True):
            yield [pairs for (pairs,) in batch]
