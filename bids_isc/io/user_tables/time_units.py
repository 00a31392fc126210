"""Hold the times that a user supplies against the run or stimulus that they describe, to find other units than seconds.

Times are never converted. Those that cannot be seconds are refused, and those that only may not be get a warning.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData
from bids_isc.io.runs.timing import RunClock
from bids_isc.io.tables import TextTable

_CLOCK_TIME = re.compile(r"(.*[T ])?\d+:\d\d(:\d\d)?([.,:]\d+)?( ?[AP]M|Z)?", re.IGNORECASE)
_COUNTS_PER_SECOND = (10, 24, 25, 30, 50, 60, 100, 120, 200, 250, 500)
_FILLS = (0.85, 1.1)
"""Times that end within these shares of a run or stimulus fill it."""
_NEARLY_FILLS = 0.75
"""Beyond this share, stretching one column would fill the rest by chance."""
_LEAST_STRETCH = 1.4
"""Short pauses between rows would be closed by a smaller factor than this by chance."""
_FAR_TOO_LONG = 5
_FAR_TOO_SHORT = 1 / 50
_LONGEST_STIMULUS = 4 * 3600  # seconds
_OVERRUN_SHARE = 0.1
_OVERRUN_SECONDS = 30
"""Times may go on for this long, or this share, after the end: a rating is delayed, and a segment is cropped."""
_FEWEST_ROWS = 3
"""Fewer rows may end where another unit would put the end by chance."""
_FINE_ENOUGH = 30  # seconds between samples, however short the stimulus
_LONGEST_USUAL_OFFSET = 60  # seconds


@dataclass(frozen=True)
class Extent:
    """The run or stimulus that a table describes."""

    name: str
    seconds: float
    tr: float
    may_be_longer: bool = False
    """Whether `seconds` is only where the analysed part ends, as it is for a stimulus."""

    @classmethod
    def of_run(cls, name: str, clock: RunClock) -> Extent:
        return cls(name, clock.n_volumes * clock.tr, clock.tr)

    @property
    def latest(self) -> float:
        """The time up to which a table may run on without a word."""
        return self.seconds + max(_OVERRUN_SHARE * self.seconds, _OVERRUN_SECONDS)


@dataclass(frozen=True, eq=False)
class Times:
    """The rows of a table. Without `durations`, they are samples of something that is interpolated between them."""

    onsets: np.ndarray
    durations: np.ndarray | None = None

    @property
    def lengths(self) -> np.ndarray:
        return np.zeros(len(self.onsets)) if self.durations is None else self.durations

    @property
    def end(self) -> float:
        return float((self.onsets + self.lengths).max())


class _Unit(NamedTuple):
    name: str
    seconds: float
    is_counted: bool = False
    """Whether times in it are whole numbers."""


_MILLISECONDS = _Unit("milliseconds", 1e-3)
_MINUTES = _Unit("minutes", 60)
_COUNTS = [_Unit(f"frames or samples, about {rate} a second", 1 / rate, True) for rate in _COUNTS_PER_SECOND]
_BOTH, _ONSETS, _DURATIONS = "times", "onsets", "durations"


class _Reading(NamedTuple):
    """The guess that some columns are in another unit."""

    unit: _Unit
    columns: str

    def converted(self, times: Times) -> Times:
        onsets = times.onsets * (1 if self.columns == _DURATIONS else self.unit.seconds)
        return Times(onsets, times.lengths * (1 if self.columns == _ONSETS else self.unit.seconds))

    def __str__(self) -> str:
        return f"Its {self.columns} seem to be in {self.unit.name}."


@dataclass(frozen=True)
class Misfit:
    """How times fail to fit, with the likely unit."""

    description: str
    is_certain: bool
    way_out: str = ""
    """What to do if the times are seconds after all."""


def seconds_column(table: TextTable, name: str) -> np.ndarray:
    """Read a column of seconds, with NaN for n/a. Times like 01:30 are refused, since their start is unknown."""
    for row, cell in enumerate(table.texts(name)):
        if cell and _CLOCK_TIME.fullmatch(cell):
            raise BadData(
                f"{table.where(row)}: '{cell}' in column '{name}' is clock time. Give seconds, such as 90 for 01:30."
            )
    return table.numbers(name)


def check_times(source: Path | str, misfit: Misfit | None, remedy: str) -> list[Caution]:
    """Refuse a table whose misfit is certain. Return the warning for any other misfit."""
    if misfit is None:
        return []
    if misfit.is_certain:
        raise BadData(f"{source}: {misfit.description} {remedy} {misfit.way_out}".rstrip())
    name = source.name if isinstance(source, Path) else source
    return [Caution(Code.SAMPLE, f"{name}: {misfit.description} They were taken for seconds.")]


def find_misfit(times: Times, extent: Extent) -> Misfit | None:
    """Tell whether times are too long, too short or too coarse for what they describe, and guess their unit."""
    if not len(times.onsets) or not np.isfinite(times.onsets + times.lengths).all():
        return None
    found = [
        _too_long(times, extent) if times.end > extent.latest else _too_short(times, extent),
        columns_misfit(times, extent.tr),
        _too_coarse(times, extent),
    ]
    return max(filter(None, found), key=lambda misfit: misfit.is_certain, default=None)


def columns_misfit(times: Times, tr: float) -> Misfit | None:
    """Find rows that would follow one another if their onsets alone, or their durations alone, were in another unit."""
    onsets, firsts = np.unique(times.onsets, return_index=True)
    steps = np.diff(onsets)
    durations = times.lengths[firsts][:-1]
    if not len(steps) or not (durations > 0).all():
        return None
    # Regular rows may well be brief events, blocks with rests between them, or sliding windows.
    is_irregular = len(steps) >= _FEWEST_ROWS and np.std(steps) > 0.1 * np.mean(steps)
    rows_overlap = np.median(durations) > np.median(steps)
    misfits = []
    for reading in _readings(times, tr, (_ONSETS, _DURATIONS)):
        factor = reading.unit.seconds if reading.columns == _DURATIONS else 1 / reading.unit.seconds
        filled = durations * factor / steps
        usual = np.median(filled)
        if 1 / 1.2 < factor < _LEAST_STRETCH:
            continue
        if not _FILLS[0] < usual < _FILLS[1] or np.mean(abs(filled - usual) < 0.1) < 0.8:
            continue
        is_gapless = abs(usual - 1) < 0.03
        is_plain = is_irregular and (rows_overlap or not reading.unit.is_counted)
        is_certain = is_gapless and (is_plain or (reading == (_MILLISECONDS, _DURATIONS) and len(steps) > 1))
        if is_certain or is_irregular or rows_overlap:
            sizes = f"rows last {np.median(durations):g} s and begin {np.median(steps):g} s apart"
            misfits.append((abs(usual - 1), Misfit(f"its {sizes}. {reading}", bool(is_certain))))
    return min(misfits, key=lambda misfit: misfit[0])[1] if misfits else None


def _readings(times: Times, tr: float, columns: Sequence[str]) -> Iterator[_Reading]:
    """Yield the other units that the columns may be in, the most common mistake first."""
    units = [_MILLISECONDS, _MINUTES, _Unit(f"volumes of {tr:g} s", tr, True), _Unit("microseconds", 1e-6, True)]
    units += _COUNTS
    values = {_BOTH: np.r_[times.onsets, times.lengths], _ONSETS: times.onsets, _DURATIONS: times.lengths}
    for unit, column in itertools.product(units, columns):
        is_whole = np.allclose(values[column], values[column].round(), rtol=0, atol=1e-6)
        if values[column].any() and (is_whole or not unit.is_counted):
            yield _Reading(unit, column)


def _best_reading(times: Times, extent: Extent, *, longer: bool) -> tuple[_Reading | None, float]:
    """Find the unit, `longer` or shorter than a second, in which the times best fill the extent, and that share."""
    candidates = []
    for reading in _readings(times, extent.tr, (_BOTH, _ONSETS, _DURATIONS)):
        converted = reading.converted(times)
        if reading.unit.seconds != 1 and (reading.unit.seconds > 1) == longer and 0 < converted.end <= extent.latest:
            share = converted.end / extent.seconds
            # Of readings that reach equally far, the right one leaves neither gaps nor overlaps.
            covered = converted.lengths.sum() / converted.end if times.lengths.any() else 1
            # Some rate of frames fits almost any table, and most tables have one unit for both columns.
            rarity = 0.05 * (reading.unit in _COUNTS) + 0.05 * (reading.columns != _BOTH)
            distance = abs(np.log(share)) + abs(np.log(covered)) / 50 + rarity
            candidates.append((distance, reading, share))
    _, best, share = min(candidates, key=lambda candidate: candidate[0], default=(0, None, 0.0))
    return best, share


def _reach(times: Times, extent: Extent) -> str:
    lasts = "is analysed until" if extent.may_be_longer else "lasts"
    span = f"{times.onsets.min():.10g} to {times.end:.10g} s"
    return f"its times run from {span}, and {extent.name} {lasts} {extent.seconds:g} s."


def _too_long(times: Times, extent: Extent) -> Misfit:
    reach = _reach(times, extent)
    way_out = "If they are right, leave out the rows beyond the end."
    start = times.onsets.min()
    reading, share = _best_reading(times, extent, longer=False)
    fills = share >= _FILLS[0]
    if start > extent.seconds / 4 and times.end - start <= extent.latest and not (fills and start < extent.seconds):
        guess = "They seem to be clock time, or to count from an earlier start."
        if reading and len(times.onsets) == 1:
            guess = f"They may be clock time, or in {reading.unit.name}."
        return Misfit(f"{reach} {guess}", bool(start >= extent.seconds))
    limit = max(_FAR_TOO_LONG * extent.seconds, _LONGEST_STIMULUS if extent.may_be_longer else 0)
    if times.end > limit:
        return Misfit(f"{reach} {reading or 'They seem to be in a smaller unit than seconds.'}", True, way_out)
    if reading and fills:
        # A table of twice the length is as likely to describe more than was scanned.
        is_plain = reading.unit.seconds <= 1 / _FAR_TOO_LONG or _ends_with_last_volume(times, extent)
        return Misfit(f"{reach} {reading}", is_plain, way_out)
    return Misfit(f"{reach} They may be in a smaller unit, such as frames or samples.", False)


def _too_short(times: Times, extent: Extent) -> Misfit | None:
    if not 0 < times.end < _FILLS[0] * extent.seconds:
        return None
    reach = _reach(times, extent)
    way_out = "If they are right, add a row that marks the end, with n/a as its name or score."
    reading, share = _best_reading(times, extent, longer=True)
    if times.end < _FAR_TOO_SHORT * extent.seconds:
        return Misfit(f"{reach} {reading or _Reading(_MINUTES, _BOTH)}", True, way_out)
    if reading is None or share < _FILLS[0]:
        return None
    if reading.columns != _BOTH and times.end > _NEARLY_FILLS * extent.seconds:
        return None
    would_pile_up = reading.converted(times).lengths.sum() > extent.latest
    if reading.columns == _DURATIONS and would_pile_up:
        return None
    if reading.columns == _ONSETS and len(times.onsets) < _FEWEST_ROWS:
        return None
    is_plain = reading.unit == _MINUTES or _ends_with_last_volume(times, extent)
    return Misfit(f"{reach} {reading}", is_plain and len(times.onsets) >= _FEWEST_ROWS, way_out)


def _ends_with_last_volume(times: Times, extent: Extent) -> bool:
    """Tell whether several rows end at the number of volumes."""
    n_volumes = extent.seconds / extent.tr
    return len(times.onsets) >= _FEWEST_ROWS and abs(times.end - n_volumes) <= max(0.02 * n_volumes, 1.01)


def _too_coarse(times: Times, extent: Extent) -> Misfit | None:
    """Find samples so far apart that a straight line between two would stand for much of the stimulus."""
    steps = np.diff(np.unique(times.onsets))
    if times.durations is not None or not len(steps) or np.median(steps) <= max(extent.seconds / 4, _FINE_ENOUGH):
        return None
    return Misfit(
        f"its samples lie {np.median(steps):g} s apart, which is too coarse for the {extent.seconds:g} s of "
        f"{extent.name}. They may be in a smaller unit, such as milliseconds.",
        True,
        "If they are right, give each row a duration.",
    )


def pieces_misfit(pieces: Times, tr: float) -> Misfit | None:
    """Hold the stimulus_onset of one participant's segments against their durations.

    The segments may be excerpts of a long stimulus, or show a part twice, so that few things are ruled out.
    """
    misfit = columns_misfit(pieces, tr)
    last = pieces.onsets.max()
    if last > max(_LONGEST_STIMULUS, _FAR_TOO_LONG * pieces.lengths.sum()):
        return Misfit(f"a segment begins {last:.10g} s into the stimulus. That may be milliseconds or frames.", True)
    if misfit and np.ptp(pieces.onsets) < pieces.lengths.min() / _FAR_TOO_LONG:
        return replace(misfit, is_certain=True)
    return misfit


def offset_misfit(seconds: float, extent: Extent) -> Misfit | None:
    """Hold an offset against the longest segment that it shifts."""
    if abs(seconds) <= min(extent.seconds / 2, _LONGEST_USUAL_OFFSET):
        return None
    unit = "milliseconds" if abs(seconds) >= 100 else "frames or samples"
    return Misfit(
        f"the offset of {extent.name} is {seconds:g} s, and its longest segment lasts {extent.seconds:g} s. "
        f"The offsets may be in {unit}.",
        2 * abs(seconds) > extent.seconds,
        "If that is right, correct the timing with --segments-file instead.",
    )


def check_recording(
    path: Path, n_samples: int, clock: RunClock, *, start: float, rate: float, lowest_rate: float
) -> list[Caution]:
    """Refuse a recording that does not cover the run or is sampled too coarsely. Warn of one that is far longer."""
    needed = clock.n_volumes * clock.tr

    def covers(start: float, rate: float) -> bool:
        return start <= clock.times[0] + clock.tr and start + n_samples / rate >= clock.times[-1] - clock.tr

    def fills(start: float, rate: float) -> bool:
        return covers(start, rate) and rate >= lowest_rate and start + n_samples / rate < 2 * needed

    if fills(start, rate):
        return []
    starts = {"in milliseconds": start / 1000, "in samples": start / rate, "of the wrong sign": -start}
    starts |= {"clock time": 0} if abs(start) > n_samples / rate else {}
    rates = {"in kHz": 1000 * rate, "the seconds per sample": 1 / rate, "the milliseconds per sample": 1000 / rate}
    guesses = {
        "StartTime": [words for words, other in starts.items() if fills(other, rate)],
        "SamplingFrequency": [words for words, other in rates.items() if fills(start, other)],
    }
    guess = "".join(f" {key} may be {' or '.join(words)}." for key, words in guesses.items() if words)
    span = f"covers {start:g} to {start + n_samples / rate:g} s, and the run lasts until {clock.times[-1]:g} s."
    remedy = "Check its StartTime (in seconds) and SamplingFrequency (in Hz), or leave the run out with --exclude."
    if rate < lowest_rate:
        raise BadData(
            f"{path}: a SamplingFrequency of {rate:g} is too low, since {lowest_rate:g} Hz are needed.{guess} {remedy}"
        )
    if not covers(start, rate):
        raise BadData(f"{path}: {span}{guess} {remedy}")
    return [
        Caution(
            Code.PREPROCESSING,
            f"{path.name} {span} If it is not of several runs, its SamplingFrequency is too low.{guess}",
        )
    ]
