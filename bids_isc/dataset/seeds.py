"""The seeds that --seeds names, as regions."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_isc.cautions import Caution
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.errors import BadData, BadUsage, Problems, listing, suggestion
from bids_isc.geometry import Parcels
from bids_isc.io.atlases.atlases_and_masks import read_mask
from bids_isc.io.atlases.spheres import Spheres
from bids_isc.io.atlases.templates import other_template
from bids_isc.settings import Settings
from bids_isc.settings.analysis_options import ALL_REGIONS, SPHERE_RADIUS

_NUMBER = r"\s*([+-]?\d{1,3}(?:\.\d*)?)\s*"
_COORDINATE = re.compile(rf"(?:([^=]+)=)?{_NUMBER},{_NUMBER},{_NUMBER}")
_EXAMPLE = "A coordinate is written like PCC=0,-53,26, and a mask is a NIfTI, GIFTI or CIFTI file."


@dataclass(frozen=True)
class Seeds:
    """The seeds as regions, what each is in words by its name, and warnings about their files."""

    regions: Regions
    meanings: dict[str, str]
    cautions: list[Caution]


def read_seeds(study: Study, settings: Settings) -> Seeds:
    """Read --seeds. They need not lie in --mask, which bounds their maps."""
    problems = Problems()
    entries = []
    cautions: list[Caution] = []
    for word in dict.fromkeys(settings.seeds):
        with problems.collect():
            entries += _read(study, settings, word, cautions)
    problems.raise_any()
    names = [name for name, _, _ in entries]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise BadUsage(f"--seeds: several are called {listing(repeated)}. Give each a name of its own.")
    seeds = Regions.of_sets(study.geometry, [points for _, _, points in entries], "seeds", names)
    inside = study.reader.anyone_has(study.conditions, seeds.support).astype(np.float32)
    if empty := [name for name, total in zip(names, seeds.members @ inside, strict=True) if not total]:
        raise BadData(
            f"--seeds: no participant has any {study.geometry.unit} in {listing(empty)}. Check that this lies in the "
            f"brain in {study.space}; around a coordinate, raise --sphere-radius."
        )
    return Seeds(seeds, {name: meaning for name, meaning, _ in entries}, cautions)


def _read(
    study: Study, settings: Settings, word: Path | str, cautions: list[Caution]
) -> list[tuple[str, str, np.ndarray]]:
    """Give the name, meaning and flat indices of each seed that a word stands for."""
    if isinstance(study.geometry, Parcels) and (isinstance(word, Path) or _COORDINATE.fullmatch(word)):
        raise BadUsage(f"--seeds {word} needs voxels or vertices, and the series are those of regions. Name a region.")
    if isinstance(word, Path):
        name = re.sub(r"_?(mask$|hemi-L)", "", word.name.partition(".")[0]) or "mask"
        cautions += other_template(word, study.space)
        points = np.flatnonzero(read_mask(word, study.geometry, cautions))
        return [(name, f"the mask {word.name}", points)]
    regions = study.locations
    if match := _COORDINATE.fullmatch(word):
        centre = np.array(match.groups()[1:], float)
        radius = settings.sphere_radius or SPHERE_RADIUS
        name = match[1] or " ".join(f"{axis}{mm:g}".replace("-", "m") for axis, mm in zip("xyz", centre, strict=True))
        (points,) = Spheres("", [name], centre[np.newaxis], np.array([radius]), []).members(study.geometry, "--seeds")
        return [(name, f"a sphere of {radius:g} mm radius at {', '.join(f'{mm:g}' for mm in centre)} mm", points)]
    if not isinstance(regions, Regions):
        raise BadUsage(f"--seeds {word}: a region's name needs --atlas or --spheres. {_EXAMPLE}")
    rows = [row for row, name in enumerate(regions.names) if name.casefold() == word.casefold()]
    if not rows and word.casefold() != ALL_REGIONS:
        raise BadUsage(
            f"--seeds {word}: {regions.title} has no such region. {suggestion(word, regions.names)} {_EXAMPLE}"
        )
    return [
        (regions.names[row], f"a region of {regions.title}", regions.support[regions.members[[row]].indices])
        for row in rows or np.flatnonzero(regions.sizes)
    ]
