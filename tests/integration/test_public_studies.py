"""Studies as they are published: parts with task labels of their own, side tasks, and events of any shape."""

import json

import numpy as np
import pytest
from toy import PLAIN, RESPONSIVE, read_tsv, smooth_signal, write_tsv

UNTESTED = ("--test", "none")


def add_tasks(toy, lengths, participants=4, **options):
    """Give everyone a run of each task, with a signal of its own."""
    for seed, (task, volumes) in enumerate(lengths.items()):
        for number in range(1, participants + 1):
            toy.add(f"sub-0{number}_task-{task}", smooth_signal(volumes, seed), **options)


def plain_isc(series):
    """Leave-one-out ISC of (participants, x, y, z, time), averaged as Fisher z."""
    centred = series - series.mean(axis=-1, keepdims=True)
    others = centred.sum(axis=0) - centred
    r = (centred * others).sum(axis=-1) / np.linalg.norm(centred, axis=-1) / np.linalg.norm(others, axis=-1)
    return np.tanh(np.arctanh(r).mean(axis=0))


def test_joined_tasks_give_the_isc_of_the_joined_series_in_the_order_given(toy):
    add_tasks(toy, {"a": 30, "b": 40, "other": 30})
    toy.participant(*PLAIN)
    toy.group(*UNTESTED, "--join-tasks", "film=b,task-a", "--task-id", "film")
    series = [np.concatenate([toy.cleaned(f"sub-0{n}_task-{task}") for task in "ba"], axis=-1) for n in range(1, 5)]
    np.testing.assert_allclose(toy.map(), plain_isc(np.array(series)), atol=1e-5)
    segments = read_tsv(toy.result("task-film_*desc-volumes_timeseries.tsv"))["segment"]
    assert segments.value_counts().sort_index().tolist() == [40, 30]
    assert "joined the tasks b and a" in " ".join(toy.result("CITATION.md").read_text("utf-8").split())
    toy.group("--config-file", toy.result("settings.toml"), "--name", "again")
    np.testing.assert_array_equal(toy.map(name="again"), toy.map())


def test_a_joined_condition_is_contrasted_and_leaves_out_who_lacks_a_part(toy):
    add_tasks(toy, {"a": 30, "b": 30}, participants=5)
    for number in range(1, 7):
        toy.add(f"sub-0{number}_task-rest", np.zeros(60))
    toy.add("sub-06_task-a", smooth_signal(30))
    toy.participant(*PLAIN)
    said = toy.group(*UNTESTED, "--join-tasks", "film=a,b", "--contrast", "film", "rest").err
    assert "sub-06 lacks segment 2 of 2" in said
    assert toy.map(start="task-film_")[RESPONSIVE].mean() > 0.5
    assert list((toy.out / "group/main").glob("*contrast-filmVsrest*"))


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["film=a"], 64, "two or more tasks"),
        (["film=a,a"], 64, "twice"),
        (["film=a,b", "film=c,d"], 64, "one name to two"),
        (["c=a,b"], 64, "called c already"),
        (["film=a,bb"], 18, "Did you mean 'b'"),
        (["film=a,b", "--task-id", "a"], 18, "'b' is none of the selected tasks"),
    ],
)
def test_joins_that_cannot_be_meant_are_refused(toy, words, code, message):
    add_tasks(toy, {"a": 20, "b": 20, "c": 20}, participants=2)
    if code != 64 or words == ["c=a,b"]:
        toy.participant(*PLAIN)
    assert message in toy.group("--join-tasks", *words, expect=code).err


def test_a_side_task_is_passed_over_unless_it_is_asked_for(toy):
    add_tasks(toy, {"film": 40})
    for number in range(1, 5):
        toy.add(f"sub-0{number}_task-recall", np.zeros(30 * number))
    toy.participant(*PLAIN)
    assert "Not analysed: recall cannot be lined up" in toy.group(*UNTESTED).err
    assert toy.sidecar()["Conditions"] == ["film"]
    assert "--task-id" in toy.group("--task-id", "film", "recall", expect=65).err
    assert "too different" in toy.group("--task-id", "recall", expect=65).err


def test_the_users_events_give_what_the_same_events_files_do(toy, tmp_path):
    scenes = {"onset": np.arange(5) * 14 + 4, "duration": 12}
    for task in "ab":
        for number in range(1, 4):
            events = scenes | {"scene": [f"{task}{k}" for k in range(5)]}
            toy.add(f"sub-0{number}_task-{task}", smooth_signal(45), events=events)
    toy.participant(*PLAIN)
    options = [*UNTESTED, "--analysis", "spatial", "--event-column", "scene", "--join-tasks", "film=a,b"]
    toy.group(*options, "--name", "raw")
    rows = {"onset": np.tile(scenes["onset"], 2), "duration": 12, "scene": list("ABCDEFGHIJ")}
    table = write_tsv(tmp_path / "scenes.tsv", rows | {"task": np.repeat(["a", "b"], 5)})
    assert "scenes.tsv" not in toy.group(*options, "--events-file", table).err
    np.testing.assert_array_equal(toy.map(desc="spatial"), toy.map(desc="spatial", name="raw"))
    assert "add a column task or run" in toy.group(*options, "--events-file", write_tsv(table, rows)).err
    unfitting = write_tsv(table, rows | {"task": "film"})
    assert "no row fits" in toy.group(*options, "--events-file", unfitting, expect=65).err


def test_a_side_task_without_events_is_passed_over_at_the_participant_level(toy):
    add_tasks(toy, {"film": 40}, events={"onset": [0], "duration": [80]})
    add_tasks(toy, {"rest": 40})
    assert "task-rest is passed over" in toy.participant(*PLAIN, "--trial-type", "*").err
    assert "no events file" in toy.participant(*PLAIN, "--trial-type", "*", "-t", "film", "rest", expect=66).err
    assert "--trial-type '*'" in toy.participant(*PLAIN, "--trial-type", "film", "-t", "film", expect=65).err


def test_a_whole_run_with_long_stretches_without_the_stimulus_says_what_to_pass(toy):
    events = {"onset": [0, 50, 130], "duration": [50, 80, 10], "trial_type": ["rest", "the film", "rating"]}
    add_tasks(toy, {"idle": 70}, participants=2, events=events)
    add_tasks(toy, {"full": 70}, participants=2, events={"onset": [10], "duration": [120]})
    said = toy.participant("--smoothing", "0").err
    assert "sub-02_task-idle: The whole run is analysed" in said
    assert "pass --trial-type 'the film'." in said
    assert "task-full" not in said
    assert "pass --trial-type 'the film'." in toy.group(*UNTESTED).err


def test_a_stimulus_column_must_be_there(toy):
    add_tasks(toy, {"film": 40}, participants=2, events={"onset": [0], "duration": [80], "clip": ["a"]})
    said = toy.participant(*PLAIN, "--trial-type", "*", "--stimulus-column", "clips", expect=65).err
    assert "Did you mean 'clip'" in said


def test_records_from_before_the_new_options_are_up_to_date(toy):
    toy.fill(participants=2).participant(*PLAIN)
    for path in toy.out.rglob("*desc-denoised_bold.json"):
        record = json.loads(path.read_text())
        del record["Settings"]["desc"], record["Settings"]["stimulus_column"]
        path.write_text(json.dumps(record))
    assert "Skipping 2 run(s)" in toy.participant(*PLAIN).err
