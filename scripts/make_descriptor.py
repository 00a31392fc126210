"""Write boutiques/descriptor.json from the options that the command's parser is built from."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from bids_isc.cli.parser import build_parser
from bids_isc.settings import OPTIONS
from bids_isc.version import __version__

DESCRIPTOR = Path(__file__).resolve().parents[1] / "boutiques" / "descriptor.json"

# The BIDS execution draft fixes these identifiers.
_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "level": "AnalysisLevel",
    "help": "Help",
    "version": "ToolVersion",
    "participant_label": "SubjectLabel",
    "task_id": "TaskLabel",
}
_POSITIONALS: dict[str, dict[str, Any]] = {
    "bids_dir": {"type": "File", "list": True, "min-list-entries": 1, "max-list-entries": 1},
    "output_dir": {"type": "String"},
    "level": {"type": "String", "value-choices": ["participant", "group"]},
}
_EXIT_CODES = {
    18: "Nothing matched the selection.",
    64: "Bad usage.",
    65: "Bad input data.",
    66: "An input is missing.",
    73: "The output cannot be created.",
    74: "Reading or writing failed.",
}


def descriptor() -> dict[str, Any]:
    """The Boutiques descriptor. It names no defaults, since a launcher would pass them as if the user had."""
    parser = build_parser(full_help=True)
    inputs = [_input(action) for action in sorted(parser._actions, key=lambda action: bool(action.option_strings))]
    return {
        "name": "bids-isc",
        "tool-version": __version__,
        "schema-version": "0.5",
        "description": " ".join(str(parser.description).split()),
        "command-line": " ".join(["bids-isc", *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "Derivatives", "name": "Results and reports", "path-template": "[OutputLocation]", "optional": True}
        ],
        "error-codes": [{"code": code, "description": meaning} for code, meaning in _EXIT_CODES.items()],
        "tags": {"domain": ["neuroimaging", "fmri", "bids"]},
        # The draft spells this key in two ways, and has no version number yet.
        "custom": {"BIDSAppSpecVersion": "draft", "BIDSApplicationVersion": "draft"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    identifier = _IDS.get(action.dest, action.dest.title().replace("_", ""))
    entry = {
        "id": identifier,
        "name": action.dest.replace("_", " "),
        "description": str(action.help).replace("%%", "%"),
        "value-key": f"[{identifier}]",
    }
    if not action.option_strings:
        return entry | _POSITIONALS[action.dest]
    flag = next(spelling for spelling in action.option_strings if spelling.startswith("--"))
    return entry | {"command-line-flag": flag, "optional": True} | _values(action)


def _values(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    field = OPTIONS[action.dest]
    kind = str(field.type)
    values: dict[str, Any] = {"type": "String"}
    if "Path" in kind and "str" not in kind:
        values = {"type": "File"}
    elif ("int" in kind or "float" in kind) and action.metavar != "SIZE":
        values = {"type": "Number", "integer": "float" not in kind}
    elif (choices := field.metadata["option"].choices) and not field.metadata["option"].other_words:
        values["value-choices"] = list(choices)
    if isinstance(action.nargs, int):
        values |= {"min-list-entries": action.nargs, "max-list-entries": action.nargs}
    return values | ({"list": True} if action.nargs else {})


if __name__ == "__main__":
    DESCRIPTOR.write_text(json.dumps(descriptor(), indent=2) + "\n", encoding="utf-8")
