"""Where scratch space is short, the group level reads the brain in parts, and gives the same results."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from toy import PLAIN, SHAPE, smooth_signal, write_tsv

from bids_isc.engine import patterns
from bids_isc.execution import progress

PARTICIPANTS, VOLUMES = 8, 50
WHOLE_COPY = 4 * PARTICIPANTS * VOLUMES * np.prod(SHAPE)


@pytest.fixture
def study(toy):
    """A task of two runs and one of one, in participants whose masks differ."""
    names = [f"sub-{number:02d}" for number in range(PARTICIPANTS)]
    for number, name in enumerate(names):
        mask = np.ones(SHAPE)
        mask[0, 0, 0] = number > 0
        mask[-1, -1, -1] = number > 4
        for run in ("task-a_run-1", "task-a_run-2", "task-b_run-1"):
            toy.add(f"{name}_{run}", smooth_signal(VOLUMES // 2), mask=mask)
    write_tsv(toy.raw / "participants.tsv", {"participant_id": names, "group": ["x", "y"] * (PARTICIPANTS // 2)})
    toy.participant(*PLAIN)
    return toy


@pytest.mark.parametrize(
    "options",
    [
        ["--contrast", "a", "b"],
        ["--task-id", "a", "--groups", "group"],
        ["--task-id", "a", "--analysis", "seed", "--seeds", "A=-4,-12,12"],
        ["--task-id", "a", "--analysis", "spatial", "lag", "response", "--searchlight-radius", "4"],
    ],
)
def test_passes_stay_within_the_disk_and_change_no_result(study, tmp_path, monkeypatch, caplog, options):
    def maps(name):
        folder = study.out / "group" / name
        study.group("--name", name, "--n-draws", 20, "--work-dir", tmp_path / "work", *options)
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.nii.gz")}

    def small_disk(path):
        free.append(int(1.2 * WHOLE_COPY) - sum(file.stat().st_size for file in path.rglob("*") if file.is_file()))
        return usage._replace(free=free[-1])

    monkeypatch.setattr(patterns, "_MOST_SETS", 16)
    whole = maps("whole")
    assert ", pass 2" not in caplog.text
    usage = shutil.disk_usage(tmp_path)
    free = []
    monkeypatch.setattr(shutil, "disk_usage", small_disk)
    assert maps("parts") == whole
    assert any(", pass 2" in line and not line.startswith("Checking") for line in caplog.messages)
    assert min(free) > 0


def test_a_log_shows_the_time_that_is_left(monkeypatch, caplog):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=iter([0, 40, 41, 3600, 4500]).__next__))
    monkeypatch.setattr(progress.log, "handlers", [caplog.handler])
    monkeypatch.setattr(progress.log, "propagate", False)
    with caplog.at_level("INFO", progress.log.name):
        assert list(progress.track("abcd", 4, "Testing")) == list("abcd")
    assert caplog.messages == [
        "Testing: 1 of 4 (40 s, about 2 min left)",
        "Testing: 3 of 4 (1 h 0 min, about 20 min left)",
        "Testing: 4 of 4 (1 h 15 min)",
    ]
