"""A study made from arrays, on which an analysis runs without a dataset on disk."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_isc.dataset.condition_series import LoadedSeries
from bids_isc.dataset.locations import Locations, Regions
from bids_isc.dataset.study import Reader, Study
from bids_isc.dataset.timeline.conditions import Condition, SegmentSpan
from bids_isc.errors import BadData, BadUsage, suggestion
from bids_isc.execution.executor import Executor
from bids_isc.geometry import Geometry
from bids_isc.io.runs.spaces import Space
from bids_isc.measures.series import presence, standardize


@dataclass(frozen=True, eq=False)
class _ArrayReader(Reader):
    data: Mapping[str, np.ndarray]
    table: Mapping[str, Sequence[Any]]

    def count(self, condition: Condition) -> np.ndarray:
        return presence(standardize(self.data[condition.name], condition.censored)).sum(axis=0)

    def load(self, condition: Condition, locations: Locations, width: int, executor: Executor) -> LoadedSeries:
        chunk = standardize(self.data[condition.name][..., locations.support], condition.censored)
        if isinstance(locations, Regions):
            chunk = standardize(chunk @ locations.members.toarray().T, condition.censored)
        store = executor.new_store(condition.censored.size, len(locations), width, condition.name)
        store.write(chunk.reshape(-1, len(locations)))
        present = presence(chunk)
        rows = np.arange(len(chunk))
        return LoadedSeries(
            participants=condition.participants,
            n_times=chunk.shape[1],
            store=store,
            rows=rows,
            count=present.sum(axis=0),
            coverage=present.mean(axis=1),
        )

    def _column(self, condition: Condition, column: str) -> Sequence[Any]:
        if column not in self.table:
            raise BadUsage(f"The participants have no column '{column}'. {suggestion(column, list(self.table))}")
        by_subject = dict(zip(_subjects(len(self.table[column])), self.table[column], strict=True))
        return [by_subject[subject] for subject in condition.participants]

    def labels(self, condition: Condition, column: str) -> list[str | None]:
        return [None if value is None else str(value) for value in self._column(condition, column)]

    def scores(self, condition: Condition, column: str) -> np.ndarray:
        values = self._column(condition, column)
        if any(isinstance(value, str) for value in values):
            raise BadData(f"The column '{column}' holds words, and numbers are needed.")
        return np.array(values, dtype=float)


def _subjects(count: int) -> tuple[str, ...]:
    return tuple(f"sub-{number:02d}" for number in range(1, count + 1))


def study_from_arrays(
    data: Mapping[str, np.ndarray],
    geometry: Geometry,
    *,
    tr: float = 2.0,
    regions: Regions | None = None,
    table: Mapping[str, Sequence[Any]] | None = None,
    censored: np.ndarray | None = None,
) -> Study:
    """Make a study in which the same participants have every condition, each in one segment.

    Parameters
    ----------
    data : mapping of str to (participants, time, geometry.size)
        The series of each condition, by a name that is a BIDS label.
    geometry : Volume or Surface
    tr : float
        The repetition time in seconds.
    regions : Regions, optional
    table : mapping of str to (participants,), optional
        Columns of groups and scores.
    censored : (participants, time) bool, optional
        The same in every condition.

    Examples
    --------
    >>> from bids_isc.geometry import Volume
    >>> data = np.random.default_rng(0).normal(size=(5, 40, 8))
    >>> study = study_from_arrays({"film": data}, Volume((2, 2, 2), np.eye(4)))
    >>> study.series(study.conditions[0], Executor.in_memory()).shape
    (5, 40, 8)
    """
    conditions = []
    for name, series in data.items():
        n_participants, n_times, _ = series.shape
        participants = _subjects(n_participants)
        condition = Condition(
            name=name,
            entities={"task": name},
            participants=participants,
            tr=tr,
            spans=(SegmentSpan(None, None, 0, n_times),),
            times=tr * np.arange(n_times),
            censored=np.zeros((n_participants, n_times), bool) if censored is None else censored,
            stimuli=dict.fromkeys(participants, ""),
            sources={subject: [] for subject in participants},
            full_lengths=(n_times,),
            kept=np.ones(n_times, bool),
            left_out={},
            cautions=(),
        )
        conditions.append(condition)
    return Study(conditions, geometry, Space("arrays"), _ArrayReader(data, table or {}), 0.8, regions)
