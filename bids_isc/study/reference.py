"""The participant or group that --reference names, and the rest of a condition."""

from __future__ import annotations

from bids_isc.errors import BadUsage, suggestion
from bids_isc.inputs.participants import label_key
from bids_isc.settings import Settings
from bids_isc.study.study import Study
from bids_isc.timeline.conditions import Condition, Sample


def reference_samples(study: Study, settings: Settings, condition: Condition) -> tuple[Sample, Sample]:
    """Divide a condition's participants into those who are measured, and their reference."""
    assert settings.reference is not None
    subjects = condition.participants
    names = study.labels(condition, settings.groups) if settings.groups else list(subjects)
    wanted = settings.reference if settings.groups else f"sub-{settings.reference.removeprefix('sub-')}"
    known = {label_key(name): name for name in names if name}
    if label_key(wanted) not in known or len(known) < 2:
        kind = f"group of '{settings.groups}' beside another" if settings.groups else "participant"
        advice = suggestion(wanted, sorted(known.values()))
        raise BadUsage(f"--reference: '{wanted}' is no {kind} in {condition.name}. {advice}")
    reference_name = known.pop(label_key(wanted))
    keys = {subject: label_key(name) for subject, name in zip(subjects, names, strict=True) if name}
    reference = tuple(subject for subject, key in keys.items() if key == label_key(wanted))
    rest = tuple(subject for subject in keys if subject not in reference)
    rest_name = next(iter(known.values())) if len(known) == 1 else "the others"
    return Sample(rest_name, condition, rest), Sample(reference_name, condition, reference)
