"""The frequency bands of a job: their names, and whether the data hold them."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from bids_isc.dataset import filters
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import Choice, Refusal
from bids_isc.inference.designs import InTime
from bids_isc.measures.frequency_bands import Band, frequencies_in
from bids_isc.reporting.outcome import Hypothesis
from bids_isc.settings import Settings

_FEWEST_FREQUENCIES = 3


def _highest_frequency(settings: Settings, condition: Condition) -> float:
    return min(settings.low_pass or np.inf, 0.5 / condition.tr + 1e-6)


def bands_of(settings: Settings, condition: Condition, default: tuple[float, ...]) -> list[Band]:
    """Give the bands between the edges of --bands, or of `default`. Refuse one that the series hold too little of."""
    bands = list(itertools.pairwise(settings.bands or default))
    highest = _highest_frequency(settings, condition)
    for low, high in bands:
        count = sum(frequencies_in(condition.clock, (max(low, settings.high_pass), min(high, highest))))
        if count < _FEWEST_FREQUENCIES:
            raise Refusal(
                f"--bands: {words((low, high))} holds {count} of the frequencies of {condition.name}, and "
                f"{_FEWEST_FREQUENCIES} are needed. Filters and TR leave {settings.high_pass:.3g} to {highest:.3g} Hz, "
                f"in steps of {1 / (max(condition.segments) * condition.tr):.2g} Hz or more.",
                {"bands": Choice("wider {}, within that range")},
            )
    return bands


def in_band(hypothesis: Hypothesis, band: Band, kept: filters.Passband) -> Hypothesis:
    """Ask a hypothesis within one band. Its surrogates lie on the clock without gaps, where the filter works."""
    condition = hypothesis.samples[0].condition
    design = hypothesis.design
    if isinstance(design, InTime):
        design = replace(design, lengths=condition.clock.without_gaps().segments)
    nyquist = min(0.5 / sample.condition.tr for sample in hypothesis.samples)
    cautions = (*hypothesis.cautions, *filters.of_band(kept, band, words(band), nyquist))
    return replace(
        hypothesis,
        title=f"{hypothesis.title}, {words(band)}",
        entities={"band": band_label(band)} | hypothesis.entities,
        design=design,
        sidecar=hypothesis.sidecar | {"Band": band},
        qualified=True,
        cautions=cautions,
    )


def words(band: Band) -> str:
    """Spell a band for the reader."""
    return f"{band[0]:g}–{band[1]:g} Hz"


def band_label(band: Band) -> str:
    """Spell a band for file names, as 0p04to0p07."""
    return "to".join(np.format_float_positional(edge, trim="-").replace(".", "p") for edge in band)
