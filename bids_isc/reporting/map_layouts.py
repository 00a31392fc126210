"""Results at voxels, vertices or regions, as images with tables of clusters, peaks or regions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.dataset.anatomy import REACH_MM, label_source, labels_of_points
from bids_isc.dataset.locations import Locations, Points, Regions
from bids_isc.inference.engine import Result
from bids_isc.io.runs.spaces import Space
from bids_isc.io.writing.output_names import labels
from bids_isc.reporting import parts
from bids_isc.reporting.figures import map_figure
from bids_isc.reporting.findings import Content
from bids_isc.reporting.layout import Layout, OneFilePerColumn, capitalized, numbers_table, strongest_first
from bids_isc.reporting.outcome import Outcome, Threshold
from bids_isc.reporting.peaks import PEAK_DISTANCE_MM, cluster_table, find_clusters, peak_table
from bids_isc.reporting.writer import DerivativeWriter

_SMALLEST_IN_IMAGE = np.finfo(np.float32).tiny  # a smaller p would be written as 0
_LEAST_SCALE = 0.1
_MOST_SEEDS_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Maps(OneFilePerColumn):
    """Voxels, vertices or regions, as images and a table of clusters or regions.

    Attributes
    ----------
    locations : Points or Regions
    space : Space
    title : str
        Of the figure; by default the measure's name, or "Effect".
    viewer : bool
        Whether the figure gets the interactive viewer.
    count : (geometry.size,), optional
        The map of participants to write in place of the outcome's own, which leaves out where they are too few.
    """

    locations: Locations
    space: Space
    title: str = ""
    viewer: bool = False
    count: np.ndarray | None = None

    @property
    def noun(self) -> str:
        return self.locations.unit

    def place(self, unit: int) -> str:
        name = self.locations.name_of(unit)
        if not name:
            return ""
        if isinstance(self.locations, Regions):
            return f"in {name}"
        (label,) = labels_of_points(self.space, self.locations.geometry, self.locations.support[[unit]])
        return f"at {name} ({label})" if label else f"at {name}"

    def significant(self, result: Result, threshold: Threshold) -> np.ndarray:
        significant = super().significant(result, threshold)
        if threshold.min_cluster_size and isinstance(self.locations, Points) and significant.any():
            numbers = find_clusters(self.locations, result.effect.value, significant)
            sizes = np.bincount(numbers, self.locations.geometry.extents(self.locations.support))
            significant &= sizes[numbers] >= threshold.min_cluster_size * (1 - 1e-6)
        return significant

    def _write(self, writer: DerivativeWriter, values: np.ndarray, text: str, fill: float, **entities: str) -> None:
        if entities["stat"].startswith("p"):
            values = np.maximum(values, _SMALLEST_IN_IMAGE)
        if entities["stat"] == "n" and self.count is not None:
            writer.write_image("statmap", self.count, text, **entities)
        else:
            writer.write_map(values, text, fill=fill, **entities)

    def present(self, outcome: Outcome, caption: str) -> Content:
        self._write_columns(outcome)
        figures = [self._figure(outcome, caption)] if np.isfinite(outcome.effect).any() else []
        writer = outcome.threshold_writer if outcome.tested else outcome.test_writer
        writer = writer.describing(outcome.column_descriptions())
        if isinstance(self.locations, Regions):
            table = self.locations.table(outcome.columns())
            writer.write_table("stats", table, "The results in each region.")
            return Content(figures, [_regions_table(outcome, table)])
        if not outcome.tested:
            return Content(figures)
        if not self.locations.geometry.has_neighbours:
            message = (
                f"There is no cluster table, since no mesh was found for {self.space}. Name one with --surface-mesh."
            )
            return Content(figures, cautions=[Caution(Code.OPTION, message)])
        return self._clusters_and_peaks(outcome, self.locations, writer, figures)

    def _clusters_and_peaks(
        self, outcome: Outcome, points: Points, writer: DerivativeWriter, figures: Sequence[parts.Part]
    ) -> Content:
        numbers = find_clusters(points, outcome.effect, outcome.significant)
        clusters = cluster_table(points, self.space, numbers, outcome.columns())
        peaks = peak_table(points, self.space, numbers, outcome.columns())
        writer.write_table("clusters", clusters, "Clusters of the thresholded map, with the values at their peaks.")
        meaning = f"The local peaks of the effect within each cluster, at least {PEAK_DISTANCE_MM} mm apart."
        writer.write_table("peaks", peaks, meaning)
        source = label_source(self.space, points.geometry)
        labelled = source is not None
        if not labelled:
            del clusters["label"], peaks["label"]
        bias = "Values at peaks overstate the effect, since the peaks were picked by it."
        ending = f": {self.title}" if self.title else ""
        tables = [numbers_table(clusters, outcome, title=f"Clusters{ending}", caption=bias)]
        if len(peaks["cluster"]) > len(clusters["cluster"]):
            caption = f"{meaning} Labels are those of the {source} atlas." if labelled else meaning
            tables.append(numbers_table(peaks, outcome, title=f"Local peaks{ending}", caption=caption))
        values = {"distance": PEAK_DISTANCE_MM, "labelled": labelled, "reach": REACH_MM, "source": source}
        return Content(figures, tables, methods=[parts.Method("peaks", values)])

    def _figure(self, outcome: Outcome, caption: str) -> parts.Part:
        # Without a threshold, a scale fitted to the values would paint noise in the brightest colour.
        faint = not (outcome.tested or outcome.signed) and np.nanmax(outcome.effect) < _LEAST_SCALE
        default_title = "Effect" if outcome.hypothesis.design.compares else capitalized(outcome.measure.name)
        # The conditions and groups of one measure share a scale. Comparisons may differ in their units.
        scale_set = f"{outcome.writer.entities['desc']}: {self.title or default_title}"
        hypothesis = outcome.hypothesis
        if hypothesis.design.compares:
            caption = f"The {outcome.result.description.effect} ({hypothesis.title}). {caption}"
        return map_figure(
            self.locations,
            self.space,
            outcome.effect,
            outcome.thresholded,
            viewer=self.viewer,
            title=self.title or default_title,
            caption=caption,
            label=hypothesis.design.scale_label(outcome.result.description.name),
            signed=outcome.signed,
            scale_set="" if outcome.hypothesis.design.compares else scale_set,
            limits=(0, _LEAST_SCALE) if faint else None,
            threshold_label=outcome.threshold.words if outcome.tested else "",
        )


def _regions_table(outcome: Outcome, table: Mapping[str, Any]) -> parts.Table:
    if outcome.tested:
        table = {**table, "significant": np.where(outcome.significant, "yes", "")}
    caption = "The strongest come first. A low n means that few participants cover the region."
    if "ci_low" in table:
        caption += " Intervals are over participants, and not corrected for the number of regions."
    order = strongest_first(outcome)
    return numbers_table(
        {name: np.take(values, order) for name, values in table.items()}, outcome, title="Regions", caption=caption
    )


@dataclass(frozen=True, eq=False)
class SeedMaps(Layout):
    """One map per seed, corrected together. The seed varies fastest.

    Attributes
    ----------
    maps : Maps
        The layout of one seed's map.
    meanings : mapping of str to str
        What each seed is, by its name.
    """

    maps: Maps
    meanings: Mapping[str, str]

    @property
    def noun(self) -> str:
        return self.maps.noun if len(self.meanings) == 1 else f"pairs of a seed and one of the {self.maps.noun}"

    def place(self, unit: int) -> str:
        location, seed = divmod(unit, len(self.meanings))
        return f"from {list(self.meanings)[seed]} {self.maps.place(location)}".strip()

    def significant(self, result: Result, threshold: Threshold) -> np.ndarray:
        n_seeds = len(self.meanings)
        per_seed = [self.maps.significant(result.at(slice(seed, None, n_seeds)), threshold) for seed in range(n_seeds)]
        return np.column_stack(per_seed).ravel()

    def per_seed(self, outcome: Outcome) -> dict[str, Outcome]:
        """Split an outcome into that of each seed, by its name."""
        outcomes = {}
        for seed, (name, label) in enumerate(labels(self.meanings).items()):
            units = slice(seed, None, len(self.meanings))
            details = {"Seed": name, "SeedDefinition": self.meanings[name], "Seeds": len(self.meanings)}
            outcomes[name] = replace(
                outcome,
                result=outcome.result.at(units),
                significant=outcome.significant[units],
                writer=outcome.writer.adding({"seed": label}, **details),
            )
        return outcomes

    def shown_seeds(self, outcome: Outcome) -> list[str]:
        """Name the few seeds with the largest maps, in their order."""
        sizes = outcome.significant.reshape(-1, len(self.meanings)).sum(axis=0)
        names = list(self.meanings)
        return [names[seed] for seed in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_SEEDS_SHOWN])]

    def present(self, outcome: Outcome, caption: str) -> Content:
        figures: list[parts.Part] = []
        tables: list[parts.Part] = []
        cautions: list[Caution] = []
        outcomes = self.per_seed(outcome)
        shown_seeds = self.shown_seeds(outcome)
        what = "Effect on ISFC" if outcome.hypothesis.design.compares else "ISFC"
        for name, of_seed in outcomes.items():
            shown = replace(self.maps, title=f"{what} from {name}").present(of_seed, caption)
            cautions += shown.cautions
            if name in shown_seeds:
                figures += shown.figures
                tables += shown.tables
        if len(outcomes) > 1 and outcome.tested:
            columns: dict[str, Any] = {"Seed": list(outcomes), "What it is": list(self.meanings.values())}
            columns[f"Significant {self.maps.noun}"] = [int(of_seed.significant.sum()) for of_seed in outcomes.values()]
            text = f"Figures show the {_MOST_SEEDS_SHOWN} seeds with the largest maps at most. All are in the files."
            tables.append(parts.Table(title="Seeds", caption=text, columns=columns))
        return Content(figures, tables, cautions, shown.methods)
