"""Choose among versions of a series, which differ in entities whose meaning is not known, such as reg or hash.

Two versions are never taken for two runs, since the same scan would then count twice.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadUsage, listing
from bids_isc.io.names import BidsFile, further_entities, stem

_Version = frozenset[tuple[str, str]]


def version_of(entities: Mapping[str, str]) -> _Version:
    """Return what tells a series from the other versions of it. It is empty for the plain version."""
    return frozenset(further_entities(entities).items())


def choose_versions(scans: Mapping[str, list[BidsFile]], stored: Sequence[Mapping[str, str]]) -> list[list[BidsFile]]:
    """Return the files of one version for each scan, and refuse a scan for which that is not settled.

    A version that has `stored` results comes first, then one that all scans have, and then the plain one.
    """
    offered = {name: {version_of(file.entities) for file in files} for name, files in scans.items()}
    preferences = (set(map(version_of, stored)), set.intersection(*offered.values()), {version_of({})})
    chosen = []
    for name, versions in offered.items():
        for preferred in preferences:
            versions = versions & preferred or versions
        if len(versions) > 1:
            raise BadUsage(
                f"{name} comes in several versions: {listing(sorted(map(_in_words, versions)))}. Choose one with a "
                f"--bids-filter-file that holds {filter_for(dict(min(versions, key=sorted)))}. If they are different "
                "scans, list them as runs in a table for --runs-file."
            )
        chosen.append([file for file in scans[name] if version_of(file.entities) in versions])
    return chosen


def filter_for(entities: Mapping[str, str]) -> str:
    """Return the content of a filter file that selects the version with these entities."""
    return json.dumps({"bold": dict(sorted(further_entities(entities).items()))})


def mixed_versions(runs: Mapping[str, Mapping[str, str]]) -> list[Caution]:
    """Warn if the runs, given by name with their entities, are not all of one version."""
    names = defaultdict(list)
    for name, entities in runs.items():
        names[version_of(entities)].append(name)
    if len(names) < 2:
        return []
    kinds = "; ".join(f"{_in_words(version)} for {listing(concerned, 3)}" for version, concerned in names.items())
    message = f"The series are of different versions: {kinds}. Check that they were processed alike."
    return [Caution(Code.SAMPLE, message)]


def _in_words(version: _Version) -> str:
    return stem(dict(sorted(version))) or "the plain one"
