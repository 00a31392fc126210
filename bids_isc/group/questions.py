"""From the settings and the tables to the questions about ISC, each with its participants and its test.

No series is read here, so whatever cannot be tested is refused before the work starts, also in a dry run.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bids_isc.errors import BadData, BadUsage, Problems, listing
from bids_isc.group.conditions import STIMULUS_COLUMN, Condition
from bids_isc.group.locations import Regions
from bids_isc.group.study import Study
from bids_isc.inference import catalogue, designs
from bids_isc.inference.procedure import Test
from bids_isc.inference.results import Correction
from bids_isc.inputs.names import natural
from bids_isc.outputs.names import WITHIN_VS_BETWEEN, contrast_label, contrast_labels, label, labels
from bids_isc.settings.statistics import NO_TEST

_MOST_GROUPS = 8


class Side(NamedTuple):
    """The participants whose series in one condition make up one block."""

    name: str
    condition: Condition
    participants: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Question:
    """One map to estimate and, unless `tested` is off, to test. The test takes one block per side."""

    title: str
    entities: dict[str, str]
    sides: tuple[Side, ...]
    test: Test
    tested: bool
    details: dict[str, Any] = field(default_factory=dict)
    """For the sidecars and the methods text."""
    warnings: tuple[str, ...] = ()
    scores: np.ndarray | None = None
    """Of a covariate, for each participant of the only side."""

    @property
    def design(self) -> str:
        return self.test.description.design


def questions(study: Study) -> list[Question]:
    """ISC in each condition and group, then the comparisons. All refusals are raised together."""
    settings, problems, found = study.settings, Problems(), []
    with problems.collect():
        check_clusters(study)
    for condition in study.conditions:
        with problems.collect():
            found.append(_isc(study, Side(condition.name, condition, condition.participants), condition.name, {}))
        with problems.collect():
            found += _about_groups(study, condition) if settings.groups else []
        with problems.collect():
            found += _about_covariates(study, condition) if settings.covariates else []
    with problems.collect():
        found += [_contrast(study)] if settings.contrast else []
    problems.raise_any()
    return found


def check_clusters(study: Study) -> None:
    """Refuse options about clusters where locations have no neighbours."""
    settings = study.settings
    asked = [f"--correction {settings.correction}"] * settings.correction.startswith("cluster")
    asked += ["--min-cluster-size"] * bool(settings.min_cluster_size)
    if asked and isinstance(study.locations, Regions):
        raise BadUsage(
            f"{asked[0]} needs neighbours, and regions have none. Drop --atlas, or correct by fdr or fwe alone."
        )
    if asked and not study.geometry.has_neighbours:
        raise BadUsage(f"{asked[0]} needs a mesh, and none is bundled for {study.space}. Name one with --surface-mesh.")


def _build(study: Study, builder: Callable[..., Test], *arguments: Any, test: str | None, **more: Any) -> Test:
    """Call a builder with the settings. Without a test, the default's is built for its effect alone."""
    settings, tested = study.settings, test != NO_TEST
    try:
        return builder(
            *arguments,
            test=test if tested else None,
            estimator=settings.estimator,
            summary=settings.summary,
            n_draws=settings.n_draws,
            random_seed=settings.random_seed,
            correction=Correction(settings.correction if tested else "none", settings.alpha, settings.cluster_p),
            **more,
        )
    except catalogue.DesignError as error:
        raise BadUsage(f"{error}{_hint(study, test, str(error))}") from error


def _hint(study: Study, test: str | None, refusal: str) -> str:
    """Where a test that does not exist for one design belongs."""
    if not refusal.startswith("There is no test"):
        return ""
    if test in catalogue.TESTS["one-sample"]:
        return f" For each condition's ISC against zero, use --isc-test {test}."
    flags = {"conditions": "--contrast", "groups": "--groups", "covariate": "--covariates"}
    owners = [flag for design, flag in flags.items() if test in catalogue.TESTS[design]]
    alone = " alone" * study.settings.compares
    return f" The test {test} goes with {catalogue.either(owners)}{alone}." if owners else ""


def _isc(study: Study, side: Side, title: str, entities: dict[str, str], **details: Any) -> Question:
    settings, segments = study.settings, side.condition.segments
    name = settings.one_sample_test
    if name == "block":
        details["BlockLength"] = settings.block_length or designs.default_block_length(segments)
    more = {"block_length": settings.block_length, "n_locations": len(study.locations)}
    test = _build(study, designs.one_sample, len(side.participants), segments, test=name, **more)
    return Question(title, entities, (side,), test, name != NO_TEST, details)


def _column(values: Sequence[Any] | np.ndarray, side: Side) -> list[Any]:
    """A side's entries in a column that has one for each participant of its condition."""
    by_subject = dict(zip(side.condition.participants, values, strict=True))
    return [by_subject[subject] for subject in side.participants]


def exchangeability_blocks(study: Study, sides: Sequence[Side]) -> np.ndarray | None:
    """The exchangeability block of each side's participants in turn. Whoever has none is a block of one."""
    if not (column := study.settings.exchangeability_blocks):
        return None
    return np.array(
        [
            f"block {name}" if name else subject
            for side in sides
            for subject, name in zip(
                side.participants, _column(study.labels(side.condition, column), side), strict=True
            )
        ]
    )


def _contrast(study: Study) -> Question:
    settings, (a, b) = study.settings, study.conditions
    shared = tuple(subject for subject in a.participants if subject in b.participants)
    others = [subject for subject in (*a.participants, *b.participants) if subject not in shared]
    warnings = []
    if abs(a.tr - b.tr) > 0.01 * a.tr:
        warnings.append(f"The TRs differ ({a.tr:g} and {b.tr:g} s), which by itself changes ISC.")
    lengths = (len(a.times), len(b.times))
    if not others or (len(shared) >= 3 and 2 * len(shared) >= min(len(a.participants), len(b.participants))):
        sides = (Side(a.name, a, shared), Side(b.name, b, shared))
        test = _build(study, designs.two_conditions, len(shared), lengths, test=settings.test)
        if settings.exchangeability_blocks and not (settings.groups or settings.covariates):
            raise BadUsage("--exchangeability-blocks: a paired contrast relabels no participants. Drop the option.")
        if others:
            warnings.append(
                f"The comparison is paired, and leaves out those with one condition only: {listing(others)}."
            )
    else:
        # Someone in both would make the groups dependent, so they count in the smaller one alone.
        larger = a if len(a.participants) >= len(b.participants) else b
        sides = (_without(a, shared if a is larger else ()), _without(b, shared if b is larger else ()))
        sizes, more = [len(side.participants) for side in sides], {"blocks": exchangeability_blocks(study, sides)}
        test = _build(study, designs.between_groups, sizes, lengths, test=settings.test, same_stimulus=False, **more)
        warnings.append(
            "The conditions have different participants, so they are compared as groups."
            + (f" Those who have both ({listing(shared)}) are left out of {larger.name}." if shared else "")
        )
    entities, details = {"contrast": contrast_label(a.name, b.name)}, {"Contrast": [a.name, b.name]}
    return Question(f"{a.name} − {b.name}", entities, sides, test, settings.test != NO_TEST, details, tuple(warnings))


def _without(condition: Condition, subjects: Sequence[str]) -> Side:
    return Side(condition.name, condition, tuple(one for one in condition.participants if one not in subjects))


def _groups(study: Study, condition: Condition) -> tuple[list[Side], tuple[str, ...]]:
    """The groups in the order of their names, and warnings about who is in none."""
    column = str(study.settings.groups)
    members: dict[str | None, tuple[str, ...]] = {}
    for subject, name in zip(condition.participants, study.labels(condition, column), strict=True):
        members[name] = (*members.get(name, ()), subject)
    unknown = members.pop(None, ())
    names = sorted(map(str, members), key=lambda name: natural(name.casefold()))
    sides = [Side(name, condition, members[name]) for name in names if len(members[name]) > 1]
    if len(sides) < 2 or len(names) > _MOST_GROUPS:
        found = listing(f"{name} ({len(members[name])})" for name in names) or "no value"
        raise BadData(
            f"--groups {column}: needs 2 to {_MOST_GROUPS} groups of at least two participants, and {condition.name} "
            f"has {found}. Choose another column or, for a score, use --covariates."
        )
    alone = [members[name][0] for name in names if len(members[name]) == 1]
    reasons = ((unknown, f"have no value of '{column}'"), (alone, "are alone in their group"))
    return sides, tuple(f"The groups leave out those who {why}: {listing(who)}." for who, why in reasons if who)


def _about_groups(study: Study, condition: Condition) -> Iterator[Question]:
    settings = study.settings
    sides, warnings = _groups(study, condition)
    short = _short_names([side.name for side in sides], settings.groups == STIMULUS_COLUMN)
    names = labels(short.values())
    for side in sides:
        title, entities = f"{condition.name}, {short[side.name]}", {"group": names[short[side.name]]}
        yield _isc(study, side, title, entities, Groups={side.name: side.participants})
    if len(sides) > 2:
        yield _difference(study, sides, f"among the groups of {settings.groups}", "omnibus", warnings)
        warnings += ("Each two groups are corrected on their own. Read them where the omnibus test passes.",)
    contrasts = contrast_labels(list(short.values()))
    for pair in itertools.combinations(sides, 2):
        first, second = (short[side.name] for side in pair)
        yield _difference(study, pair, f"{first} − {second}", contrasts[first, second], warnings)
    yield _difference(study, sides, "within − between groups", WITHIN_VS_BETWEEN, (), within_between=True)


def _short_names(names: Sequence[str], are_files: bool) -> dict[str, str]:
    """Stimulus files without folder and extension, as long as that keeps them apart."""
    short = {
        name: name.replace("\\", "/").rpartition("/")[2].rsplit(".", 1)[0] if are_files else name for name in names
    }
    return short if len(set(short.values())) == len(names) else {name: name for name in names}


def _difference(
    study: Study, sides: Sequence[Side], title: str, name: str, warnings: tuple[str, ...], within_between: bool = False
) -> Question:
    settings, condition = study.settings, sides[0].condition
    # Groups with different stimuli share their timing here, so within against between is still a fair question.
    same_stimulus = within_between or settings.groups != STIMULUS_COLUMN
    test = settings.test if not within_between or settings.test in ("lme", NO_TEST) else None
    details: dict[str, Any] = {}
    covariates = None
    if settings.covariates and test == "lme" and same_stimulus:
        table = _scores(study, condition, settings.covariates)[0]
        sides = [_complete(side, table) for side in sides]
        covariates = np.array([row for side in sides for row in _column(table, side)])
        details["AdjustedFor"] = list(settings.covariates)
    elif settings.covariates and not within_between and test != NO_TEST:
        remedy = " The test lme would be." * same_stimulus
        warnings += (f"The groups' difference is not adjusted for {listing(settings.covariates)}.{remedy}",)
    sizes, lengths = [len(side.participants) for side in sides], [len(condition.times)] * len(sides)
    more = {"same_stimulus": same_stimulus, "within_between": within_between, "covariates": covariates}
    blocks = None if test == NO_TEST else exchangeability_blocks(study, sides)
    built = _build(study, designs.between_groups, sizes, lengths, test=test, blocks=blocks, **more)
    details["Groups"] = {side.name: side.participants for side in sides}
    title = f"{condition.name}, {title}"
    return Question(title, {"contrast": name}, tuple(sides), built, test != NO_TEST, details, warnings)


def _scores(study: Study, condition: Condition, columns: Sequence[str]) -> tuple[np.ndarray, dict[str, list[str]]]:
    """(participants, columns) with NaN for n/a, and the words that became 0 and 1 in columns that hold two."""
    table, coding = [], {}
    for column in columns:
        try:
            table.append(study.scores(condition, column))
        except BadData:
            words = study.labels(condition, column)
            if len(levels := sorted(filter(None, set(words)), key=str.casefold)) != 2:
                raise
            table.append(np.array([levels.index(word) if word else np.nan for word in words]))
            coding[column] = levels
    return np.array(table, dtype=float).T, coding


def _complete(side: Side, table: np.ndarray) -> Side:
    """The side without those who lack any of the scores."""
    rows = zip(side.participants, _column(table, side), strict=True)
    return side._replace(participants=tuple(subject for subject, row in rows if np.isfinite(row).all()))


def _about_covariates(study: Study, condition: Condition) -> Iterator[Question]:
    settings = study.settings
    columns = list(dict.fromkeys(settings.covariates))
    group_of = {}
    if settings.groups:
        group_of = {subject: side.name for side in _groups(study, condition)[0] for subject in side.participants}
    names = labels(columns)
    for column in columns:
        # The mixed model holds all covariates at once, and the other tests one.
        together = columns if settings.test in (None, "lme", NO_TEST) else [column]
        for model in dict.fromkeys(settings.similarity) if settings.test == "mantel" else [None]:
            entities = {"covariate": names[column]} | ({"model": label(model)} if model else {})
            yield _covariate(study, condition, column, together, model, group_of, entities)


def _covariate(
    study: Study,
    condition: Condition,
    column: str,
    together: list[str],
    model: str | None,
    group_of: Mapping[str, str],
    entities: dict[str, str],
) -> Question:
    settings, mixed = study.settings, study.settings.test in (None, "lme", NO_TEST)
    table, coding = _scores(study, condition, together)
    side = _complete(Side(condition.name, condition, tuple(group_of) or condition.participants), table)
    scores = np.array(_column(table, side)).reshape(-1, len(together))
    if len(set(scores[:, together.index(column)])) < 2:
        raise BadData(f"--covariates {column}: the participants of {condition.name} do not differ in it. Drop it.")
    groups = np.unique([group_of.get(subject, "") for subject in side.participants], return_inverse=True)[1]
    blocks = None if settings.test == NO_TEST else exchangeability_blocks(study, [side])
    if group_of and not mixed:  # scores then move within groups only, so that a group difference is no effect
        blocks = groups if blocks is None else np.array([f"{a} {b}" for a, b in zip(groups, blocks, strict=True)])
    more = {"similarity": model or "nearest", "labels": groups, "blocks": blocks}
    test = _build(study, designs.covariate, scores, together.index(column), test=settings.test, **more)
    adjusted = [other for other in together if other != column] + [settings.groups] * bool(group_of)
    details: dict[str, Any] = {"Covariate": column, "AdjustedFor": adjusted}
    details |= ({"Similarity": model} if model else {}) | ({"Coding": coding} if coding else {})
    lacking = [subject for subject in condition.participants if subject not in side.participants]
    needed = listing([*together, *([settings.groups] if group_of else [])])
    warnings = (f"Left out for lack of a value of {needed}: {listing(lacking)}.",) * bool(lacking)
    title = f"{condition.name}, {column}" + (f" ({catalogue.SIMILARITIES[model]} model)" if model else "")
    tested = settings.test != NO_TEST
    return Question(title, entities, (side,), test, tested, details, warnings, scores[:, together.index(column)])
