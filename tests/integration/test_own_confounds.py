"""The lab's own regressors, and physiological recordings."""

import gzip
import json
import re

import numpy as np
from nilearn.glm.first_level import spm_hrf
from toy import PLAIN, RESPONSIVE, only, read_tsv, smooth_signal, write_json, write_tsv

from bids_isc.preprocessing.nuisance_regressors import cardiac_response, haemodynamic_response, respiratory_response


def test_a_shared_confound_makes_isc_that_its_regressor_removes(toy, tmp_path):
    for number in range(1, 5):
        gaze = smooth_signal(120) + 0.3 * toy.rng.normal(size=120)
        response = np.convolve(gaze - gaze.mean(), spm_hrf(2.0)[::50])[:120]
        toy.add(f"sub-0{number}_task-film_run-1", 2 * response / response.std())
        write_tsv(
            tmp_path / f"eyes/sub-0{number}/func/sub-0{number}_task-film_run-01_desc-gaze_timeseries.tsv",
            {"gaze_x": gaze},
        )
    write_tsv(tmp_path / "eyes/task-film_desc-screen_timeseries.tsv", {"luminance": toy.rng.random(120)})
    isc = []
    for options in (
        [],
        ["--custom-confounds", tmp_path / "eyes"],
        ["--custom-confounds", tmp_path / "eyes", "--convolve", "gaze_*"],
    ):
        toy.participant(*PLAIN, *options)
        toy.group("--test", "none", *options)
        isc.append(toy.map()[RESPONSIVE].mean())
    assert isc[0] > 0.8
    assert isc[1] > 0.5
    assert abs(isc[2]) < 0.05
    assert toy.record("sub-01")["Regressors"] == ["gaze_x", "luminance", "polynomial_0"]


def test_custom_tables_that_do_not_fit(toy, tmp_path):
    toy.fill(2)
    table = write_tsv(tmp_path / "own/sub-01_task-story_timeseries.tsv", {"pupil": np.arange(59)})
    message = toy.participant("--custom-confounds", table.parent, expect=65).err
    assert "has 59 rows, and the image has 60 volumes" in message
    assert "holds no table for sub-02_task-story" in message
    assert "not for sub-02_task-story" in toy.participant("--custom-confounds", table, expect=65).err


def test_response_functions_have_their_published_shapes():
    t = np.arange(0, 40, 0.1)
    assert np.corrcoef(haemodynamic_response(t[:320]), spm_hrf(1.0, oversampling=10))[0, 1] > 0.998
    for response, peak, trough in ((respiratory_response, 3, 16), (cardiac_response, 4, 12)):
        np.testing.assert_allclose([t[response(t).argmax()], t[response(t).argmin()]], [peak, trough], atol=0.7)


def test_respiratory_variation_and_heart_rate_follow_the_recording(toy):
    toy.add("sub-01_task-story", smooth_signal(150))
    t = np.arange(-10, 305, 0.02)

    def depth(t):
        return 1 + 0.5 * np.sin(2 * np.pi * t / 70)

    def rate(t):
        return 65 + 10 * np.sin(2 * np.pi * t / 45)

    phase = 2 * np.pi * np.cumsum(rate(t)) * 0.02 / 60
    pulse = np.exp(3 * np.cos(phase)) + 3 * np.exp(3 * np.cos(phase - 2.2) - 3) + toy.rng.normal(0, 0.2, len(t))
    path = toy.func("sub-01", toy.raw) / "sub-01_task-story_physio.tsv.gz"
    assert "physio.tsv.gz" in toy.participant("--physio", "rv", expect=66).err
    with gzip.open(path, "wt") as file:
        np.savetxt(file, np.column_stack([pulse, depth(t) * np.sin(2 * np.pi * t / 3)]), delimiter="\t")
    sidecar = {"SamplingFrequency": 50, "StartTime": -10, "Columns": ["cardiac", "respiratory"]}
    write_json(toy.raw / "task-story_physio.json", sidecar)
    toy.participant(*PLAIN, "--physio", "rv", "hr")
    design, times = read_tsv(only(toy.out, "*desc-design_timeseries.tsv")), 2.0 * np.arange(150)
    for name, truth, response in (
        ("respiratory_variation", depth, respiratory_response),
        ("heart_rate", rate, cardiac_response),
    ):
        expected = np.convolve(truth(times) - truth(times).mean(), response(times))[:150]
        assert np.corrcoef(design[name], expected)[0, 1] > 0.995
    write_json(toy.raw / "task-story_physio.json", sidecar | {"SamplingFrequency": 100})
    assert "covers -10 to 147.5 s" in toy.participant("--physio", "hr", expect=65).err


def test_the_methods_text_says_how_the_heartbeats_of_each_run_were_found(toy):
    toy.fill(2)
    t = np.arange(-4, 124, 0.02)
    wave = np.cos(2 * np.pi * (1.1 * t + np.sin(t / 6)))
    pulse = np.where(abs(t - 60) < 4, np.nan, np.exp(2 * wave))
    for subject, values in (("sub-01", pulse), ("sub-02", wave > 0.9)):
        np.savetxt(toy.func(subject, toy.raw) / f"{subject}_task-story_physio.tsv.gz", values)
    write_json(toy.raw / "task-story_physio.json", {"SamplingFrequency": 50, "StartTime": -4, "Columns": ["cardiac"]})
    assert "The gaps were bridged" in toy.participant(*PLAIN, "--physio", "hr").err
    toy.group("--test", "none", report=True)
    text = toy.result("CITATION.md").read_text("utf-8").replace("\\_", "_")
    assert re.search(r"detected with NeuroKit2 .*2021.* \(only in sub-01_task-story\)", text)
    assert "recorded triggers (only in sub-02_task-story)" in text

    for path in toy.out.rglob("*desc-denoised_bold.json"):
        earlier = {key: value for key, value in json.loads(path.read_text()).items() if key != "CensoringReasons"}
        write_json(path, earlier)
    assert "An earlier release found its heartbeats" in toy.group("--test", "none", report=True).err
    assert "NeuroKit2" not in toy.result("CITATION.md").read_text("utf-8")


def test_tables_that_only_some_runs_have_are_reported_and_adding_them_makes_results_stale(toy, tmp_path):
    toy.fill(2)
    for name in ("task-story_desc-light", "sub-01_task-story_desc-gaze"):
        write_tsv(tmp_path / f"own/{name}_timeseries.tsv", {name[-4:]: toy.rng.random(60)})
    assert (
        "a_compcor_* matches no column"
        in toy.participant("--custom-confounds", tmp_path / "own", "--confound-columns", "a_compcor_*").err
    )
    assert "gaze were regressed out of some runs, but not of sub-02_task-story" in toy.group("--test", "none").err
    write_tsv(tmp_path / "own/sub-02_task-story_desc-gaze_timeseries.tsv", {"gaze": toy.rng.random(60)})
    assert "sub-02_task-story are stale" in toy.group(expect=65).err
