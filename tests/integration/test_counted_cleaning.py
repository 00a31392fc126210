"""The participant level's methods text counts what was used, and its warnings name every run that they concern."""

import math

import numpy as np
import pytest
from toy import PLAIN, smooth_signal

WORDS = {
    "motion": "framewise displacement above 0.5 mm",
    "blank": "arrived empty",
    "fitted": "fitted exactly",
}


@pytest.mark.parametrize("seed", range(8))
def test_the_numbers_of_the_methods_text_are_those_of_the_runs(toy, seed):
    rng = np.random.default_rng(seed)
    reasons = [reason for bit, reason in enumerate(WORDS) if seed >> bit & 1]
    tr = rng.choice([0.8, 1.5, 2.0])
    start, end = rng.integers(1, 9, 2)
    first, last = math.ceil(start / tr - 1e-9), math.ceil(end / tr - 1e-9)
    in_segments = []
    freedom = []
    for number in range(3):
        volumes = rng.integers(60, 80)
        marks = {reason: (rng.random(volumes) < 0.07) & (reason in reasons) for reason in WORDS}
        bold = rng.normal(1000, 10, (4, 4, 4, volumes)) * ~marks["blank"]
        spikes = {f"spike{t}": np.eye(volumes)[t] for t in np.flatnonzero(marks["fitted"])}
        toy.add(
            f"sub-0{number}_task-story", bold, tr=tr, confounds=spikes | {"framewise_displacement": marks["motion"] * 1}
        )
        censored = np.any(list(marks.values()), axis=0)
        in_segments += list(censored[first : volumes - last])
        freedom.append((~censored).sum() - 1)
    threshold = 0.5 * ("motion" in reasons)
    toy.participant(
        *PLAIN, "--trim-start", start, "--trim-end", end, "--fd-threshold", threshold, "--confound-columns", "spike*"
    )
    text = " ".join((toy.out / "logs/CITATION.md").read_text("utf-8").split())
    assert [reason for reason, words in WORDS.items() if words in text] == reasons
    assert f"leaving {min(freedom)} to {max(freedom)} degrees of freedom" in text
    assert f"the first {first * tr:g} s and the last {last * tr:g} s" in text
    share = f"In all, {100 * np.mean(in_segments):.1f}% of" if reasons else "No volume of a segment was censored"
    assert share in text


def test_warnings_name_every_run_that_they_concern(toy):
    names = [f"sub-{number:02d}_task-story" for number in range(30)]
    for name in names[:16]:
        toy.add(name, smooth_signal(30), confounds={"gaze": toy.rng.normal(size=30)})
    for name in names[16:]:
        toy.add(name, smooth_signal(30))
        (toy.func(name) / f"{name}_desc-confounds_timeseries.tsv").write_text("csf\n" + "1\n" * 30)
    for name in names[:14]:
        next(toy.func(name).glob("*_bold.json")).write_text('{"RepetitionTime": 2.001}')
    absent = [f"sub-{number}" for number in range(40, 55)]
    (toy.raw / "participants.tsv").write_text("\n".join(["participant_id", *absent]))
    said = toy.participant(*PLAIN, "--confound-columns", "gaz*", "--low-pass", "0.2499").err
    said += toy.group("--test", "none").err
    warnings = [line for line in said.splitlines() if line.startswith("warning")]
    for words, concerned, levels in (("Nyquist", names[:14], 2), ("has no BOLD", absent, 2), ("gaze", names[16:], 1)):
        lines = [line for line in warnings if words in line]
        assert [[name for name in names + absent if name in line] for line in lines] == [concerned] * levels
