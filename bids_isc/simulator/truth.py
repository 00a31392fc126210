"""Write the atlas and what was planted, under ``code/``."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import numpy as np

from bids_isc.simulator.anatomy import Anatomy
from bids_isc.simulator.design import EXTRAS, NETWORKS, REGIONS, Participant, in_network_of
from bids_isc.simulator.files import write_image, write_table


def write_truth(
    folder: Path,
    anatomy: Anatomy,
    participants: list[Participant],
    responses: dict[str, np.ndarray],
    signal: float,
    plant: Collection[str],
) -> None:
    """Write what was planted. ``responses`` holds each task's shared series, ``(story volumes, regions)``."""
    names = [region.name for region in REGIONS]
    labels = {"index": range(1, len(REGIONS) + 1), "name": names, "network": [region.network for region in REGIONS]}
    write_image(folder / "atlas-demo_dseg.nii.gz", anatomy.atlas, anatomy.affine)
    write_table(folder / "atlas-demo_dseg.tsv", labels)

    networks = [NETWORKS[region.network] for region in REGIONS]
    planted = {"shared": [int(signal * size > 0) for size in participants[0].amplitudes("intact", plant)]}
    for effect in ("condition", "group", "score"):
        planted[effect] = [int(signal > 0 and network.effect == effect) for network in networks]
    for extra in EXTRAS:
        if extra in plant:
            planted[extra.replace("-", "")] = [int(signal > 0 and inside) for inside in in_network_of(extra)]
    write_table(folder / "truth_regions.tsv", {**labels, **planted})
    for effect, in_region in planted.items():
        mask = np.array([0, *in_region], dtype=bool)[anatomy.atlas]
        write_image(folder / f"truth_desc-{effect}_mask.nii.gz", mask, anatomy.affine)

    identifiers = {"participant_id": [f"sub-{participant.label}" for participant in participants]}
    for task, response in responses.items():
        amplitudes = np.array([signal * participant.amplitudes(task, plant) for participant in participants])
        by_region = dict(zip(names, amplitudes.T, strict=True))
        write_table(folder / f"truth_task-{task}_amplitudes.tsv", {**identifiers, **by_region})
        write_table(folder / f"truth_task-{task}_responses.tsv", dict(zip(names, response.T, strict=True)))
