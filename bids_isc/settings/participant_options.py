"""Options of the participant level."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_isc.errors import BadUsage
from bids_isc.settings.option import OptionSection, integer, number, option, path

STIMULUS_COLUMN = "stim_file"


@dataclass(frozen=True, kw_only=True)
class ParticipantSettings(OptionSection):
    """How a run is cleaned and cut. These are stored with every run."""

    TITLE = "participant level"

    confounds: str = option(
        "acompcor",
        "The confounds to regress out. motion is the 6 motion parameters. To these, wmcsf adds the mean of white "
        "matter and of CSF, and acompcor adds 5 components of each. simony is white matter, CSF and the most variable "
        "voxels. 24p is motion with its derivatives and the squares of both, and 36p does the same for motion, white "
        "matter, CSF and the global signal.",
        choices=("none", "motion", "wmcsf", "acompcor", "simony", "24p", "36p"),
        common=True,
    )
    confound_columns: tuple[str, ...] = option(
        (),
        "Also regress out these columns of fMRIPrep's confounds table. Give names, or patterns such as "
        "'motion_outlier*'. A volume that they fit exactly is censored.",
        str,
        nargs="+",
        metavar="NAME",
        common=True,
    )
    custom_confounds: Path | None = option(
        None,
        "Also regress out the columns of your own table, or of a folder of tables that are named like the runs.",
        path,
        metavar="PATH",
        common=True,
    )
    convolve: tuple[str, ...] = option(
        (),
        "Convolve these columns of your own confounds with the haemodynamic response. Give names or patterns.",
        str,
        nargs="+",
        metavar="NAME",
    )
    physio: tuple[str, ...] = option(
        (),
        "Also regress out respiratory variation (rv) or heart rate (hr), from the dataset's physiological recordings.",
        choices=("rv", "hr"),
        nargs="+",
    )
    detrend: int = option(
        2,
        "The order of the polynomial trend to remove. With 0, only the mean is removed.",
        integer(0, 20),
        metavar="ORDER",
        common=True,
    )
    high_pass: float = option(
        1 / 128,
        "The cutoff of the high-pass filter in Hz. 0 turns it off. Default: 1/128.",
        number(0),
        metavar="HZ",
        common=True,
    )
    low_pass: float = option(
        0.0, "The cutoff of the low-pass filter in Hz. 0 turns it off.", number(0), metavar="HZ", common=True
    )
    smoothing: float = option(
        6.0, "The FWHM of the spatial smoothing in mm. 0 turns it off.", number(0, 50), metavar="MM", common=True
    )
    fd_threshold: float = option(
        0.0,
        "Censor (scrub) volumes whose framewise displacement is above this, in mm. 0 turns censoring off.",
        number(0),
        metavar="MM",
        common=True,
    )
    trial_type: tuple[str, ...] = option(
        (),
        "The trial types of the events that hold the stimulus. Each such event becomes a segment, and '*' takes every "
        "row. Default: the whole run.",
        str,
        nargs="+",
        metavar="TYPE",
        common=True,
    )
    stimulus_column: str = option(
        STIMULUS_COLUMN,
        "The column of the events files that tells stimuli apart. It stands in for stim_file everywhere.",
        str,
        metavar="COLUMN",
        common=True,
    )
    segments_file: Path | None = option(
        None,
        "A table of the segments' onsets and durations, for timing that no events file holds.",
        path,
        metavar="FILE",
        common=True,
    )
    trim_start: float = option(
        10.0,
        "Drop this many seconds at the start of each segment, where the response to the onset inflates ISC.",
        number(0),
        metavar="S",
        common=True,
    )
    trim_end: float = option(
        0.0, "Drop this many seconds at the end of each segment.", number(0), metavar="S", common=True
    )
    interpolate_tr: float = option(
        0.0,
        "Interpolate onto the stimulus's time, at this spacing in seconds. Use it for onsets between volumes, or for "
        "mixed TRs. 0 turns it off.",
        number(0, 30),
        metavar="S",
    )

    def problems(self) -> Iterator[BadUsage]:
        if self.high_pass >= 1:
            yield BadUsage(f"--high-pass is in Hz. For a period of {self.high_pass:g} s, write 1/{self.high_pass:g}.")
        if 0 < self.low_pass <= self.high_pass:
            yield BadUsage(
                f"--low-pass {self.low_pass:g} is not above --high-pass {self.high_pass:g}: nothing would be left."
            )
        if self.convolve and self.custom_confounds is None:
            yield BadUsage("--convolve names columns of the lab's own tables. Add --custom-confounds.")
        if 0 < self.interpolate_tr < 0.1:
            yield BadUsage("--interpolate-tr is a spacing in seconds and must be at least 0.1.")
