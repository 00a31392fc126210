"""The designs that people really have. Each plants a signal on the stimulus's clock and must get it back."""

import shutil

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from toy import DATA, PLAIN, RESPONSIVE, needs_data, read_tsv, smooth_signal, write_tsv

from bids_isc.io.runs.input_folders import Dataset
from bids_isc.io.user_tables.participant_tables import read_labels, read_scores

RAW = DATA / "data/raw"
NOISE = 0.2
"""Aligned, ISC is above 0.95 at this noise. One volume off, it is below 0.9."""


def story(onset=0, duration=80, stimulus="story.wav"):
    return {"onset": [onset], "duration": [duration], "trial_type": ["story"], "stim_file": [stimulus]}


def analyse(toy, *options, **more):
    outcome = toy.group("--test", "none", *options, **more)
    return outcome.err


def recovered(toy, **which):
    """The lowest ISC that any participant has in the responsive voxels."""
    names = toy.sidecar(**which)["Participants"]
    return min(toy.map(start=f"{name}/").mean(axis=(1, 2))[RESPONSIVE].min() for name in names)


def play(toy, name, events, tr, trial_type, seed=None):
    """Write a run in which each stimulus of a real events table drives its own signal."""
    table = read_tsv(events)
    series = toy.rng.normal(size=int((table["onset"] + table["duration"]).max() / tr) + 5)
    for _, event in table[table["trial_type"] == trial_type].iterrows():
        first, length = int(np.ceil(event["onset"] / tr - 0.25)), int(event["duration"] / tr + 1e-6)
        series[first : first + length] = smooth_signal(length, list(str(seed or event.get("stim_file")).encode()))
    toy.add(name, series, tr=tr, noise=NOISE)
    shutil.copyfile(events, toy.func(name, toy.raw) / events.name)


def play_narratives(toy, task, subjects):
    for subject in subjects:
        for events in sorted((RAW / "ds002345" / subject / "func").glob(f"*_task-{task}_*events.tsv")):
            play(toy, events.name.removesuffix("_events.tsv"), events, 1.5, "story")
    toy.participant(*PLAIN, "--trim-start", "10", "--trial-type", "story")


def listeners(task):
    return sorted({path.name[:7] for path in (RAW / "ds002345").rglob(f"*_task-{task}_*events.tsv")})


@needs_data
def test_pie_man_uses_the_first_hearing_or_the_average(toy):
    subjects = listeners("pieman")
    play_narratives(toy, "pieman", [*subjects[:3], *subjects[-3:]])
    assert "only presentation 1 was used" in analyse(toy)
    assert recovered(toy) > 0.95
    assert toy.sidecar()["TimePoints"] == [274]
    assert not any("run-2" in source for source in toy.sidecar()["Sources"])
    once = toy.map(start="sub-001/")[RESPONSIVE].mean()
    assert "were averaged" in analyse(toy, "--repeats", "average")
    assert toy.map(start="sub-001/")[RESPONSIVE].mean() > once + 0.005


@needs_data
def test_milky_way_has_three_stimuli_that_are_never_pooled_by_accident(toy):
    by_stimulus = {}
    for path in sorted((RAW / "ds002345").rglob("*task-milkyway_events.tsv")):
        by_stimulus.setdefault(read_tsv(path)["stim_file"][0], []).append(path.name[:7])
    play_narratives(toy, "milkyway", [subject for own in by_stimulus.values() for subject in own[:3]])
    assert "different stimuli" in analyse(toy, expect=65)
    assert "Did you mean 'milkywayvodka_audio.wav'" in analyse(toy, "--stimulus", "milkywayvodca_audio.wav", expect=18)
    analyse(toy, "--stimulus", "milkywayvodka_audio")
    assert toy.sidecar()["Participants"] == by_stimulus["milkywayvodka_audio.wav"][:3]
    assert recovered(toy) > 0.95
    analyse(toy, "--split-by", "stimulus")
    for name in ("original", "synonyms", "vodka"):
        assert toy.map(start=f"*_cond-milkyway{name}Audio")[RESPONSIVE].min() > 0.95
    analyse(toy, "--pool-stimuli")
    assert len(toy.sidecar()["Participants"]) == 9
    toy.participant(*PLAIN)
    assert "different stimuli" in analyse(toy, expect=65)


@needs_data
def test_schema_has_its_stories_in_different_runs_and_orders(toy):
    play_narratives(toy, "schema", listeners("schema")[:4])
    analyse(toy)
    assert len(toy.sidecar()["Participants"]) == 4
    assert read_tsv(toy.result("*desc-volumes_timeseries.tsv"))["stim_file"].nunique() == 8
    assert recovered(toy) > 0.95


@needs_data
def test_budapest_is_one_film_over_runs_that_overlap(toy):
    for number in range(1, 5):
        for events in sorted((RAW / "ds003017/sub-sid000005/func").glob("*events.tsv")):
            run = events.name.split("_")[2]
            if (number, run) != (4, "run-03"):
                name = f"sub-0{number}_task-movie_{run.replace('-0', '-')}"
                play(toy, name, events, 1.0, "movie", seed=run)
                (toy.func(name, toy.raw) / events.name).rename(
                    toy.func(name, toy.raw) / f"sub-0{number}_task-movie_{run}_events.tsv"
                )
    toy.participant(*PLAIN, "--trial-type", "movie")
    assert "sub-04 lacks segment 3 of 5" in analyse(toy)
    assert toy.sidecar()["Participants"] == ["sub-01", "sub-02", "sub-03"]
    assert recovered(toy) > 0.95
    (whole,) = toy.sidecar()["TimePoints"]
    assert "dropped for everyone" in analyse(toy, "--missing-segments", "drop-segment")
    (shorter,) = toy.sidecar()["TimePoints"]
    assert len(toy.sidecar()["Participants"]) == 4
    assert recovered(toy) > 0.95
    assert "counts as censored" in analyse(toy, "--missing-segments", "censor")
    assert toy.sidecar()["TimePoints"] == [whole]
    assert shorter < whole
    assert recovered(toy) == pytest.approx(0.975, abs=0.02)


@needs_data
def test_overlapping_events_are_fine_until_both_are_selected(toy):
    for events in sorted((RAW / "ds003521").rglob("*events.tsv")):
        play(toy, events.name.replace("run-01", "run-1").removesuffix("_events.tsv"), events, 2.0, "Movie")
    assert "overlaps" in toy.participant(*PLAIN, "--trial-type", "Movie", "Fixation", expect=65).err
    toy.participant(*PLAIN, "--trial-type", "movie")
    analyse(toy)
    assert recovered(toy) > 0.95


@needs_data
def test_alice_onsets_that_are_not_known_are_never_guessed(toy):
    for number in (38, 48, 52):
        toy.add(f"sub-{number}_task-alice", smooth_signal(376), noise=NOISE)
        shutil.copytree(RAW / f"ds002322/sub-{number}", toy.raw / f"sub-{number}", copy_function=shutil.copyfile)
    segments = toy.raw / "sub-52/sub-52_task-alice_events.tsv"
    assert "no usable onset" in toy.participant("--segments-file", segments, expect=65).err
    toy.participant(*PLAIN)
    assert "events of sub-38_task-alice and sub-52_task-alice differ" in analyse(toy)
    assert "differ" not in analyse(toy, "--exclude", "52")
    assert recovered(toy) > 0.95


@needs_data
def test_real_participants_and_scans_tables():
    narratives, pixar = (Dataset(RAW / "none", RAW / name) for name in ("ds002345", "ds000228"))
    runs = {f"sub-{label}": [{"sub": label, "task": "milkyway"}] for label in ("023", "030", "034")}
    assert read_labels(narratives, "condition", runs) == ["vodka", "vodka", "original"]
    assert list(read_scores(narratives, "comprehension", runs)) == [1, 0.893, 1]
    with pytest.raises(Exception, match="'22,23' in column 'age' is ambiguous"):
        read_scores(narratives, "age", {"sub-001": []})
    assert read_labels(pixar, "Scanlog: Scanner", {"sub-pixar001": []}) == ["3T1"]
    assert list(read_scores(pixar, "ToM Booklet-Matched", {"sub-pixar002": []})) == [0.72]


def add_parts(toy, subject, runs, parts=(1, 2)):
    for run, part in zip(runs, parts, strict=True):
        toy.add(f"sub-{subject}_task-film_{run}", smooth_signal(40, part), noise=NOISE)


def test_runs_match_by_number_and_else_by_order(toy):
    add_parts(toy, "01", ["run-1", "run-2"])
    add_parts(toy, "02", ["run-01", "run-02"])
    add_parts(toy, "03", ["run-9", "run-10"])
    toy.participant(*PLAIN)
    assert "sub-03 are numbered differently" in analyse(toy)
    assert recovered(toy) > 0.95
    add_parts(toy, "04", ["run-7"], [1])
    toy.participant(*PLAIN)
    assert "Neither the numbers nor the count of the runs sub-04_task-film_run-7" in analyse(toy, expect=65)


def test_runs_left_out_by_the_user_do_not_shift_the_others(toy):
    for subject in ("01", "02", "03"):
        add_parts(toy, subject, ["run-1", "run-2", "run-3"], (1, 2, 3))
    toy.participant(*PLAIN)
    excluded = [f"sub-0{number}_task-film_run-{number}" for number in (1, 2, 3)]
    analyse(toy, "--exclude", *excluded, "--missing-segments", "censor")
    assert toy.sidecar()["TimePoints"] == [120]
    assert recovered(toy) == pytest.approx(1 / (1 + NOISE**2), abs=0.02)


def test_a_run_that_few_have_is_not_used(toy):
    for subject in ("01", "02", "03"):
        toy.add(f"sub-{subject}_task-film", smooth_signal(40, 1), noise=NOISE)
    add_parts(toy, "04", ["run-1", "run-2"])
    toy.participant(*PLAIN)
    assert "only 1 of 4 participants have was not used: in sub-04_task-film_run-2" in analyse(toy)
    assert recovered(toy) > 0.95


def test_sessions_are_matched_and_can_be_chosen(toy):
    for subject in ("01", "02"):
        for session in (1, 2):
            toy.add(f"sub-{subject}_ses-{session}_task-film", smooth_signal(40, session), noise=NOISE)
    toy.participant(*PLAIN)
    for options, points in (([], 80), (["--session-label", "ses-2"], 40)):
        analyse(toy, *options)
        assert toy.sidecar()["TimePoints"] == [points]
        assert recovered(toy) > 0.93


def test_two_versions_of_one_run_are_refused(toy):
    for subject in ("01", "02"):
        for acq in ("raw", "dico"):
            toy.add(f"sub-{subject}_task-film_acq-{acq}_run-1", smooth_signal(40))
    toy.participant(*PLAIN)
    assert "--bids-filter-file" in analyse(toy, expect=65)


def test_one_stim_file_in_runs_of_different_length_is_a_film_in_parts(toy):
    for subject in ("01", "02", "03"):
        for run, length in ((1, 40), (2, 50)):
            events = story(duration=2 * length, stimulus="film.mp4")
            toy.add(f"sub-{subject}_task-film_run-{run}", smooth_signal(length, run), events=events)
    toy.participant(*PLAIN, "--trial-type", "story")
    analyse(toy)
    assert toy.sidecar()["TimePoints"] == [90]


def test_breaks_at_different_points_for_each_viewer(toy, tmp_path):
    film, rows = smooth_signal(300), []
    parts = {"01": [(0, 100), (100, 300)], "02": [(0, 170), (160, 300)], "03": [(0, 60), (60, 220), (220, 300)]}
    parts |= {"04": [(0, 300)], "05": [(0, 90), (200, 300)]}
    for subject, own in parts.items():
        for run, (start, stop) in enumerate(own, 1):
            toy.add(f"sub-{subject}_task-film_run-{run}", np.r_[np.zeros(4), film[start:stop]], noise=NOISE)
            rows.append(
                {
                    "participant_id": subject,
                    "run": run,
                    "onset": 8,
                    "duration": 2 * (stop - start),
                    "stimulus_onset": 2 * start,
                }
            )
    toy.participant(*PLAIN, "--trim-start", "4", "--segments-file", write_tsv(tmp_path / "segments.tsv", rows))
    assert "sub-05 lacks 180 to 402 s" in analyse(toy)
    assert toy.sidecar()["TimePoints"] == [298]
    assert recovered(toy) > 0.95


def test_scrambled_segments_go_back_into_their_order(toy):
    told = smooth_signal(120)
    for number in range(1, 5):
        order = toy.rng.permutation(4)
        events = {"onset": 60 * np.arange(4), "duration": 60, "trial_type": "story", "stimulus_onset": 60 * order}
        toy.add(f"sub-0{number}_task-scrambled", told.reshape(4, 30)[order].ravel(), events=events, noise=NOISE)
    toy.participant(*PLAIN, "--trim-start", "4", "--trial-type", "story")
    analyse(toy)
    points = read_tsv(toy.result("*desc-volumes_timeseries.tsv"))
    assert list(points["time"]) == [time for time in range(0, 240, 2) if time % 60 >= 4]
    assert list(points["segment"]) == list(np.repeat([1, 2, 3, 4], 28))
    assert recovered(toy) > 0.93


def test_interpolation_joins_mixed_trs_and_onsets_between_volumes(toy):
    response = CubicSpline(np.arange(-20, 260, 2), smooth_signal(140))
    for number, (tr, onset) in enumerate([(2, 10.5), (2, 11.4), (1.5, 10), (0.8, 13.3)]):
        series = response(0.3 + tr * np.arange(int(230 / tr)) - onset)
        toy.add(
            f"sub-0{number}_task-story", series, tr=tr, events=story(onset, 200), noise=0.01, sidecar={"StartTime": 0.3}
        )
    assert "mixed TRs" in toy.participant(*PLAIN, "--trial-type", "story").err
    assert "--interpolate-tr 2" in analyse(toy, expect=65)
    assert not (toy.out / "group").exists()
    assert "apart on the clock" in analyse(toy, "--participant-label", "00", "01")
    rounded = recovered(toy)
    toy.participant(*PLAIN, "--trial-type", "story", "--interpolate-tr", "2")
    assert "apart on the clock" not in analyse(toy)
    assert rounded < 0.96 < 0.99 < recovered(toy)
    assert np.corrcoef(toy.cleaned("sub-03")[0, 0, 0], response(np.arange(0, 200, 2)))[0, 1] > 0.999


def test_whole_runs_with_differing_events_are_warned_about(toy):
    for number, onset in enumerate((10, 10.1, 16)):
        toy.add(f"sub-0{number}_task-story", smooth_signal(60), events=story(onset))
    toy.participant(*PLAIN)
    assert "events of sub-00_task-story and sub-02_task-story differ" in analyse(toy)


def test_exclusion_by_list_and_by_motion(toy, tmp_path):
    toy.fill(4)
    toy.add("sub-05_task-story", smooth_signal(60), confounds={"framewise_displacement": np.full(60, 0.4)})
    toy.add("sub-06_task-story", smooth_signal(60), confounds={"framewise_displacement": (np.arange(60) > 20) * 0.9})
    toy.participant(*PLAIN, "--fd-threshold", "0.5", "--exclude", "sub-01")
    listed = write_tsv(tmp_path / "exclude.tsv", {"name": ["sub-02_task-story"], "reason": ["fell asleep"]})
    analyse(toy, "--exclude", "01", "--exclude-file", listed, "--max-mean-fd", "0.3")
    assert toy.sidecar()["Participants"] == ["sub-03", "sub-04"]
    reasons = list(read_tsv(toy.result("*desc-excluded_runs.tsv"))["reason"])
    assert [
        word in reason for word, reason in zip(("--exclude", "asleep", "0.40 mm", "65%"), reasons, strict=True)
    ] == [True] * 4
    assert "Did you mean 'sub-02_task-story'" in analyse(toy, "--exclude", "sub-02_task-stroy", expect=64)


def test_a_run_without_events_does_not_hide_that_stimuli_differ(toy):
    for number in range(5):
        toy.add(
            f"sub-0{number}_task-story",
            smooth_signal(60),
            events=story(stimulus=f"{number % 2}.wav") if number else None,
        )
    toy.participant(*PLAIN)
    assert "no stim_file (1), 1.wav (2), 0.wav (2)" in analyse(toy, expect=65)


def test_whole_runs_with_clips_in_another_order_are_warned_about(toy):
    for number, clips in enumerate((["a.mp4", "b.mp4"], ["b.mp4", "a.mp4"])):
        toy.add(
            f"sub-0{number}_task-film", smooth_signal(60), events={"onset": [0, 60], "duration": 60, "stim_file": clips}
        )
    toy.participant(*PLAIN)
    assert "may be misaligned" in analyse(toy)


def test_a_later_run_never_passes_for_the_first_presentation(toy):
    for subject in ("01", "02", "03"):
        for run in (1, 2, 3):
            toy.add(f"sub-{subject}_task-film_run-{run}", smooth_signal(40, run), events=story(), noise=NOISE)
    toy.participant(*PLAIN, "--trial-type", "story")
    assert "pass --repeats all" in analyse(toy, "--exclude", "sub-02_task-film_run-1")
    assert toy.sidecar()["Participants"] == ["sub-01", "sub-03"]
    analyse(toy, "--repeats", "all")
    assert toy.sidecar()["TimePoints"] == [120]


def test_the_first_session_is_the_first_in_time(toy):
    for subject in ("01", "02"):
        for session in ("pre", "post"):
            toy.add(f"sub-{subject}_ses-{session}_task-story", smooth_signal(40), events=story())
    toy.participant(*PLAIN, "--trial-type", "story")
    assert "came first is not known" in analyse(toy, expect=65)
    for subject in ("01", "02"):
        times = {"session_id": ["ses-post", "ses-pre"], "acq_time": ["2020-03-01T10:00:00", "2020-01-01T10:00:00"]}
        write_tsv(toy.raw / f"sub-{subject}/sub-{subject}_sessions.tsv", times)
    analyse(toy)
    assert ["ses-pre" in source for source in toy.sidecar()["Sources"]] == [True, True]


def test_a_stimulus_onset_on_the_runs_clock_is_refused(toy):
    for number, onset in enumerate((10, 16, 20)):
        toy.add(
            f"sub-0{number}_task-story", smooth_signal(60), events=story(onset) | {"Stimulus Onset": [onset + 0.02]}
        )
    toy.participant(*PLAIN, "--trial-type", "story")
    assert "seems to be on the run's clock" in analyse(toy, expect=65)
