"""The values of the columns that a model names, from the participants' tables, --pairs-file and the runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bids_isc.cautions import Caution, Code
from bids_isc.dataset import confounding
from bids_isc.dataset.column_checks import tables_of
from bids_isc.dataset.study import Study
from bids_isc.dataset.timeline.conditions import Sample
from bids_isc.errors import BadData, BadUsage, listing
from bids_isc.inference.model.formula import Mention
from bids_isc.inference.model.misreadings import two_readings
from bids_isc.inference.model.variables import CENSORED, CONDITION, MEAN_FD
from bids_isc.io.user_tables.pairs_file import PairsFile
from bids_isc.io.user_tables.participant_tables import ParticipantTables
from bids_isc.settings.participant_options import STIMULUS_COLUMN

_OF_RUNS = {MEAN_FD: confounding.mean_displacement, CENSORED: confounding.censored_share}


@dataclass(frozen=True)
class Predictors:
    """Columns of participants, and square matrices of pairs. A missing value is NaN or None.

    `with_levels` are the columns for which a sidecar declares `Levels`.
    """

    columns: dict[str, list[Any]]
    pairs: dict[str, np.ndarray]
    with_levels: list[str]
    cautions: list[Caution]

    def among(self, kept: np.ndarray) -> Predictors:
        """Keep the participants that `kept` marks."""
        places = np.flatnonzero(kept)
        columns = {name: [values[place] for place in places] for name, values in self.columns.items()}
        pairs = {name: matrix[np.ix_(places, places)] for name, matrix in self.pairs.items()}
        return replace(self, columns=columns, pairs=pairs)


def read_predictors(
    study: Study, samples: Sequence[Sample], mentions: Sequence[Mention], pairs_file: PairsFile | None
) -> Predictors:
    """Read what the mentions name, for the participants that all samples have, each of which is one condition."""
    tables = tables_of(study, samples[0].condition)
    known = tables.known if tables else list(samples[0].condition.participants)
    predictors = Predictors({}, {}, [], list(_cautions(mentions, tables, pairs_file, known)))
    as_numbers = {mention.column for mention in mentions if mention.function in ("", "distance")}
    for column in dict.fromkeys(mention.column for mention in mentions if mention != Mention(CONDITION)):
        in_pairs_file = pairs_file is not None and pairs_file.has(column)
        if pairs_file is not None and in_pairs_file:
            predictors.pairs[column] = pairs_file.matrix(column, samples[0].participants, known)
        try:
            predictors.columns[column] = _of_tables(study, samples, column, column in as_numbers)
        except BadUsage as unknown:
            if in_pairs_file:
                continue
            if column not in _OF_RUNS:
                others = f" {pairs_file.path.name} has {listing(pairs_file.names)}." if pairs_file else ""
                raise BadUsage(f"--model: {unknown}{others}") from unknown
            predictors.columns[column] = list(np.mean([_OF_RUNS[column](sample) for sample in samples], axis=0))
        else:
            predictors.cautions.extend(_mean_of_conditions(study, samples, column))
        if column in as_numbers and tables and tables.has_levels(column):
            predictors.with_levels.append(column)
    return predictors


def _cautions(
    mentions: Sequence[Mention], tables: ParticipantTables | None, pairs_file: PairsFile | None, known: Sequence[str]
) -> Iterator[Caution]:
    """Warn of words that have two readings, and of labels in the file of pairs that match nobody."""
    sources = [source for source in (tables, pairs_file) if source]
    given = [word for word in (CONDITION, *_OF_RUNS) if any(source.has(word) for source in sources)]
    yield from two_readings(mentions, given, _OF_RUNS)
    if pairs_file and (unmatched := pairs_file.unmatched(known)):
        yield Caution(
            Code.SAMPLE, f"These labels in {pairs_file.path.name} match no participant: {listing(unmatched)}."
        )


def _of_tables(study: Study, samples: Sequence[Sample], column: str, as_numbers: bool) -> list[Any]:
    """Read a column. Where scans.tsv gives a participant a number for each condition, take their mean."""
    words = None
    if as_numbers and column != STIMULUS_COLUMN:
        try:
            return list(np.mean([sample.pick(study.scores(sample.condition, column)) for sample in samples], axis=0))
        except BadData:
            words = _words(study, samples, column)
            known = [word for word in words if word]
            # A slip in a column of numbers must not turn it into groups.
            if 2 * sum(word.lstrip("+-").replace(",", "").replace(".", "").isdecimal() for word in known) > len(known):
                raise
    return words or _words(study, samples, column)


def _mean_of_conditions(study: Study, samples: Sequence[Sample], column: str) -> Iterator[Caution]:
    """Warn if a score differs between a participant's conditions, since a term has one value for each participant."""
    if len(samples) == 1 or column == STIMULUS_COLUMN:
        return
    try:
        scores = np.array([sample.pick(study.scores(sample.condition, column)) for sample in samples])
    except BadData:  # a column of words
        return
    if (np.ptp(scores, axis=0) > 0).any():
        yield Caution(
            Code.INTERPRETATION,
            f"'{column}' differs between a participant's conditions, and a model with the term {CONDITION} takes its "
            "mean over them. To relate each condition to its own score, drop that term, or use --covariates.",
        )


def _words(study: Study, samples: Sequence[Sample], column: str) -> list[str | None]:
    by_condition = [sample.pick(study.labels(sample.condition, column)) for sample in samples]
    for subject, *words in zip(samples[0].participants, *by_condition, strict=True):
        if len(set(words)) > 1:
            raise BadData(
                f"--model: {subject} has another '{column}' in each condition ({listing(words)}), and a column of "
                "words must hold for the participant. Drop it, or drop the term condition."
            )
    return by_condition[0]
