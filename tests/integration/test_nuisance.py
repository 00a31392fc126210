"""Warnings that a comparison goes with head motion, censoring or lost degrees of freedom."""

import json

import numpy as np
import pytest
from toy import PLAIN, Toy, smooth_signal, write_tsv

N = 12
QUICK = ("--isc-test", "none", "--n-draws", 99)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The second half of the participants move in a quarter of their volumes, and only during the film."""
    toy = Toy(tmp_path_factory.mktemp("nuisance"))
    for number in range(N):
        moves = (np.arange(60) + number) % 4 == 0
        for task in ("film", "story"):
            motion = np.where(moves & (number >= N // 2) & (task == "film"), 0.9, 0.1)
            toy.add(f"sub-{number:02d}_task-{task}", smooth_signal(60), confounds={"framewise_displacement": motion})
    columns = {"group": ["still"] * 6 + ["restless"] * 6, "side": list("ab") * 6, "age": np.arange(N)}
    write_tsv(toy.raw / "participants.tsv", {"participant_id": [f"sub-{n:02d}" for n in range(N)], **columns})
    toy.participant(*PLAIN, "--fd-threshold", 0.5)
    return toy


@pytest.mark.parametrize(
    ("options", "entity", "words"),
    [
        ("-t film --groups group", "contrast-restlessVsstill", "25.0% in restless against 0.0% in still"),
        ("-t film --groups group", "contrast-restlessVsstill", "0.30 mm in restless against 0.10 mm in still"),
        ("--contrast film story", "contrast-filmVsstory", "12.5% in film against 0.0% in story"),
        ("-t film --covariates age", "covariate-age", "censored volumes, which runs from 0.0% to 25.0%"),
    ],
)
def test_the_numbers_reach_the_log_the_sidecars_and_the_methods(study, options, entity, words):
    log = study.group(*options.split(), *QUICK).err
    sidecar = json.loads(study.result(f"*{entity}_stat-p_desc-isc_statmap.json").read_text())
    assert words in log
    assert any(words in warning for warning in sidecar["Warnings"])
    assert words in study.result("CITATION.md").read_text("utf-8")


@pytest.mark.parametrize("options", ["-t film --groups side", "-t story --groups group", "-t story --covariates age"])
def test_nothing_is_warned_of_without_cause(study, options):
    assert "lower ISC" not in study.group(*options.split(), *QUICK).err
