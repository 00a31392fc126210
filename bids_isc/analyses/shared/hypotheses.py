"""From the settings and the participants' tables to hypotheses, each with its samples and its design.

No series is read here, so whatever cannot be tested is refused before the work starts, also in a dry run.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bids_isc.analyses.shared import models
from bids_isc.cautions import Caution, Code
from bids_isc.errors import BadData, BadUsage, Problems, listing
from bids_isc.inputs.names import natural
from bids_isc.outputs.names import WITHIN_VS_BETWEEN, contrast_label, contrast_labels, label, labels
from bids_isc.results.outcome import Hypothesis
from bids_isc.settings import Settings
from bids_isc.settings.analyses import ANALYSES
from bids_isc.settings.statistics import NO_TEST
from bids_isc.stats import catalogue
from bids_isc.stats.builder import TestOptions
from bids_isc.stats.catalogue import DesignError
from bids_isc.stats.designs import Conditions, Covariate, Groups, OneSample, Stimuli, TwoSets, WithinBetween
from bids_isc.stats.results import Correction
from bids_isc.study import nuisance
from bids_isc.study.reference import reference_samples
from bids_isc.study.study import Study
from bids_isc.timeline.conditions import STIMULUS_COLUMN, Condition, Sample

_MOST_GROUPS = 8


def hypotheses(
    study: Study, settings: Settings, analysis: str, conditions: Sequence[Condition] | None = None
) -> list[Hypothesis]:
    """List what the settings ask of an analysis, among the designs that its row in the table of analyses names.

    Parameters
    ----------
    study : Study
    settings : Settings
    analysis : str
        The analysis's name.
    conditions : sequence of Condition, optional
        In place of the study's, such as the same ones averaged per event.

    Returns
    -------
    list of Hypothesis
        The measure in each condition and group, and then its comparisons. An analysis whose row lacks the design
        "one-sample" still gets these first ones, untested.
    """
    designs = ANALYSES[analysis].designs
    conditions = study.conditions if conditions is None else conditions
    against_zero = options_for(settings, settings.one_sample_test if "one-sample" in designs else NO_TEST)
    problems = Problems()
    planned: list[Hypothesis] = []
    if settings.model and "model" in designs:
        with problems.collect():
            blocks_of = partial(exchangeability_blocks, study, settings)
            planned += models.about_model(study, settings, conditions, _model_options(settings), blocks_of)
    for condition in conditions:
        whole = one_sample(Sample.whole(condition), against_zero)
        by_group = bool(settings.groups) and "groups" in designs
        if by_group and (reason := _only_names_reference(study, settings, condition)):
            whole = replace(whole, cautions=(reason,))
            by_group = False
        planned.append(whole)
        if by_group:
            with problems.collect():
                planned += _about_groups(study, settings, condition, against_zero, designs)
        if settings.covariates and "covariate" in designs:
            with problems.collect():
                planned += about_covariates(study, settings, condition)
    if settings.contrast and "conditions" in designs:
        with problems.collect():
            planned.append(_contrast(study, settings, *conditions))
    problems.raise_any()
    return _without_repeats(planned)


def _only_names_reference(study: Study, settings: Settings, condition: Condition) -> Caution | None:
    """Warn if --groups serves --reference, as it does for a lone speaker, and has no groups that could be compared."""
    if not settings.reference:
        return None
    try:
        groups_of(study, settings, condition)
    except BadData as error:
        return Caution(Code.LEFT_OUT, f"The groups were not compared. {error}")
    return None


def _without_repeats(planned: Sequence[Hypothesis]) -> list[Hypothesis]:
    """Let a term of --model stand for the term of --groups that would have the same files."""
    kept: dict[object, Hypothesis] = {}
    for hypothesis in planned:
        term = hypothesis.entities.get("term", "").casefold()
        conditions = [sample.condition for sample in hypothesis.samples]
        kept.setdefault((term, *conditions) if term else hypothesis, hypothesis)
    return list(kept.values())


def _model_options(settings: Settings) -> TestOptions:
    """Gather the options of a term's test, which --test can only turn off."""
    return options_for(settings, NO_TEST if settings.test == NO_TEST else None)


def options_for(settings: Settings, test: str | None) -> TestOptions:
    """Gather the options of a test. Without one, the design's default is built for its effect alone."""
    tested = test != NO_TEST
    return TestOptions(
        test=test if tested else None,
        tested=tested,
        estimator=settings.estimator,
        summary=settings.summary,
        n_draws=settings.n_draws,
        random_seed=settings.random_seed,
        correction=Correction(settings.correction if tested else "none", settings.alpha, settings.cluster_p),
        block_length=settings.block_length,
    )


def one_sample(sample: Sample, options: TestOptions) -> Hypothesis:
    """Ask whether a measure is more than chance in one sample."""
    design = OneSample((len(sample.participants),), sample.condition.segments)
    return Hypothesis(sample.name, {}, (sample,), design, options)


def two_sets(first: Sample, second: Sample, segments: tuple[int, ...], settings: Settings) -> Hypothesis:
    """Ask whether one sample responds like another, on a shared time axis of these segments."""
    design = TwoSets((len(first.participants), len(second.participants)), segments)
    entities = {"contrast": contrast_label(first.name, second.name, "With")}
    title = f"{first.name} against {second.name}"
    return Hypothesis(title, entities, (first, second), design, options_for(settings, settings.test))


def against_reference(study: Study, settings: Settings, condition: Condition) -> Hypothesis:
    """Ask whether a condition's other participants respond like the participant or group of --reference."""
    rest, reference = reference_samples(study, settings, condition)
    taking_part = {*rest.participants, *reference.participants}
    cautions: tuple[Caution, ...] = ()
    if lacking := [subject for subject in condition.participants if subject not in taking_part]:
        cautions = (Caution(Code.LEFT_OUT, f"Left out for lack of a value of {settings.groups}: {listing(lacking)}."),)
    return replace(
        two_sets(rest, reference, condition.segments, settings),
        title=f"{condition.name}, {rest.name} against {reference.name}",
        entities={"reference": label(reference.name.removeprefix("sub-"))},
        cautions=cautions,
    )


def exchangeability_blocks(study: Study, settings: Settings, samples: Sequence[Sample]) -> np.ndarray | None:
    """Give the exchangeability block of each sample's participants in turn. Whoever has none is a block of one."""
    if not settings.exchangeability_blocks or settings.test == NO_TEST:
        return None
    blocks = []
    for sample in samples:
        names = sample.pick(study.labels(sample.condition, settings.exchangeability_blocks))
        blocks += [
            f"block {name}" if name else subject for subject, name in zip(sample.participants, names, strict=True)
        ]
    return np.array(blocks)


def _shape(samples: Sequence[Sample]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Give the samples' numbers of participants, and of time points."""
    sizes = tuple(len(sample.participants) for sample in samples)
    return sizes, tuple(len(sample.condition.times) for sample in samples)


def _block_details(settings: Settings, blocks: np.ndarray | None) -> dict[str, Any]:
    if blocks is None or not settings.exchangeability_blocks:
        return {}
    return {"ExchangeabilityBlocks": settings.exchangeability_blocks}


def _contrast(study: Study, settings: Settings, a: Condition, b: Condition) -> Hypothesis:
    shared = tuple(subject for subject in a.participants if subject in b.participants)
    others = [subject for subject in (*a.participants, *b.participants) if subject not in shared]
    details: dict[str, Any] = {"Contrast": [a.name, b.name]}
    cautions = []
    if abs(a.tr - b.tr) > 0.01 * a.tr:
        cautions.append(
            Caution(Code.CONFOUNDED, f"The TRs differ ({a.tr:g} and {b.tr:g} s), which by itself changes ISC.")
        )
    design: Conditions | Stimuli
    if not others or (len(shared) >= 3 and 2 * len(shared) >= min(len(a.participants), len(b.participants))):
        if settings.exchangeability_blocks and not (settings.groups or settings.covariates or settings.model):
            raise BadUsage("--exchangeability-blocks: a paired contrast permutes no participants. Drop the option.")
        samples = (Sample(a.name, a, shared), Sample(b.name, b, shared))
        design = Conditions(*_shape(samples))
        if others:
            message = f"The comparison is paired, and leaves out those with one condition only: {listing(others)}."
            cautions.append(Caution(Code.LEFT_OUT, message))
    else:
        # Someone in both would make the groups dependent, so they count in the smaller one alone.
        larger = a if len(a.participants) >= len(b.participants) else b
        samples = (_without(a, shared if a is larger else ()), _without(b, shared if b is larger else ()))
        blocks = exchangeability_blocks(study, settings, samples)
        design = Stimuli(*_shape(samples), blocks)
        details |= _block_details(settings, blocks)
        message = "The conditions have different participants, so they are compared as groups."
        if shared:
            message += f" Those who have both ({listing(shared)}) are left out of {larger.name}."
        cautions.append(Caution(Code.SAMPLE, message))
    cautions += nuisance.differences(samples, paired=design.paired)
    entities = {"contrast": contrast_label(a.name, b.name)}
    options = options_for(settings, settings.test)
    return Hypothesis(f"{a.name} − {b.name}", entities, samples, design, options, details, tuple(cautions))


def _without(condition: Condition, subjects: Sequence[str]) -> Sample:
    return Sample(condition.name, condition, tuple(one for one in condition.participants if one not in subjects))


def groups_of(study: Study, settings: Settings, condition: Condition) -> tuple[list[Sample], list[Caution]]:
    """Give the groups of --groups in the order of their names, and cautions about who is in none."""
    column = str(settings.groups)
    members: dict[str | None, list[str]] = {}
    for subject, name in zip(condition.participants, study.labels(condition, column), strict=True):
        members.setdefault(name, []).append(subject)
    unknown = members.pop(None, [])
    names = sorted(map(str, members), key=lambda name: natural(name.casefold()))
    groups = [Sample(name, condition, tuple(members[name])) for name in names if len(members[name]) > 1]
    if len(groups) < 2 or len(names) > _MOST_GROUPS:
        counts = listing(f"{name} ({len(members[name])})" for name in names) or "no value"
        raise BadData(
            f"--groups {column}: needs 2 to {_MOST_GROUPS} groups of at least two participants, and {condition.name} "
            f"has {counts}. Choose another column or, for a score, use --covariates."
        )
    alone = [members[name][0] for name in names if len(members[name]) == 1]
    cautions = [
        Caution(Code.LEFT_OUT, f"The groups leave out those who {reason}: {listing(subjects)}.")
        for subjects, reason in ((unknown, f"have no value of '{column}'"), (alone, "are alone in their group"))
        if subjects
    ]
    return groups, cautions


def _about_groups(
    study: Study, settings: Settings, condition: Condition, against_zero: TestOptions, designs: Sequence[str]
) -> Iterator[Hypothesis]:
    groups, cautions = groups_of(study, settings, condition)
    by_stimulus = settings.groups == STIMULUS_COLUMN
    short = _short_names([group.name for group in groups], are_files=by_stimulus)
    file_labels = labels(short.values())
    for group in groups:
        yield replace(
            one_sample(group, against_zero),
            title=f"{condition.name}, {short[group.name]}",
            entities={"group": file_labels[short[group.name]]},
            details={"Groups": {group.name: group.participants}},
        )
    caveats = []
    if "model-pairs" in designs:
        try:
            blocks_of = partial(exchangeability_blocks, study, settings)
            yield models.same_response(settings, groups, _model_options(settings), blocks_of)
        except DesignError as error:
            caveats.append(Caution(Code.LEFT_OUT, f"Whether the groups respond differently was not tested. {error}"))
    kind = Stimuli if by_stimulus else Groups
    adjusts = "covariate" in designs
    if len(groups) > 2:
        title = f"among the groups of {settings.groups}"
        yield _among_groups(study, settings, kind, groups, title, "omnibus", cautions, adjusts)
        message = "Each two groups are corrected on their own. Read them where the omnibus test is significant."
        cautions = [*cautions, Caution(Code.INTERPRETATION, message)]
    contrasts = contrast_labels(list(short.values()))
    for pair in itertools.combinations(groups, 2):
        first, second = (short[group.name] for group in pair)
        yield _among_groups(
            study, settings, kind, pair, f"{first} − {second}", contrasts[first, second], cautions, adjusts
        )
    if "within-between" in designs:
        # Groups with different stimuli share their timing here, so this is still a fair question.
        title = "within − between groups"
        yield _among_groups(study, settings, WithinBetween, groups, title, WITHIN_VS_BETWEEN, caveats, adjusts)


def _short_names(names: Sequence[str], *, are_files: bool) -> dict[str, str]:
    """Drop the folder and the extension of stimulus files, as long as that keeps them apart."""
    if are_files:
        short = {name: name.replace("\\", "/").rpartition("/")[2].rsplit(".", 1)[0] for name in names}
        if len(set(short.values())) == len(names):
            return short
    return {name: name for name in names}


def _among_groups(
    study: Study,
    settings: Settings,
    kind: type[Groups],
    groups: Sequence[Sample],
    title: str,
    file_label: str,
    cautions: Sequence[Caution],
    takes_covariates: bool,
) -> Hypothesis:
    condition = groups[0].condition
    test = settings.test if kind is not WithinBetween or settings.test in ("lme", NO_TEST) else None
    details: dict[str, Any] = {"GroupsColumn": settings.groups}
    cautions = list(cautions)
    covariates = None
    if settings.covariates and takes_covariates and test == "lme" and kind is not Stimuli:
        table, _ = _scores(study, condition, settings.covariates)
        groups = [_with_all_scores(group, table) for group in groups]
        covariates = np.array([row for group in groups for row in group.pick(table)])
        details["AdjustedFor"] = list(settings.covariates)
    elif settings.covariates and takes_covariates and kind is not WithinBetween and test != NO_TEST:
        message = f"The groups' difference is not adjusted for {listing(settings.covariates)}."
        if kind is not Stimuli:
            message += " In --model it would be."
        cautions.append(Caution(Code.INTERPRETATION, message))
    if kind is not WithinBetween:
        cautions += nuisance.differences(groups, paired=False)
    blocks = exchangeability_blocks(study, settings, groups)
    details["Groups"] = {group.name: group.participants for group in groups}
    return Hypothesis(
        title=f"{condition.name}, {title}",
        entities={"contrast": file_label},
        samples=tuple(groups),
        design=kind(*_shape(groups), blocks, covariates),
        options=options_for(settings, test),
        details=details | _block_details(settings, blocks),
        cautions=tuple(cautions),
    )


def _scores(study: Study, condition: Condition, columns: Sequence[str]) -> tuple[np.ndarray, dict[str, list[str]]]:
    """Read (participants, columns) with NaN for n/a, and the words that became 0 and 1 in columns that hold two."""
    table = []
    coding = {}
    for column in columns:
        try:
            table.append(study.scores(condition, column))
        except BadData:
            words = study.labels(condition, column)
            levels = sorted(filter(None, set(words)), key=str.casefold)
            if len(levels) != 2:
                raise
            table.append(np.array([levels.index(word) if word else np.nan for word in words]))
            coding[column] = levels
    return np.array(table, dtype=float).T, coding


def _with_all_scores(sample: Sample, table: np.ndarray) -> Sample:
    """Leave out those who lack any of the scores."""
    rows = zip(sample.participants, sample.pick(table), strict=True)
    return sample._replace(participants=tuple(subject for subject, row in rows if np.isfinite(row).all()))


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
    table, coding = _scores(study, condition, together)
    sample = _with_all_scores(Sample(condition.name, condition, tuple(group_of) or condition.participants), table)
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
    details |= _block_details(settings, blocks)
    if coding:
        details["Coding"] = coding
    if group_of and not mixed_model:  # scores then move within groups only, so that a group difference is no effect
        blocks = groups if blocks is None else np.array([f"{a} {b}" for a, b in zip(groups, blocks, strict=True)])
    cautions = nuisance.correlations(sample, column, scores[:, tested])
    if lacking := [subject for subject in condition.participants if subject not in sample.participants]:
        message = f"Left out for lack of a value of {listing(together + grouping)}: {listing(lacking)}."
        cautions.insert(0, Caution(Code.LEFT_OUT, message))
    design = Covariate(*_shape([sample]), scores, tested, labels=groups, exchangeability_blocks=blocks)
    options = options_for(settings, settings.test)
    return Hypothesis(f"{condition.name}, {column}", {}, (sample,), design, options, details, tuple(cautions))
