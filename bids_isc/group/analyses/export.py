"""Each participant's aligned, joined series and Fisher-z maps, in the form that other software takes."""

from __future__ import annotations

import itertools
from functools import partial
from pathlib import Path

import numpy as np

from bids_isc.errors import BadUsage
from bids_isc.execution.resources import check_room
from bids_isc.execution.store import Store
from bids_isc.group.conditions import Condition
from bids_isc.group.family import asking, gathering, memory
from bids_isc.group.loading import Data
from bids_isc.group.locations import Regions
from bids_isc.group.maps import Maps
from bids_isc.group.study import Findings, Study
from bids_isc.measures.censoring import z_scores
from bids_isc.measures.isc import estimate, fisher_z
from bids_isc.outputs.images import STRUCTURES, image_names
from bids_isc.report import parts

TOPIC = asking.Topic("export", "export", "export", ("estimator",))


def check(study: Study) -> None:
    """Refuse maps that belong to no participant or pair, and files that the disk cannot hold."""
    asking.check_options(study, TOPIC)
    if study.settings.estimator == "splithalf":
        raise BadUsage("--analysis export writes a map per participant or pair. Use --estimator loo or pairwise.")
    rows = sum(condition.censored.size for condition in study.conditions)
    check_room(study.settings.output_dir, 4 * rows * len(study.locations), "the exported series")
    memory.check(study, TOPIC.analysis, *(_writing_bytes(study, condition) for condition in study.conditions))


def _writing_bytes(study: Study, condition: Condition) -> int:
    return 2**27 + memory.series_bytes(study.locations, len(condition.times))


def run(study: Study) -> Findings:
    """Write the files of each condition, and tables that list them."""
    findings = Findings()
    for condition in study.conditions:
        maps, data = Maps.of(study, condition).adding({"desc": TOPIC.desc}), study.data(condition)
        task = partial(_write_series, condition=condition, data=data, maps=maps, scratch=study.scratch)
        task_bytes = _writing_bytes(study, condition)
        list(study.map(task, range(len(data.rows)), label=f"Exporting {condition.name}", task_bytes=task_bytes))
        count = _write_z(study, condition, maps)
        mask = study.locations.paint(data.covered, 0) > 0
        text = "Where enough participants have data."
        maps.results.image(maps.entities, "mask", study.geometry, mask, text, maps.sources, **maps.details)
        findings.extend(_described(study, condition, count))
    return findings


def _write_series(row: int, condition: Condition, data: Data, maps: Maps, scratch: Path) -> None:
    n_times, first = len(condition.times), int(data.rows[row]) * len(condition.times)
    own = Store(n_times, data.store.columns, data.store.width, scratch)
    for tile in own.tiles:
        series = data.store.read(slice(first, first + n_times), tile) * data.covered[tile]
        own.write(z_scores(series[np.newaxis])[0], column=tile.start)
    text = "Z-scores at the time points that all participants share; 0 where censored or without data."
    details = {"RepetitionTime": condition.tr, "CensoredVolumes": np.flatnonzero(condition.censored[row])}
    named = maps.adding({"sub": condition.participants[row].removeprefix("sub-")}, **details)
    suffix = "timeseries" if isinstance(maps.locations, Regions) else "bold"
    gathering.write_rows(named, own, text, gathering.time_axis(asking.clock_of(condition)), condition.tr, suffix)
    own.discard()


def _z(block: np.ndarray, estimator: str) -> np.ndarray:
    return np.nan_to_num(fisher_z(estimate(block, estimator=estimator, summary="mean").values))


def _write_z(study: Study, condition: Condition, maps: Maps) -> int:
    """One map per participant or pair, and the table of them that AFNI's 3dISC and 3dMVM read."""
    estimator, data = study.settings.estimator, study.data(condition)
    owners = list(itertools.combinations(condition.participants, 2 if estimator == "pairwise" else 1))
    store = study.new_store(len(owners), len(study.locations), data.store.width, "the Fisher-z maps")
    task, more_bytes = partial(_z, estimator=estimator), 24 * len(owners) * store.width
    for tile, z in zip(
        store.tiles, study.map_blocks(task, data, label="Fisher-z maps", more_bytes=more_bytes), strict=True
    ):
        store.write(z, column=tile.start)
    maps = maps.adding({"stat": "fisherz"}, Estimator=estimator)
    named = [
        maps.adding(dict(zip(("sub", "with"), (name.removeprefix("sub-") for name in names), strict=False)))
        for names in owners
    ]
    list(
        study.map(
            partial(_write_map, store=store),
            list(enumerate(named)),
            label="Writing them",
            task_bytes=24 * study.geometry.size,
        )
    )
    store.discard()
    _write_lists(study, maps, owners, named)
    return len(owners)


def _write_lists(study: Study, maps: Maps, owners: list[tuple[str, ...]], named: list[Maps]) -> None:
    """A model takes one file per participant or pair, so each hemisphere of GIFTI gets a table of its own."""
    heads = ("Subj1", "Subj2") if len(owners[0]) == 2 else ("Subj",)
    columns = dict(zip(heads, zip(*owners, strict=True), strict=True))
    by_side = list(zip(*(image_names(study.geometry, own.entities, "statmap") for own in named), strict=True))
    text = "The Fisher-z maps, relative to this table's folder, with the columns of AFNI's -dataTable."
    for side, files in zip(STRUCTURES, by_side, strict=False):
        paths = [f"{names[0]}/{file}" for names, file in zip(owners, files, strict=True)]
        maps.adding({"hemi": side} if len(by_side) > 1 else {}).write_table(
            "files", {**columns, "InputFile": paths}, text
        )


def _write_map(job: tuple[int, Maps], store: Store) -> None:
    row, maps = job
    maps.write(store.read(slice(row, row + 1))[0], "Fisher z of ISC; 0 where there are no data.", fill=0)


def _described(study: Study, condition: Condition, count: int) -> Findings:
    pairwise, n = study.settings.estimator == "pairwise", len(condition.participants)
    lead = (
        "Pairs that share a participant are not independent. Use a model that knows this, such as AFNI's 3dISC."
        if pairwise
        else "Leave-one-out maps are not independent: a t-test over them rejects two to three times too often. With "
        "--estimator pairwise, the maps suit AFNI's 3dISC, which allows for that."
    )
    items = {
        "Series": f"{n}, each of {len(condition.times):,} time points",
        "Fisher-z maps": f"{count:,}, one per {'pair' if pairwise else 'participant'}",
    }
    facts = parts.Facts(
        title="Files", caption="Their names hold desc-export, and most lie in the participants' folders.", items=items
    )
    section = parts.Section(
        title=f"Export: {condition.name}",
        lead=lead,
        parts=[facts],
        methods=[parts.Method("paragraph"), parts.Method("export", {"pairwise": pairwise})],
    )
    return Findings([f"{condition.name}: {n} series and {count:,} Fisher-z maps were exported."], [], [section])
