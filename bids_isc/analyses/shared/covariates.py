"""The hypotheses of --covariates: whether a measure is related to the participants' scores."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bids_isc.analyses.shared.elements import (
    block_details,
    exchangeability_blocks,
    options_for,
    read_scores,
    shape_of,
    with_all_scores,
)
from bids_isc.analyses.shared.groups import groups_of
from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData, listing
from bids_isc.outputs.names import label, labels
from bids_isc.results.outcome import Hypothesis
from bids_isc.settings import Settings
from bids_isc.settings.statistics import NO_TEST
from bids_isc.stats import catalogue
from bids_isc.stats.coded_numbers import slope_over_codes
from bids_isc.stats.designs import Covariate
from bids_isc.stats.model.formula import Mention
from bids_isc.study import nuisance
from bids_isc.study.column_checks import tables_of
from bids_isc.study.study import Study
from bids_isc.timeline.conditions import Condition, Sample


def about_covariates(study: Study, settings: Settings, condition: Condition) -> Iterator[Hypothesis]:
    """Ask whether a measure in a condition is related to each of --covariates."""
    columns = list(dict.fromkeys(settings.covariates))
    group_of = {}
    if settings.groups:
        groups, _ = groups_of(study, settings, condition)
        group_of = {subject: group.name for group in groups for subject in group.participants}
    for column, file_label in labels(columns).items():
        hypothesis = _covariate(study, settings, condition, column, group_of)
        hypothesis = replace(hypothesis, entities={"covariate": file_label})
        if settings.test != "mantel":
            yield hypothesis
            continue
        for similarity in dict.fromkeys(settings.similarity):
            assert isinstance(hypothesis.design, Covariate)
            yield replace(
                hypothesis,
                title=f"{hypothesis.title} ({catalogue.SIMILARITIES[similarity]} model)",
                entities=hypothesis.entities | {"model": label(similarity)},
                design=replace(hypothesis.design, similarity=similarity),
                details=hypothesis.details | {"Similarity": similarity},
            )


def _covariate(
    study: Study, settings: Settings, condition: Condition, column: str, group_of: dict[str, str]
) -> Hypothesis:
    mixed_model = settings.test in (None, "lme", NO_TEST)
    # The mixed model holds all covariates at once, and the other tests one.
    together = list(dict.fromkeys(settings.covariates)) if mixed_model else [column]
    table, coding = read_scores(study, condition, together)
    sample = with_all_scores(Sample(condition.name, condition, tuple(group_of) or condition.participants), table)
    scores = np.array(sample.pick(table)).reshape(-1, len(together))
    tested = together.index(column)
    if len(set(scores[:, tested])) < 2:
        raise BadData(f"--covariates {column}: the participants of {condition.name} do not differ in it. Drop it.")
    groups = np.unique([group_of.get(subject, "") for subject in sample.participants], return_inverse=True)[1]
    blocks = exchangeability_blocks(study, settings, [sample])
    grouping = [str(settings.groups)] if group_of else []
    details: dict[str, Any] = {
        "Covariate": column,
        "AdjustedFor": [name for name in together if name != column] + grouping,
    }
    details |= block_details(settings, blocks)
    if coding:
        details["Coding"] = coding
    if group_of and not mixed_model:  # scores then move within groups only, so that a group difference is no effect
        blocks = groups if blocks is None else np.array([f"{a} {b}" for a, b in zip(groups, blocks, strict=True)])
    cautions = nuisance.correlations(sample, column, scores[:, tested])
    tables = tables_of(study, condition)
    declared = tables is not None and tables.has_levels(column)
    remedy = f"compare them with --groups, or with {Mention(column, 'C').name} in --model"
    cautions += slope_over_codes(column, scores[:, tested], remedy, declared=declared)
    if lacking := [subject for subject in condition.participants if subject not in sample.participants]:
        message = f"Left out for lack of a value of {listing(together + grouping)}: {listing(lacking)}."
        cautions.insert(0, Caution(Code.LEFT_OUT, message))
    design = Covariate(*shape_of([sample]), scores, tested, labels=groups, exchangeability_blocks=blocks)
    options = options_for(settings, settings.test)
    return Hypothesis(f"{condition.name}, {column}", {}, (sample,), design, options, details, tuple(cautions))
