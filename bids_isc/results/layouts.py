"""How the values at some kind of units are written and shown: as maps, as matrices, or as one long table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.engine.run import Result
from bids_isc.inputs.spaces import Space
from bids_isc.measures import isfc
from bids_isc.outputs.names import labels
from bids_isc.report import parts
from bids_isc.results.clusters import PEAK_DISTANCE_MM, cluster_table, find_clusters, peak_table
from bids_isc.results.figures import map_figure, matrices_figure
from bids_isc.results.outcome import Outcome, Threshold
from bids_isc.results.writer import DerivativeWriter
from bids_isc.study.anatomy import REACH_MM, anatomy_of, labels_at
from bids_isc.study.locations import Locations, Points, Regions

_LEAST_SCALE = 0.1
_MOST_EDGES_SHOWN = 50
_MOST_SEEDS_SHOWN = 3
_ONLY_IN_FILES = ("statistic", "size")
_HEADINGS = {
    "p_fdr": "p (FDR)",
    "p_fdr_by": "p (FDR, BY)",
    "p_fwe": "p (FWE)",
    "p_bonferroni": "p (Bonferroni)",
    "p_cluster": "p (cluster)",
    "p_tfce": "p (TFCE)",
    "other_name": "with",
    "other_network": "with",
    "ci_low": "95% CI from",
    "ci_high": "to",
    "volume_mm3": "mm³",
    "area_mm2": "mm²",
}


@dataclass(frozen=True)
class Shown:
    """What a layout adds to a section: figures for its start, tables for its end, cautions and methods."""

    figures: Sequence[parts.Part] = ()
    tables: Sequence[parts.Part] = ()
    cautions: Sequence[Caution] = ()
    methods: Sequence[parts.Method] = ()


class Layout(ABC):
    """Writes and shows an outcome at one kind of units."""

    @property
    @abstractmethod
    def noun(self) -> str:
        """The units in the plural, such as "voxels"."""

    @abstractmethod
    def place(self, unit: int) -> str:
        """Say where a unit lies, as in "in V1" or "at 6, -80, 4 mm"; empty if that is not known."""

    @abstractmethod
    def present(self, outcome: Outcome, caption: str) -> Shown:
        """Write the outcome's files, and describe its figures and tables."""

    def significant(self, result: Result, threshold: Threshold) -> np.ndarray:
        """Tell which units are significant."""
        if result.inference is None:
            return np.zeros(len(result.n), bool)
        return result.inference.p_corrected <= threshold.alpha


class _OneFilePerColumn(Layout):
    """A layout that writes each column of an outcome as a file of its own."""

    @abstractmethod
    def _write(self, writer: DerivativeWriter, values: np.ndarray, text: str, fill: float, **entities: str) -> None:
        """Write one value per unit. `fill` stands where there is no unit."""

    def _write_columns(self, outcome: Outcome, skipped: Sequence[str] = ()) -> None:
        writer = outcome.test_writer
        texts = outcome.column_descriptions()
        for name, values in outcome.columns().items():
            if name not in skipped:
                self._write(writer, values, texts[name], 0 if name == "n" else np.nan, stat=name.replace("_", ""))
        if outcome.result.inference is None or outcome.thresholded is None:
            return
        self._write(writer, outcome.result.inference.z, "The normal deviate of the uncorrected p.", np.nan, stat="z")
        text = f"The {outcome.result.description.effect} where it is significant, and 0 elsewhere."
        desc = f"{writer.entities['desc']}Thresholded"
        self._write(outcome.threshold_writer, outcome.thresholded, text, 0, stat=outcome.effect_name, desc=desc)


def numbers_table(table: Mapping[str, Any], *, title: str, caption: str) -> parts.Table:
    """Show a table of results, with its columns named and rounded for reading."""
    names = [name for name in table if name not in (*_ONLY_IN_FILES, "label")]
    if "label" in table:  # A file has it last, where it moves no other column. A reader wants it beside the place.
        names.insert(names.index("z" if "z" in names else "name") + 1, "label")
    columns = {_HEADINGS.get(name, name): table[name] for name in names}
    formats = {_HEADINGS.get(name, name): ".2g" for name in table if name == "p" or name.startswith("p_")}
    return parts.Table(title=title, caption=caption, columns=columns, formats=formats, empty="Nothing is significant.")


def _strongest_first(outcome: Outcome) -> np.ndarray:
    return np.argsort(-(np.abs(outcome.effect) if outcome.signed else outcome.effect), kind="stable")


@dataclass(frozen=True, eq=False)
class Maps(_OneFilePerColumn):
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
        (label,) = labels_at(self.space, self.locations.geometry.coordinates(self.locations.support[[unit]]))
        return f"at {name} ({label})" if label else f"at {name}"

    def significant(self, result: Result, threshold: Threshold) -> np.ndarray:
        significant = super().significant(result, threshold)
        if threshold.min_cluster_size and isinstance(self.locations, Points) and significant.any():
            numbers = find_clusters(self.locations, result.effect.value, significant)
            sizes = np.bincount(numbers, self.locations.geometry.extents(self.locations.support))
            significant &= sizes[numbers] >= threshold.min_cluster_size * (1 - 1e-6)
        return significant

    def _write(self, writer: DerivativeWriter, values: np.ndarray, text: str, fill: float, **entities: str) -> None:
        if entities["stat"] == "n" and self.count is not None:
            writer.write_image("statmap", self.count, text, **entities)
        else:
            writer.write_map(values, text, fill=fill, **entities)

    def present(self, outcome: Outcome, caption: str) -> Shown:
        self._write_columns(outcome)
        figures = [self._figure(outcome, caption)] if np.isfinite(outcome.effect).any() else []
        writer = outcome.threshold_writer if outcome.tested else outcome.test_writer
        writer = writer.describing(outcome.column_descriptions())
        if isinstance(self.locations, Regions):
            table = self.locations.table(outcome.columns())
            writer.write_table("stats", table, "The results in each region.")
            return Shown(figures, [_regions_table(outcome, table)])
        if not outcome.tested:
            return Shown(figures)
        if not self.locations.geometry.has_neighbours:
            message = (
                f"There is no cluster table, since no mesh is bundled for {self.space}. Name one with --surface-mesh."
            )
            return Shown(figures, cautions=[Caution(Code.OPTION, message)])
        return self._clusters_and_peaks(outcome, self.locations, writer, figures)

    def _clusters_and_peaks(
        self, outcome: Outcome, points: Points, writer: DerivativeWriter, figures: Sequence[parts.Part]
    ) -> Shown:
        numbers = find_clusters(points, outcome.effect, outcome.significant)
        clusters = cluster_table(points, self.space, numbers, outcome.columns())
        peaks = peak_table(points, self.space, numbers, outcome.columns())
        writer.write_table("clusters", clusters, "Clusters of the thresholded map, with the values at their peaks.")
        meaning = f"The local peaks of the effect within each cluster, at least {PEAK_DISTANCE_MM} mm apart."
        writer.write_table("peaks", peaks, meaning)
        labelled = anatomy_of(self.space) is not None
        if not labelled:
            del clusters["label"], peaks["label"]
        bias = "Values at peaks overstate the effect, since the peaks were picked by it."
        ending = f": {self.title}" if self.title else ""
        tables = [numbers_table(clusters, title=f"Clusters{ending}", caption=bias)]
        if len(peaks["cluster"]) > len(clusters["cluster"]):
            caption = f"{meaning} Labels are those of the AAL3 atlas." if labelled else meaning
            tables.append(numbers_table(peaks, title=f"Local peaks{ending}", caption=caption))
        values = {"distance": PEAK_DISTANCE_MM, "labelled": labelled, "reach": REACH_MM}
        return Shown(figures, tables, methods=[parts.Method("peaks", values)])

    def _figure(self, outcome: Outcome, caption: str) -> parts.Part:
        # Without a threshold, a scale fitted to the values would paint noise in the brightest colour.
        faint = not (outcome.tested or outcome.signed) and np.nanmax(outcome.effect) < _LEAST_SCALE
        default_title = "Effect" if outcome.hypothesis.design.compares else capitalized(outcome.measure.name)
        # The conditions and groups of one measure share a scale. Comparisons may differ in their units.
        scale_set = f"{outcome.writer.entities['desc']}: {self.title or default_title}"
        return map_figure(
            self.locations,
            self.space,
            outcome.effect,
            outcome.thresholded,
            viewer=self.viewer,
            title=self.title or default_title,
            caption=caption,
            label=outcome.effect_name,
            signed=outcome.signed,
            scale_set="" if outcome.hypothesis.design.compares else scale_set,
            limits=(0, _LEAST_SCALE) if faint else None,
            threshold_label=outcome.threshold.words if outcome.tested else "",
        )


def capitalized(words: str) -> str:
    """Start with a capital, and leave abbreviations as they are."""
    return words[0].upper() + words[1:]


def _regions_table(outcome: Outcome, table: Mapping[str, Any]) -> parts.Table:
    if outcome.tested:
        table = {**table, "significant": np.where(outcome.significant, "yes", "")}
    caption = "The strongest come first. A low n means that few participants cover the region."
    if "ci_low" in table:
        caption += " Intervals are over participants, and not corrected for the number of regions."
    order = _strongest_first(outcome)
    return numbers_table(
        {name: np.take(values, order) for name, values in table.items()}, title="Regions", caption=caption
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

    def present(self, outcome: Outcome, caption: str) -> Shown:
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
        return Shown(figures, tables, cautions, shown.methods)


@dataclass(frozen=True, eq=False)
class Matrices(_OneFilePerColumn):
    """The edges among regions, as matrices and a table of the significant ones.

    The matrix of a measure itself has a diagonal, which is no edge. So only a comparison's effect is written here.
    """

    regions: Regions
    space: Space

    @property
    def noun(self) -> str:
        return "edges"

    def _ends(self, edges: np.ndarray | int) -> np.ndarray:
        return np.take(self.regions.names, np.array(np.triu_indices(len(self.regions), 1))[:, edges])

    def place(self, unit: int) -> str:
        first, second = self._ends(unit)
        return f"between {first} and {second}"

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """Lay one value per edge out as a symmetric matrix, with NaN on its diagonal."""
        return isfc.from_edges(values, len(self.regions))

    def _write(self, writer: DerivativeWriter, values: np.ndarray, text: str, fill: float, **entities: str) -> None:
        matrix = self.matrix(values)
        if "desc" in entities:
            matrix = np.nan_to_num(matrix, nan=fill)
        writer.write_matrix(self.regions.names, matrix, f"{text} The diagonal is not tested.", **entities)

    def present(self, outcome: Outcome, caption: str) -> Shown:
        figures: list[parts.Part] = []
        if outcome.hypothesis.design.compares:
            self._write_columns(outcome)
            effect = {"": self.matrix(outcome.effect)}
            figures.append(matrices_figure(self.regions, effect, title="Effect", caption=caption, label="effect"))
        else:
            self._write_columns(outcome, skipped=["r"])
        if not outcome.tested:
            return Shown(figures, list(self._connectome(outcome)))
        chosen = np.array([edge for edge in _strongest_first(outcome) if outcome.significant[edge]], int)
        first, second = self._ends(chosen)
        table = {"name": first, "other_name": second} | {
            name: values[chosen] for name, values in outcome.columns().items()
        }
        writer = outcome.threshold_writer.describing(outcome.column_descriptions())
        writer.write_table("edges", table, "The significant edges, the strongest first.")
        strongest = numbers_table(
            {name: values[:_MOST_EDGES_SHOWN] for name, values in table.items()},
            title="Strongest edges",
            caption=f"At most {_MOST_EDGES_SHOWN} of the significant ones. Picking them by their size overstates it.",
        )
        return Shown(figures, [*self._connectome(outcome), strongest])

    def _connectome(self, outcome: Outcome) -> Iterator[parts.Part]:
        """Show the edges on a glass brain if the regions have standard coordinates, and as a matrix if not."""
        coordinates = self.regions.coordinates()
        matrix = self.matrix(outcome.effect if outcome.thresholded is None else outcome.thresholded)
        caption = f"At {outcome.threshold.words}." if outcome.tested else "They were not tested."
        caption += " This holds for this stimulus: two regions' responses to it may also be alike by coincidence."
        title = "Significant edges" if outcome.tested else "Strongest edges"
        text = {"title": title, "caption": caption, "label": outcome.effect_name}
        if np.isfinite(coordinates).any() and self.space.is_adult_mni:
            yield parts.Connectome(
                matrix=matrix,
                coordinates=coordinates,
                networks=self.regions.networks,
                labels=self.regions.names,
                **text,
            )
        elif outcome.tested:
            yield matrices_figure(self.regions, {"": np.nan_to_num(matrix)}, **text)


@dataclass(frozen=True, eq=False)
class LongTable(Layout):
    """Units that are the rows of one table, such as time courses in windows.

    Attributes
    ----------
    units : str
        What a row is, in the plural.
    rows : mapping of str to (units,)
        The columns that tell the rows apart.
    places : sequence of str
        Each row in words; see `Layout.place`.
    columns : sequence of str
        Those of the outcome to write, in order, as far as it has them.
    suffix, description : str
        Of the file.
    texts : mapping of str to str
        What columns hold, where the outcome does not say it.
    """

    units: str
    rows: Mapping[str, Any]
    places: Sequence[str]
    columns: Sequence[str]
    suffix: str
    description: str
    texts: Mapping[str, str] = field(default_factory=dict)

    @property
    def noun(self) -> str:
        return self.units

    def place(self, unit: int) -> str:
        return self.places[unit]

    def table(self, outcome: Outcome) -> dict[str, Any]:
        """Give the whole table, but for the column that says what is significant."""
        results = outcome.columns()
        return {**self.rows, **{name: results[name] for name in self.columns if name in results}}

    def present(self, outcome: Outcome, caption: str) -> Shown:
        table = self.table(outcome)
        writer = outcome.test_writer
        if outcome.tested:
            table["passes"] = outcome.significant
            writer = outcome.threshold_writer
        texts = outcome.column_descriptions() | {"passes": "Whether it is significant."} | dict(self.texts)
        writer = writer.describing({name: text for name, text in texts.items() if name in table})
        writer.write_table(self.suffix, table, self.description)
        return Shown()
