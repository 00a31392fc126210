"""ISC within frequency bands, and its differences between them."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from bids_isc.errors import BadUsage
from bids_isc.group.conditions import Condition
from bids_isc.group.family import asking, gathering, memory
from bids_isc.group.family.frequencies import band_label, bands_of, words
from bids_isc.group.family.gathering import Piece
from bids_isc.group.questions import Question
from bids_isc.group.study import Findings, Study
from bids_isc.inference import designs
from bids_isc.inference.catalogue import DesignError
from bids_isc.inference.family import Ranked, band_table
from bids_isc.inference.procedure import Test
from bids_isc.measures.bands import Band, band_pairs, band_pass
from bids_isc.measures.censoring import has_censoring
from bids_isc.measures.clock import Clock
from bids_isc.measures.isc import Estimate, estimate, loo_from_pairs, summarize
from bids_isc.measures.series import presence
from bids_isc.report import parts
from bids_isc.settings.statistics import NO_TEST

TOPIC = asking.Topic("bands", "band", "ISC in a band", (*asking.TESTING, "estimator"))
_DIFFERENCE = replace(TOPIC, noun="difference between bands")
_EDGES = (0.01, 0.04, 0.07, 0.15)


def _in_band(study: Study, condition: Condition, band: Band) -> Question:
    title, entities = f"{condition.name}, {words(band)}", {"band": band_label(band)}
    effect, segments = f"ISC within {words(band)}", asking.clock_of(condition).without_gaps().segments
    return asking.ask(
        study,
        TOPIC,
        "band",
        [asking.whole(condition)],
        segments,
        effect,
        title=title,
        entities=entities,
        Band=band,
    )


def _difference(study: Study, condition: Condition, first: Band, second: Band) -> Question:
    options = asking.test_options(study)
    name = "signflip" if options["correction"].of_clusters else "jackknife"
    try:
        test = designs.two_conditions(len(condition.participants), (len(condition.times),) * 2, test=name, **options)
    except DesignError as error:
        raise BadUsage(
            f"--analysis bands compares bands as it would conditions. {error} Or name one band alone."
        ) from error
    title, details = (
        f"{condition.name}, {words(first)} − {words(second)}",
        {"Contrast": [first, second]},
    )
    entities = {"contrast": f"{band_label(first)}Vs{band_label(second)}", "desc": TOPIC.desc}
    return Question(title, entities, (asking.whole(condition),) * 2, test, study.settings.test != NO_TEST, details)


def check(study: Study) -> None:
    """Refuse bands that the data do not hold."""
    asking.check_options(study, TOPIC)
    for condition in study.conditions:
        bands = bands_of(study, condition, _EDGES)
        questions = [_in_band(study, condition, bands[0])]
        questions += [_difference(study, condition, *bands[:2])] if len(bands) > 1 else []
        memory.check(study, TOPIC.analysis, *(memory.block_bytes(study, question) for question in questions))


def run(study: Study) -> Findings:
    """Each band, and then each band less the next faster one."""
    findings, settings = Findings(), study.settings
    for condition in study.conditions:
        bands, clock = bands_of(study, condition, _EDGES), asking.clock_of(condition)
        method = parts.Method(
            "bands", {"bands": list(map(words, bands)), "estimator": settings.estimator, "summary": "mean"}
        )
        caption = "A narrow band holds few frequencies, so its ISC is noisy. The edges of a band leak into the next."
        for band in bands:
            question = _in_band(study, condition, band)
            measure = partial(
                _piece, clock=clock, band=band, estimator=settings.estimator, test=asking.ranked(question)
            )
            found = gathering.on_blocks(study, question, measure, TOPIC.heading)
            found.write_participants(study, "participants", "This participant's ISC with the others' mean in the band.")
            findings.extend(gathering.present(study, TOPIC, found.answer, caption, [], method))
        caption = "ISC compares the shared response with noise, so a band can be higher because it holds less noise."
        for pair in itertools.pairwise(bands):
            question = _difference(study, condition, *pair)
            compare = partial(_compared, clock=clock, bands=pair, test=question.test, tested=question.tested)
            found = gathering.on_blocks(study, question, compare, _DIFFERENCE.heading)
            findings.extend(gathering.present(study, _DIFFERENCE, found.answer, caption, [], method))
    return findings


def _piece(block: np.ndarray, clock: Clock, band: Band, estimator: str, test: Ranked | None) -> Piece:
    if has_censoring(block):
        present = presence(block)
        pairs = band_pairs(block, clock, band)
        values = loo_from_pairs(pairs, present)
        own = Estimate(summarize(values, "mean"), values, present.sum(axis=0))
        r = own.r if estimator == "loo" else summarize(pairs, "mean")
    else:
        series = band_pass(block, clock, band)
        own = estimate(series, estimator="loo", summary="mean")
        r = own.r if estimator == "loo" else estimate(series, estimator=estimator, summary="mean").r
    tested = None
    if test:
        tested = test.count(band_table(block, clock, band, test, estimator), r, block)
    return Piece(r, own.n, tested, {"participants": own.values})


def _compared(*blocks: np.ndarray, clock: Clock, bands: tuple[Band, Band], test: Test, tested: bool) -> Piece:
    first, second = (band_pass(block, clock, band) for block, band in zip(blocks, bands, strict=True))
    found = test.run(first, second) if tested else None
    effect = found.effect if found else test.effect(first, second)
    return Piece(effect.value, (presence(first) & presence(second)).sum(axis=0), found)
