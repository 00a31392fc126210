"""Options of the participant level."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_isc.settings.option import Section, integer, number, option, path

STIMULUS_COLUMN = "stim_file"


@dataclass(frozen=True, kw_only=True)
class ParticipantSettings(Section):
    """How a run is cleaned and cut. These are stored with every run."""

    TITLE = "participant level"

    confounds: str = option(
        "acompcor",
        "what to regress out",
        choices=("none", "motion", "wmcsf", "acompcor", "simony", "24p", "36p"),
        common=True,
    )
    confound_columns: tuple[str, ...] = option(
        (),
        "more columns of fMRIPrep's table, by name or by a pattern such as 'motion_outlier*'",
        str,
        nargs="+",
        metavar="NAME",
        common=True,
    )
    custom_confounds: Path | None = option(
        None, "the lab's own table, or a folder of tables named like the runs", path, metavar="PATH", common=True
    )
    convolve: tuple[str, ...] = option(
        (), "columns of the custom tables to convolve with the HRF, by name or pattern", str, nargs="+", metavar="NAME"
    )
    physio: tuple[str, ...] = option(
        (), "regress out respiratory variation or heart rate from BIDS recordings", choices=("rv", "hr"), nargs="+"
    )
    detrend: int = option(2, "polynomial order; 0 is the mean only", integer(0, 20), metavar="ORDER", common=True)
    high_pass: float = option(1 / 128, "in Hz; 0 is off (default: 1/128)", number(0), metavar="HZ", common=True)
    low_pass: float = option(0.0, "in Hz; 0 is off", number(0), metavar="HZ", common=True)
    smoothing: float = option(6.0, "FWHM in mm; 0 is off", number(0, 50), metavar="MM", common=True)
    fd_threshold: float = option(
        0.0, "censor volumes with a framewise displacement above this; 0 is off", number(0), metavar="MM", common=True
    )
    trial_type: tuple[str, ...] = option(
        (),
        "the events that are segments; '*' takes every row (default: the whole run)",
        str,
        nargs="+",
        metavar="TYPE",
        common=True,
    )
    stimulus_column: str = option(
        STIMULUS_COLUMN, "the events' column that tells stimuli apart", str, metavar="COLUMN", common=True
    )
    segments_file: Path | None = option(
        None, "a table of segments, for timing that no events file holds", path, metavar="FILE", common=True
    )
    trim_start: float = option(10.0, "seconds off each segment's start", number(0), metavar="S", common=True)
    trim_end: float = option(0.0, "seconds off each segment's end", number(0), metavar="S", common=True)
    interpolate_tr: float = option(
        0.0,
        "interpolate onto stimulus time at this spacing, for onsets between volumes or mixed TRs; 0 is off",
        number(0, 30),
        metavar="S",
    )

    def problems(self) -> Iterator[str]:
        if self.high_pass >= 1:
            yield f"--high-pass is in Hz. For a period of {self.high_pass:g} s, write 1/{self.high_pass:g}."
        if 0 < self.low_pass <= self.high_pass:
            yield f"--low-pass {self.low_pass:g} is not above --high-pass {self.high_pass:g}: nothing would be left."
        if self.convolve and self.custom_confounds is None:
            yield "--convolve names columns of the lab's own tables. Add --custom-confounds."
        if 0 < self.interpolate_tr < 0.1:
            yield "--interpolate-tr is a spacing in seconds and must be at least 0.1."
