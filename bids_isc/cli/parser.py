"""The command's grammar and help, built from the declared settings."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any, NoReturn

from bids_isc.errors import BadUsage, closest, flag, suggestion
from bids_isc.settings import OPTIONS, SECTIONS
from bids_isc.settings.analysis_table import ANALYSES
from bids_isc.settings.option import Option
from bids_isc.version import __version__

LEVELS = {"participant": "participant", "group": "group", "subject": "participant", "dataset": "group"}

_DESCRIPTION = """\
Inter-subject correlation (ISC) of fMRI, from fMRIPrep's output to corrected maps and a report.
Run the participant level, then the group level. Both accept every option."""

_EXAMPLES = """\
examples:
  bids-isc study out participant --dry-run    (describes a new dataset, and suggests the commands)
  bids-isc study out participant --trial-type story
  bids-isc study out group
  bids-isc study out group --name regions --atlas AAL3
  bids-isc study out group --name contrast --contrast intact scrambled
  bids-isc study out group --name model --model 'group + age + mean_fd'
  bids-isc-simulate study                     (writes a simulated dataset to try this on)"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadUsage(f"{message}. See bids-isc --help.")


class _HelpAll(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        build_parser(full_help=True).print_help()
        parser.exit()


def build_parser(*, full_help: bool = False) -> argparse.ArgumentParser:
    """Build the parser. It leaves values as words, and options that were not given unset."""
    parser = _Parser(
        prog="bids-isc",
        usage="bids-isc BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description=_DESCRIPTION,
        epilog=_epilog(full_help=full_help),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", metavar="BIDS_DIR", help="A BIDS dataset with fMRIPrep's output, or that output.")
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", help="The folder for the results.")
    parser.add_argument("level", metavar="{participant,group}", help="Clean each run, or analyse the group.")
    parser.add_argument("--help-all", action=_HelpAll, nargs=0, help="Show every option and exit.")
    parser.add_argument("--version", action="version", version=f"bids-isc {__version__}")
    for section in SECTIONS:
        shown = [full_help or field.metadata["option"].common for field in fields(section)]
        group = parser.add_argument_group(section.TITLE) if any(shown) else parser
        for field, visible in zip(fields(section), shown, strict=True):
            option: Option = field.metadata["option"]
            text = help_of(field).replace("%", "%%") if visible else argparse.SUPPRESS
            group.add_argument(flag(field.name), *option.aliases, dest=field.name, help=text, **_arity(field))
    return parser


def _epilog(*, full_help: bool) -> str:
    width = max(map(len, ANALYSES))
    rows = [f"  {analysis.name:{width}}  {analysis.meaning}" for analysis in ANALYSES.values()]
    paragraphs = ["\n".join(["analyses (--analysis):", *rows]), _EXAMPLES]
    if not full_help:
        paragraphs.append("These are the common options. --help-all lists the rest.")
    return "\n\n".join(paragraphs)


def _arity(field: Field[Any]) -> dict[str, Any]:
    option: Option = field.metadata["option"]
    if option.parse is None:
        return {"action": "store_true"}
    action = "extend" if option.nargs == "+" else "store"
    return {"action": action, "nargs": option.nargs, "metavar": option.metavar or field.name.split("_")[-1].upper()}


def help_of(field: Field[Any]) -> str:
    """Give an option's help, with its choices and its default."""
    option: Option = field.metadata["option"]
    text, _, default = option.help.partition(" Default: ")
    if option.choices and field.name != "analysis":  # the analyses have a list of their own
        text += f" Choices: {', '.join(option.choices)}{f', or {option.other_words}' if option.other_words else ''}."
    if not default and option.parse is not None and field.default not in (None, ()):
        values = field.default if isinstance(field.default, tuple) else (field.default,)
        default = " ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values) + "."
    return f"{text} Default: {default}" if default else text


def parse(words: Sequence[str]) -> dict[str, Any]:
    """Give the arguments and the options that were given, by the settings' names."""
    namespace, unknown = build_parser().parse_known_args([_with_dashes(word) for word in words])
    if unknown:
        match = closest(unknown[0].partition("=")[0], [flag(name) for name in OPTIONS])
        hint = f"Did you mean {match}?" if match else "See bids-isc --help-all."
        raise BadUsage(f"Not understood: {' '.join(unknown)}. {hint}")
    if namespace.level not in LEVELS:
        raise BadUsage(f"'{namespace.level}' is not a level. {suggestion(namespace.level, ['participant', 'group'])}")
    return vars(namespace) | {"level": LEVELS[namespace.level]}


def _with_dashes(word: str) -> str:
    name, equals, value = word.partition("=")
    return name.replace("_", "-") + equals + value if word.startswith("--") else word
