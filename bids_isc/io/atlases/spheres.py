"""Read spherical regions around coordinates, from a table or from the sets that nilearn ships."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from bids_isc.errors import BadData, BadUsage, listing
from bids_isc.geometry import Geometry, Volume
from bids_isc.io.tables import one_spelling, read_table, without_totals
from bids_isc.settings.analysis_options import SPHERE_RADIUS


@dataclass(frozen=True)
class Spheres:
    """Centres (spheres, 3) and radii (spheres,) in mm. `networks` has one per sphere, or is empty."""

    title: str
    names: list[str]
    centres: np.ndarray
    radii: np.ndarray
    networks: list[str]

    def members(self, geometry: Geometry, option: str) -> list[np.ndarray]:
        """Return the flat indices of the points in each sphere. The voxel that holds the centre always counts."""
        if not geometry.has_neighbours:
            raise BadUsage(
                f"{option}: these {geometry.unit} have no coordinates. Name their meshes with --surface-mesh, or use "
                "an atlas or a mask."
            )
        if not isinstance(geometry, Volume):
            tree = KDTree(geometry.coordinates(np.arange(geometry.size)))
            return [
                np.array(inside, int) for inside in tree.query_ball_point(self.centres, self.radii, return_sorted=True)
            ]
        return [_voxels(geometry, centre, radius) for centre, radius in zip(self.centres, self.radii, strict=True)]


def _voxels(grid: Volume, centre: np.ndarray, radius: float) -> np.ndarray:
    inverse = np.linalg.inv(grid.affine)
    middle = np.floor(inverse[:3] @ np.r_[centre, 1] + 0.5).astype(int)
    reach = np.ceil(radius * np.linalg.norm(inverse[:3, :3], axis=1) + 0.5).astype(int)
    box = np.indices(2 * reach + 1).reshape(3, -1).T - reach + middle
    box = box[((box >= 0) & (box < grid.shape)).all(axis=1)]
    indices = np.ravel_multi_index(tuple(box.T), grid.shape, order="F")
    near = np.linalg.norm(grid.coordinates(indices) - centre, axis=1) <= radius + 1e-6
    return np.sort(indices[near | (box == middle).all(axis=1)])


def read_spheres(source: Path | str, radius: float | None) -> Spheres:
    """Read the spheres of --spheres. A `radius` replaces their own."""
    spheres = _from_table(source) if isinstance(source, Path) else _bundled(source)
    return replace(spheres, radii=np.full(len(spheres.names), radius)) if radius else spheres


def _from_table(path: Path) -> Spheres:
    table = without_totals(read_table(path, ["x", "y", "z"]))
    if not len(table):
        raise BadData(f"{path}: has no rows. Give each sphere a row with its x, y and z in mm.")
    centres = np.column_stack([table.numbers(axis) for axis in "xyz"])
    radii = np.nan_to_num(table.numbers("radius"), nan=SPHERE_RADIUS) if table.find("radius") else None
    radii = np.full(len(table), SPHERE_RADIUS) if radii is None else radii
    for row in np.flatnonzero(~(np.abs(centres) < 1000).all(axis=1) | ~((radii > 0) & (radii < 50)))[:1]:
        raise BadData(f"{table.where(row)}: a sphere needs x, y and z in mm, and a radius above 0 and below 50 mm.")
    names = [name or f"sphere{row}" for row, name in enumerate(table.optional("name", "label"), 1)]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise BadData(f"{path}: several spheres are called {listing(repeated)}. Give each a name of its own.")
    networks = one_spelling(table.optional("network"))
    title = path.name.partition(".")[0].removeprefix("atlas-")
    return Spheres(title, names, centres, radii, [name or "other" for name in networks] if any(networks) else [])


def _bundled(name: str) -> Spheres:
    from nilearn import datasets

    fetched = {
        "power": datasets.fetch_coords_power_2011,
        "dosenbach": datasets.fetch_coords_dosenbach_2010,
        "seitzman": datasets.fetch_coords_seitzman_2018,
    }[name]()
    centres = fetched.rois[["x", "y", "z"]].to_numpy(float)
    networks = [str(one) for one in fetched.get("networks", [])]
    # nilearn sorts the rows by network. Their numbers stay those of the published lists.
    names = fetched.get("labels") or [f"{name}{row + 1:03d}" for row in fetched.rois.index]
    radii = np.array(fetched.get("radius", np.full(len(centres), SPHERE_RADIUS)), float)
    return Spheres(name, list(map(str, names)), centres, radii, networks)
