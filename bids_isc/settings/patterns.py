"""Options of the analyses of patterns, lags, bands, repeats and the shared response."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from bids_isc.settings.option import Section, integer, number, option


@dataclass(frozen=True, kw_only=True)
class PatternSettings(Section):
    """Each serves the analyses whose rows in `bids_isc.settings.analyses` name it."""

    TITLE = "group level: patterns, lags, bands and the shared response"

    searchlight_radius: float = option(
        10.0, "of the patterns that are analysed without --atlas", number(0, 50, inclusive=False), metavar="MM"
    )
    event_column: str | None = option(
        None, "average patterns within the events that this column of the events files names", str, metavar="COLUMN"
    )
    response_delay: float = option(5.0, "seconds from the stimulus to the BOLD response", number(0, 30), metavar="S")
    max_lag: float = option(
        10.0, "longest lag in seconds, and how far --warp dtw may stray", number(0, inclusive=False), metavar="S"
    )
    reference: str | None = option(
        None,
        "the participant, or with --groups the group, that the others' lags or patterns are measured against",
        str,
        metavar="WHO",
    )
    warp: str = option(
        "none",
        "for conditions that played at different rates; dtw warps after stretching",
        choices=("none", "linear", "dtw"),
    )
    bands: tuple[float, ...] = option(
        (),
        "edges of adjoining frequency bands (default: 0.01 0.04 0.07 0.15, and 0.04 0.07 for phase synchrony)",
        number(0),
        nargs="+",
        metavar="HZ",
    )
    aligner: str = option("srm", "a shared response model, or a full rotation", choices=("srm", "procrustes"))
    n_components: int = option(
        10, "of the shared response model, and of the mean response's ICA and clusters", integer(1, 500), metavar="N"
    )

    def problems(self) -> Iterator[str]:
        if len(self.bands) == 1 or any(low >= high for low, high in itertools.pairwise(self.bands)):
            yield "--bands takes two or more rising edges in Hz, as in --bands 0.01 0.04 0.1."
