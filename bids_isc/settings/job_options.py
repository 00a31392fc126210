"""Options that choose the inputs, and options about the job itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_isc.errors import BadUsage, Refusal
from bids_isc.settings.option import OptionSection, integer, label, megabytes, option, path

PREPROCESSED = "preproc"
"""The desc of series that have been registered, and not cleaned."""


@dataclass(frozen=True, kw_only=True)
class SelectionSettings(OptionSection):
    """Which runs are used, at either level."""

    TITLE = "choosing the data (both levels)"

    participant_label: tuple[str, ...] = option(
        (),
        "Use only these participants, written as 01 or sub-01. Default: all.",
        label("sub"),
        nargs="+",
        metavar="LABEL",
        common=True,
    )
    session_label: tuple[str, ...] = option(
        (), "Use only these sessions. Default: all.", label("ses"), nargs="+", metavar="LABEL", common=True
    )
    task_id: tuple[str, ...] = option(
        (),
        "Use only these tasks. Default: all.",
        label("task"),
        nargs="+",
        metavar="TASK",
        aliases=("-t",),
        common=True,
    )
    space: str | None = option(
        None,
        "The output space, written as in fMRIPrep: MNI152NLin2009cAsym:res-2, MNIInfant:cohort-2, fsaverage5 (GIFTI) "
        "or fsLR:den-91k (CIFTI). Default: the best standard volume space that all runs share.",
        str,
        common=True,
    )
    fmriprep_dir: Path | None = option(
        None,
        "The output of fMRIPrep or of another pipeline, if it is not under BIDS_DIR/derivatives or there are several.",
        path,
        metavar="DIR",
        common=True,
    )
    desc: str = option(
        PREPROCESSED,
        "Use the BOLD series with this desc- label, such as denoised for those that XCP-D has cleaned. With any label "
        "but preproc, --confounds and --smoothing are off unless you pass them.",
        label("desc"),
        metavar="LABEL",
        common=True,
    )
    parcellation: str | None = option(
        None,
        "Use a derivative's regional series with this seg- or atlas- label, such as XCP-D's or giga_connectome's, in "
        "place of images. --confounds and --smoothing are off unless you pass them.",
        label("seg", "atlas"),
        metavar="LABEL",
        common=True,
    )
    runs_file: Path | None = option(
        None,
        "Use the images or regional series that this table lists, in any layout. It has the columns participant_id, "
        "task and path. --confounds and --smoothing are off unless you pass them.",
        path,
        metavar="FILE",
        common=True,
    )
    bids_filter_file: Path | None = option(
        None,
        "A JSON file of filters, as fMRIPrep takes it. Its query 'bold' selects the runs; null asks for an entity to "
        "be absent, and '*' for it to be present.",
        path,
        metavar="FILE",
        common=True,
    )
    exclude: tuple[str, ...] = option(
        (),
        "Leave out these participants or runs, written as sub-03 or sub-07_task-film_run-2.",
        str,
        nargs="+",
        metavar="NAME",
    )
    exclude_file: Path | None = option(
        None,
        "Leave out the participants or runs in this table. It has a column name, and may have a column reason, which "
        "the report quotes.",
        path,
        metavar="FILE",
    )
    surface_mesh: tuple[Path, ...] = option(
        (),
        "The midthickness meshes, which smoothing and clusters need on surfaces. Default: the template's, from an "
        "installed package or TemplateFlow, or else those in fMRIPrep's output.",
        path,
        nargs=2,
        metavar=("LEFT", "RIGHT"),
    )

    def problems(self) -> Iterator[BadUsage]:
        for name, is_set in (("parcellation", bool(self.parcellation)), ("desc", self.desc != PREPROCESSED)):
            if self.runs_file and is_set:
                reason = f"--runs-file lists the series, so --{name} has none to choose."
                yield Refusal(reason, {name: None}, {"runs_file": None})


@dataclass(frozen=True, kw_only=True)
class JobSettings(OptionSection):
    """How the job runs. None of these changes a result, so none is saved with one."""

    TITLE = "running (both levels)"

    config_file: Path | None = option(
        None,
        "Read options from this TOML file. Options on the command line win, and relative paths start at the file's "
        "folder.",
        path,
        metavar="FILE",
        common=True,
    )
    nprocs: int | None = option(
        None,
        "The number of cores to use. Default: those that the job was granted.",
        integer(1),
        metavar="N",
        aliases=("--n-cpus", "--nthreads"),
        common=True,
    )
    mem: float | None = option(
        None,
        "The most memory that the job may use, such as 2G. A bare number is in MB. Default: what the job was granted.",
        megabytes,
        metavar="SIZE",
        aliases=("--mem-mb",),
        common=True,
    )
    work_dir: Path | None = option(
        None,
        "The folder for scratch files, which are removed afterwards. Default: OUTPUT_DIR.",
        path,
        metavar="DIR",
        aliases=("-w",),
        common=True,
    )
    dask_scheduler: str | None = option(
        None,
        "Send the work to the Dask scheduler at this address. This needs the extra 'dask'.",
        str,
        metavar="ADDRESS",
    )
    dry_run: bool = option(
        False,
        "Write nothing. On a new dataset, describe it and suggest commands. Otherwise, list the files, segments and "
        "exclusions, and the memory and disk that are needed.",
        common=True,
    )
    reports_only: bool = option(False, "Draw the reports and figures again from the stored results.")
    no_report: bool = option(False, "Draw no reports or figures.")
    skip_bids_validation: bool = option(
        False,
        "This is accepted as in other BIDS Apps, and does nothing: the validator is never run.",
        aliases=("--skip-bids-validator",),
    )
    debug: bool = option(False, "Show a traceback with errors.")

    def problems(self) -> Iterator[BadUsage]:
        if self.reports_only and (self.no_report or self.dry_run):
            yield BadUsage("--reports-only cannot go with --no-report or --dry-run. Keep one of them.")
