"""Send chunks that are already standardised through the engine, as the command sends those of a study."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_isc.execution.executor import Executor
from bids_isc.inference.designs import Design
from bids_isc.inference.engine import Plan, run_test
from bids_isc.inference.estimates import Inference, TestOptions
from bids_isc.inference.measure import Measure
from bids_isc.inference.units import Series, Units


@dataclass(frozen=True, eq=False)
class ChunkSource:
    """A source that holds one chunk."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def chunk(self, columns: slice = slice(None)) -> np.ndarray:
        return np.ascontiguousarray(self.values[..., columns])

    def take(self, indices: np.ndarray) -> np.ndarray:
        return self.values.take(indices, axis=2)


def infer(
    measure: Measure, design: Design, *chunks: np.ndarray, units: Units | None = None, **options: Any
) -> Inference:
    """Test a measure in one chunk per sample, by default at each location. The options are those of `TestOptions`."""
    if units is None:
        units = Series(chunks[0].shape[2], width=chunks[0].shape[2])
    plan = Plan(measure, design, units, TestOptions(**options))
    return run_test(plan, [ChunkSource(chunk) for chunk in chunks], Executor.in_memory()).inference


def shape_of(*chunks: np.ndarray) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Give the sizes and the lengths of samples, as a design takes them."""
    return tuple(len(chunk) for chunk in chunks), tuple(chunk.shape[1] for chunk in chunks)
