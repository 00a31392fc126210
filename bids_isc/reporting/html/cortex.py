"""Values on the cortical surface, seen from the side and from the midline."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from bids_isc.reporting import parts
from bids_isc.reporting.html.brain_template import fsaverage5, sample
from bids_isc.reporting.html.colours import Categories, ColourScale

_WIDTH = 540  # px: a quarter of a figure's width at 300 dpi
_MARGIN = 20
# Hemisphere, the side of the x axis that it is seen from, and the view's name.
_VIEWS = ((0, -1, "Left lateral"), (0, 1, "Left medial"), (1, -1, "Right medial"), (1, 1, "Right lateral"))
FSAVERAGE_SIZES = (10242, 40962, 163842)  # each begins with the vertices of the one before


@dataclass(frozen=True)
class _View:
    """Which vertices each pixel of a view shows."""

    covered: np.ndarray  # (rows, columns), bool
    vertices: np.ndarray  # (covered pixels, 3)
    weights: np.ndarray  # (covered pixels, 3)
    light: np.ndarray  # (covered pixels,)
    grey: np.ndarray  # (covered pixels,)

    def paint(self, values: np.ndarray, scale: ColourScale | Categories, opaque: bool) -> np.ndarray:
        defined = np.isfinite(values)
        corners = np.where(defined, values, 0).take(self.vertices)
        nearest = isinstance(scale, Categories)  # their numbers must not be blended
        weights = np.eye(3)[self.weights.argmax(axis=1)] if nearest else self.weights
        total = np.einsum("pc,pc->p", weights, defined.astype(float).take(self.vertices))
        blended = np.einsum("pc,pc->p", weights, corners) / np.where(total >= 0.5, total, np.nan)
        colour = scale.paint(blended, opaque=opaque)
        alpha = colour[:, 3] / 255
        tint = self.light**0.35  # colours get little shade, so that they can still be read off the bar
        ground = (1 - alpha) * self.grey * self.light
        pixels = np.zeros((*self.covered.shape, 4), dtype=np.uint8)
        for channel in range(3):
            pixels[..., channel][self.covered] = alpha * colour[:, channel] * tint + ground
        pixels[..., 3][self.covered] = 255
        return pixels


def views_for(part: parts.SurfaceMap) -> list[_View] | None:
    """Return the views of the part's own meshes or of fsaverage5, or None if its space has no mesh."""
    if part.meshes is not None:
        return _views(part.meshes, (None, None))
    sizes = {len(values) for values in part.values} - {0}
    if part.space.startswith("fsaverage") and sizes <= set(FSAVERAGE_SIZES):
        return _fsaverage_views()
    return None


def paint_volume(
    values: np.ndarray, affine: np.ndarray, scale: ColourScale | Categories, *, opaque: bool
) -> dict[str, np.ndarray]:
    """Paint a volume in MNI space on fsaverage5: each vertex shows the mean of the values across the cortex there."""
    sides = []
    for side in fsaverage5():
        depths = np.linspace(0, 1, 5)[:, None, None]
        samples = sample(values, affine, side.white + depths * (side.pial - side.white))
        count = np.isfinite(samples).sum(axis=0)
        sides.append(np.nansum(samples, axis=0) / np.where(count >= 2, count, np.nan))
    return paint_views(_fsaverage_views(), sides, scale, opaque=opaque)


def paint_views(
    views: Sequence[_View], values: Sequence[np.ndarray], scale: ColourScale | Categories, *, opaque: bool
) -> dict[str, np.ndarray]:
    """Return the name and the picture, ``(rows, columns, 4)`` bytes, of each view of the hemispheres with values."""
    return {
        name: view.paint(np.asarray(values[side], dtype=float), scale, opaque)
        for view, (side, _, name) in zip(views, _VIEWS, strict=True)
        if len(values[side])
    }


@functools.cache
def _fsaverage_views() -> list[_View]:
    return _views([side.inflated for side in fsaverage5()], [side.depth for side in fsaverage5()])


def _views(meshes: Sequence[parts.Mesh], depths: Sequence[np.ndarray | None]) -> list[_View]:
    extent = np.max([np.ptp(mesh.coordinates, axis=0) for mesh in meshes if len(mesh.coordinates)], axis=0)
    zoom = (_WIDTH - _MARGIN) / max(extent[1:])
    shape = (int(extent[2] * zoom) + 8, _WIDTH)
    return [_rasterise(meshes[side], depths[side], direction, zoom, shape) for side, direction, _ in _VIEWS]


def _rasterise(
    mesh: parts.Mesh, depth: np.ndarray | None, direction: int, zoom: float, shape: tuple[int, int]
) -> _View:
    """Project along x, and paint the triangles' numbers from the far side to the near one."""
    points = np.asarray(mesh.coordinates, dtype=float)
    faces = mesh.faces
    points = points - ((points.min(axis=0) + points.max(axis=0)) / 2 if len(points) else 0)
    screen = points[:, 1:] * [direction * zoom, -zoom] + [shape[1] / 2, shape[0] / 2]
    canvas = Image.new("I", shape[::-1], -1)
    pen = ImageDraw.Draw(canvas)
    order = np.argsort(direction * points[faces, 0].mean(axis=1))
    if depth is not None:  # the bundled meshes are closed and wind outwards, so what faces away is hidden
        order = order[direction * _face_normals(points, faces)[order, 0] > 0]
    for face, corners in zip(order.tolist(), screen[faces[order]].reshape(-1, 6).tolist(), strict=True):
        pen.polygon(corners, fill=face)
    numbers = np.asarray(canvas)
    covered = numbers >= 0
    vertices = faces[numbers[covered]]
    weights = _barycentric(screen[vertices], np.argwhere(covered)[:, ::-1] + 0.5)

    lamp = np.array([0.92 * direction, -0.2 * direction, 0.34])
    light = 0.42 + 0.58 * np.abs(_normals(points, faces) @ lamp)
    grey = np.full(len(points), 190.0) if depth is None else 178 - 34 * np.tanh(3 * depth)
    return _View(covered, vertices, weights, *((values[vertices] * weights).sum(axis=1) for values in (light, grey)))


def _barycentric(triangles: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Give the weight of each corner, ``(pixels, 3)``. A pixel just outside its triangle is drawn in to the edge."""
    offsets = triangles - pixels[:, None]
    following = np.roll(offsets, -1, axis=1)
    last = np.roll(offsets, -2, axis=1)
    areas = following[..., 0] * last[..., 1] - following[..., 1] * last[..., 0]
    areas = np.maximum(areas * np.sign(areas.sum(axis=1, keepdims=True)), 1e-9)
    return areas / areas.sum(axis=1, keepdims=True)


def _face_normals(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    first, second, third = points[faces].transpose(1, 0, 2)
    return np.cross(second - first, third - first)


def _normals(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    normals = np.zeros_like(points)
    np.add.at(normals, faces, _face_normals(points, faces)[:, None])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
