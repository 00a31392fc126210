"""Where and when ISC differs: the comparisons of each region's ISC in each sliding window."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bids_isc.analyses.shared.job import COMPARISON_CAPTION, Extras, Job
from bids_isc.analyses.shared.offered import offered, refuse
from bids_isc.analyses.shared.steps import Step
from bids_isc.analyses.shared.window_timing import Timing, in_shared_windows
from bids_isc.cautions import Caution, Code
from bids_isc.dataset import filters
from bids_isc.dataset.locations import Regions
from bids_isc.dataset.study import Study
from bids_isc.errors import listing
from bids_isc.execution.executor import Executor
from bids_isc.inference.window_isc import RegionWindows, WindowISC
from bids_isc.reporting import parts
from bids_isc.reporting.layout import Layout, numbers_table
from bids_isc.reporting.outcome import Hypothesis, Outcome
from bids_isc.reporting.table_layouts import LongTable
from bids_isc.settings import Settings

_MOST_REGIONS_SHOWN = 4
_MOST_ROWS_SHOWN = 50
_RESULT_BYTES = 600  # per region and window: the results, their copies, and the row's words
_COLUMNS = ("effect", "ci_low", "ci_high", "n", "statistic", "p", "p_fdr", "p_fwe", "p_fdr_by", "p_bonferroni")


def plan(study: Study, settings: Settings, regions: Regions, comparisons: Iterable[Hypothesis]) -> list[Step]:
    """Test each comparison in every region and window, in the windows that all its conditions have."""
    steps: list[Step] = []
    for hypothesis in comparisons:
        timings = [Timing(settings, sample.condition.select(sample.participants)) for sample in hypothesis.samples]
        shared = in_shared_windows(timings)
        names = listing(dict.fromkeys(timing.condition.name for timing in timings))
        if not len(shared[0].windows):
            message = (
                f"--analysis dynamic compares windows that begin at the same time of the same stimulus, and {names} "
                "have none. Choose a --window-step that is a multiple of their TRs, or crop them alike."
            )
            steps.append(refuse(settings, message))
            continue
        if any(len(timing.windows) > len(shared[0].windows) for timing in timings):
            message = f"Only the {len(shared[0].windows)} windows that begin at the same time in {names} are compared."
            hypothesis = replace(hypothesis, cautions=(*hypothesis.cautions, Caution(Code.LEFT_OUT, message)))
        design = replace(hypothesis.design, lengths=tuple(timing.length for timing in timings))
        steps += offered([_Job(study, settings, replace(hypothesis, design=design), WindowISC(), regions, shared)])
    return steps


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "dynamicIsc"

    regions: Regions
    timings: Sequence[Timing]

    @property
    def _timing(self) -> Timing:
        return self.timings[0]

    @property
    def details(self) -> dict[str, Any]:
        return self._timing.details()

    @property
    def cautions(self) -> list[Caution]:
        return list(filters.of_windows(self.study.passband(self.settings), self._timing.seconds))

    @cached_property
    def units(self) -> RegionWindows:
        return RegionWindows([timing.windows for timing in self.timings], len(self.regions))

    @property
    def held_bytes(self) -> int:
        return _RESULT_BYTES * len(self.units)

    def chunks_at(self, unit: int, executor: Executor) -> list[Any] | None:
        return self.units.task_of(unit).read(self.sources(executor), self.plan.coverage)[0]

    def methods(self) -> list[parts.Method]:
        values = self._timing.method_values() | {"conditions": len({one.condition.name for one in self.timings}) > 1}
        return [parts.Method("compared_windows", values)]

    @cached_property
    def _rows(self) -> dict[str, np.ndarray]:
        """The window and the region of each unit."""
        rows = {name: values.repeat(len(self.regions)) for name, values in self._timing.columns().items()}
        return rows | {"name": np.tile(self.regions.names, len(self._timing.windows))}

    def layout(self, executor: Executor) -> Layout:
        rows = self._rows
        return LongTable(
            units="windows of all regions",
            rows=rows,
            places=[f"in {name} from {onset:.0f} s" for name, onset in zip(rows["name"], rows["onset"], strict=True)],
            columns=_COLUMNS,
            suffix="timeseries",
            description="The effect on each region's ISC in each window.",
            texts={
                "onset": "The window's start, in seconds since the segment's stimulus began.",
                "n": "The number of participants who have the region, and at least half of the window uncensored.",
            },
        )

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        lead = self._timing.lead()
        if len({timing.condition.name for timing in self.timings}) > 1:
            lead += " A window's ISC depends on what happens in it, so this is about these moments of these stimuli."
        if np.isnan(outcome.effect).all():
            return Extras(lead=lead)
        return Extras([self._courses(outcome), *([self._strongest(outcome)] if outcome.tested else [])], lead=lead)

    def _courses(self, outcome: Outcome) -> parts.Curves:
        """Show the effect over time in the regions with the most significant windows, or else the largest effects."""
        shape = (len(self._timing.windows), len(self.regions))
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
            panels[self.regions.names[region]] = curves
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
            **self._timing.axis(),
        )

    def _strongest(self, outcome: Outcome) -> parts.Table:
        order = np.argsort(-np.abs(outcome.effect), kind="stable")
        chosen = order[outcome.significant[order]][:_MOST_ROWS_SHOWN]
        columns = {name: self._rows[name] for name in ("name", "segment", "onset")} | outcome.columns()
        return numbers_table(
            {name: values[chosen] for name, values in columns.items()},
            outcome,
            title="Strongest windows",
            caption=f"At most {_MOST_ROWS_SHOWN} of the significant ones. Picking them by their size overstates it.",
        )
