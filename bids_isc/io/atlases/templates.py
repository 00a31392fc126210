"""Tell which template a file's name puts it in, and warn if that is not the data's."""

from __future__ import annotations

import re
from pathlib import Path

from bids_isc.cautions import Caution, Code
from bids_isc.io.runs.spaces import Space

_SURFACES = ("fsaverage", "fsLR", "onavg", "dhcp", "civet", "fsnative")
_PLAIN_MNI = ("MNI", "MNI152")  # taken for FSL's template

# What authors write where BIDS would have space- or tpl-. The HCP calls fsLR "fsaverage_LR".
_SPELLINGS = {
    "fsLR": re.compile(r"fs_?LR|fsaverage_LR", re.IGNORECASE),
    "fsaverage": re.compile(r"fsaverage(?!_LR)", re.IGNORECASE),
    "onavg": re.compile(r"onavg", re.IGNORECASE),
    "MNI152NLin2009cAsym": re.compile(r"2009cAsym"),
    "MNI152NLin6Asym": re.compile(r"NLin6Asym|FSL_?MNI152|^(HarvardOxford|Juelich)-.*prob|^MNI152_T1_\dmm"),
}


def _family(template: str) -> str:
    """Return a template's name without its density or cohort."""
    template = template.partition("+")[0]
    return "fsaverage" if re.fullmatch(r"fsaverage\d", template) else template


def named_templates(path: Path) -> list[str]:
    """List the templates that a file's name mentions. A space- entity overrules all else."""
    for key in ("space", "tpl"):
        if entity := re.search(rf"(?:^|[_.]){key}-([A-Za-z0-9+]+)", path.name):
            return [entity[1]]
    spelled = [template for template, spelling in _SPELLINGS.items() if spelling.search(path.name)]
    return ["fsaverage"] if not spelled and path.suffix == ".annot" else spelled


def foreign_template(path: Path, template: str) -> str | None:
    """Return the template that a file is named for, if it is not this one."""
    family = _family(template)
    named = named_templates(path)
    if family.startswith(_SURFACES):
        # A CIFTI file may be named for the volume of its nuclei, and a table of coordinates for theirs.
        named = [name for name in named if name.startswith(_SURFACES)]
    for name in named:
        if _family(name).casefold() == family.casefold() or (name in _PLAIN_MNI and family == "MNI152NLin6Asym"):
            return None
    return named[0] if named else None


def other_template(path: Path, space: Space) -> list[Caution]:
    """Warn if an atlas's or mask's name puts it in another template, or cohort, than the data's."""
    if template := foreign_template(path, space.space):
        consequence = "It was laid on by vertex number, which is wrong between templates."
        consequence = consequence if space.is_surface else "It was not warped."
        return [
            Caution(
                Code.SAMPLE, f"{path.name} is named for {template}, and the data are in {space.space}. {consequence}"
            )
        ]
    is_personal = path.suffix in (".mgz", ".mgh") or path.name.startswith("sub-")
    if is_personal and not space.is_surface and not named_templates(path):
        return [
            Caution(
                Code.SAMPLE,
                f"{path.name} names no template, and such a file is usually in one person's space or in fsaverage's. "
                f"It was not warped to {space.space}. Check that it is in that space.",
            )
        ]
    named = re.search(r"(?:_cohort-|(?:space|tpl)-[A-Za-z0-9]+\+)0*([A-Za-z0-9]+)", path.name)
    cohort = space.cohort or space.space.partition("+")[2]
    if named and cohort and named[1] != cohort:
        return [
            Caution(
                Code.SAMPLE,
                f"{path.name} is named for cohort {named[1]}, and the data are in cohort {cohort}. It was not warped.",
            )
        ]
    return []
