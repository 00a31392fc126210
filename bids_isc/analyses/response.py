"""The shared response itself: the group's mean series, its peaks, and its components and clusters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bids_isc.analyses.shared.steps import Needs, Untested
from bids_isc.cautions import Caution, Code
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.execution.executor import Executor
from bids_isc.execution.resources import FLOAT_BYTES
from bids_isc.execution.scratch import Store
from bids_isc.inference.engine import map_units
from bids_isc.measures import mean_response
from bids_isc.reporting import parts
from bids_isc.reporting.figures import map_figure, over_time
from bids_isc.reporting.findings import Findings
from bids_isc.reporting.writer import DerivativeWriter, map_size, series_bytes, time_axis
from bids_isc.settings import Settings

_PEAKS, _PEAK_SECONDS = 5, 10
_MOST_SHOWN = 4
_CLUSTER_DIMENSIONS = 20
_GRAM_COPIES = 12  # of the time-by-time matrix, in float64 and in its decomposition
_SCORE_COPIES = 16  # of each component's weights, in ICA and k-means
_MAP_COPIES = 2  # of each component's map

NamedSeries = Mapping[str, np.ndarray]


def plan(study: Study, settings: Settings) -> Iterator[Untested]:
    """Describe each condition's mean response."""
    points = study.finest
    n_components = max(settings.n_components, _CLUSTER_DIMENSIONS)
    for condition in study.conditions:
        n_times = len(condition.times)
        per_component = _SCORE_COPIES * len(points) + _MAP_COPIES * map_size(points)
        task_bytes = max(
            study.reader.loading_bytes(condition, points),
            study.units(points).task_bytes(condition.censored.size),
            FLOAT_BYTES * (_GRAM_COPIES * n_times**2 + n_components * per_component),
            series_bytes(points, n_times),
        )
        mean_bytes = FLOAT_BYTES * n_times * len(points)
        needs = Needs(task_bytes, copies=[(condition, points)], scratch_bytes=mean_bytes, output_bytes=mean_bytes)
        yield Untested(f"Shared response of {condition.name}", partial(_run, study, settings, condition), needs)


@dataclass(frozen=True)
class _Decomposition:
    """The series of the components and of the clusters by their kind, with their figures and cautions."""

    series: dict[str, NamedSeries] = field(default_factory=dict)
    figures: list[parts.Part] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)


def _run(
    study: Study, settings: Settings, condition: Condition, executor: Executor, writer: DerivativeWriter
) -> Findings:
    delay = settings.response_delay
    at_points = writer.of(condition, locations=study.finest)
    mean = _write_mean(study, condition, executor, at_points)
    series: dict[str, NamedSeries] = {}
    if study.regions is not None:
        of_regions = (
            mean if study.regions is study.finest else _write_mean(study, condition, executor, writer.of(condition))
        )
        regional = of_regions.read()
        series["region"] = dict(zip(study.regions.names, regional.T, strict=True))
    decomposition = _decompose(settings, condition, at_points, mean)
    mean.discard()
    series |= decomposition.series
    peaks = _peaks(condition, series, delay)
    text = "The highest peaks of each series. stimulus_time is the peak's time minus the delay of the response."
    writer.of(condition).adding(ResponseDelay=delay).write_table("peaks", peaks, text, desc="mean")
    values = {"delay": delay, "unit": study.finest.unit}
    values |= {kind: len(series.get(kind, ())) for kind in ("component", "cluster")}
    section = parts.Section(
        title=f"Shared response: {condition.name}",
        lead=f"The mean z-score of {len(condition.participants)} participants, without censored volumes.",
        parts=[*_courses(condition, series, peaks, delay), *decomposition.figures],
        methods=[parts.Method("response", values)],
    )
    headline = f"{condition.name}: the shared response was written, with {len(peaks['name'])} peaks."
    return Findings([headline], decomposition.cautions, [section])


def _write_mean(study: Study, condition: Condition, executor: Executor, writer: DerivativeWriter) -> Store:
    """Write the mean series at the writer's locations, and return it."""
    units = study.units(writer.locations)
    store = executor.new_store(len(condition.times), len(units), units.width, "the mean series")
    sources = [study.source(condition, executor, writer.locations)]
    for tile, mean in zip(
        store.tiles, map_units(mean_response.mean_series, units, sources, executor, "Mean response"), strict=True
    ):
        store.write(mean, column=tile.start)
    text = "The participants' mean z-score, without censored volumes; 0 where there are no data."
    suffix = "timeseries" if isinstance(writer.locations, Regions) else "bold"
    writer = writer.adding({"desc": "mean"}, RepetitionTime=condition.tr)
    writer.write_rows(store, text, time_axis(condition.clock), condition.tr, suffix)
    return store


def _tiles(store: Store) -> Iterator[tuple[slice, np.ndarray]]:
    return ((tile, store.read(columns=tile)) for tile in store.tiles)


def _decompose(settings: Settings, condition: Condition, writer: DerivativeWriter, store: Store) -> _Decomposition:
    """Find and write the independent components and the clusters of the mean series."""
    gram = np.zeros((store.rows, store.rows))
    for _, mean in _tiles(store):
        gram += mean @ mean.T
    basis = mean_response.principal_series(gram, max(settings.n_components, _CLUSTER_DIMENSIONS))
    scores = np.vstack([mean.T @ basis for _, mean in _tiles(store)])
    known = np.count_nonzero(scores, axis=1) > 0
    count = min(settings.n_components, basis.shape[1], int(known.sum()) - 1)
    if count < 1:
        message = f"There are too few {writer.locations.unit} for components or clusters."
        return _Decomposition(cautions=[Caution(Code.LEFT_OUT, message).about(condition.name)])
    maps, mixing, converged = mean_response.independent_maps(scores[known, :count], settings.random_seed)
    weights = np.full((count, len(known)), np.nan, np.float32)
    weights[:, known] = maps.T
    numbers = np.zeros(len(known), int)
    numbers[known] = mean_response.cluster_labels(scores[known], count, settings.random_seed)
    indices = np.arange(1, numbers.max() + 1)
    totals = sum(mean @ (numbers[tile, np.newaxis] == indices) for tile, mean in _tiles(store))
    components = {f"component{number}": y for number, y in enumerate((basis[:, :count] @ mixing).T, 1)}
    clusters = {f"cluster{number}": y for number, y in enumerate((totals / np.bincount(numbers)[1:]).T, 1)}

    cautions = []
    if count < settings.n_components:
        message = f"{count} components were found, not {settings.n_components}; the data hold no more."
        cautions.append(Caution(Code.LEFT_OUT, message).about(condition.name))
    if not converged:
        message = "ICA did not converge, as when components are only noise. Lower --n-components."
        cautions.append(Caution(Code.INTERPRETATION, message).about(condition.name))
    writer = writer.warning_of(cautions)
    text = "Spatial independent components of the mean series, each of unit variance."
    writer.write_map(weights, text, stat="weight", desc="ica")
    text = "Clusters of the mean series, from 1 for the strongest response. The last ones usually hold only noise."
    if writer.locations.painting:
        writer.write_atlas(numbers, {"index": indices, "name": list(clusters)}, text, "responseClusters")
    if isinstance(writer.locations, Regions):
        table = writer.locations.table({"cluster": numbers, **dict(zip(components, weights, strict=True))})
        meanings = dict.fromkeys(components, "The region's weight in this component.")
        meanings["cluster"] = "The region's cluster, from 1 for the strongest response; 0 without data."
        writer.describing(meanings).write_table("stats", table, "Each region's cluster and weights.", desc="ica")
    axis = time_axis(condition.clock)
    writer.write_table(
        "timeseries", axis | components, "Each component's series, in mean z per unit of its map.", desc="ica"
    )
    writer.write_table("timeseries", axis | clusters, "Each cluster's series, in mean z.", desc="kmeans")
    strengths = np.array([np.nan, *(y.std() for y in clusters.values())])
    figures = list(_figures(writer, weights, strengths[numbers]))
    return _Decomposition({"component": components, "cluster": clusters}, figures, cautions)


def _figures(writer: DerivativeWriter, weights: np.ndarray, strengths: np.ndarray) -> Iterator[parts.Part]:
    figure = partial(map_figure, writer.locations, writer.space)
    caption = "Where this independent component weighs most, in standard deviations of its map."
    for number, values in enumerate(weights[:2], 1):
        yield figure(values, title=f"Component {number}", caption=caption, label="weight", signed=True)
    caption = (
        "By k-means of the mean series. Each cluster has one colour: the standard deviation of its series, in mean z. "
        "Clusters of noise are scattered and faint."
    )
    yield figure(strengths, title="Clusters", caption=caption, label="SD", limits=(0, float(np.nanmax(strengths))))


def _courses(
    condition: Condition, series: Mapping[str, NamedSeries], peaks: Mapping[str, list[Any]], delay: float
) -> Iterator[parts.Part]:
    """Show the regions, or else the components, that vary most; and their peaks."""
    if not series:
        return
    kind, named = next(iter(series.items()))
    best = sorted(named, key=lambda name: -named[name].var())[:_MOST_SHOWN]
    yield over_time(
        condition.clock,
        {name: [parts.Curve(y=named[name], name="Mean response")] for name in best},
        title="Mean series",
        caption=f"The {kind}s that vary most. "
        "Where nothing is shared, the mean of more participants lies closer to zero.",
        y_label="Mean z per unit of weight" if kind == "component" else "Mean z",
    )
    owners = list(zip(peaks["kind"], peaks["name"], strict=True))
    rows = [row for name in best for row, owner in enumerate(owners) if owner == (kind, name)]
    yield parts.Table(
        title="Peaks",
        caption=f"Look at what happened at the stimulus time, {delay:g} s before the peak. Peaks are not tested.",
        columns={name.replace("_", " ").capitalize(): [peaks[name][row] for row in rows] for name in list(peaks)[1:]},
        formats={"Time": ".1f", "Stimulus time": ".1f"},
    )


def _peaks(condition: Condition, series: Mapping[str, NamedSeries], delay: float) -> dict[str, list[Any]]:
    segments = time_axis(condition.clock)["segment"]
    spacing = math.ceil(_PEAK_SECONDS / condition.tr)
    table: dict[str, list[Any]] = {
        name: [] for name in ("kind", "name", "segment", "stim_file", "time", "stimulus_time", "height")
    }
    for kind, named in series.items():
        for name, y in named.items():
            for point in mean_response.peaks(y, condition.segments, spacing, _PEAKS):
                time = round(float(condition.times[point]), 4)
                table["kind"].append(kind)
                table["name"].append(name)
                table["segment"].append(int(segments[point]))
                table["stim_file"].append(condition.spans[segments[point] - 1].stimulus)
                table["time"].append(time)
                table["stimulus_time"].append(round(time - delay, 4))
                table["height"].append(float(y[point]))
    return table
