"""Find and read an atlas's legend: the lookup table that names its labels."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.errors import AppError, BadData, listing
from bids_isc.io.tables import TextTable, one_spelling, read_table, table_text, without_totals
from bids_isc.text import require

FREESURFER_LUT = "FreeSurferColorLUT.txt"

BACKGROUND = re.compile(r"([lr]h?[_.-]|ctx[_-][lr]h[_-])?(unknown|\?+)|background.*|.*medial[ _.-]?wall", re.IGNORECASE)
"""Names of labels that are no region, whatever their number."""
_NAMES_OF_ZERO = re.compile(
    r"[\W_0]*|(region|label|roi|parcel)[ _]?0+|bg|air|none|nothing|null|empty|void|zero|clear label|outside.*|"
    r"no[nt]?[ _-]?(label|region|brain|data|assign).*|un(label|assign|class|defin|know|used).*|.*back[ _-]?ground.*",
    re.IGNORECASE,
)
_INDEX_COLUMNS = ("index", "id", "roi_label", "roi_id", "label_id", "regionid", "parcelid", "component")
_NAME_COLUMNS = ("name", "label", "roi_name", "label_name", "regionname", "region", "difumo_names")
_NETWORK_COLUMNS = ("network", "network_label", "yeo_networks7")
_WHOLE = re.compile(r"\d{1,9}")
_NUMBER = re.compile(r"\d*\.?\d+(e-?\d+)?")
_RGB, _RGBA = 3, 4

Rows = list[tuple[int, str]]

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


@dataclass(frozen=True)
class Legend:
    """The name of each label, and its network where that is known."""

    names: dict[int, str]
    networks: dict[int, str] = field(default_factory=dict)
    cautions: tuple[Caution, ...] = ()


def names_nothing(name: str) -> bool:
    """Tell whether this name, given to label 0, stands for the background."""
    return bool(BACKGROUND.fullmatch(name) or _NAMES_OF_ZERO.fullmatch(name))


def read_legend(path: Path, labels: Collection[int]) -> Legend:
    """Read the names of an image's `labels`, and refuse a table that does not fit them."""
    networks: dict[int, str] = {}
    counts_as_image = False
    if path.suffix == ".xml":
        rows, counts_as_image = _xml_rows(path)
    elif (table := _headed_table(path)) is not None:
        rows, networks = _table_rows(table, labels)
    else:
        rows = _list_rows(path, labels)
    if path.name == FREESURFER_LUT:  # It lists the regions of all FreeSurfer's atlases.
        rows = [(index, name) for index, name in rows if index in labels]
    legend = Legend(dict(rows), networks)
    if len(legend.names) < len(rows):
        raise BadData(f"{path}: its index must hold each label once, as a whole number.")
    if not counts_as_image and not names_nothing(legend.names.get(0, "")):
        legend = _place_first_row(path, legend, set(labels))
    if (
        min(legend.names, default=0) == 1
        and legend.names[1].casefold() == "background"
        and max(legend.names) not in labels
    ):
        raise BadData(f"{path}: has the background at index 1, so every name is off by one. Take 1 from each index.")
    if unnamed := sorted(set(labels) - legend.names.keys()):
        raise BadData(f"{path}: has no row for the atlas's labels {listing(unnamed)}. Is it the table of this image?")
    names = {index: name or f"region{index}" for index, name in sorted(legend.names.items()) if index > 0}
    return replace(legend, names=names)


def _place_first_row(path: Path, legend: Legend, labels: set[int]) -> Legend:
    """Settle by the image's labels whether a row 0 with a region's name is the background or the image's label 1."""
    names = {index + 1: name for index, name in legend.names.items()}
    unnamed_as_written = labels - legend.names.keys()
    unnamed_if_moved = labels - names.keys()
    if not unnamed_as_written and not unnamed_if_moved:
        raise BadData(
            f"{path}: gives index 0, an image's background, to '{legend.names[0]}', so every name may be off by one. "
            "If the table counts regions from 0, add 1 to each index. If row 0 is the background, call it Background."
        )
    if len(unnamed_if_moved) >= len(unnamed_as_written) or max(labels) > max(names):
        warning = f"{path.name} calls label 0 '{legend.names[0]}'. Label 0 is the background, and was not analysed."
        return replace(legend, cautions=(Caution(Code.SAMPLE, warning),))
    warning = f"{path.name} counts regions from 0 and its image from 1, so label 1 is '{names[1]}', and so on."
    if unnamed_if_moved:
        warning += f" It skips the labels {listing(sorted(unnamed_if_moved))}, which are numbered."
    networks = {index + 1: network for index, network in legend.networks.items()}
    return Legend(dict.fromkeys(unnamed_if_moved, "") | names, networks, (Caution(Code.SAMPLE, warning),))


def _headed_table(path: Path) -> TextTable | None:
    """Read a table whose columns have names, or return None for a bare list."""
    errors = []
    for column in _INDEX_COLUMNS:
        try:
            return read_table(path, [column])
        except BadData as error:
            errors.append(error)
    lines = _lines(path)
    is_numbered = bool(lines and _WHOLE.fullmatch(lines[0][0]))
    if path.suffix == ".csv" or (path.suffix == ".tsv" and not is_numbered):
        raise errors[0]
    return None


def _table_rows(table: TextTable, labels: Collection[int]) -> tuple[Rows, dict[int, str]]:
    if not len(table):
        raise BadData(f"{table.path}: has no rows. Give each label a row with its index and name.")
    index_column = table.find(*_INDEX_COLUMNS) or "index"
    name_column = table.find(*_NAME_COLUMNS) or "name"
    in_image = {str(label) for label in labels}
    table = without_totals(table, keep=[cell in in_image for cell in table.texts(index_column)])
    numbers = table.numbers(index_column)
    if np.isnan(numbers).any() or (numbers % 1).any():
        raise BadData(f"{table.path}: the column '{index_column}' must hold each label once, as a whole number.")
    indices = [int(number) for number in numbers]
    rows = [(index, name or "") for index, name in zip(indices, table.texts(name_column), strict=True)]
    networks = zip(indices, one_spelling(table.optional(*_NETWORK_COLUMNS)), strict=True)
    return rows, {index: network for index, network in networks if network}


def read_xml(path: Path) -> ElementTree.Element:
    """Parse an XML file in the encoding that it declares."""
    require(path)
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise BadData(f"{path}: not readable as XML ({error}). Fetch it again, or mend it there.") from error


def _xml_rows(path: Path) -> tuple[Rows, bool]:
    """Read FSL's or AAL's list, and tell whether it says how it counts.

    In FSL's probabilistic atlases the index is that of a volume, and the label is one more.
    """
    root = read_xml(path)
    kind = root.findtext("header/type", "").strip().casefold()
    first = 1 if kind.startswith("prob") else 0
    rows = []
    for label in root.iter("label"):
        index = label.get("index", label.findtext("index", "")).strip()
        if not _WHOLE.fullmatch(index):
            raise BadData(f"{path}: a label has '{index}' as its index. Give each a whole number.")
        rows.append((int(index) + first, " ".join(label.findtext("name", label.text or "").split())))
    return rows, bool(kind)


def _lines(path: Path) -> list[list[str]]:
    """Split a list into the words of each line, without comments."""
    lines = (re.sub(r"(^|\s)#.*", "", line).split() for line in table_text(path).split("\n"))
    return [words for words in lines if words]


def _list_rows(path: Path, labels: Collection[int]) -> Rows:
    """Read a list without a header, in whichever of the known layouts all its lines have."""
    lines = _lines(path)
    keys = lines[1::2]
    if keys and len(lines) % 2 == 0 and all(len(words) == _numbers(words) == 1 + _RGBA for words in keys):
        # Workbench gives a name a line, and its key and colour the next.
        return [(int(float(key[0])), " ".join(name)) for name, key in zip(lines[::2], keys, strict=True)]
    if lines and all(len(words) > 1 and _WHOLE.fullmatch(words[0]) for words in lines):
        return _numbered_rows(lines, labels)
    if lines and all(len(words) == 3 and _WHOLE.fullmatch(words[2]) for words in lines):
        # AAL for SPM has an abbreviation, a name and the label.
        return [(int(label), name) for _, name, label in lines]
    names = [" ".join(words) for words in lines]
    first = 0 if names and names_nothing(names[0]) else 1
    rows = list(enumerate(names, first))
    if any(_WHOLE.fullmatch(words[0]) for words in lines) or {index for index, _ in rows if index} != set(labels):
        raise BadData(
            f"{path}: is no list of labels with their names, and its {len(lines)} lines are not one for each of the "
            f"atlas's {len(labels)} labels. Write a TSV with the columns index and name."
        )
    return rows


def _numbers(words: list[str]) -> int:
    """Count the numbers that these words begin with."""
    return next((place for place, word in enumerate(words) if not _NUMBER.fullmatch(word)), len(words))


def _numbered_rows(lines: list[list[str]], labels: Collection[int]) -> Rows:
    """Read lines that begin with their label, and may have a colour before or after the name."""
    indices = [int(words[0]) for words in lines]
    before = min(_numbers(words[1:-1]) for words in lines)
    after = min(_numbers(words[:1:-1]) for words in lines)
    if before >= _RGB:  # FSLeyes and ITK-SNAP
        names = [words[1 + before :] for words in lines]
    elif after >= _RGB:  # FreeSurfer
        names = [words[1 : -min(after, _RGBA)] for words in lines]
    elif after == 1 and all(len(words) == 3 for words in lines) and len({words[1] for words in lines}) == len(lines):
        # MRIcron ends in a code, which some of AAL's images hold in place of the index.
        names = [words[1:2] for words in lines]
        if not set(labels) <= set(indices):
            indices = [int(float(words[2])) for words in lines]
    elif all(len(words) == 2 or words[2:] == words[:1] for words in lines):
        # Some copies of AAL3 repeat the label at the end of some lines.
        names = [words[1:2] for words in lines]
    else:
        names = [words[1:] for words in lines]
    return [(index, " ".join(words).strip('"')) for index, words in zip(indices, names, strict=True)]


def image_stem(path: Path) -> str:
    """Return an image's name without its extensions."""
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
