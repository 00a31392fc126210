"""Finding the file that names an atlas's regions, where and as its authors keep it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bids_isc.errors import AppError, BadData, listing
from bids_isc.inputs.legends import FREESURFER_LUT, read_xml

LEGEND_EXTENSIONS = (".tsv", ".csv", ".xml", ".txt", ".lut", ".ctab")
"""In order of preference."""

_SCHAEFER_FOLDERS = ("freeview_lut", "fsleyes_lut")
_BIDS_LEVELS = 4
_IMAGE_EXTENSION = re.compile(r"(\.(dlabel|dscalar|label))?\.(nii|nii\.gz|gii|annot|mgz|mgh)$")
_KIND_OF_FILE = re.compile(r"dseg|probseg|d?labels?|names|(color)?lut|info|nii|gz")
_SAME_REGIONS = re.compile(
    r"(tpl|space|cohort|res|den|hemi)-.+|[lr]h?|\d+(mm|k)|(fsl)?mni(152)?|2009casym|"
    r"freesurferconformed1mm|liberalmask"
)
"""Words that tell an atlas's images apart, but leave its regions as they are."""
_FREESURFER_VOLUME = re.compile(r"(?<![a-z])(aseg|aparc|aparcaseg|wmparc)(?![a-z])")


def image_stem(path: Path) -> str:
    """Give an image's name without its extensions."""
    return _IMAGE_EXTENSION.sub("", path.name)


def find_legend(image: Path, *, one_hemisphere: bool = False) -> Path | None:
    """Find an image's table: the nearest one, and of those the one whose name says most about the image."""
    words = _words(image_stem(image))
    if one_hemisphere:  # The table must be that of both.
        words -= {"hemi-l", "lh", "l"}
    for folder in _folders(image, words):
        tables = [path for path in _legend_files(folder) if _describes(_words(path.stem), words)]
        ranks = {path: _rank(path, image) for path in tables}
        best = [path for path in tables if ranks[path] == min(ranks.values())]
        if len(best) > 1:
            raise BadData(
                f"{image}: {listing(path.name for path in best)} could each name its regions. "
                f"Copy the right one to {image_stem(image)}{best[0].suffix} beside it."
            )
        if best:
            return best[0]
    return None if one_hemisphere else _fsl_list(image) or _freesurfer_lut(image)


def _words(stem: str) -> set[str]:
    return {word for word in re.split(r"[_.]", stem.casefold()) if word and not _KIND_OF_FILE.fullmatch(word)}


def _has_atlas_entity(words: set[str]) -> bool:
    return any(word.startswith(("atlas-", "atl-", "seg-")) for word in words)


def _describes(table: set[str], image: set[str]) -> bool:
    """Tell whether a table's name says nothing else than the image's, and leaves out nothing that defines regions."""
    if table == image:
        return True
    left_out = image - table
    if _has_atlas_entity(table):
        left_out = {word for word in left_out if not word.startswith("desc-")}
    return bool(table) and table < image and all(_SAME_REGIONS.fullmatch(word) for word in left_out)


def _rank(table: Path, image: Path) -> tuple[bool, int, int, bool]:
    """Rank a table; lower is better. A TSV or CSV comes first, so that users can overrule the authors' list."""
    is_list = table.suffix not in (".tsv", ".csv")
    return is_list, -len(_words(table.stem)), LEGEND_EXTENSIONS.index(table.suffix), table.stem != image_stem(image)


def _folders(image: Path, words: set[str]) -> Iterator[Path]:
    """Yield the image's folder, those of Schaefer's lists, and the folders above that BIDS lets it inherit from."""
    folder = image.absolute().parent
    yield folder
    yield from (folder / name for name in _SCHAEFER_FOLDERS)
    for _ in range(_BIDS_LEVELS):
        if not re.fullmatch(r"anat|func|(tpl|cohort|atlas|sub|ses)-.+", folder.name):
            return
        folder = folder.parent
        if _has_atlas_entity(words) or any(word.startswith("desc-") for word in words):
            yield folder


def _legend_files(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if path.suffix in LEGEND_EXTENSIONS)
    except OSError:
        return []


def _fsl_list(image: Path) -> Path | None:
    """Find the XML file, beside the image or its folder, that lists the image at some threshold and resolution."""
    folder = image.absolute().parent
    for path in _legend_files(folder) + _legend_files(folder.parent):
        if path.suffix == ".xml":
            with suppress(AppError):  # Any XML file may lie there.
                listed = [Path((entry.text or "").strip()) for entry in read_xml(path).findall("header/images/*")]
                if _fsl_atlas(image) in map(_fsl_atlas, listed):
                    return path
    return None


def _fsl_atlas(image: Path) -> str:
    return re.sub(r"-(thr\d+|\d+mm)", "", image_stem(image))


def _freesurfer_lut(image: Path) -> Path | None:
    if not _FREESURFER_VOLUME.search(image.name) or image.name.endswith(".dlabel.nii"):
        return None
    tables = [image.with_name(FREESURFER_LUT)]
    if home := os.environ.get("FREESURFER_HOME"):
        tables.append(Path(home, FREESURFER_LUT))
    return next((path for path in tables if os.path.lexists(path)), None)
