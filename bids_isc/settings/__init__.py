"""All settings of a job, as one frozen object."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Any

from bids_isc.settings.analysis_options import ConnectivitySettings, PatternSettings
from bids_isc.settings.analysis_table import chosen_analyses, refused_options
from bids_isc.settings.group_options import GroupSettings, MatchingSettings
from bids_isc.settings.job_options import JobSettings, SelectionSettings
from bids_isc.settings.option import Section
from bids_isc.settings.participant_options import ParticipantSettings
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
    def correlates_conditions(self) -> bool:
        """Whether all analyses correlate the conditions of --contrast with each other, so one participant is enough."""
        between_sets = all("two-sets" in analysis.designs for analysis in chosen_analyses(self))
        return bool(self.contrast) and between_sets and not self.model

    def conflicts(self) -> Iterator[str]:
        """Yield what is wrong with the combination of values from different sections."""
        yield from refused_options(self)
        if self.spheres and self.atlas:
            yield "--spheres and --atlas both name the regions. Keep one."
        if self.events_file and not self.event_column:
            yield "--events-file holds the events for --event-column. Add that, or cut runs with --segments-file."
        if "seed" in self.analysis and not self.seeds:
            yield "--analysis seed needs --seeds, as in --seeds PCC=0,-53,26 or --seeds mask.nii.gz."


SECTIONS: tuple[type[Section], ...] = Settings.__bases__
OPTIONS: dict[str, Field[Any]] = {field.name: field for section in SECTIONS for field in fields(section)}
