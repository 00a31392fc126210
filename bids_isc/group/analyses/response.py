"""The shared response itself: the group's mean series, its peaks, and its components and clusters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bids_isc.execution.store import Store
from bids_isc.group.conditions import Condition
from bids_isc.group.family import asking, gathering, memory
from bids_isc.group.loading import loading_bytes
from bids_isc.group.locations import Regions
from bids_isc.group.maps import Maps
from bids_isc.group.study import Findings, Study
from bids_isc.measures import response
from bids_isc.outputs.atlases import write_atlas
from bids_isc.report import parts

TOPIC = asking.Topic("response", "mean", "shared response", ())
_PEAKS, _PEAK_SECONDS = 5, 10
_SHOWN, _CLUSTER_DIMENSIONS = 4, 20


def _decomposition_bytes(study: Study, condition: Condition) -> int:
    count = max(study.settings.n_components, _CLUSTER_DIMENSIONS)
    return 48 * len(condition.times) ** 2 + count * (64 * len(study.points) + 8 * study.geometry.size)


def check(study: Study) -> None:
    """Refuse options that would change nothing, and a decomposition that the memory cannot hold."""
    asking.check_options(study, TOPIC)
    for condition in study.conditions:
        averaging = study.blocks_bytes([condition], study.points)
        steps = (loading_bytes(condition, study.points), averaging, _decomposition_bytes(study, condition))
        memory.check(study, TOPIC.analysis, *steps, memory.series_bytes(study.points, len(condition.times)))


def run(study: Study) -> Findings:
    """Describe each condition's mean response."""
    findings = Findings()
    for condition in study.conditions:
        findings.extend(_of_condition(study, condition))
    return findings


def _of_condition(study: Study, condition: Condition) -> Findings:
    delay = study.settings.response_delay
    maps, series = Maps.of(study, condition, locations=study.points), {}
    store = _mean(study, condition, maps)
    if isinstance(study.locations, Regions):
        regional = _mean(study, condition, Maps.of(study, condition)).read()
        series["region"] = dict(zip(study.locations.names, regional.T, strict=True))
    components, shown, warnings = _decompose(study, condition, maps, store)
    store.discard()
    series |= components
    peaks = _peaks(study, condition, series)
    text = "The highest peaks of each series. stimulus_time is the peak's time less the delay of the response."
    Maps.of(study, condition).adding(ResponseDelay=delay).write_table("peaks", peaks, text, desc="mean")
    counts = {kind: len(series.get(kind, ())) for kind in ("component", "cluster")}
    section = parts.Section(
        title=f"Shared response: {condition.name}",
        lead=f"The mean z-score of {len(condition.participants)} participants, without censored volumes.",
        parts=[*(_courses(condition, series, peaks, delay) if series else ()), *shown],
        methods=[
            parts.Method("paragraph"),
            parts.Method("response", {"delay": delay, "unit": study.points.unit} | counts),
        ],
    )
    headline = f"{condition.name}: the shared response was written, with {len(peaks['name'])} peaks."
    return Findings([headline], warnings, [section])


def _courses(
    condition: Condition, series: Mapping[str, Mapping[str, np.ndarray]], peaks: Mapping[str, list[Any]], delay: float
) -> Iterator[parts.Part]:
    """The regions, or else the components, that vary most; and their peaks."""
    kind, named = next(iter(series.items()))
    best = sorted(named, key=lambda name: -named[name].var())[:_SHOWN]
    caption = f"The {kind}s that vary most. Where nothing is shared, the mean of more participants lies closer to zero."
    panels = {name: [parts.Curve(y=named[name], name="Mean response")] for name in best}
    unit = "Mean z" + " per unit of weight" * (kind == "component")
    yield gathering.over_time(asking.clock_of(condition), panels, title="Mean series", caption=caption, y_label=unit)
    owners = list(zip(peaks["kind"], peaks["name"], strict=True))
    rows = [row for name in best for row, owner in enumerate(owners) if owner == (kind, name)]
    yield parts.Table(
        title="Peaks",
        caption=f"Look at what happened at the stimulus time, {delay:g} s before the peak. Peaks are not tested.",
        columns={name.replace("_", " ").capitalize(): [peaks[name][row] for row in rows] for name in list(peaks)[1:]},
        formats={"Time": ".1f", "Stimulus time": ".1f"},
    )


def _mean(study: Study, condition: Condition, maps: Maps) -> Store:
    """Write the mean series at the locations of `maps`, and give it."""
    data = study.data(condition, maps.locations)
    store = study.new_store(len(condition.times), len(maps.locations), data.store.width, "the mean series")
    means = study.map_blocks(response.mean_series, data, label="Mean response")
    for tile, mean in zip(store.tiles, means, strict=True):
        store.write(mean, column=tile.start)
    text = "The participants' mean z-score, without censored volumes; 0 where there are no data."
    axis, suffix = (
        gathering.time_axis(asking.clock_of(condition)),
        "timeseries" if isinstance(maps.locations, Regions) else "bold",
    )
    gathering.write_rows(
        maps.adding({"desc": "mean"}, RepetitionTime=condition.tr), store, text, axis, condition.tr, suffix
    )
    return store


def _tiles(store: Store) -> Iterator[tuple[slice, np.ndarray]]:
    return ((tile, store.read(columns=tile)) for tile in store.tiles)


def _decompose(
    study: Study, condition: Condition, maps: Maps, store: Store
) -> tuple[dict[str, dict[str, np.ndarray]], list[parts.Part], list[str]]:
    """Write independent components and clusters, and give their series, their figures and warnings."""
    wanted, seed, clock = study.settings.n_components, study.settings.random_seed, asking.clock_of(condition)
    gram = sum((mean @ mean.T).astype(float) for _, mean in _tiles(store))
    basis = response.principal_series(gram, max(wanted, _CLUSTER_DIMENSIONS))
    scores = np.vstack([mean.T @ basis for _, mean in _tiles(store)])
    known = np.count_nonzero(scores, axis=1) > 0
    count = min(wanted, basis.shape[1], int(known.sum()) - 1)
    if count < 1:
        return {}, [], [f"{condition.name}: there are too few {study.points.unit} for components or clusters."]
    weights, numbers = np.full((count, len(known)), np.nan, np.float32), np.zeros(len(known), int)
    found, mixing, converged = response.independent_maps(scores[known, :count], seed)
    weights[:, known], numbers[known] = found.T, response.cluster_labels(scores[known], count, seed)
    members = np.arange(1, numbers.max() + 1)
    totals = sum(mean @ (numbers[tile, np.newaxis] == members) for tile, mean in _tiles(store))
    series = {
        "component": {f"component{number}": y for number, y in enumerate((basis[:, :count] @ mixing).T, 1)},
        "cluster": {f"cluster{number}": y for number, y in enumerate((totals / np.bincount(numbers)[1:]).T, 1)},
    }
    maps.write(
        weights, "Spatial independent components of the mean series, each of unit variance.", stat="weight", desc="ica"
    )
    text = "Clusters of the mean series, from 1 for the strongest response. The last ones usually hold only noise."
    entities, labels = maps.entities | {"atlas": "responseClusters"}, study.points.paint(numbers, 0)
    table: dict[str, Any] = {"index": members, "name": list(series["cluster"])}
    write_atlas(maps.results, entities, study.geometry, labels, table, text, maps.sources, **maps.details)
    for desc, kind in (("ica", "component"), ("kmeans", "cluster")):
        maps.write_table(
            "timeseries",
            gathering.time_axis(clock) | series[kind],
            f"Each {kind}'s series, in mean z{' per unit of its map' * (kind == 'component')}.",
            desc=desc,
        )
    warnings = [f"{condition.name}: {count} components were found, not {wanted}; the data hold no more."] * (
        count < wanted
    )
    warnings += [f"{condition.name}: ICA did not settle, as when components are only noise. Lower --n-components."] * (
        not converged
    )
    strengths = np.array([np.nan, *(y.std() for y in series["cluster"].values())])
    return series, list(_figures(maps, weights, strengths[numbers])), warnings


def _figures(maps: Maps, weights: np.ndarray, strengths: np.ndarray) -> Iterator[parts.Part]:
    caption = "Where this independent component weighs most, in standard deviations of its map."
    for number, own in enumerate(weights[:2], 1):
        yield maps.figure(own, title=f"Component {number}", caption=caption, label="weight", signed=True)
    caption = (
        "By k-means of the mean series. Each cluster has one colour: the standard deviation of its series, in mean z. "
        "Clusters of noise are scattered and faint."
    )
    yield maps.figure(strengths, title="Clusters", caption=caption, label="SD", limits=(0, float(np.nanmax(strengths))))


def _peaks(study: Study, condition: Condition, series: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, list[Any]]:
    spans = [(number, span) for number, span in enumerate(condition.spans, 1) for _ in range(span.start, span.stop)]
    rows = []
    for kind, named in series.items():
        for name, y in named.items():
            for point in response.peaks(y, condition.segments, math.ceil(_PEAK_SECONDS / condition.tr), _PEAKS):
                (number, span), time = spans[point], round(float(condition.times[point]), 4)
                rows.append(
                    (
                        kind,
                        name,
                        number,
                        span.stimulus,
                        time,
                        round(time - study.settings.response_delay, 4),
                        float(y[point]),
                    )
                )
    names = ("kind", "name", "segment", "stim_file", "time", "stimulus_time", "height")
    return {name: [row[place] for row in rows] for place, name in enumerate(names)}
