"""Compute the regressors of respiratory variation and heart rate, from recordings that may have gaps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData
from bids_isc.io.runs.custom_confounds import Recording
from bids_isc.io.runs.timing import RunClock
from bids_isc.io.user_tables.time_units import check_recording
from bids_isc.preprocessing import heartbeats
from bids_isc.preprocessing.nuisance_regressors import cardiac_response, convolve, respiratory_response

LONGEST_GAP = 20  # seconds
LARGEST_BRIDGED_SHARE = 1 / 3
FROM_TRIGGERS = Caution(
    Code.PREPROCESSING, "The cardiac channel holds triggers and no waveform, so each trigger was taken for a heartbeat."
)

_WINDOW_VOLUMES = 3  # as in Simony et al. (2016)
_SHORTEST_WINDOW = 6.0  # seconds; a fast TR must not make the window shorter than a breath
_MARGIN = 20
"""The seconds before and after the run that are looked at. What a sensor did outside them does not matter."""
_LOWEST_RATES = {"cardiac": 10, "respiratory": 1}  # Hz
_BREATH_STEP = 0.1  # seconds
_FAINT_SHARE = 0.1
_LONGEST_PLATEAU = 10
"""The seconds for which a clipped signal, or a held breath, may stay at exactly one value."""
_GAP_WORTH_A_NOTE = 5  # seconds
_SHARE_WORTH_A_NOTE = 0.1
_FEWEST_SCANNER_TRIGGERS = 10


def belt_variation(recording: Recording, clock: RunClock, cautions: list[Caution]) -> np.ndarray:
    """Compute the standard deviation of the respiratory signal in a window around each volume."""
    recording = _around_run(recording, clock, "respiratory", cautions)
    values = _without_dropouts(recording.values, recording.rate, shortest=0)
    known = ~np.isnan(values)
    _check_gaps(recording, recording.start + _stretches(known) / recording.rate, clock, "rv", cautions)
    _check_breathing(recording, values)
    edges = ((_windows(clock) - recording.start) * recording.rate).round().astype(int).clip(0, len(values))
    variation = np.full(clock.n_volumes, np.nan)
    for volume, (start, stop) in enumerate(edges):
        # A small part of a breath would pass for shallow breathing.
        if known[start:stop].sum() > 2 / 3 * (stop - start):
            variation[volume] = np.nanstd(values[start:stop])
    variation = _bridged(variation, recording, "rv")
    faint = _stretches(variation < _FAINT_SHARE * np.percentile(variation, 75))
    for first, stop in faint[np.diff(faint)[:, 0] * clock.tr > LONGEST_GAP]:
        cautions.append(
            Caution(
                Code.PREPROCESSING,
                f"{recording.sources[0].name} shows hardly any breathing from {clock.times[first]:.0f} to "
                f"{clock.times[stop - 1]:.0f} s. If the belt had slipped, leave the run out, or do without --physio "
                "rv.",
            )
        )
    return variation


def beats_per_minute(recording: Recording, clock: RunClock, cautions: list[Caution]) -> np.ndarray:
    """Compute the heart rate from the mean interval between the beats in a window around each volume."""
    recording = _around_run(recording, clock, "cardiac", cautions)
    intervals = _intervals(recording, cautions)
    starts = recording.start + intervals.starts
    stops = recording.start + intervals.stops
    _check_gaps(recording, np.column_stack([starts, stops]), clock, "hr", cautions)
    rates = np.full(clock.n_volumes, np.nan)
    for volume, (start, stop) in enumerate(_windows(clock)):
        inside = intervals.lengths[np.searchsorted(starts, start) : np.searchsorted(stops, stop)]
        if len(inside):
            rates[volume] = 60 / inside.mean()
    return _bridged(rates, recording, "hr")


def _intervals(recording: Recording, cautions: list[Caution]) -> heartbeats.Intervals:
    if heartbeats.is_trigger_channel(recording.values):
        cautions.append(FROM_TRIGGERS)
        return heartbeats.trigger_intervals(recording.values, recording.rate)
    # An R wave that is clipped or coarsely sampled jumps too, so only long dropouts are told from beats.
    values = _without_dropouts(recording.values, recording.rate, shortest=60 / heartbeats.SLOWEST_PULSE)
    if not _varies(values):
        return heartbeats.Intervals(np.zeros(0), np.zeros(0))
    return heartbeats.beat_intervals(values, recording.rate)


def _windows(clock: RunClock) -> np.ndarray:
    """Return the start and the end in seconds of the window that is centred on each volume, (volumes, 2)."""
    half = max(_WINDOW_VOLUMES * clock.tr, _SHORTEST_WINDOW) / 2
    return clock.times[:, np.newaxis] + [-half, half]


def _stretches(flags: np.ndarray) -> np.ndarray:
    """Return the first and the last-plus-one index of each stretch of true values, (stretches, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _varies(values: np.ndarray) -> bool:
    return not np.isnan(values).all() and bool(np.nanmax(values) > np.nanmin(values))


def _around_run(recording: Recording, clock: RunClock, channel: str, cautions: list[Caution]) -> Recording:
    """Check that the recording's clock fits the run, and cut away what lies long before or after it."""
    timing = {"start": recording.start, "rate": recording.rate, "lowest_rate": _LOWEST_RATES[channel]}
    doubts = check_recording(recording.sources[0], len(recording.values), clock, **timing)
    doubts += _against_scanner(recording, clock)
    cautions += [doubt for doubt in doubts if doubt not in cautions]
    first = max(round((clock.times[0] - _MARGIN - recording.start) * recording.rate), 0)
    stop = round((clock.times[-1] + _MARGIN - recording.start) * recording.rate)
    values = recording.values[first:stop]
    if not _varies(values):
        raise BadData(
            f"{recording.sources[0]}: the {channel} channel is flat or empty during the run. Leave the run out with "
            "--exclude, or do without that regressor of --physio."
        )
    return replace(recording, values=values, start=recording.start + first / recording.rate)


def _against_scanner(recording: Recording, clock: RunClock) -> list[Caution]:
    """Warn if the scanner's triggers, where the recording has them, do not span the run."""
    triggers = recording.scanner_triggers
    if triggers is None or not _varies(triggers):
        return []
    times = recording.start + heartbeats.trigger_onsets(triggers) / recording.rate
    slack = 2 * clock.tr
    if len(times) < _FEWEST_SCANNER_TRIGGERS or (times[0] < slack and times[-1] > clock.times[-1] - slack):
        return []
    return [
        Caution(
            Code.PREPROCESSING,
            f"In {recording.sources[0].name}, the scanner's triggers come from {times[0]:.0f} to {times[-1]:.0f} s, "
            f"and the volumes from 0 to {clock.times[-1]:.0f} s. If StartTime or SamplingFrequency is wrong, --physio "
            "is out of step with the run.",
        )
    ]


def _without_dropouts(values: np.ndarray, rate: float, shortest: float) -> np.ndarray:
    """Put NaN where the signal stays at one value because the sensor gave none.

    A signal that is clipped reaches its plateau smoothly. A dropout lasts `shortest` seconds or more and begins or
    ends with a jump, or it lasts longer than any plateau.
    """
    steps = np.abs(np.diff(values))
    starts = np.flatnonzero(np.r_[True, steps != 0])
    lengths = np.diff(starts, append=len(values))
    is_jump = np.r_[False, steps[starts[1:] - 1] > _largest_step(steps), False]
    ends_jump = np.where(lengths > 1, is_jump[:-1] | is_jump[1:], is_jump[:-1] & is_jump[1:])
    is_dropout = (ends_jump & (lengths >= shortest * rate)) | (lengths > _LONGEST_PLATEAU * rate)
    return np.where(np.repeat(is_dropout, lengths), np.nan, values)


def _largest_step(steps: np.ndarray) -> float:
    """Return the step between two samples beyond which the signal has jumped: far more than its steepest slopes."""
    changes = steps[steps > 0]
    return 5 * float(np.percentile(changes, 95)) if len(changes) else np.inf


def _check_breathing(recording: Recording, values: np.ndarray) -> None:
    """Refuse a channel that holds triggers, or nothing but noise."""
    if heartbeats.is_trigger_channel(recording.values):
        raise BadData(
            f"{recording.sources[0]}: the respiratory channel has only two values, so it does not show how deep the "
            "breaths are. Check the order of Columns in its sidecar, or do without --physio rv."
        )
    width = int(recording.rate * _BREATH_STEP)
    known = values[~np.isnan(values)]
    if width == 0:
        return
    means = known[: len(known) // width * width].reshape(-1, width).mean(axis=1)
    # From one step to the next, noise changes by twice its variance, and the fastest breathing by under half of it.
    if np.diff(means).var() > means.var():
        raise BadData(
            f"{recording.sources[0]}: the respiratory channel holds noise and no breaths. Check its sidecar's Columns "
            "and SamplingFrequency, or leave the run out with --exclude."
        )


def _check_gaps(recording: Recording, usable: np.ndarray, clock: RunClock, kind: str, cautions: list[Caution]) -> None:
    """Refuse long or many gaps between the `usable` stretches (n, 2) in seconds, and note those that are bridged."""
    first, last = clock.times[[0, -1]]
    gaps = np.r_[first, usable.clip(first, last).ravel(), last].reshape(-1, 2)
    lengths = gaps[:, 1] - gaps[:, 0]
    start, stop = gaps[lengths.argmax()]
    share = lengths.sum() / max(last - first, clock.tr)
    lacking = "regular heartbeat" if kind == "hr" else "respiratory signal"
    extent = f"{share:.0%} of the run, for the longest from {start:.0f} to {stop:.0f} s"
    if lengths.max() > LONGEST_GAP or share > LARGEST_BRIDGED_SHARE:
        raise BadData(
            f"{recording.sources[0]}: has no {lacking} in {extent}. Only gaps of up to {LONGEST_GAP} s, in up to "
            f"{LARGEST_BRIDGED_SHARE:.0%} of a run, are bridged. Check its sidecar's Columns and SamplingFrequency, "
            f"leave the run out with --exclude, or do without --physio {kind}."
        )
    if lengths.max() > _GAP_WORTH_A_NOTE or share > _SHARE_WORTH_A_NOTE:
        cautions.append(
            Caution(
                Code.PREPROCESSING, f"{recording.sources[0].name} has no {lacking} in {extent}. The gaps were bridged."
            )
        )


def _bridged(values: np.ndarray, recording: Recording, kind: str) -> np.ndarray:
    """Interpolate linearly across the volumes that have no value."""
    known = np.flatnonzero(~np.isnan(values))
    if 2 * len(known) < len(values):
        raise BadData(
            f"{recording.sources[0]}: has gaps around {len(values) - len(known)} of the {len(values)} volumes, which "
            f"is too many to bridge. Leave the run out with --exclude, or do without --physio {kind}."
        )
    return np.interp(np.arange(len(values)), known, values[known])


def respiratory_variation(recording: Recording, clock: RunClock, cautions: list[Caution]) -> np.ndarray:
    """Return the belt signal's standard deviation around each volume, convolved with the respiratory response."""
    variation = belt_variation(recording, clock, cautions)
    return convolve(variation, clock.tr, respiratory_response)


def heart_rate(recording: Recording, clock: RunClock, cautions: list[Caution]) -> np.ndarray:
    """Return beats per minute around each volume, convolved with the cardiac response."""
    rates = beats_per_minute(recording, clock, cautions)
    return convolve(rates, clock.tr, cardiac_response)
