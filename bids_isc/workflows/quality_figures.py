"""What the report shows of a condition's quality checks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bids_isc.dataset.locations import Locations, Points, Regions
from bids_isc.dataset.study import Study
from bids_isc.geometry import Parcels
from bids_isc.measures.estimators import summarize
from bids_isc.measures.series import presence
from bids_isc.reporting import parts
from bids_isc.reporting.figures import map_figure
from bids_isc.workflows.quality_metrics import Checks


def figures(study: Study, checks: Checks) -> list[parts.Part]:
    """Give the figures, in the report's order."""
    motion = [_motion(checks)] if np.isfinite(checks.motion).any() else []
    responses = _responses(checks, study.locations)
    return [_alignment(checks), _participants(checks), _pairs(checks), *motion, responses, _coverage(study, checks)]


def _alignment(checks: Checks) -> parts.Curves:
    profiles = checks.profiles
    curves = [
        parts.Curve(y=r, name=f"{subject}, {shift:+g} s".replace(" -", " −"), highlighted=True)
        if shifted
        else parts.Curve(y=r, label=subject)
        for subject, r, shift, shifted in zip(
            checks.condition.participants, profiles.r, checks.shift, profiles.shifted, strict=True
        )
    ]
    return parts.Curves(
        title="Alignment in time",
        caption="One line per participant, against the mean of the others. All should peak at zero. A peak to the "
        "right means that the participant's response comes late, as after a wrong onset; a flat line, that they "
        "share nothing with the group.",
        x=profiles.lags * checks.condition.tr,
        panels={"": [*curves, parts.Curve(y=summarize(profiles.r, "median"), name="Median")]},
        x_label="Lag (s)",
        y_label="Leave-one-out r",
        x_reference=0,
    )


def _participants(checks: Checks) -> parts.Dots:
    return parts.Dots(
        title="Each participant's ISC",
        caption="A dot far below the rest may be someone who slept, moved, got another stimulus or was poorly "
        "registered. Flagged participants are red.",
        series={"": checks.profiles.at_zero},
        labels=checks.condition.participants,
        y_label="Leave-one-out r",
        highlighted=checks.flagged,
    )


def _pairs(checks: Checks) -> parts.Matrices:
    return parts.Matrices(
        title="Every pair of participants",
        caption="A dark row is one participant who is unlike the others. Blocks are subgroups, such as sites or "
        "versions of the stimulus. One cell near 1 is the same data twice.",
        matrices={"": checks.pairwise},
        labels=checks.condition.participants,
        label="Mean r",
        signed=False,
    )


def _motion(checks: Checks) -> parts.Scatter:
    isc = checks.profiles.at_zero
    known = np.isfinite(checks.motion) & np.isfinite(isc)
    varies = known.sum() > 3 and np.ptp(checks.motion[known]) > 0 and np.ptp(isc[known]) > 0
    rho = f"{_rank_correlation(checks.motion[known], isc[known]):.2f}".replace("-", "−") if varies else ""
    return parts.Scatter(
        title="Head motion against ISC",
        caption=(f"The rank correlation is {rho}. " if rho else "")
        + "A steep fall means that motion is lowering ISC. Groups or conditions that differ in motion will then "
        "differ in ISC for that reason alone.",
        x=checks.motion,
        y=isc,
        x_label="Mean framewise displacement (mm)",
        y_label="Leave-one-out r",
        labels=checks.condition.participants,
        highlighted=checks.flagged,
        trend=True,
    )


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Compute Spearman's correlation. Importing scipy.stats for it would add a second to every analysis."""

    def ranks(values: np.ndarray) -> np.ndarray:
        ordered = np.sort(values)
        return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / 2

    return float(np.corrcoef(ranks(first), ranks(second))[0, 1])


def _responses(checks: Checks, locations: Locations) -> parts.Curves:
    condition = checks.condition
    series = checks.peak_series
    measured = presence(series)[:, np.newaxis] & ~condition.censored[..., np.newaxis]
    count = np.where(measured.sum(axis=0) > 1, measured.sum(axis=0), np.nan)
    scores = series * np.sqrt((~condition.censored).sum(axis=1))[:, np.newaxis, np.newaxis]
    mean = (scores * measured).sum(axis=0) / count
    error = np.sqrt(((scores - mean) ** 2 * measured).sum(axis=0) / (count - 1) / count)
    panels = {
        f"{name}, leave-one-out r = {r:.2f}": [
            parts.Curve(y=y, name="Mean ± standard error", band=(y - band, y + band))
        ]
        for name, r, y, band in zip(_names(locations, checks.peaks), checks.peak_r, mean.T, error.T, strict=True)
    }
    joined = len(condition.spans) > 1
    time = np.arange(len(mean)) * condition.tr if joined else condition.times
    return parts.Curves(
        title="The shared response at the strongest peaks",
        caption="It should rise and fall throughout. If one large swing dominates, above all at the start of a "
        "segment, the ISC reflects the stimulus's onset or an artefact rather than its content: raise --trim-start.",
        x=time,
        panels=panels,
        x_label="Time in the joined segments (s)" if joined else "Time since the stimulus began (s)",
        y_label="z-score",
        breaks=[float(time[span.start]) - condition.tr / 2 for span in condition.spans[1:]],
    )


def _names(locations: Locations, chosen: np.ndarray) -> list[str]:
    if isinstance(locations, Regions):
        return [locations.names[index] for index in chosen]
    places = [locations.name_of(point) for point in chosen]
    return [f"At {place}" if place else "The strongest location" for place in places]


def _coverage(study: Study, checks: Checks) -> parts.Part:
    condition = checks.condition
    count = study.reader.count(condition)
    if isinstance(study.geometry, Parcels):
        caption = "How many participants have data in each region. A low count says nothing about ISC there."
        limits = (0, len(condition.participants))
        return map_figure(
            study.locations, study.space, count, title="Coverage", caption=caption, label="Participants", limits=limits
        )
    anywhere = Points(study.geometry, np.flatnonzero(count))
    figure = map_figure(
        anywhere,
        study.space,
        count[anywhere.support],
        title="Coverage",
        caption="How many participants' masks hold each location. A thin rim of lower counts is usual. A slab or a "
        "hole is a field of view that was too small, lost signal or a failed mask, and says nothing about ISC there.",
        label="Participants",
        limits=(0, len(condition.participants)),
    )
    return replace(figure, surface=False, shortfall=True) if isinstance(figure, parts.VolumeMap) else figure
