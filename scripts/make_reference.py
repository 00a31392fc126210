"""Write the manual's pages of options and features from the settings. Run by ``make generated``."""

from dataclasses import Field, fields
from pathlib import Path

from bids_isc.cli.parser import help_of
from bids_isc.settings import SECTIONS
from bids_isc.settings.analysis_table import ANALYSES, Analysis
from bids_isc.settings.option import flag

DOCS = Path(__file__).parents[1] / "docs"
NOTICE = "<!-- Written by scripts/make_reference.py. Change the settings, and run 'make generated'. -->"
UNITS = {"points": "voxels or vertices"}
QUESTIONS = {
    "conditions": "`--contrast`",
    "groups": "`--groups`",
    "covariate": "`--covariates`",
    "model": "`--model`",
}


def option_entry(field: Field) -> str:
    option = field.metadata["option"]
    values = ""
    if option.parse is not None:
        metavar = option.metavar or field.name.split("_")[-1].upper()
        values = " " + (" ".join(metavar) if isinstance(metavar, tuple) else metavar)
        values += " ..." if option.nargs == "+" else ""
    aliases = "".join(f", `{alias}`" for alias in option.aliases)
    text = help_of(field).replace("*", "\\*")
    return f"`{flag(field.name)}{values}`{aliases}\n: {text}"


def options_page() -> str:
    paragraphs = [
        NOTICE,
        "# Options",
        "This is the text of `bids-isc --help-all`. Both levels accept every option, with dashes or underscores, "
        "and so does a `--config-file`. [Features](features.md) lists the values of `--analysis`.",
    ]
    for section in SECTIONS:
        paragraphs.append(f"## {section.TITLE[0].upper()}{section.TITLE[1:]}")
        paragraphs += [option_entry(field) for field in fields(section)]
    return "\n\n".join(paragraphs) + "\n"


def feature_row(analysis: Analysis) -> str:
    tested = bool({"one-sample", "two-sets", "repeats"} & set(analysis.designs))
    marks = ["yes" if holds else "" for holds in (tested, *(design in analysis.designs for design in QUESTIONS))]
    units = ", ".join(UNITS.get(unit, unit) for unit in analysis.units)
    return f"| `{analysis.name}` | {analysis.meaning} | {units} | {' | '.join(marks)} |"


def features_page() -> str:
    table = [
        f"| `--analysis` | Computes | For | Against chance | {' | '.join(QUESTIONS.values())} |",
        "|---" * (4 + len(QUESTIONS)) + "|",
        *map(feature_row, ANALYSES.values()),
    ]
    paragraphs = [
        NOTICE,
        "# Features",
        "This table says what each analysis computes, and what it can test. The last four columns are differences "
        "between conditions, differences between groups, relations to scores, and the terms of a [model](model.md). "
        "Regions and edges need `--atlas` or `--spheres`.",
        "\n".join(table),
        "Some analyses give `--contrast` another meaning: they correlate the two conditions, or classify them. "
        "[ISFC](isfc.md) and [the further analyses](analyses.md) say so for each.",
        "An option that the analysis has no use for is refused. If you name several analyses and only some of them "
        "take an option, a warning names the others.",
    ]
    return "\n\n".join(paragraphs) + "\n"


PAGES = {DOCS / "options.md": options_page, DOCS / "features.md": features_page}

if __name__ == "__main__":
    for path, write in PAGES.items():
        path.write_text(write(), encoding="utf-8")
