"""All settings of a job, as one frozen object."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import Field, dataclass, fields, replace
from pathlib import Path
from typing import Any

from bids_isc.errors import BadUsage, Choice, Refusal, Remedy
from bids_isc.settings.analysis_options import ConnectivitySettings, PatternSettings
from bids_isc.settings.analysis_table import chosen_analyses, refused_options
from bids_isc.settings.group_options import GroupSettings, MatchingSettings
from bids_isc.settings.job_options import JobSettings, SelectionSettings
from bids_isc.settings.option import OptionSection
from bids_isc.settings.participant_options import STIMULUS_COLUMN, ParticipantSettings
from bids_isc.settings.statistics_options import StatisticsSettings


@dataclass(frozen=True, kw_only=True)
class Settings(
    SelectionSettings,
    ParticipantSettings,
    GroupSettings,
    StatisticsSettings,
    MatchingSettings,
    ConnectivitySettings,
    PatternSettings,
    JobSettings,
):
    """The sections, in the order of the help, and the command's own arguments."""

    bids_dir: Path
    output_dir: Path
    level: str
    command: str = ""
    given: frozenset[str] = frozenset()
    """The options that the user set, by flag or in the config file."""

    def changed(self, name: str) -> bool:
        """Tell whether an option has another value than its default."""
        return bool(getattr(self, name) != OPTIONS[name].default)

    @property
    def by_events(self) -> bool:
        """Whether all that is analysed is matched by events' names, so that time points need not line up."""
        return bool(self.event_column) and set(self.analysis) == {"spatial"}

    @property
    def pools_stimuli(self) -> bool:
        """Whether segments are matched whatever their stim_file."""
        return self.pool_stimuli or self.groups == STIMULUS_COLUMN

    @property
    def correlates_conditions(self) -> bool:
        """Whether all analyses correlate the conditions of --contrast with each other, so one participant is enough."""
        between_sets = all("two-sets" in analysis.designs for analysis in chosen_analyses(self))
        return bool(self.contrast) and between_sets and not self.model

    def changing(self, changes: Remedy) -> Settings:
        """Give the settings with some options changed. None stands for an option's default."""
        values: dict[str, Any] = {
            name: OPTIONS[name].default if value is None else value for name, value in changes.items()
        }
        dropped = {name for name, value in changes.items() if value is None}
        return replace(self, given=(self.given | changes.keys()) - dropped, **values)

    def errors(self) -> Iterator[BadUsage]:
        """Yield what is wrong with the combination of values, within the sections and across them."""
        for section in SECTIONS:
            yield from section.problems(self)
        yield from refused_options(self)
        if self.max_draws and "n_draws" in self.given and self.max_draws < self.n_draws:
            yield Refusal("--max-draws is less than --n-draws.", {"max_draws": None}, {"n_draws": None})
        if self.spheres and self.atlas:
            yield Refusal("--spheres and --atlas both name the regions.", {"spheres": None}, {"atlas": None})
        if self.events_file and not self.event_column:
            reason = "--events-file holds the events for --event-column; runs are cut by --segments-file."
            yield Refusal(reason, {"event_column": Choice("{} COLUMN")}, {"events_file": None})
        if "seed" in self.analysis and not self.seeds:
            yield Refusal("--analysis seed needs seeds.", {"seeds": Choice("{} PCC=0,-53,26, or a mask")})


SECTIONS: tuple[type[OptionSection], ...] = Settings.__bases__
OPTIONS: dict[str, Field[Any]] = {field.name: field for section in SECTIONS for field in fields(section)}
