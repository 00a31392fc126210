"""Where and when ISC differs: the comparisons of each region's ISC in each sliding window."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bids_isc.analyses.shared.job import Job, View
from bids_isc.analyses.shared.steps import Needs, Refused
from bids_isc.analyses.shared.window_timing import Timing, in_shared_windows
from bids_isc.cautions import Caution, Code
from bids_isc.dataset import filters
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.errors import Choice, Refusal, listing
from bids_isc.execution.executor import Executor
from bids_isc.inference.designs import COMPARISON_CAPTION
from bids_isc.inference.window_measures import WindowISC, WindowUnits
from bids_isc.reporting import parts
from bids_isc.reporting.findings import Content
from bids_isc.reporting.layout import numbers_table
from bids_isc.reporting.outcome import Hypothesis, Outcome
from bids_isc.reporting.table_layouts import LongTable
from bids_isc.settings import Settings

_MOST_REGIONS_SHOWN = 4
_MOST_ROWS_SHOWN = 50
_RESULT_BYTES = 600  # per region and window: the results, their copies, and the row's words
_COLUMNS = ("effect", "ci_low", "ci_high", "n", "statistic", "p", "p_fdr", "p_fwe", "p_fdr_by", "p_bonferroni")


def compare(study: Study, settings: Settings, regions: Regions, hypothesis: Hypothesis) -> Job | Refused:
    """Test a comparison in every region and window, in the windows that all its conditions have."""
    timings = [Timing(settings, sample.condition.select(sample.participants)) for sample in hypothesis.samples]
    shared = in_shared_windows(timings)
    timing = shared[0]
    conditions = list(dict.fromkeys(one.condition.name for one in timings))
    if not len(timing.windows):
        reason = (
            "--analysis dynamic compares windows that begin at the same time of the same stimulus, and "
            f"{listing(conditions)} have none."
        )
        remedy = {"window_step": Choice("a {} that is a multiple of their TRs")}
        return Refused(Refusal(reason, remedy, {hypothesis.design.option: None}), not_offered=True)
    if any(len(one.windows) > len(timing.windows) for one in timings):
        message = (
            f"Only the {len(timing.windows)} windows that begin at the same time in {listing(conditions)} are compared."
        )
        hypothesis = hypothesis.adding(Caution(Code.LEFT_OUT, message))

    design = replace(hypothesis.design, lengths=tuple(one.length for one in timings))
    units = WindowUnits([one.windows for one in shared], len(regions))
    layout = _layout(timing, regions)
    lead = timing.lead()
    if len(conditions) > 1:
        lead += " A window's ISC depends on what happens in it, so this is about these moments of these stimuli."
    return Job(
        study,
        settings,
        replace(hypothesis, design=design).adding(**timing.sidecar()),
        WindowISC(),
        View.of(study, units, layout),
        desc="dynamicIsc",
        methods=[parts.Method("compared_windows", timing.method_values() | {"conditions": len(conditions) > 1})],
        cautions=list(filters.of_windows(study.passband(settings), timing.seconds)),
        more=Needs(held_bytes=_RESULT_BYTES * len(units)),
        extras=partial(_extras, timing, regions, layout, lead),
    )


def _layout(timing: Timing, regions: Regions) -> LongTable:
    rows = {name: values.repeat(len(regions)) for name, values in timing.columns().items()}
    rows["name"] = np.tile(regions.names, len(timing.windows))
    return LongTable(
        units="windows of all regions",
        rows=rows,
        places=lambda unit: f"in {rows['name'][unit]} from {rows['onset'][unit]:.0f} s",
        columns=_COLUMNS,
        suffix="timeseries",
        description="The effect on each region's ISC in each window.",
        texts={
            "onset": "The window's start, in seconds since the segment's stimulus began.",
            "n": "The number of participants who have the region, and at least half of the window uncensored.",
        },
    )


def _extras(
    timing: Timing, regions: Regions, layout: LongTable, lead: str, job: Job, outcome: Outcome, executor: Executor
) -> Content:
    if np.isnan(outcome.effect).all():
        return Content(lead=lead)
    strongest = [_strongest(layout.rows, outcome)] if outcome.tested else []
    return Content([_courses(timing, regions, outcome), *strongest], lead=lead)


def _courses(timing: Timing, regions: Regions, outcome: Outcome) -> parts.Curves:
    """Show the effect over time in the regions with the most significant windows, or else the largest effects."""
    shape = (len(timing.windows), len(regions))
    effect, low, high = (values.reshape(shape) for values in outcome.result.effect)
    significant = outcome.significant.reshape(shape)
    order = np.lexsort([-np.nan_to_num(np.abs(effect)).max(axis=0), -significant.sum(axis=0)])
    panels = {}
    for region in order[np.isfinite(effect).any(axis=0)[order]][:_MOST_REGIONS_SHOWN]:
        band = None if np.isnan(low[:, region]).all() else (low[:, region], high[:, region])
        curves = [parts.Curve(y=effect[:, region], name="Effect", band=band)]
        if outcome.tested:
            marked = np.where(significant[:, region], effect[:, region], np.nan)
            curves.append(parts.Curve(y=marked, name="Significant"))
        panels[regions.names[region]] = curves
    caption = (
        "These regions were picked for their effects, which the picture therefore overstates. A band is the 95% "
        f"interval, uncorrected. Whether the effect changes over time is not tested. {COMPARISON_CAPTION}"
    )
    return parts.Curves(
        title="Effect over time",
        caption=caption,
        panels=panels,
        y_label="effect",
        y_reference=0,
        **timing.axis(),
    )


def _strongest(rows: Mapping[str, np.ndarray], outcome: Outcome) -> parts.Table:
    order = np.argsort(-np.abs(outcome.effect), kind="stable")
    chosen = order[outcome.significant[order]][:_MOST_ROWS_SHOWN]
    columns = {name: rows[name] for name in ("name", "segment", "onset")} | outcome.columns()
    return numbers_table(
        {name: values[chosen] for name, values in columns.items()},
        outcome,
        title="Strongest windows",
        caption=f"At most {_MOST_ROWS_SHOWN} of the significant ones. Picking them by their size overstates it.",
    )
