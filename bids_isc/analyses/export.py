"""Each participant's aligned, joined series and Fisher-z maps, in the form that other software takes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bids_isc.analyses.shared.steps import Needs, Untested
from bids_isc.dataset.condition_series import ConditionSeries, LoadedSeries
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES, MB
from bids_isc.execution.scratch import Store
from bids_isc.inference.engine import map_units
from bids_isc.io.writing.image_files import STRUCTURES, image_names
from bids_isc.measures.censoring import z_scores
from bids_isc.measures.estimators import estimate, fisher_z
from bids_isc.reporting import parts
from bids_isc.reporting.findings import Findings
from bids_isc.reporting.writer import DerivativeWriter, map_bytes, series_bytes, time_axis
from bids_isc.settings import Settings

_STREAMING_BYTES = 128 * MB  # the pieces of a series that are on their way to its file
_VALUE_COPIES = 6  # of a chunk's correlations, on their way to Fisher z


def plan(study: Study, settings: Settings) -> Iterator[Untested]:
    """Export each condition."""
    for condition in study.conditions:
        run = partial(_run, study, settings.estimator, condition)
        yield Untested(f"Export of {condition.name}", run, _needs(study, settings.estimator, condition))


def _owners_per_map(estimator: str) -> int:
    return 2 if estimator == "pairwise" else 1


def _needs(study: Study, estimator: str, condition: Condition) -> Needs:
    """Give what a condition needs. A series is written from a whole copy of it, and the maps from one of all."""
    n_participants = len(condition.participants)
    n_maps = math.comb(n_participants, _owners_per_map(estimator))
    one_series = FLOAT_BYTES * len(condition.times) * len(study.locations)
    return Needs(
        _writing_bytes(study, condition),
        least_pass_bytes=one_series,
        scratch_bytes=FLOAT_BYTES * n_maps * len(study.locations),
        task_scratch_bytes=one_series,
        output_bytes=n_participants * one_series + FLOAT_BYTES * n_maps * len(study.locations),
    )


def _writing_bytes(study: Study, condition: Condition) -> int:
    return _STREAMING_BYTES + series_bytes(study.locations, len(condition.times))


def _run(study: Study, estimator: str, condition: Condition, executor: Executor, writer: DerivativeWriter) -> Findings:
    writer = writer.of(condition).adding({"desc": "export"})
    series = study.source(condition, executor)
    task_bytes = _writing_bytes(study, condition)
    for some in series.by_participants():
        of_some = condition.select(some.participants)
        task = partial(_write_series, condition=of_some, series=some, writer=writer, scratch=executor.scratch)
        rows = range(len(some.participants))
        list(executor.map(task, rows, label=f"Exporting {condition.name}", task_bytes=task_bytes))
    owners = list(itertools.combinations(series.participants, _owners_per_map(estimator)))
    store = _correlations(study, estimator, series, executor, len(owners))
    if study.regions is not None:
        _write_table(writer.adding(Estimator=estimator), owners, store.read())
    if painting := study.locations.painting:
        _write_maps(writer.adding({"stat": "fisherz"}, Estimator=estimator), owners, store, executor)
        writer.write_image("mask", painting.paint(series.covered, 0) > 0, "Where enough participants have data.")
    store.discard()
    return _findings(study, condition, len(owners), pairwise=estimator == "pairwise")


def _write_series(
    row: int, condition: Condition, series: LoadedSeries, writer: DerivativeWriter, scratch: Path | None
) -> None:
    first = int(series.rows[row]) * series.n_times
    store = Store(series.n_times, series.store.columns, series.store.width, scratch)
    for tile in store.tiles:
        values = series.store.read(slice(first, first + series.n_times), tile) * series.covered[tile]
        store.write(z_scores(values[np.newaxis])[0], column=tile.start)
    details = {"RepetitionTime": condition.tr, "CensoredVolumes": np.flatnonzero(condition.censored[row])}
    writer = writer.adding({"sub": condition.participants[row].removeprefix("sub-")}, **details)
    text = "Z-scores at the time points that all participants share; 0 where censored or without data."
    suffix = "timeseries" if isinstance(writer.locations, Regions) else "bold"
    writer.write_rows(store, text, time_axis(condition.clock), condition.tr, suffix)
    store.discard()


def _r(chunk: np.ndarray, estimator: str) -> np.ndarray:
    return estimate(chunk, estimator=estimator, summary="mean").values


def _correlations(study: Study, estimator: str, series: ConditionSeries, executor: Executor, n_rows: int) -> Store:
    """Compute r for each participant or pair, (rows, locations); NaN where there are no data."""
    units = study.units()
    store = executor.new_store(n_rows, len(units), units.width, "the Fisher-z maps")
    more_bytes = _VALUE_COPIES * FLOAT_BYTES * n_rows * units.width
    results = map_units(partial(_r, estimator=estimator), units, [series], executor, "Fisher-z maps", more_bytes)
    for tile, r in zip(store.tiles, results, strict=True):
        store.write(r, column=tile.start)
    return store


def _write_table(writer: DerivativeWriter, owners: list[tuple[str, ...]], r: np.ndarray) -> None:
    """Write r in each region, with a row for each participant or pair."""
    if len(owners[0]) == 2:
        first, second = zip(*owners, strict=True)
        text = "Pairwise ISC as r, with one row for each pair of participants and one column for each region."
        writer.write_region_rows(r, text, {"participant_1": first, "participant_2": second}, "pairs")
    else:
        text = "Leave-one-out ISC as r, with one row for each participant and one column for each region."
        writer.write_region_rows(r, text, {"participant_id": [subject for (subject,) in owners]}, "participants")


def _write_maps(writer: DerivativeWriter, owners: list[tuple[str, ...]], store: Store, executor: Executor) -> None:
    """Write one map per participant or pair, and the table of them that AFNI's 3dISC and 3dMVM read."""
    entities = [
        dict(zip(("sub", "with"), (subject.removeprefix("sub-") for subject in subjects), strict=False))
        for subjects in owners
    ]
    task = partial(_write_map, store=store, writer=writer)
    list(executor.map(task, list(enumerate(entities)), label="Writing them", task_bytes=map_bytes(writer.locations)))
    _write_lists(writer, owners, entities)


def _write_map(job: tuple[int, dict[str, str]], store: Store, writer: DerivativeWriter) -> None:
    row, entities = job
    z = np.nan_to_num(fisher_z(store.read(slice(row, row + 1))[0]))
    writer.adding(entities).write_map(z, "Fisher z of ISC; 0 where there are no data.", fill=0)


def _write_lists(writer: DerivativeWriter, owners: list[tuple[str, ...]], entities: list[dict[str, str]]) -> None:
    """List the maps. A model takes one file per participant or pair, so each hemisphere of GIFTI gets its own table."""
    headings = ("Subj1", "Subj2") if len(owners[0]) == 2 else ("Subj",)
    columns = dict(zip(headings, zip(*owners, strict=True), strict=True))
    painting = writer.locations.painting
    assert painting is not None
    names = [image_names(painting.geometry, writer.image_entities | of_map, "statmap") for of_map in entities]
    by_side = list(zip(*names, strict=True))
    text = "The Fisher-z maps, relative to this table's folder, with the columns of AFNI's -dataTable."
    for side, files in zip(STRUCTURES, by_side, strict=False):
        paths = [f"{subjects[0]}/{file}" for subjects, file in zip(owners, files, strict=True)]
        hemisphere = {"hemi": side} if len(by_side) > 1 else {}
        writer.write_table("files", {**columns, "InputFile": paths}, text, **hemisphere)


def _findings(study: Study, condition: Condition, n_maps: int, *, pairwise: bool) -> Findings:
    n_participants = len(condition.participants)
    if pairwise:
        lead = "Pairs that share a participant are not independent. Use a model that knows this, such as AFNI's 3dISC."
    else:
        lead = (
            "Leave-one-out values are not independent: a t-test over them has two to three times its nominal "
            "false-positive rate. With --estimator pairwise, the maps suit AFNI's 3dISC, which allows for that."
        )
    owner = "pair" if pairwise else "participant"
    items = {"Series": f"{n_participants}, each of {len(condition.times):,} time points"}
    exported = [f"{n_participants} series"]
    if study.locations.painting:
        items["Fisher-z maps"] = f"{n_maps:,}, one per {owner}"
        exported.append(f"{n_maps:,} Fisher-z maps")
    if study.regions is not None:
        items["Table of r"] = f"{n_maps:,} {owner}s by {len(study.regions):,} regions"
        exported.append(f"a table of {owner}s by regions")
    caption = "Their names hold desc-export, and most lie in the participants' folders."
    facts = parts.Facts(title="Files", caption=caption, items=items)
    section = parts.Section(
        title=f"Export: {condition.name}",
        lead=lead,
        parts=[facts],
        methods=[parts.Method("export", {"pairwise": pairwise, "as_r": not study.locations.painting})],
    )
    headline = f"{condition.name}: {', '.join(exported[:-1])} and {exported[-1]} were exported."
    return Findings([headline], [], [section])
