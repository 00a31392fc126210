"""Give the figures that readers compare the same colour scale and the same slices."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_isc.reporting import parts
from bids_isc.reporting.html.colours import colour_scale
from bids_isc.reporting.html.slices import choose_cuts

_Scaled = parts.VolumeMap | parts.SurfaceMap | parts.Matrices


def with_shared_scales(sections: Sequence[parts.Section]) -> list[parts.Section]:
    """Return the sections with common limits and slices in the parts of each `scale_set`."""
    sets: dict[tuple, list[_Scaled]] = defaultdict(list)
    for section in sections:
        for part in section.parts:
            if isinstance(part, _Scaled) and part.scale_set:
                sets[type(part), part.scale_set, part.label, part.signed].append(part)
    shared: dict[parts.Part, parts.Part] = {}
    for members in sets.values():
        common = _common_fields(members)
        shared.update({part: replace(part, **common) for part in members})
    return [replace(section, parts=[shared.get(part, part) for part in section.parts]) for section in sections]


def _common_fields(members: Sequence[_Scaled]) -> dict[str, Any]:
    values = [(part, _values(part)) for part in members]
    scales = [colour_scale(shown, part.signed, part.limits) for part, shown in values if np.nan_to_num(shown).any()]
    common: dict[str, Any] = {}
    if scales:
        common["limits"] = (min(scale.low for scale in scales), max(scale.high for scale in scales))
    volumes = [part.subcortex if isinstance(part, parts.SurfaceMap) else part for part in members]
    sliced = [volume for volume in volumes if isinstance(volume, parts.VolumeMap)]
    if sliced:
        common["cuts"] = choose_cuts(sliced)
    return common


def _values(part: _Scaled) -> np.ndarray:
    if isinstance(part, parts.SurfaceMap):
        return part.all_values()
    if isinstance(part, parts.Matrices):
        return np.array(list(part.matrices.values()), dtype=float)
    return part.values
