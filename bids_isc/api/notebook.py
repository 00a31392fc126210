"""The command and its aligned series, for notebooks and scripts."""

from __future__ import annotations

import importlib
import json
import os
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_isc.api.labelled import Labels, index_labels, is_pandas, same_labels
from bids_isc.cautions import warnings_in
from bids_isc.dataset.locations import Locations, Regions
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Condition
from bids_isc.errors import BadUsage, MissingInput, listing, suggestion
from bids_isc.execution.executor import Executor
from bids_isc.execution.scratch import temporary_folder
from bids_isc.execution.workers import start_workers
from bids_isc.io.runs.input_folders import description
from bids_isc.io.writing.image_files import Image, as_image
from bids_isc.measures.censoring import z_scores
from bids_isc.settings import OPTIONS, Settings
from bids_isc.settings.reading import load_settings
from bids_isc.workflows.group_level import open_stored_study

Folder = str | os.PathLike[str]
_LEVELS = ("participant", "group")


def run(bids_dir: Folder, output_dir: Folder, level: str, **options: Any) -> Path:
    """Run one level of the command in this process.

    Parameters
    ----------
    bids_dir, output_dir : path
        The BIDS dataset with fMRIPrep's output, and the folder for the results.
    level : {"participant", "group"}
        Clean each run, or analyse the group.
    **options
        The command's options, with underscores: ``--trial-type story`` is ``trial_type="story"``. Several values are
        a list, a flag without a value is ``True``, and ``None`` leaves the default.

    Returns
    -------
    pathlib.Path
        The folder of the results: `output_dir` for the participant level, and ``output_dir/group/NAME`` for the group.

    Raises
    ------
    AppError
        For whatever the command would refuse. It has the command's message, and its ``exit_code``.

    Notes
    -----
    Progress and warnings go to the logger ``bids_isc``.

    Examples
    --------
    >>> import bids_isc
    >>> bids_isc.run("demo/study", "demo/out", "group", name="groups", groups="group")  # doctest: +SKIP
    >>> bids_isc.run("no/such/study", "out", "participant", trial_type="story")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    bids_isc.errors.MissingInput: ...study: no such folder. Check the path and, in a container, that it is mounted.
    """
    if level not in _LEVELS:
        raise BadUsage(f"There is no level {level!r}. Choose participant or group.")
    settings = _settings(bids_dir, output_dir, level, options)
    importlib.import_module(f"bids_isc.workflows.{level}_level").run(settings)
    return settings.output_dir / "group" / settings.name if level == "group" else settings.output_dir


def _settings(bids_dir: Folder, output_dir: Folder, level: str, options: Mapping[str, Any]) -> Settings:
    flags = {}
    for name, value in options.items():
        if name not in OPTIONS:
            raise BadUsage(f"There is no option {name!r}. {suggestion(name, list(OPTIONS))}")
        if isinstance(value, tuple | list | np.ndarray) or is_pandas(value):
            if len(value):
                flags[name] = list(value)
        elif value is not None:
            flags[name] = value
    arguments = [json.dumps(os.fspath(word), ensure_ascii=False) for word in (bids_dir, output_dir, level)]
    arguments += [f"{name}={json.dumps(value, default=str, ensure_ascii=False)}" for name, value in flags.items()]
    return load_settings(
        flags,
        bids_dir=Path(bids_dir).expanduser().absolute(),
        output_dir=Path(output_dir).expanduser().absolute(),
        level=level,
        command=f"bids_isc.run({', '.join(arguments)})",
    )


@dataclass(frozen=True, eq=False, repr=False)
class AlignedSeries:
    """The series of one condition, lined up as the group level analyses them.

    Attributes
    ----------
    data : (participants, time, locations) float32
        Z-scores. They are 0 at censored time points, and NaN where a participant has no data at a location.
    participants : tuple of str
    censored : (participants, time) bool
        Pass this to the array functions as ``censored``.
    segments : tuple of int
        The lengths of the segments that were joined. Pass these as ``segments``.
    condition : str
    times : (time,)
        Seconds since each segment's stimulus began.
    tr : float
        The repetition time in seconds.
    regions : list of str
        The names of the locations if they are regions, and otherwise empty.
    """

    data: np.ndarray
    participants: tuple[str, ...]
    censored: np.ndarray
    segments: tuple[int, ...]
    condition: str
    times: np.ndarray
    tr: float
    regions: list[str]
    _locations: Locations = field(kw_only=True)

    def to_image(self, values: ArrayLike, *, fill: float = np.nan) -> Image:
        """Turn one value per location into an image. Regions are filled with their values.

        Parameters
        ----------
        values : (locations,) or (maps, locations)
            A series or a data frame that has the names of the regions is matched by them.
        fill : float
            The value where there is no location, as outside the brain.

        Returns
        -------
        nibabel.Nifti1Image, nibabel.Cifti2Image, or dict
            The kind of image that the data came in. For GIFTI data, a dictionary of a ``"left"`` and a ``"right"``
            image, which ``nilearn.surface.SurfaceImage`` takes as its data.
        """
        values = self._by_region(values) if is_pandas(values) and self.regions else values
        values = np.asarray(values, np.float32)
        if values.ndim not in (1, 2) or values.shape[-1] != len(self._locations):
            raise ValueError(
                f"values must have one entry for each of {len(self._locations)} locations, not {values.shape}."
            )
        painting = self._locations.painting
        if painting is None:
            raise ValueError("These regions are known only by their names. Pass their atlas to load_series as atlas=.")
        return as_image(painting.geometry, painting.paint(values, fill))

    def _by_region(self, values: Any) -> Any:
        """Bring a series, or the columns of a data frame, into the order of the regions if it has their names."""
        labels = index_labels(values.axes[-1])
        if not labels.names:
            if list(labels.numbers) != sorted(labels.numbers):
                raise ValueError("values are numbered, and not in order. Label them with the regions, or sort them.")
            return values
        order = same_labels(Labels(tuple(self.regions)), labels, "values", "regions")
        return values if order is None else values.take(order, axis=values.ndim - 1)

    def __repr__(self) -> str:
        n_participants, n_times, n_locations = self.data.shape
        size = f"{n_participants} participants, {n_times} time points, {n_locations:,} {self._locations.unit}"
        return f"AlignedSeries({self.condition}: {size})"


def load_series(output_dir: Folder, condition: str | None = None, **options: Any) -> AlignedSeries:
    """Load the participant level's results, lined up across participants. Nothing is written.

    Parameters
    ----------
    output_dir : path
        Where the participant level wrote.
    condition : str, optional
        The condition's name, which is usually its task. It is needed if there are several.
    **options
        The group level's options that choose and line up the data, as for `run`: for example ``atlas``, ``mask``,
        ``participant_label`` or ``offsets``. Pass ``bids_dir`` if the dataset has moved since the participant level.

    Returns
    -------
    AlignedSeries

    Raises
    ------
    AppError
        For whatever the group level would refuse. What it would warn of becomes a `UserWarning`.

    Examples
    --------
    >>> import bids_isc
    >>> series = bids_isc.load_series("demo/out", "intact")  # doctest: +SKIP
    >>> result = bids_isc.isc(series.data, censored=series.censored)  # doctest: +SKIP
    >>> series.to_image(result.r).to_filename("isc.nii.gz")  # doctest: +SKIP
    """
    bids_dir = options.pop("bids_dir", None)
    if bids_dir is None:
        links = _linked_datasets(Path(output_dir).expanduser())
        bids_dir = links.get("raw", links["preprocessed"])
        options.setdefault("fmriprep_dir", links["preprocessed"])
    settings = _settings(bids_dir, output_dir, "group", options)
    with start_workers(settings.nprocs, settings.mem, None) as workers:
        study, _ = open_stored_study(settings, workers)
        chosen = _condition(study, condition)
        for caution in warnings_in(study.cautions):
            warnings.warn(caution.text, stacklevel=2)
        with temporary_folder(settings.work_dir or Path(tempfile.gettempdir())) as scratch:
            source = study.series(chosen, Executor(workers, scratch))
            data = np.empty(source.shape, np.float32)
            for tile in source.store.tiles:
                chunk = source.chunk(tile)
                data[..., tile] = np.where(chunk.any(axis=1, keepdims=True), z_scores(chunk), np.nan)
    locations = study.locations
    return AlignedSeries(
        data=data,
        participants=tuple(chosen.participants),
        censored=chosen.censored.copy(),
        segments=tuple(chosen.segments),
        condition=chosen.name,
        times=chosen.times,
        tr=chosen.tr,
        regions=locations.names if isinstance(locations, Regions) else [],
        _locations=locations,
    )


def _linked_datasets(output_dir: Path) -> dict[str, Path]:
    """Find the inputs that an output folder was made from."""
    links = description(output_dir).get("DatasetLinks", {})
    if "preprocessed" not in links:
        raise MissingInput(f"{output_dir}: holds no participant results. Run the participant level first.")
    folders = {name: (output_dir.resolve() / link).resolve() for name, link in links.items()}
    if gone := [folder for folder in folders.values() if not folder.is_dir()]:
        raise MissingInput(f"{output_dir} was made from {listing(gone)}, which is not there. Name it with bids_dir.")
    return folders


def _condition(study: Study, name: str | None) -> Condition:
    by_name = {condition.name: condition for condition in study.conditions}
    if name is None and len(by_name) > 1:
        raise BadUsage(f"There are several conditions. Name one: {listing(by_name)}.")
    if name is not None and name not in by_name:
        raise BadUsage(f"There is no condition {name!r}. {suggestion(name, list(by_name))}")
    return study.conditions[0] if name is None else by_name[name]
