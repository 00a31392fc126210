"""What all layouts share: their interface, and the tables of the report."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bids_isc.inference.designs import SLOPE
from bids_isc.inference.engine import Result
from bids_isc.reporting import parts
from bids_isc.reporting.findings import Content
from bids_isc.reporting.outcome import Outcome, Threshold
from bids_isc.reporting.writer import DerivativeWriter

_ONLY_IN_FILES = ("statistic", "size")
_STANDS_AFTER = {
    "label": ("z", "name"),
    "ci_low": ("effect", "r"),
    "ci_high": ("ci_low",),
    "n": ("p_cluster", "p_tfce", "p_fdr_by", "p_bonferroni"),
}
_HEADINGS = {
    "p_fdr": "p (FDR)",
    "p_fdr_by": "p (FDR, BY)",
    "p_fwe": "p (FWE)",
    "p_bonferroni": "p (Bonferroni)",
    "p_cluster": "p (cluster)",
    "p_tfce": "p (TFCE)",
    "other_name": "with",
    "other_network": "with network",
    "ci_low": "95% CI from",
    "ci_high": "to",
    "volume_mm3": "mm³",
    "area_mm2": "mm²",
}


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
    def present(self, outcome: Outcome, caption: str) -> Content:
        """Write the outcome's files, and describe its figures and tables."""

    def significant(self, result: Result, threshold: Threshold) -> np.ndarray:
        """Tell which units are significant."""
        if result.inference is None:
            return np.zeros(len(result.n), bool)
        return result.inference.p_corrected <= threshold.alpha


class OneFilePerColumn(Layout):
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


def numbers_table(table: Mapping[str, Any], outcome: Outcome, *, title: str, caption: str) -> parts.Table:
    """Show a table of an outcome, with its columns chosen, named and rounded for reading."""
    hidden = list(_ONLY_IN_FILES)
    if "p_cluster" in table or "p_tfce" in table:
        hidden += ["p_fdr", "p_fwe"]  # They correct single locations, and would seem to contradict the threshold.
    names = [name for name in table if name not in hidden]
    # Files have later columns last, where they move no other. A reader wants each beside what it belongs to.
    for name, anchors in _STANDS_AFTER.items():
        anchor = next((one for one in anchors if one in names), None)
        if name in names and anchor:
            names.remove(name)
            names.insert(names.index(anchor) + 1, name)
    headings = _HEADINGS | {"effect": outcome.effect_symbol}
    columns = {headings.get(name, name): table[name] for name in names}
    formats = {headings.get(name, name): ".2g" for name in names if name == "p" or name.startswith("p_")}
    if outcome.effect_symbol == SLOPE:  # Its size depends on the unit of the score.
        formats |= {headings[name]: ".3g" for name in ("effect", "ci_low", "ci_high")}
    has_rows = len(table[names[0]]) > 0
    return parts.Table(
        title=title,
        caption=caption if has_rows else "",
        columns=columns,
        formats=formats,
        empty="Nothing is significant.",
    )


def strongest_first(outcome: Outcome) -> np.ndarray:
    return np.argsort(-(np.abs(outcome.effect) if outcome.signed else outcome.effect), kind="stable")


def capitalized(words: str) -> str:
    """Start with a capital, and leave abbreviations as they are."""
    return words[0].upper() + words[1:]
