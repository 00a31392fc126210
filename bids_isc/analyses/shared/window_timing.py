"""A condition's windows, in volumes and on the stimulus's clock."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.dataset.timeline.pairing import stimulus_numbers
from bids_isc.errors import Choice, Refusal
from bids_isc.measures.sliding_windows import FEWEST_VOLUMES, Windows
from bids_isc.settings import Settings
from bids_isc.settings.analysis_options import WINDOW


class Timing:
    """The windows that the settings lay over a condition. They lie within segments unless --cross-joins is given.

    Parameters
    ----------
    settings : Settings
    condition : Condition
    default : float
        Seconds in a window, without --window.
    side_by_side : bool
        Whether each window begins where the last ended.
    """

    def __init__(
        self, settings: Settings, condition: Condition, default: float = WINDOW, *, side_by_side: bool = False
    ) -> None:
        self.condition = condition
        self.crossing = settings.cross_joins
        self.length = round((settings.window or default) / condition.tr)
        step = settings.window_step / condition.tr if settings.window_step else self.length / 10
        self.step = self.length if side_by_side else max(round(step), 1)
        offsets = [volumes for _, volumes in condition.clock.steps()]
        firsts = np.cumsum([0, *(volumes[-1] + 1 for volumes in offsets)])
        self._ticks = np.concatenate([first + volumes for first, volumes in zip(firsts, offsets, strict=False)])
        self._longest = firsts[-1] if self.crossing else np.diff(firsts).max()
        segments = (len(self._ticks),) if self.crossing else condition.segments
        self.windows = Windows.sliding(self._ticks, segments, condition.censored, self.length, self.step)
        self._numbers = np.arange(1, len(self.windows) + 1)

    @property
    def seconds(self) -> float:
        return self.length * self.condition.tr

    def keeping(self, chosen: np.ndarray) -> Timing:
        """Give the same timing with the windows at the places `chosen`, in that order. They keep their numbers."""
        timing = copy.copy(self)
        timing.windows = self.windows[chosen]
        timing._numbers = self._numbers[chosen]
        return timing

    def require(self, fewest: int) -> None:
        """Refuse windows that are too short to correlate, or too long to fit this many times."""
        name = self.condition.name
        tr = self.condition.tr
        if self.length < FEWEST_VOLUMES:
            reason = f"--window: {self.seconds:g} s are only {self.length} volume(s) of {name}."
            raise Refusal(reason, {"window": FEWEST_VOLUMES * tr})
        if len(self.windows) < fewest:
            in_segments = len(self.condition.spans) > 1 and not self.crossing
            subject = "its longest segment" if in_segments else "it"
            reason = (
                f"{name} has room for {len(self.windows)} window(s) of {self.seconds:g} s, and at least {fewest} must "
                f"fit: {subject} lasts {self._longest * tr:g} s."
            )
            raise Refusal(reason, {"window": Choice("a shorter {}")}, *([{"cross_joins": True}] if in_segments else []))

    def columns(self) -> dict[str, np.ndarray]:
        """Give each window's number and segment from 1, and its onset on the stimulus's clock and its duration."""
        starts = self.windows.starts
        condition = self.condition
        return {
            "window": self._numbers,
            "segment": np.searchsorted([span.start for span in condition.spans], starts, side="right"),
            "onset": condition.times[starts] - (self._ticks[starts] - self.windows.ticks) * condition.tr,
            "duration": np.full(len(starts), self.seconds),
        }

    def axis(self) -> dict[str, Any]:
        """Give the x axis of `parts.Curves`: the stimulus's clock if it never starts again, or the joined segments'."""
        columns = self.columns()
        one_clock = bool((np.diff(self.condition.times) > 0).all())
        x = (columns["onset"] if one_clock else self.windows.ticks * self.condition.tr) + self.seconds / 2
        boundaries = [] if self.crossing else np.flatnonzero(np.diff(columns["segment"])).tolist()
        return {
            "x": x,
            "x_label": f"Centre of the window (s {'of the stimulus' if one_clock else 'of the joined segments'})",
            "breaks": [float(x[last] + x[last + 1]) / 2 for last in boundaries],
        }

    def sidecar(self) -> dict[str, Any]:
        """Give what sidecars say of the windows."""
        return {
            "WindowDuration": self.seconds,
            "WindowStep": self.step * self.condition.tr,
            "CrossJoins": self.crossing,
        }

    def method_values(self) -> dict[str, Any]:
        """Give what the methods text says of the windows."""
        return self.sidecar() | {"joins": len(self.condition.spans) > 1}

    def lead(self) -> str:
        """Describe the windows for a section's lead."""
        step = self.step * self.condition.tr
        sentences = [f"There are {len(self.windows)} windows of {self.seconds:g} s, one every {step:g} s."]
        if self.step < self.length:
            sentences.append("Windows overlap, so neighbouring ones are not separate evidence.")
        sentences.append("Times are not moved for the delay of the response.")
        return " ".join(sentences)


def in_shared_windows(timings: Sequence[Timing]) -> list[Timing]:
    """Keep the windows that cover the same moments of the same stimulus in all timings, in the order of the first."""
    places = []
    for timing, stimuli in zip(timings, stimulus_numbers([timing.condition for timing in timings]), strict=True):
        windows = zip(timing.windows.starts, timing.windows.stops, timing.columns()["onset"].round(2), strict=True)
        moments = [(onset, *dict.fromkeys(stimuli[start:stop])) for start, stop, onset in windows]
        places.append({moment: place for place, moment in enumerate(moments)})
    shared = [moment for moment in places[0] if all(moment in of_timing for of_timing in places)]
    return [
        timing.keeping(np.array([of_timing[moment] for moment in shared], int))
        for timing, of_timing in zip(timings, places, strict=True)
    ]
