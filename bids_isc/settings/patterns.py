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
        10.0,
        "The radius in mm of the searchlight, which holds the patterns if there is no --atlas.",
        number(0, 50, inclusive=False),
        metavar="MM",
    )
    event_column: str | None = option(
        None,
        "Average the patterns within the events, such as scenes, that this column of the events files names.",
        str,
        metavar="COLUMN",
    )
    response_delay: float = option(
        5.0, "The seconds from the stimulus to the BOLD response.", number(0, 30), metavar="S"
    )
    max_lag: float = option(
        10.0,
        "The longest lag in seconds. It also limits how far --warp dtw may stray.",
        number(0, inclusive=False),
        metavar="S",
    )
    reference: str | None = option(
        None,
        "The participant, or with --groups the group, that all others are compared with, such as a speaker or the "
        "experts.",
        str,
        metavar="WHO",
    )
    warp: str = option(
        "none",
        "Line up conditions that played at different rates, by linear stretching or by dynamic time warping (dtw) "
        "after it.",
        choices=("none", "linear", "dtw"),
    )
    bands: tuple[float, ...] = option(
        (),
        "The edges of adjoining frequency bands in Hz. Default: 0.01 0.04 0.07 0.15, or 0.04 0.07 for phase synchrony.",
        number(0),
        nargs="+",
        metavar="HZ",
    )
    aligner: str = option(
        "srm",
        "Align the participants by a shared response model (srm), or by a full rotation (procrustes).",
        choices=("srm", "procrustes"),
    )
    n_components: int = option(
        10,
        "The number of components of the shared response model, and of the mean response's ICA and clusters.",
        integer(1, 500),
        metavar="N",
    )

    def problems(self) -> Iterator[str]:
        if len(self.bands) == 1 or any(low >= high for low, high in itertools.pairwise(self.bands)):
            yield "--bands takes two or more rising edges in Hz, as in --bands 0.01 0.04 0.1."
