"""Choose slices through 3-D maps, and paint them on the anatomy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from bids_isc.reporting import parts
from bids_isc.reporting.html.brain_template import Backdrop, sample, upright
from bids_isc.reporting.html.colours import Categories, ColourScale
from bids_isc.reporting.html.markup import number

Cut = tuple[int, float]  # the axis, and the position along it in mm
_SLICES = 8
_GAP = 2  # empty pixels on each side of a slice


def significant(thresholded: np.ndarray) -> np.ndarray:
    """Return a thresholded map with NaN wherever it is hidden."""
    return np.where(thresholded == 0, np.nan, thresholded)


def choose_cuts(maps: Sequence[parts.VolumeMap]) -> list[Cut]:
    """Spread slices over these maps, and move each a little to where there is most to see."""
    centres = np.concatenate([apply_affine(part.affine, np.argwhere(np.isfinite(part.values))) for part in maps])
    if not len(centres):
        return []
    interest = np.concatenate([_interest(part) for part in maps])
    thickness = voxel_sizes(maps[0].affine).min()
    extents = np.ptp(centres, axis=0)
    axis = int(extents.argmin()) if extents.min() < extents.max() / 8 else 2  # a slab is cut along its face
    heights = centres[:, axis].round(0 if thickness >= 2 else 1)
    levels, level_of = np.unique(heights, return_inverse=True)
    if extents[axis] < _SLICES * thickness and len(levels) <= _SLICES:
        return [(axis, float(level)) for level in levels]
    strength = np.bincount(level_of, interest**2)
    # Masks differ at the ends of the brain, so a map of coverage goes further out.
    bottom, top = np.quantile(heights, [0.01, 0.995] if maps[0].shortfall else [0.07, 0.985])
    targets = np.linspace(bottom, top, _SLICES)
    reach = (targets[1] - targets[0]) / 4
    chosen = []
    for target in targets:
        distances = np.abs(levels - target)
        near = np.flatnonzero(distances <= max(reach, distances.min()))
        chosen.append(float(levels[near[strength[near].argmax()]]))
    return [(axis, level) for level in dict.fromkeys(chosen)]


def _interest(part: parts.VolumeMap) -> np.ndarray:
    """Return how much there is to see at each voxel that has a value."""
    defined = np.isfinite(part.values)
    if part.categories:
        return np.ones(defined.sum())
    shown = part.values
    if part.thresholded is not None and np.nan_to_num(part.thresholded).any():
        shown = part.thresholded
    interest = np.nan_to_num(shown[defined].astype(float))
    return interest.max(initial=0) - interest if part.shortfall else interest


def paint_slices(
    values: np.ndarray,
    affine: np.ndarray,
    backdrop: Backdrop,
    cuts: Sequence[Cut],
    scale: ColourScale | Categories,
    *,
    opaque: bool,
) -> dict[str, np.ndarray]:
    """Return the name and the picture, ``(rows, columns, 4)`` bytes, of each slice."""
    pictures = {}
    for axis, position in cuts:
        index = round((position - backdrop.origin[axis]) / backdrop.step)
        if backdrop.is_template and not 0 <= index < backdrop.grey.shape[axis]:
            continue
        index = int(np.clip(index, 0, backdrop.grey.shape[axis] - 1))
        grey = upright(backdrop.grey, axis, index)[..., None]
        positions = backdrop.positions(axis, index)
        positions[..., axis] = position
        colour = scale.paint(sample(values, affine, positions), opaque=opaque)
        above = colour[..., 3:] / np.float32(255)
        below = (grey > 0) * (1 - above)
        blended = (above * colour[..., :3] + below * grey) / np.maximum(above + below, 1e-9)
        pixels = np.rint(np.concatenate([blended, 255 * (above + below)], axis=-1)).astype(np.uint8)
        pictures[f"{'xyz'[axis]} = {number(position, 'g')}"] = np.pad(pixels, ((0, 0), (_GAP, _GAP), (0, 0)))
    return pictures
