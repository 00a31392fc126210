"""Phase synchrony over time against the scores of --rating."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bids_isc.analyses.connectivity import ratings
from bids_isc.analyses.shared.elements import one_sample, options_for
from bids_isc.analyses.shared.job import Extras, Job
from bids_isc.analyses.shared.steps import Step, Untested
from bids_isc.analyses.temporal.frequencies import bands_of, in_band
from bids_isc.engine.scores import RatedSynchrony
from bids_isc.execution.executor import Executor
from bids_isc.outputs.names import labels
from bids_isc.report import parts
from bids_isc.results.figures import over_time
from bids_isc.results.outcome import Outcome
from bids_isc.results.writer import time_axis
from bids_isc.settings import Settings
from bids_isc.settings.statistics import NO_TEST
from bids_isc.study.study import Study
from bids_isc.timeline.conditions import Sample


def rating_steps(study: Study, settings: Settings, default_edges: tuple[float, ...]) -> Iterator[Step]:
    """Yield a job for each condition, band and score of --rating."""
    if settings.rating is None:
        return
    table = ratings.checked_table(study, settings.rating)
    options = options_for(settings, NO_TEST if settings.one_sample_test == NO_TEST else None)
    for condition in study.conditions:
        if not table.rows_of(condition.name).any():
            yield Untested.warning(ratings.not_rated(settings.rating, condition))
            continue
        doubts = ratings.doubts(study, settings.rating, table, condition)
        scores = dict(zip(table.names, ratings.scores_at(table, condition).T, strict=True))
        for name, file_label in labels(table.names).items():
            ratings.check_varies(settings.rating, name, scores[name], "time points", condition)
            for band in bands_of(settings, condition, default_edges):
                hypothesis = in_band(one_sample(Sample.whole(condition), options), band, study.passband(settings))
                hypothesis = replace(
                    hypothesis,
                    title=f"{hypothesis.title}, {name}",
                    entities=hypothesis.entities | {"covariate": file_label},
                    details=hypothesis.details
                    | {"Rating": settings.rating.name, "Score": name, "Estimator": "pairwise"},
                    cautions=(
                        *hypothesis.cautions,
                        *doubts,
                        *ratings.gaps(settings.rating.name, name, scores[name], "time points"),
                    ),
                )
                measure = RatedSynchrony(condition.clock, band, scores[name])
                yield _Job(study, settings, hypothesis, measure, ratings.n_raters(table, condition))


@dataclass(frozen=True, eq=False)
class _Job(Job):
    desc = "synchronyRating"
    caption = "Synchrony and ratings are both slow, so a large r arises easily by chance. Go by its p."

    measure: RatedSynchrony
    n_raters: int

    @property
    def heading(self) -> str:
        return "Phase synchrony and rating"

    def methods(self) -> list[parts.Method]:
        values = {
            "score": self.hypothesis.details["Score"],
            "raters": self.n_raters,
            "draws": self.plan.test.description.n_draws if self.hypothesis.options.tested else 0,
        }
        return [parts.Method("synchrony_rating", values)]

    def extras(self, outcome: Outcome, executor: Executor) -> Extras:
        clock = self.measure.clock
        rating = self.measure.rating
        writer = outcome.writer.describing({"score": "The rating, averaged over raters; n/a where there is none."})
        writer.write_table("timeseries", time_axis(clock) | {"score": rating}, "The rating at each time point.")
        lead = "The rating is not moved for the delay of the response."
        if np.isnan(outcome.effect).all():
            return Extras(lead=lead)
        peak = int(np.nanargmax(np.abs(outcome.effect)))
        (source,) = self.sources(executor)
        synchrony = self.measure.synchrony(source.take(np.array([peak])))[:, 0]
        score = self.hypothesis.details["Score"]
        panels = {
            f"Synchrony {self.layout(executor).place(peak)}".strip(): [parts.Curve(y=synchrony, name="Synchrony")],
            f"Rating: {score}": [parts.Curve(y=rating, name=score)],
        }
        caption = "The place was picked for its strong correlation, which the picture therefore overstates."
        figure = over_time(clock, panels, title="Synchrony and the rating", caption=caption, y_label="")
        return Extras([figure], lead=lead)
