"""Checks on the data behind a result. They flag, and never exclude."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.dataset.study import Study
from bids_isc.errors import listing
from bids_isc.execution.executor import Executor
from bids_isc.reporting import parts
from bids_isc.reporting.findings import Findings
from bids_isc.reporting.writer import DerivativeWriter
from bids_isc.settings import Settings
from bids_isc.workflows.quality_figures import figures
from bids_isc.workflows.quality_metrics import Checks, measure
from bids_isc.workflows.suggested_offsets import agreed_lags, suggestions_name, write_suggestions

# Each column of the table: its heading and format in the report, and its description in the sidecar.
_COLUMNS = {
    "participant_id": ("Participant", "", "The participant."),
    "r": ("r", ".2f", "Leave-one-out ISC, averaged over the most reliable locations. Not an estimate of effect size."),
    "peak_r": ("Peak r", ".2f", "The same at the lag where it is highest."),
    "peak_lag": ("Lag (volumes)", ".0f", "That lag in volumes, positive when late; n/a without a clear peak."),
    "shift": ("Lag (s)", "g", "That lag in seconds."),
    "most_similar": ("Most like", "", "The participant whose data are most like these, over all locations."),
    "most_similar_r": ("Their r", ".2f", "The mean correlation of the two, over an even sample of all locations."),
    "mean_fd": ("Motion (mm)", ".2f", "Framewise displacement in mm: the mean over runs of each run's mean."),
    "censored": ("Censored", ".1%", "The share of the shared time points that is censored."),
    "coverage": ("Coverage", ".1%", "The share of the analysed locations with data."),
    "flags": ("Flags", "", "none, or any of shifted, outlier, duplicate and coverage. A flag excludes nobody."),
}


def check_conditions(study: Study, settings: Settings, executor: Executor, writer: DerivativeWriter) -> Findings:
    """Check each condition, write its table and describe it."""
    findings = Findings()
    if settings.by_events:  # the checks compare time points
        return findings
    checked = [checks for condition in study.conditions if (checks := measure(study, settings, condition, executor))]
    flagged: set[str] = set()
    for checks in checked:
        flagged |= {checks.condition.participants[index] for index in checks.flagged}
    outliers = any(checks.outliers_sought for checks in checked)
    method = parts.Method("quality", {"flagged": len(flagged), "unit": study.locations.unit, "outliers": outliers})
    lags = agreed_lags([checks.run_lags for checks in checked])
    # The table of --offsets may be the one that this result replaces, so the same command must find it again.
    if settings.offsets or any(checks.shifted.any() for checks in checked):
        write_suggestions(study, lags, writer)
    for checks in checked:
        table = _table(checks)
        of_checks = [*_out_of_step(checks, lags, suggestions_name(study)), *_warnings(checks), *checks.of_repeats]
        cautions = [caution.about(checks.condition.name) for caution in of_checks]
        findings.cautions += cautions
        of_condition = writer.of(checks.condition).warning_of(cautions).adding(ReliableLocations=checks.n_reliable)
        of_condition = of_condition.describing({name: text for name, (_, _, text) in _COLUMNS.items()})
        of_condition.write_table(
            "qc", table, "Each participant's alignment, ISC, motion and coverage.", desc="participants"
        )
        findings.sections.append(
            parts.Section(
                title=f"Data quality: {checks.condition.name}",
                lead=_lead(checks, study.locations.unit),
                parts=[*figures(study, checks), _shown(table, checks)],
                methods=[method],
                files=writer.results.claim_files(),
            )
        )
    return findings


def _table(checks: Checks) -> dict[str, Any]:
    condition = checks.condition
    profiles = checks.profiles
    flags = checks.flags
    nearest = np.nan_to_num(checks.similarity, nan=-np.inf).argmax(axis=1)
    nearest_r = checks.similarity[np.arange(len(nearest)), nearest]
    return {
        "participant_id": list(condition.participants),
        "r": profiles.at_zero,
        "peak_r": profiles.peak_r,
        "peak_lag": [None if np.isnan(lag) else int(lag) for lag in profiles.peak_lag],
        "shift": checks.shift.round(4),
        "most_similar": [
            None if np.isnan(r) else condition.participants[index] for index, r in zip(nearest, nearest_r, strict=True)
        ],
        "most_similar_r": nearest_r,
        "mean_fd": checks.motion,
        "censored": condition.censored.mean(axis=1),
        "coverage": checks.coverage,
        "flags": [", ".join(name for name in flags if flags[name][row]) or "none" for row in range(len(nearest))],
    }


def _shown(table: dict[str, Any], checks: Checks) -> parts.Table:
    return parts.Table(
        title="The checks in numbers",
        caption="Lags should be zero, but for a reference that leads, and no two participants nearly identical. "
        "A lag of n/a means that no peak stands out from chance.",
        columns={_COLUMNS[name][0]: values for name, values in table.items() if name != "peak_lag"},
        formats={heading: spec for heading, spec, _ in _COLUMNS.values() if spec},
        highlighted=checks.flagged,
    )


def _lead(checks: Checks, unit: str) -> str:
    profiles = checks.profiles
    names = [checks.condition.participants[index] for index in checks.flagged]
    verdict = f"Flagged, and still in the analysis: {listing(names)}." if names else "No participant is flagged."
    if unclear := int(np.isnan(profiles.peak_lag).sum()):
        verdict += f" The alignment of {unclear} of {len(profiles.r)} cannot be judged, since no peak stands out."
    return (
        f"{verdict} Lags up to {profiles.lags[-1] * checks.condition.tr:g} s either way were tried. The correlations "
        f"here are means over the {checks.n_reliable:,} {unit} with the highest ISC. That choice inflates them, "
        "so they serve to compare participants, and enter no test."
    )


def _warnings(checks: Checks) -> Iterator[Caution]:
    names = checks.condition.participants
    isc = checks.profiles.at_zero
    flags = checks.flags
    who = {flag: np.flatnonzero(applies).tolist() for flag, applies in flags.items()}
    if low := [f"{names[index]} (r = {isc[index]:.2f})" for index in who["outlier"]]:
        yield Caution(
            Code.QUALITY,
            f"ISC far below the group's median of {np.nanmedian(isc):.2f}: {listing(low)}. Look for a cause in their "
            "reports. Excluding people for low ISC alone inflates the result.",
        )
    if pairs := [f"{names[a]} with {names[b]} (r = {checks.similarity[a, b]:.2f})" for a, b in checks.copies]:
        yield Caution(
            Code.QUALITY,
            f"Nearly identical data, probably one scan under two names: {listing(pairs)}. That inflates ISC and "
            "invalidates its test. Leave one of each pair out with --exclude.",
        )
    if partial := [f"{names[index]} ({checks.coverage[index]:.0%})" for index in who["coverage"]]:
        yield Caution(
            Code.QUALITY,
            f"Data in only part of the locations: {listing(partial)}. Check their brain masks and field of view.",
        )


def _out_of_step(checks: Checks, suggested: Mapping[str, int], table_name: str) -> Iterator[Caution]:
    """Yield the warning that names who is out of step, and says how to shift them."""
    condition = checks.condition
    shifts = []
    without_suggestion = []
    for index in np.flatnonzero(checks.shifted):
        subject = condition.participants[index]
        lags = {stored.run.name: checks.run_lags.get(stored.run.name, 0) for stored in condition.runs(subject)}
        if len(set(lags.values())) > 1:
            shifts += [f"{name} ({_lag_in_words(lag, condition.tr)})" for name, lag in lags.items() if lag]
        else:
            lag = next(iter(lags.values())) or int(checks.profiles.peak_lag[index])
            shifts.append(f"{subject} ({_lag_in_words(lag, condition.tr)})")
        if suggested.keys().isdisjoint(lags):
            without_suggestion.append(subject)
    if not shifts:
        return
    others = "each other, and either may be the cause" if len(condition.participants) == 2 else "the others"
    message = f"Out of step with {others}: {listing(shifts)}. Check the onsets and the cut."
    if len(without_suggestion) == np.count_nonzero(checks.shifted):
        yield Caution(
            Code.QUALITY, f"{message} No offset could be fitted with confidence. To leave them out, pass --exclude."
        )
        return
    message += f" To shift them, run again with --offsets and this result's {table_name}."
    if without_suggestion:
        message += f" It suggests no offset for {listing(without_suggestion)}."
    yield Caution(Code.QUALITY, message)


def _lag_in_words(lag: int, tr: float) -> str:
    volumes = "volume" if abs(lag) == 1 else "volumes"
    return f"{abs(lag) * tr:g} s or {abs(lag)} {volumes} {'late' if lag > 0 else 'early'}"
