"""What every analysis starts from: the conditions, the locations, blocks of their data, and a place for results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_isc.errors import BadData, listing
from bids_isc.execution.resources import check_room
from bids_isc.execution.store import Store
from bids_isc.execution.workers import Workers
from bids_isc.geometry import Geometry
from bids_isc.group import loading
from bids_isc.group.catalog import Catalog, StoredRun
from bids_isc.group.conditions import STIMULUS_COLUMN, Condition, build_conditions
from bids_isc.group.loading import Data
from bids_isc.group.locations import Locations, Points, Regions
from bids_isc.inputs.dataset import Dataset
from bids_isc.inputs.meshes import with_meshes
from bids_isc.inputs.participants import read_labels, read_scores
from bids_isc.inputs.regions import grey_matter, other_template, read_atlas, read_mask
from bids_isc.inputs.spheres import read_spheres
from bids_isc.outputs.results import Results
from bids_isc.report.parts import Section
from bids_isc.settings.group import GREY_MATTER

Result = TypeVar("Result")

WORKING_BLOCKS = 10
"""The memory that a task may take, in multiples of its blocks."""


@dataclass
class Findings:
    """What an analysis adds to the report."""

    headlines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)

    def extend(self, other: Findings) -> None:
        self.headlines += other.headlines
        self.warnings += other.warnings
        self.sections += other.sections


class Study:
    """A checked, aligned study. Building one reads headers, masks and tables; series load when first asked for."""

    results: Results
    scratch: Path
    """Both are set once the job may write."""
    more_held_bytes = 0
    """What an analysis keeps beyond a few maps."""

    def __init__(self, dataset: Dataset, catalog: Catalog, workers: Workers) -> None:
        self.dataset, self.catalog, self.workers, self.settings = dataset, catalog, workers, catalog.settings
        self.conditions, scarce = build_conditions(catalog)
        """With --contrast, A and B in this order."""
        self.warnings, self.notices = [*catalog.warnings, *scarce], list(catalog.notices)
        self.needs: list[tuple[int, int]] = []
        """The bytes of each kind of task that has been checked, and those held beside it."""
        self._data: dict[tuple[Condition, Locations], Data] = {}
        self._counts: dict[Condition, np.ndarray] = {}
        reference, self.geometry = self._common_grid()
        self.space = reference.run.space
        self.mask = self._read_mask()
        """(geometry.size,): the points that --mask allows."""
        settings = self.settings
        self.spheres = read_spheres(settings.spheres, settings.sphere_radius) if settings.spheres else None
        self.locations: Locations = self._read_regions() if settings.atlas or self.spheres else self.points

    @property
    def in_mni(self) -> bool:
        """Whether coordinates are those of an adult MNI template, or close to them as on the standard surfaces."""
        return self.space.space.startswith(("MNI152", "MNI305", "MNIColin27", "fsaverage", "fsLR"))

    @property
    def runs(self) -> list[StoredRun]:
        """The runs in use."""
        return list({run.run.name: run for condition in self.conditions for run in condition.runs()}.values())

    @cached_property
    def points(self) -> Points:
        """The voxels or vertices that enough participants have in some condition. With --atlas, too."""
        support = np.flatnonzero(np.any([self.covered(condition) for condition in self.conditions], axis=0))
        if not len(support):
            raise BadData(
                f"No location{' in --mask' if self.settings.mask else ''} has data in enough participants. "
                "Check that masks and data are in one space, or lower --min-coverage."
            )
        return Points(self.geometry, support)

    @cached_property
    def points_of_regions(self) -> Points:
        """The voxels or vertices in any of the study's locations, for the patterns within regions."""
        return Points(self.geometry, self.locations.support)

    @cached_property
    def anywhere(self) -> np.ndarray:
        """(geometry.size,): the points of the mask that any participant has. Regions are cut from these."""
        return np.any([self.count(condition) > 0 for condition in self.conditions], axis=0)

    def count(self, condition: Condition) -> np.ndarray:
        """(geometry.size,): how many participants' masks hold each point of --mask."""
        if condition not in self._counts:
            support = np.flatnonzero(self.mask)
            count = np.zeros(self.geometry.size, np.int32)
            for subject in condition.participants:
                count[support] += loading.has_data(condition.runs(subject), self.geometry, support)
            self._counts[condition] = count
        return self._counts[condition]

    def covered(self, condition: Condition) -> np.ndarray:
        """(geometry.size,): the points that enough of a condition's participants have."""
        return self.count(condition) >= self._needed(condition)

    def data(self, condition: Condition, locations: Locations | None = None) -> Data:
        """A condition's series at the study's locations, or at others. Each is loaded once."""
        locations = self.locations if locations is None else locations
        if (condition, locations) not in self._data:
            self._data[condition, locations] = self._load(condition, locations)
        return self._data[condition, locations]

    def map_blocks(
        self, function: Callable[..., Result], *data: Data, label: str, more_bytes: int = 0
    ) -> Iterator[Result]:
        """Call `function` on each block of locations, with one block per `data`, and yield the results in order.

        The function must be picklable. It may use `WORKING_BLOCKS` times its blocks' memory, plus `more_bytes`.
        """
        task_bytes = WORKING_BLOCKS * sum(each.block_bytes for each in data) + more_bytes
        return self.map(partial(_on_blocks, function, data), data[0].store.tiles, label=label, task_bytes=task_bytes)

    def map(
        self, function: Callable[[Any], Result], items: Sequence[Any], *, label: str, task_bytes: int = 0
    ) -> Iterator[Result]:
        """`Workers.map`, leaving room for the maps that analyses and the report keep."""
        return self.workers.map(function, items, label=label, task_bytes=task_bytes, held_bytes=self.held_bytes)

    def require_memory(self, task_bytes: int, purpose: str, held_bytes: int | None = None) -> None:
        """Refuse the job unless such a task fits. Checks call this before any series is read."""
        held_bytes = self.held_bytes if held_bytes is None else held_bytes
        self.workers.at_once(task_bytes, purpose, held_bytes)
        self.needs.append((task_bytes, held_bytes))

    def blocks_bytes(self, conditions: Iterable[Condition], locations: Locations | None = None) -> int:
        """What `map_blocks` allows a task on one block of each of these conditions."""
        width = self.block_width(self.locations if locations is None else locations)
        return WORKING_BLOCKS * 4 * width * sum(condition.censored.size for condition in conditions)

    @property
    def held_bytes(self) -> int:
        return len(self.conditions) * (300 * len(self.locations) + 40 * self.geometry.size) + self.more_held_bytes

    def block_width(self, locations: Locations) -> int:
        """The same for all conditions, so that their blocks cover the same locations."""
        return loading.block_width(max(condition.censored.size for condition in self.conditions), len(locations))

    def new_store(self, rows: int, columns: int, width: int, purpose: str) -> Store:
        """A matrix in scratch space, which is removed when the job ends."""
        check_room(self.scratch, 4 * rows * columns, purpose)
        return Store(rows, columns, width, self.scratch)

    def entities(self, *conditions: Condition, locations: Locations | None = None) -> dict[str, str]:
        """The entities that name a result: those that its conditions share, the space's and the atlas's."""
        shared = {
            key: value
            for key, value in conditions[0].entities.items()
            if all(other.entities.get(key) == value for other in conditions)
        }
        return shared | self.space.entities | (self.locations if locations is None else locations).entities

    def sources(self, *conditions: Condition) -> list[str]:
        """The BIDS URIs of the series behind a result."""
        paths = (path for condition in conditions for run in condition.runs() for path in run.series)
        return list(dict.fromkeys(f"bids::{path.relative_to(self.settings.output_dir).as_posix()}" for path in paths))

    def labels(self, condition: Condition, column: str) -> list[str | None]:
        """Each participant's text in a column of participants.tsv or scans.tsv, or their stim_file; None for n/a."""
        if column == STIMULUS_COLUMN:
            return [condition.stimuli[subject] or None for subject in condition.participants]
        return read_labels(self.dataset, column, self._runs_by_subject(condition))

    def scores(self, condition: Condition, column: str) -> np.ndarray:
        """Each participant's number in such a column; NaN for n/a."""
        return read_scores(self.dataset, column, self._runs_by_subject(condition))

    def _runs_by_subject(self, condition: Condition) -> dict[str, list[dict[str, str]]]:
        return {subject: [run.run.entities for run in condition.runs(subject)] for subject in condition.participants}

    def _needed(self, condition: Condition) -> int:
        return loading.participants_needed(len(condition.participants), self.settings.min_coverage)

    def _common_grid(self) -> tuple[StoredRun, Geometry]:
        """The grid that most runs are on, and one of those runs."""
        grids: list[tuple[Geometry, list[StoredRun]]] = []
        for run in self.runs:
            own = loading.open_stored(run, run.mask).geometry
            if (known := next((runs for grid, runs in grids if grid.matches(own)), None)) is None:
                grids.append((own, [run]))
            else:
                known.append(run)
        geometry, on_it = max(grids, key=lambda entry: len(entry[1]))
        self.resampled = [run.run.name for grid, runs in grids if grid is not geometry for run in runs]
        if self.resampled:
            self.warnings.append(
                f"{listing(self.resampled, 5)} lay on another grid, and were resampled (trilinear) onto that of "
                f"{on_it[0].run.name}."
            )
        return on_it[0], with_meshes(geometry, on_it[0].run.space.space, self.settings.surface_mesh)

    def _read_mask(self) -> np.ndarray:
        if self.settings.mask == GREY_MATTER:
            return grey_matter(self.dataset, sorted({run.run.subject for run in self.runs}), self.space, self.geometry)
        if self.settings.mask is None:
            return np.ones(self.geometry.size, bool)
        self.warnings += other_template(Path(self.settings.mask), self.space)
        return read_mask(Path(self.settings.mask), self.geometry, self.warnings)

    def _read_regions(self) -> Regions:
        if spheres := self.spheres:
            path = Path(str(self.settings.spheres))
            if isinstance(self.settings.spheres, str) and not self.in_mni:
                raise BadData(
                    f"--spheres {path} are MNI coordinates of adults, and the data are in {self.space.space}. "
                    "Choose another --space, or pass a table of coordinates in this one."
                )
            sets = [points[self.anywhere[points]] for points in spheres.members(self.geometry, "--spheres")]
            regions = Regions.of_sets(self.geometry, sets, spheres.title, spheres.names, spheres.networks)
        else:
            path = self.settings.atlas[0]
            atlas = read_atlas(self.settings.atlas, self.geometry)
            regions = Regions.of_atlas(atlas, self.geometry, self.anywhere)
            if len(atlas.sources) == 1 and path.name.endswith((".nii", ".nii.gz")) and ".dlabel." not in path.name:
                self.notices.append(f"No TSV of the same name lies beside {path.name}, so its regions are numbered.")
        if not len(regions.support):
            raise BadData(f"{path}: none of its regions lies on the data. Is it in {self.space.space}?")
        if vanished := [name for name, size in zip(regions.names, regions.sizes, strict=True) if not size]:
            self.warnings.append(
                f"{len(vanished)} region(s) of {path.name} have no {self.geometry.unit} on the data's grid and within "
                f"the masks, so their results are n/a: {listing(vanished)}."
            )
        self.warnings += other_template(path, self.space)
        return regions

    def scratch_bytes(self, condition: Condition, locations: Locations) -> int:
        """The scratch space that loading a condition takes at its peak."""
        return 4 * condition.censored.size * len(locations) + self.workers.cores * loading.staging_bytes(
            condition, locations
        )

    def _load(self, condition: Condition, locations: Locations) -> Data:
        check_room(self.scratch, self.scratch_bytes(condition, locations), f"the scratch copy of {condition.name}")
        width, n_times = self.block_width(locations), condition.censored.shape[1]
        store = Store(condition.censored.size, len(locations), width, self.scratch, rows_per_writer=n_times)
        task = partial(_load_one, locations=locations, store=store, scratch=self.scratch)
        jobs = [(row, condition.select([subject])) for row, subject in enumerate(condition.participants)]
        count, coverage = np.zeros(len(locations), int), []
        for present in self.map(
            task, jobs, label=f"Loading {condition.name}", task_bytes=loading.loading_bytes(condition, locations)
        ):
            count += present
            coverage.append(present.mean())
        rows, covered = np.arange(len(jobs)), count >= self._needed(condition)
        return Data(condition.participants, condition.segments, store, rows, covered, count, np.array(coverage))


def _load_one(job: tuple[int, Condition], **where: Any) -> np.ndarray:
    return loading.load_participant(*job, **where)


def _on_blocks(function: Callable[..., Result], data: Sequence[Data], columns: slice) -> Result:
    return function(*(each.block(columns) for each in data))
