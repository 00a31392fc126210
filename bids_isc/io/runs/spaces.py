"""Choose the space to analyse, among those that the runs come in."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from bids_isc.errors import BadData, BadUsage, MissingInput, NothingMatched, listing, suggestion
from bids_isc.io.names import OTHER_LAYOUTS, SPATIAL, normal, pick

STANDARD_SPACES = (
    *(f"MNI152NLin2009{version}{symmetry}" for version in "cab" for symmetry in ("Asym", "Sym")),
    *("MNI152NLin6Asym", "MNI152NLin6Sym", "MNI152Lin", "MNI152", "MNI305", "MNIColin27", "MNIInfant"),
    *("MNIPediatricAsym", "ICBM452AirSpace", "ICBM452Warp5Space", "IXI549Space", "NIHPD", "Talairach", "UNCInfant"),
    *(
        "OASIS30ANTs",
        "OASIS30AntsOASISAnts",
        "OASIS30Atropos",
        "NKI",
        "PNC",
        "dhcpVol",
        "NMT31Sym",
        "Fischer344",
        "WHS",
    ),
    *("fsLR", "fsaverage", "fsaverage3", "fsaverage4", "fsaverage5", "fsaverage6", "fsaverageSym"),
    *("onavg", "dhcpAsym", "dhcpSym", "study"),
)
"""The templates that a table of runs can name. BIDS calls a study's own template "study"."""

_NATIVE = {"", "T1w", "T2w", "anat", "fsnative", "func", "run", "boldref", "sbref", "individual", "orig", "scanner"}
_PREFERRED = ["MNI152NLin2009cAsym", "MNI152NLin6Asym"]
_FSAVERAGE = {"10k": "fsaverage5", "41k": "fsaverage6", "164k": "fsaverage"}
_RERUN = "Run fMRIPrep again with --output-spaces MNI152NLin2009cAsym:res-2, or another standard space."


@dataclass(frozen=True)
class Space:
    """A template and its variant. Empty fields are absent from the file's name."""

    space: str
    cohort: str = ""
    res: str = ""
    den: str = ""
    cohort_in_label: bool = field(default=False, compare=False)
    """Whether names say space-MNIInfant+2 in place of space-MNIInfant_cohort-2."""

    @classmethod
    def of(cls, entities: Mapping[str, str]) -> Space:
        values = pick(entities, SPATIAL)
        label = values.get("space", "")
        space = cls(label, values.get("cohort", ""), values.get("res", ""), values.get("den", ""))
        template, _, cohort = label.partition("+")
        if cohort and not space.cohort:
            return replace(space, space=template, cohort=normal("cohort", cohort), cohort_in_label=True)
        return space

    @property
    def is_standard(self) -> bool:
        """Whether it is a template, in which locations correspond across people."""
        return self.space not in _NATIVE

    @property
    def is_adult_mni(self) -> bool:
        """Whether coordinates are those of an adult MNI template, or close to them as on the standard surfaces."""
        return self.space.startswith(("MNI152", "MNI305", "MNIColin27", "fsaverage", "fsLR"))

    @property
    def entities(self) -> dict[str, str]:
        entities = {key: value for key in SPATIAL if (value := getattr(self, key))}
        if self.cohort_in_label:
            entities["space"] += "+" + entities.pop("cohort")
        return entities

    @property
    def is_surface(self) -> bool:
        return bool(self.den) or self.space.startswith(("fs", "onavg", "dhcpAsym", "dhcpSym"))

    @property
    def template(self) -> Space:
        """Without the resolution: grids of one template can be resampled onto each other."""
        return replace(self, res="")

    def __str__(self) -> str:
        modifiers = [f"{key}-{value}" for key in SPATIAL if key != "space" and (value := getattr(self, key))]
        return ":".join([self.space or "an unnamed space", *modifiers])

    def rank(self) -> tuple[object, ...]:
        """Rank the space; lower is better. Volumes, the usual templates and the scans' own resolution come first."""
        known = _PREFERRED.index(self.space) if self.space in _PREFERRED else len(_PREFERRED)
        resampled = self.res not in ("", "native")
        return (
            not self.is_standard,
            self.is_surface,
            known,
            self.space,
            self.cohort,
            self.den,
            resampled,
            self.res != "2",
            self.res,
        )


def choose_spaces(
    offered: Mapping[str, set[Space]], wanted: str | None, stored: Collection[Space] = (), *, regional: bool = False
) -> dict[str, Space]:
    """Return the space to use for each run, from those that each is `offered` in.

    Where participant results are `stored`, their spaces come first. The series of regions may be in any space,
    since regions correspond by their names.
    """
    everything = set().union(*offered.values())
    candidates = {space for space in everything if regional or space.is_standard}
    if not candidates:
        raise BadData(
            f"The series are only in native spaces ({listing(sorted(map(str, everything)))}), "
            f"whose locations do not correspond across people. {_RERUN} {OTHER_LAYOUTS}"
        )
    if wanted:
        candidates = _matching(wanted, candidates, regional=regional)
    ranked = sorted(candidates.intersection(stored) or candidates, key=Space.rank)
    for options in [[space] for space in ranked] + [
        [other for other in ranked if other.template == space.template] for space in ranked
    ]:
        if all(spaces.intersection(options) for spaces in offered.values()):
            return {run: min(spaces.intersection(options), key=Space.rank) for run, spaces in offered.items()}
    best = max(ranked, key=lambda space: sum(space in spaces for spaces in offered.values()))
    lacking = listing(run for run, spaces in offered.items() if best not in spaces)
    remedy = "Make their series" if regional else f"Run fMRIPrep on them with --level full --output-spaces {best}"
    raise MissingInput(
        f"No {'regional series' if regional else 'preprocessed BOLD'} in {best} for {lacking}, and the runs share no "
        f"other fitting space. {remedy}, or leave them out with --exclude."
    )


def _matching(wanted: str, spaces: set[Space], *, regional: bool) -> set[Space]:
    name, *modifiers = wanted.removeprefix("space-").replace("+", ":cohort-").split(":")
    pairs = [re.fullmatch(r"(cohort|res|den)-([A-Za-z0-9]+)", modifier) for modifier in modifiers]
    if not all(pairs):
        raise BadUsage(f"--space {wanted}: write it like MNI152NLin2009cAsym:res-2, fsaverage5 or fsLR:den-91k.")
    if name in _NATIVE and not regional:
        raise BadUsage(f"--space {wanted}: locations of a native space do not correspond across people. {_RERUN}")
    fixed = {pair[1]: normal(pair[1], pair[2]) for pair in pairs if pair}
    matches = {
        space
        for space in spaces
        if (space.space.casefold() == name.casefold() and all(_has(space, *item) for item in fixed.items()))
        or (name == "fsaverage" and space.space == _FSAVERAGE.get(fixed.get("den", "")))
    }
    if not matches:
        raise NothingMatched(f"--space {wanted} matches no run. {suggestion(wanted, sorted(map(str, spaces)))}")
    return matches


def _has(space: Space, key: str, value: str) -> bool:
    # fMRIPrep leaves res-native out of its file names, but some releases wrote it.
    return (getattr(space, key) or "native") == value
