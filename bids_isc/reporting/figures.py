"""The figures that many analyses share, as parts of the report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bids_isc.dataset.anatomy import anatomy_of
from bids_isc.dataset.locations import Locations, Regions
from bids_isc.geometry import Surface, Volume
from bids_isc.io.runs.spaces import Space
from bids_isc.measures.clock import Clock
from bids_isc.reporting import parts

_MANY_CELLS = 5000
_GRAYORDINATE_SPACE = "MNI152NLin6Asym"
_STANDARD_GRID_CORNERS = ((-90, -126, -72), (90, 90, 108))  # mm


def map_figure(
    locations: Locations,
    space: Space,
    values: np.ndarray,
    thresholded: np.ndarray | None = None,
    *,
    viewer: bool = False,
    **text: Any,
) -> parts.Part:
    """Show one value per location on the brain, or as dots if the regions have no place there.

    `text` are the fields that `VolumeMap` and `SurfaceMap` share.
    """
    painting = locations.painting
    if painting is None:
        assert isinstance(locations, Regions)
        return _dots(locations, values, thresholded, text)
    space = painting.space or space
    geometry = painting.geometry
    image = painting.paint(values)
    shown = None if thresholded is None else painting.paint(thresholded)
    if isinstance(geometry, Volume):
        anatomy = anatomy_of(space) if viewer else None
        return parts.VolumeMap(
            values=geometry.unflatten(image),
            thresholded=None if shown is None else geometry.unflatten(shown),
            affine=geometry.affine,
            space=space.space,
            viewer=viewer,
            anatomy=parts.Anatomy(**anatomy._asdict()) if anatomy else None,
            **text,
        )
    meshes = [
        parts.Mesh(coordinates=mesh.points.astype(np.float32), faces=mesh.faces.astype(np.int32))
        for mesh in geometry.meshes.values()
    ]
    bundled = space.space == "fsaverage5"
    return parts.SurfaceMap(
        values=_hemispheres(geometry, image),
        thresholded=None if shown is None else _hemispheres(geometry, shown),
        space=space.space,
        meshes=(meshes[0], meshes[1]) if meshes and not bundled else None,
        subcortex=_subcortex(geometry, image, shown),
        **text,
    )


def _dots(regions: Regions, values: np.ndarray, thresholded: np.ndarray | None, text: Mapping[str, Any]) -> parts.Dots:
    series = {"": values}
    if thresholded is not None:
        passes = np.nan_to_num(thresholded) != 0
        series = {
            f"Significant ({text['threshold_label']})": np.where(passes, values, np.nan),
            "Not significant": np.where(passes, np.nan, values),
        }
    return parts.Dots(
        title=text["title"],
        caption=f"Each dot is a region. {text['caption']}",
        series={name: dots for name, dots in series.items() if np.isfinite(dots).any()},
        labels=regions.names,
        y_label=text["label"],
    )


def participants_figure(
    regions: Regions, participants: Sequence[str], values: np.ndarray, description: str
) -> parts.Matrices:
    """Show a table of (participants, regions), with the regions ordered by network."""
    order = np.argsort(regions.network_numbers, kind="stable") if regions.networks else np.arange(len(regions))
    return parts.Matrices(
        title="Participants by regions",
        caption=f"One row for each participant. {description} A row that is pale throughout is someone who shares "
        "little with the others, and a grey cell has no data. The numbers are in the table that ends in "
        "_participants.tsv.",
        matrices={"": values[:, order]},
        labels=participants,
        column_labels=[regions.names[place] for place in order],
        label="r",
    )


def _hemispheres(surface: Surface, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sides = surface.split(values)
    return sides.get("L", np.zeros(0)), sides.get("R", np.zeros(0))


def _subcortex(surface: Surface, values: np.ndarray, thresholded: np.ndarray | None) -> parts.VolumeMap | None:
    """Put the values of CIFTI's voxels on their grid; None if there are no voxels."""
    is_voxel = surface.axis.volume_mask
    if not is_voxel.any():
        return None

    def on_grid(row: np.ndarray) -> np.ndarray:
        grid = np.full(surface.axis.volume_shape, np.nan, np.float32)
        grid[tuple(surface.axis.voxel[is_voxel].T)] = row[is_voxel]
        return grid

    return parts.VolumeMap(
        title="",
        values=on_grid(values),
        thresholded=None if thresholded is None else on_grid(thresholded),
        affine=surface.axis.affine,
        space=_GRAYORDINATE_SPACE if _is_standard_grid(surface) else "",
    )


def _is_standard_grid(surface: Surface) -> bool:
    """Tell whether the voxels lie on FSL's MNI grid at any resolution, as those of the standard grayordinates do."""
    corners = apply_affine(surface.axis.affine, [(0, 0, 0), np.subtract(surface.axis.volume_shape, 1)])
    return bool(np.allclose(np.sort(corners, axis=0), _STANDARD_GRID_CORNERS, atol=2.5))


def matrices_figure(regions: Regions, matrices: Mapping[str, np.ndarray], **text: Any) -> parts.Matrices:
    """Show matrices of the regions side by side, ordered by network. A few extreme edges do not set the scale."""
    sizes = np.abs(np.concatenate([matrix.ravel() for matrix in matrices.values()]))
    sizes = sizes[sizes > 0]
    top = float(f"{np.quantile(sizes, 0.995):.1g}") if len(sizes) > _MANY_CELLS else None
    order = np.argsort(regions.network_numbers, kind="stable") if regions.networks else np.arange(len(regions))
    return parts.Matrices(
        matrices={heading: matrix[np.ix_(order, order)] for heading, matrix in matrices.items()},
        labels=[regions.names[place] for place in order],
        networks=[regions.networks[place] for place in order] if regions.networks else (),
        limits=(-top, top) if top else None,
        **text,
    )


def over_time(clock: Clock, panels: Mapping[str, Sequence[parts.Curve]], **text: Any) -> parts.Curves:
    """Show curves over a condition's time points, with its segments one after the other."""
    x = clock.times.astype(float)
    breaks = []
    for start in np.cumsum(clock.segments[:-1], dtype=int):
        x[start:] += max(x[start - 1] + clock.tr - x[start], 0)
        breaks.append(float(x[start]))
    label = "Time since the onset (s)" if np.array_equal(x, clock.times) else "Time, with segments joined (s)"
    return parts.Curves(x=x, panels=panels, breaks=breaks, x_label=label, y_reference=0, **text)
