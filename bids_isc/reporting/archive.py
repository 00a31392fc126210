"""Store a report's description, so that it can be drawn again without computing anything.

The archive is a compressed ``.npz`` file: one JSON document, and the arrays that it refers to. Nothing is pickled.
"""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from bids_isc.reporting import parts
from bids_isc.reporting.boilerplate_text import method_text

FORMAT_VERSION = 1
_CLASSES = {name: cls for name, cls in vars(parts).items() if isinstance(cls, type) and dataclasses.is_dataclass(cls)}


class ArchiveError(ValueError):
    """The bytes are not a report that this release can read."""


def dumps(report: parts.Report) -> bytes:
    """Pack a report. The same report always gives the same bytes."""
    arrays: dict[str, np.ndarray] = {}
    document = json.dumps({"version": FORMAT_VERSION, "report": _encode(report, arrays)})
    arrays["document"] = np.frombuffer(document.encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def loads(data: bytes) -> parts.Report:
    """Unpack what ``dumps`` wrote, in this release or an earlier one. Raises ``ArchiveError`` otherwise."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False) as arrays:
            document = json.loads(arrays["document"].tobytes())
            version = document["version"]
            if version <= FORMAT_VERSION:
                return _decode(document["report"], dict(arrays))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ArchiveError(f"it is damaged, or a later release wrote it ({error})") from error
    raise ArchiveError(f"it has format {version}, and this release reads up to {FORMAT_VERSION}; upgrade bids-isc")


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, parts.Method):
        value = parts.Method(value.template, text=method_text(value))
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return _encode(value.tolist(), arrays)
        # An array that several parts share, such as a mesh or an atlas, is stored once.
        name = next((name for name, stored in arrays.items() if stored is value), f"array{len(arrays)}")
        arrays[name] = value
        return {"array": name}
    if isinstance(value, PurePath):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {"mapping": {str(key): _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Sequence):
        return [_encode(item, arrays) for item in value]
    raise TypeError(f"A report cannot hold a {type(value).__name__}.")


def _decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "mapping" in value:
        return {key: _decode(item, arrays) for key, item in value["mapping"].items()}
    return _CLASSES[value["class"]](**{name: _decode(item, arrays) for name, item in value["fields"].items()})
