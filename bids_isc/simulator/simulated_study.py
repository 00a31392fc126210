"""The simulated study: its regions, its participants, and what is planted in them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

TASKS = ("intact", "scrambled")
REPETITION_TIME = 1.5
START_TIME = 0.725
REGION_RADIUS = 17.0  # mm
SPARE_VOLUMES = 12  # of each run, before and after the story


@dataclass(frozen=True)
class Region:
    name: str
    network: str
    centre: tuple[int, int, int]  # MNI mm


@dataclass(frozen=True)
class Network:
    """The shared response's size at a region's centre, in noise standard deviations, and what else it depends on."""

    intact: float
    scrambled: float
    effect: str = "none"


def _both_sides(name: str, network: str, x: int, y: int, z: int) -> list[Region]:
    return [Region(f"Left {name}", network, (-x, y, z)), Region(f"Right {name}", network, (x, y, z))]


# The group and score effects each cover about 6% of the brain.
# With 1,000 draws, a two-sided test cannot pass FDR on less than 4%.
REGIONS = (
    *_both_sides("auditory cortex", "Auditory", 52, -16, 6),
    *_both_sides("posterior superior temporal", "Auditory", 58, -38, 8),
    *_both_sides("inferior frontal", "Language", 48, 24, 8),
    *_both_sides("anterior temporal", "Language", 52, 2, -22),
    *_both_sides("middle temporal", "Language", 54, -50, -16),
    Region("Precuneus", "Default", (0, -56, 34)),
    Region("Medial prefrontal", "Default", (0, 52, 12)),
    *_both_sides("angular gyrus", "Default", 46, -66, 32),
    *_both_sides("frontal pole", "Control", 32, 52, 2),
    *_both_sides("middle frontal", "Control", 34, 26, 42),
    *_both_sides("intraparietal", "Control", 38, -46, 52),
    *_both_sides("visual cortex", "Visual", 16, -90, 2),
    *_both_sides("motor cortex", "Motor", 34, -16, 60),
)
NETWORKS = {
    "Auditory": Network(1.0, 1.0),
    "Language": Network(0.6, 0.6, "group"),
    "Default": Network(0.8, 0.15, "condition"),
    "Control": Network(0.5, 0.5, "score"),
    "Visual": Network(0, 0),
    "Motor": Network(0, 0),
}
_GROUP_GAINS = {"native": 1.5, "learner": 0.4}

EXTRAS = {"interaction": "Visual", "families": "Motor", "own-response": "Auditory"}
"""What is planted only on request, and in which network."""
_CROSSED_AMPLITUDES = (1.0, 0.3)  # for natives in the intact story and learners in the scrambled one, and otherwise
_FAMILY_AMPLITUDE = 1.3
_OWN_SHARE = 0.5  # of a response's variance, where a family or a group has a response of its own


SESSIONS = ("1", "2")
DRUG_NETWORK = "Auditory"
_DRUG_GAIN = 0.4


def in_network_of(extra: str) -> np.ndarray:
    """Mark the regions in which an extra is planted, ``(regions,)``."""
    return np.array([region.network == EXTRAS[extra] for region in REGIONS])


@dataclass(frozen=True)
class Participant:
    number: int
    label: str
    group: str
    score: int
    gain: float  # on every shared response
    restlessness: float  # scales head motion

    @property
    def family(self) -> int:
        """Two successive members of a group are siblings. Families are numbered from 1."""
        index = self.number - 1
        return 2 * (index // 4) + index % 2 + 1

    def drug(self, session: str) -> str:
        """Tell what was given at a visit. Within each group, the order alternates."""
        active_visit = SESSIONS[(self.number - 1) // 2 % 2]
        return "active" if session == active_visit else "placebo"

    def amplitudes(self, task: str, plant: Collection[str] = (), session: str = "") -> np.ndarray:
        """Give the size of the shared response in each region, ``(regions,)``."""
        factors = {"group": _GROUP_GAINS[self.group], "score": 0.1 + 1.9 * (self.score - 40) / 60}
        networks = [NETWORKS[region.network] for region in REGIONS]
        sizes = np.array([self.gain * getattr(network, task) * factors.get(network.effect, 1) for network in networks])
        if "interaction" in plant:
            strong, weak = _CROSSED_AMPLITUDES
            is_strong = (self.group == "native") == (task == "intact")
            sizes[in_network_of("interaction")] = self.gain * (strong if is_strong else weak)
        if "families" in plant:
            sizes[in_network_of("families")] = self.gain * _FAMILY_AMPLITUDE
        if self.drug(session) == "active":
            sizes[[region.network == DRUG_NETWORK for region in REGIONS]] *= _DRUG_GAIN
        return sizes

    def response(self, shared: np.ndarray, task: str, plant: Collection[str], random_seed: int) -> np.ndarray:
        """Mix the family's and the group's own series into the shared response, ``(volumes, regions)``."""
        response = shared.copy()
        owners = {"families": self.family, "own-response": list(_GROUP_GAINS).index(self.group)}
        for kind, (extra, owner) in enumerate(owners.items()):
            if extra in plant:
                rng = np.random.default_rng([random_seed, 3, kind, owner, TASKS.index(task)])
                mixed = np.sqrt(1 - _OWN_SHARE) * shared + np.sqrt(_OWN_SHARE) * network_series(len(shared), rng)
                response[:, in_network_of(extra)] = mixed[:, in_network_of(extra)]
        return response


def make_participants(count: int, rng: np.random.Generator) -> list[Participant]:
    """Make participants in alternating groups. Scores from 40 to 100 are spread evenly over both groups."""
    levels = np.linspace(40, 97, (count + 1) // 2)
    scores = np.repeat(rng.permutation(levels), 2)[:count] + rng.uniform(0, 3, count)
    return [
        Participant(
            number=index + 1,
            label=f"{index + 1:02d}",
            group=list(_GROUP_GAINS)[index % 2],
            score=round(scores[index]),
            gain=float(rng.lognormal(0, 0.1)),
            restlessness=float(rng.lognormal(0, 0.4)),
        )
        for index in range(count)
    ]


def network_series(volumes: int, rng: np.random.Generator) -> np.ndarray:
    """Give slow series of unit variance, ``(volumes, regions)``. Regions of a network share half of their variance."""
    members = [list(NETWORKS).index(region.network) for region in REGIONS]
    time = np.arange(0, 24, REPETITION_TIME)
    hemodynamic_response = time**5 * np.exp(-time) / 120 - time**15 * np.exp(-time) / 7.8e12
    length = volumes + len(time) - 1
    activity = rng.standard_normal((length, len(NETWORKS)))[:, members] + rng.standard_normal((length, len(REGIONS)))
    series = np.column_stack([np.convolve(column, hemodynamic_response, "valid") for column in activity.T])
    return (series - series.mean(axis=0)) / series.std(axis=0)
