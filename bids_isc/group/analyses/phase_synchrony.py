"""Phase synchrony: how closely the participants' phases within a band agree at each time point."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bids_isc.group.conditions import Condition
from bids_isc.group.family import asking, gathering, memory
from bids_isc.group.family.frequencies import band_label, bands_of, words
from bids_isc.group.family.gathering import Gathered, Piece
from bids_isc.group.locations import Regions
from bids_isc.group.questions import Question
from bids_isc.group.study import Findings, Study
from bids_isc.inference.family import Ranked, band_table, moments_of_synchrony
from bids_isc.inference.results import Inference, Partial
from bids_isc.measures.bands import Band, phasors, synchrony_series
from bids_isc.measures.clock import Clock
from bids_isc.measures.series import presence
from bids_isc.report import parts

TOPIC = asking.Topic("phase-synchrony", "synchrony", "phase synchrony", asking.TESTING)
_EDGES = (0.04, 0.07)


def _question(study: Study, condition: Condition, band: Band, variant: str = "synchrony") -> Question:
    effect = "cosine of two participants' difference in phase, averaged over pairs and time"
    title, entities = f"{condition.name}, {words(band)}", {"band": band_label(band)}
    sides, clock = [asking.whole(condition)], asking.clock_of(condition)
    segments = (clock if variant == "moments" else clock.without_gaps()).segments
    details: dict[str, Any] = {"Band": band, "Estimator": "pairwise"}
    return asking.ask(study, TOPIC, variant, sides, segments, effect, title=title, entities=entities, **details)


def check(study: Study) -> None:
    """Refuse bands that the data do not hold."""
    asking.check_options(study, TOPIC)
    for condition in study.conditions:
        question = _question(study, condition, bands_of(study, condition, _EDGES)[0])
        writing = memory.series_bytes(study.locations, len(condition.times))
        memory.check(study, TOPIC.analysis, memory.block_bytes(study, question), writing)


def run(study: Study) -> Findings:
    """Synchrony in each condition and band."""
    findings = Findings()
    for condition in study.conditions:
        for band in bands_of(study, condition, _EDGES):
            findings.extend(_in_band(study, condition, band))
    return findings


def _in_band(study: Study, condition: Condition, band: Band) -> Findings:
    question, clock = _question(study, condition, band), asking.clock_of(condition)
    axis: dict[str, Any] = {"clock": clock, "band": band}
    found = gathering.on_blocks(study, question, partial(_piece, **axis, test=asking.ranked(question)), TOPIC.heading)
    text = "The mean over pairs of the cosine of their difference in phase: 1 in phase, 0 by chance."
    found.write_rows("series", text, gathering.time_axis(clock), clock.tr)
    moments = None
    if isinstance(study.locations, Regions) and (test := asking.ranked(_question(study, condition, band, "moments"))):
        pieces = study.map_blocks(
            partial(_moments, **axis, test=test), study.data(condition), label="Testing each time point"
        )
        moments = test.finish(pieces)
        _write_moments(study, found, moments, clock)
    method = parts.Method("phase_synchrony", {"band": words(band), "moments": moments is not None})
    caption = "Amplitude plays no part here. The first and last cycle of each segment are blurred by the filter."
    findings = gathering.present(
        study, TOPIC, found.answer, caption, list(_courses(study, found, moments, clock)), method
    )
    if band[1] > 2 * band[0]:
        findings.warnings.append(f"{words(band)} is wider than an octave, so its phase is hard to interpret.")
    findings.warnings += [
        f"Synchrony at each time point: {text}" for text in (moments.description.warnings if moments else ())
    ]
    return findings


def _piece(block: np.ndarray, clock: Clock, band: Band, test: Ranked | None) -> Piece:
    series = synchrony_series(block, clock, band)
    known = np.isfinite(series).sum(axis=0)
    r, tested = np.nansum(series, axis=0) / np.where(known, known, np.nan), None
    if test:
        table = band_table(block, clock, band, test, None)
        tested = test.count(table, r, block)
    return Piece(r, presence(block).sum(axis=0), tested, {"series": series})


def _moments(block: np.ndarray, clock: Clock, band: Band, test: Ranked) -> Partial:
    return moments_of_synchrony(phasors(block, clock, band), test, block)


def _write_moments(study: Study, found: Gathered, moments: Inference, clock: Clock) -> None:
    details = {
        "Test": "timeshift",
        "TestStatistic": moments.description.statistic,
        "Draws": moments.description.n_draws,
    }
    for stat, p, text in (
        ("p", moments.p, "Uncorrected p of synchrony at each time point."),
        ("pfdr", moments.p_fdr, "p corrected for the false discovery rate over all time points and regions."),
        ("pfwe", moments.p_fwe, "p corrected for the family-wise error rate over all time points and regions."),
    ):
        maps = found.maps.adding({"stat": stat}, **details)
        gathering.write_region_rows(maps, p.reshape(len(study.locations), -1).T, text, gathering.time_axis(clock))


def _courses(study: Study, found: Gathered, moments: Inference | None, clock: Clock) -> Iterator[parts.Part]:
    best, panels = found.strongest(), {}
    for place, y in zip(best, found.columns("series", best).T, strict=True):
        curves = [parts.Curve(y=y, name="Synchrony")]
        if moments:
            passing = moments.p_corrected.reshape(len(study.locations), -1)[place] <= study.settings.alpha
            curves.append(parts.Curve(y=np.where(passing, y, np.nan), name="Passes the threshold"))
        panels[found.place(place)] = curves
    if panels:
        caption = "1 is all in phase, and 0 is chance. These places were picked for their high values."
        yield gathering.over_time(clock, panels, title="Over time", caption=caption, y_label="Synchrony")
