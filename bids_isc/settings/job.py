"""Options that choose the inputs, and options about the job itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_isc.settings.option import Section, integer, label, megabytes, option, path

PREPROCESSED = "preproc"
"""The desc of series that have been registered, and not cleaned."""


@dataclass(frozen=True, kw_only=True)
class SelectionSettings(Section):
    """Which runs are used, at either level."""

    TITLE = "choosing the data (both levels)"

    participant_label: tuple[str, ...] = option(
        (), "participants, as 01 or sub-01 (default: all)", label("sub"), nargs="+", metavar="LABEL", common=True
    )
    session_label: tuple[str, ...] = option(
        (), "sessions (default: all)", label("ses"), nargs="+", metavar="LABEL", common=True
    )
    task_id: tuple[str, ...] = option(
        (), "tasks (default: all)", label("task"), nargs="+", metavar="TASK", aliases=("-t",), common=True
    )
    space: str | None = option(
        None,
        "as in fMRIPrep: MNI152NLin2009cAsym:res-2, fsaverage5, fsLR:den-91k "
        "(default: the best standard volume space that all runs share)",
        str,
        common=True,
    )
    fmriprep_dir: Path | None = option(
        None,
        "fMRIPrep's output or another derivative, when it is not under BIDS_DIR/derivatives",
        path,
        metavar="DIR",
        common=True,
    )
    desc: str = option(
        PREPROCESSED,
        "use the BOLD files with this desc-, such as XCP-D's denoised; series that are already cleaned get "
        "--confounds and --smoothing only if you pass them",
        label("desc"),
        metavar="LABEL",
        common=True,
    )
    bids_filter_file: Path | None = option(None, "fMRIPrep's filter JSON", path, metavar="FILE", common=True)
    exclude: tuple[str, ...] = option(
        (), "participants or runs to leave out, as sub-03 or sub-07_task-film_run-2", str, nargs="+", metavar="NAME"
    )
    exclude_file: Path | None = option(
        None, "a table of the same, with the columns name and, if you like, reason", path, metavar="FILE"
    )
    surface_mesh: tuple[Path, ...] = option(
        (),
        "midthickness meshes for smoothing and clusters on surfaces (default: the bundled ones for fsaverage5)",
        path,
        nargs=2,
        metavar=("LEFT", "RIGHT"),
    )


@dataclass(frozen=True, kw_only=True)
class JobSettings(Section):
    """How the job runs. None of these changes a result, so none is saved with one."""

    TITLE = "running (both levels)"

    config_file: Path | None = option(
        None, "TOML with the options' names; flags win", path, metavar="FILE", common=True
    )
    nprocs: int | None = option(
        None,
        "cores to use (default: those granted to the job)",
        integer(1),
        metavar="N",
        aliases=("--n-cpus", "--nthreads"),
        common=True,
    )
    mem: float | None = option(
        None,
        "bound on the job's memory, as 2G; a bare number is MB (default: what the job was granted)",
        megabytes,
        metavar="SIZE",
        aliases=("--mem-mb",),
        common=True,
    )
    work_dir: Path | None = option(
        None, "folder for scratch files (default: OUTPUT_DIR)", path, metavar="DIR", aliases=("-w",), common=True
    )
    dask_scheduler: str | None = option(
        None, "send the work to this Dask scheduler; needs the 'dask' extra", str, metavar="ADDRESS"
    )
    dry_run: bool = option(
        False,
        "describe the dataset and suggest commands, or print what a command would use and need; write nothing",
        common=True,
    )
    reports_only: bool = option(False, "draw the reports again from stored results")
    no_report: bool = option(False, "skip the reports")
    skip_bids_validation: bool = option(
        False, "accepted as in other BIDS Apps; the validator is never run", aliases=("--skip-bids-validator",)
    )
    debug: bool = option(False, "show a traceback with errors")

    def problems(self) -> Iterator[str]:
        if self.reports_only and (self.no_report or self.dry_run):
            yield "--reports-only cannot go with --no-report or --dry-run. Keep one of them."
