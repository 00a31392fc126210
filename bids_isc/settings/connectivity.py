"""Options of ISFC: regions and seeds, windows, and voxel-by-voxel matrices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_isc.errors import suggestion
from bids_isc.settings.option import Section, integer, number, option, path

BUNDLED_SPHERES = ("power", "dosenbach", "seitzman")
ALL_REGIONS = "all"
SPHERE_RADIUS = 5.0
WINDOW, INTERVAL = 45.0, 30.0
"""Seconds: of a sliding window, and of an interval to decode. These and the share are those of Simony et al. (2016)."""
RELIABLE_SHARE = 0.15

_IMAGES = (".nii", ".nii.gz", ".gii", ".annot", ".mgz", ".mgh")


def _spheres(word: str) -> Path | str:
    if word.casefold() in BUNDLED_SPHERES:
        return word.casefold()
    if not Path(word).suffix:
        raise ValueError(f"is neither a table nor a bundled set. {suggestion(word, BUNDLED_SPHERES)}")
    return path(word)


def _seed(word: str) -> Path | str:
    return path(word) if word.endswith(_IMAGES) else word


@dataclass(frozen=True, kw_only=True)
class ConnectivitySettings(Section):
    """Spheres serve every analysis, as an atlas does. The other options serve the analyses of ISFC."""

    TITLE = "group level: ISFC, its dynamics and its networks"

    spheres: Path | str | None = option(
        None,
        "in place of --atlas: a table with the columns x, y, z and, if you like, name, network and radius; or "
        + ", ".join(BUNDLED_SPHERES),
        _spheres,
        metavar="TABLE",
    )
    sphere_radius: float | None = option(
        None,
        f"of spheres and of seeds at a coordinate (default: the table's, or {SPHERE_RADIUS:g})",
        number(0, 50, inclusive=False),
        metavar="MM",
    )
    seeds: tuple[Path | str, ...] = option(
        (),
        f"each NAME=X,Y,Z in mm, a mask, a region's name, or '{ALL_REGIONS}' regions",
        _seed,
        nargs="+",
        metavar="SEED",
    )
    window: float | None = option(
        None,
        f"seconds in a sliding window or in an interval to decode (default: {WINDOW:g}; for decoding {INTERVAL:g})",
        number(0, inclusive=False),
        metavar="S",
    )
    window_step: float | None = option(
        None, "seconds between windows (default: a tenth of the window)", number(0, inclusive=False), metavar="S"
    )
    cross_joins: bool = option(False, "let windows and intervals run across the joins of segments")
    rating: Path | None = option(
        None, "relate the time courses to this table of onset and one or more scores", path, metavar="FILE"
    )
    reliable_share: float | None = option(
        None,
        f"use this share of the voxels, those with the highest ISC (default: {RELIABLE_SHARE:g}; all with --mask)",
        number(1e-6, 1),
        metavar="SHARE",
    )
    connectivity: str = option("isfc", "the matrix of voxels that is stored or clustered", choices=("isfc", "fc"))
    n_networks: tuple[int, ...] = option(
        tuple(range(2, 11)), "the numbers of networks to choose among", integer(2, 100), nargs="+", metavar="K"
    )

    def problems(self) -> Iterator[str]:
        if self.sphere_radius and not (self.spheres or any("," in str(seed) for seed in self.seeds)):
            yield "--sphere-radius is that of --spheres or of --seeds at a coordinate. Add one, or drop it."
