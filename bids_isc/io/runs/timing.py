"""When a run's volumes were taken."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData
from bids_isc.io.images import Image
from bids_isc.io.names import SPATIAL, pick
from bids_isc.io.runs.discovery import Run
from bids_isc.io.runs.input_folders import Dataset
from bids_isc.settings.job_options import PREPROCESSED
from bids_isc.text import read_json

_LATEST_START = 50  # volumes; slice timing gives less than one, and dropped volumes a few
_LONGEST_TR = 30
_ROUNDING_ERROR = 5.1e-5
"""The share of a TR by which a converter's rounding may miss a whole number of milliseconds."""
_LARGEST_DRIFT = 0.1  # volumes


@dataclass(frozen=True)
class RunClock:
    """Volume k stands at ``start + k * tr`` seconds."""

    tr: float
    start: float
    n_volumes: int

    @property
    def times(self) -> np.ndarray:
        return self.start + self.tr * np.arange(self.n_volumes)


def nominal_tr(tr: float) -> float:
    """Remove a rounding error from a TR, so that 1.99999 s counts volumes and cosines exactly as 2 s does."""
    rounded = round(tr, 3)
    return rounded if abs(rounded - tr) <= _ROUNDING_ERROR * tr else tr


def same_tr(tr: float, usual: float, volumes: int) -> bool:
    """Tell whether two TRs stay within a tenth of a volume of each other over a segment of this length."""
    return abs(tr - usual) * volumes <= _LARGEST_DRIFT * usual


def read_clock(
    dataset: Dataset, run: Run, image: Image, cautions: list[Caution]
) -> tuple[RunClock, dict[str, Any], list[Path]]:
    """Give a run's clock, its metadata, and the sidecars that were read.

    The TR comes from fMRIPrep's sidecar, else from the raw dataset's, else from the image's header.
    """
    sidecars = _own_sidecars(dataset, run)
    metadata = _merge(sidecars)
    if "RepetitionTime" not in metadata and dataset.raw:
        raw = [file.path for file in dataset.inherited(dataset.raw, run.entities, "bold", ".json")]
        sidecars += raw
        metadata |= {key: value for key, value in _merge(raw).items() if key in ("RepetitionTime", "VolumeTiming")}
    if "RepetitionTime" not in metadata:
        if "VolumeTiming" in metadata:
            raise BadData(f"{run.bold[0]}: has VolumeTiming, and ISC needs evenly spaced volumes. Leave the run out.")
        if image.tr is None:
            raise BadData(f"{run.bold[0]}: its TR is stated nowhere. Add RepetitionTime to its JSON sidecar.")
        cautions.append(
            Caution(
                Code.PREPROCESSING,
                f"No sidecar gives RepetitionTime, so the TR of {image.tr:g} s was read from the image's header.",
            )
        )
    where = sidecars[-1] if sidecars else run.bold[0]
    tr = seconds(metadata.get("RepetitionTime", image.tr), "RepetitionTime", where)
    start = seconds(metadata.get("StartTime", 0), "StartTime", where)
    if not 0 < tr <= _LONGEST_TR:
        raise BadData(f"{where}: a RepetitionTime of {tr:g} cannot be in seconds. Correct it in the JSON sidecar.")
    if abs(start) > _LATEST_START * tr:
        raise BadData(
            f"{where}: a StartTime of {start:g} cannot be in seconds, with a TR of {tr:g} s. If it is in milliseconds, "
            f"write {start / 1000:g} in the JSON sidecar."
        )
    return RunClock(nominal_tr(tr), start, image.n_volumes), metadata, sidecars


def _own_sidecars(dataset: Dataset, run: Run) -> list[Path]:
    """Give the sidecars that the series inherits within fMRIPrep's output, its own last."""
    bold = run.bold[0]
    inherited = [
        file.path
        for file in dataset.inherited(dataset.fmriprep, run.entities, "bold", ".json", [*SPATIAL, "desc"])
        if file.path.parent != bold.parent
        and pick(file.entities, SPATIAL).items() <= run.space.entities.items()
        and file.entities.get("desc", dataset.desc) == dataset.desc
    ]
    name = bold.name.partition(".")[0]
    beside = [bold.with_name(name + extension) for extension in (".dtseries.json", ".json")]
    # Old surfaces have no sidecar, but a scan's timing is the same in every space.
    siblings = [
        file.path
        for root in (dataset.fmriprep, dataset.upstream)
        for file in dataset.of_scan(root, run.entities)
        if (file.suffix, file.extension) == ("bold", ".json")
        and file.entities.get("desc", PREPROCESSED) in (PREPROCESSED, dataset.desc.removesuffix("Smoothed"))
        and file.path not in beside
    ]
    present = [path for path in beside if os.path.lexists(path)]
    if dataset.cleaned:
        # The sidecar of a cleaned series may leave the timing to that of the series that it was made from.
        return siblings[:1] + inherited + present
    return inherited + (present or siblings[:1])


def _merge(sidecars: list[Path]) -> dict[str, Any]:
    spellings = {name.casefold(): name for name in ("RepetitionTime", "StartTime", "VolumeTiming")}
    return {
        spellings.get(key.strip().casefold(), key): value for path in sidecars for key, value in read_json(path).items()
    }


def seconds(value: Any, key: str, path: Path) -> float:
    """Give a sidecar's value that must be a number."""
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise BadData(f"{path}: {key} is {value!r}, not a number. Write it like 1.5, without quotes.")
    return number
