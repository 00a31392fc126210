"""Put the findings of all steps together as the description of the group's report."""

from __future__ import annotations

from collections.abc import Mapping

from bids_isc.cautions import Code
from bids_isc.group import offsets, sample
from bids_isc.outputs.dataset import versions
from bids_isc.participant.methods import cleaning_methods
from bids_isc.participant.summary import SIMULATED
from bids_isc.report import parts
from bids_isc.results.findings import Findings
from bids_isc.results.methods import analysis_methods
from bids_isc.results.sections import threshold_sentences
from bids_isc.settings import Settings
from bids_isc.settings.loading import plain_values
from bids_isc.study.study import Study
from bids_isc.timeline.conditions import runs_in_use

_TOLD_IN_METHODS = (Code.PREPROCESSING, Code.TEST_REPLACED)
"""The paragraphs on cleaning and on the tests already say what was really done."""
_OTHER_FILES = {
    "CITATION.md": "The methods text with its references. CITATION.html and CITATION.tex hold the same.",
    "CITATION.bib": "Those references in BibTeX.",
    "settings.toml": "The settings of this analysis, which --config-file can read again.",
    "report.npz": "What --reports-only draws this page and the figures from.",
    "manifest.json": "The list of all files that bids-isc wrote here.",
}


def describe(study: Study, settings: Settings, findings: Findings, files: Mapping[str, str]) -> parts.Report:
    """Describe the report, given the description of each data file.

    Every caution is among its warnings, and also closes the methods text.
    """
    dataset, _ = study.reader.stored()
    records = [run.record for run in runs_in_use(study.conditions)]
    for_methods = [caution.text for caution in findings.cautions if caution.code not in _TOLD_IN_METHODS]
    return parts.Report(
        title="Inter-subject correlation",
        subtitle=f"Group analysis “{settings.name}”",
        headlines=[*findings.headlines, *threshold_sentences(findings.tests)],
        warnings=list(dict.fromkeys(caution.text for caution in findings.cautions)),
        notices=[SIMULATED, *study.notices] if dataset.simulated else list(study.notices),
        facts=_facts(study, settings),
        sections=findings.sections,
        methods=[
            *cleaning_methods(records, study.space, dataset.pipelines),
            parts.Method("paragraph"),
            *sample.methods(study, settings),
            *offsets.methods(study),
            *analysis_methods(findings),
            parts.Method("paragraph"),
        ],
        closing_methods=[
            parts.Method("software", versions(dataset)),
            parts.Method("paragraph"),
            parts.Method("warnings", {"warnings": list(dict.fromkeys(for_methods))}),
        ],
        command=settings.command,
        settings=plain_values(settings),
        versions=versions(dataset),
        files={**files, **_OTHER_FILES},
    )


def _facts(study: Study, settings: Settings) -> dict[str, str]:
    participants = {subject for condition in study.conditions for subject in condition.participants}
    if study.regions is None:
        sizes = [study.covered(condition).sum() for condition in study.conditions]
    else:
        sizes = [(study.regions.sizes > 0).sum()]
    time_points = " + ".join(str(len(condition.times)) for condition in study.conditions)
    return {
        "Participants": str(len(participants)),
        "Time points": "by event" if settings.by_events else time_points,
        study.locations.unit.capitalize(): " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)})),
        "Space": str(study.space),
    }
