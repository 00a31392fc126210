"""Comparisons rest on the same moments of the stimulus, and cleaning leaves what is analysed, or there is a warning."""

import json

import nibabel as nib
import numpy as np
import pytest
from toy import AFFINE, PLAIN, SHAPE, read_tsv, smooth_signal, write_json, write_tsv

from bids_isc.dataset import filters

CLIP_VOLUMES = 30


def write_atlas(toy, labels=None):
    labels = np.indices(SHAPE)[0] + 1 if labels is None else labels
    path = toy.raw / "atlas-slabs_dseg.nii.gz"
    nib.Nifti1Image(labels.astype("i2"), AFFINE).to_filename(path)
    return path


def show_clips(toy, name, order, column="stim_file"):
    """Each clip has a response of its own, and clip k is k times as strong. The noise is the participant's."""
    subject = int(name[4:6])
    pieces = []
    for clip in order:
        noise = np.random.default_rng([subject, clip]).normal(size=(*SHAPE, CLIP_VOLUMES))
        pieces.append(1000 + clip * smooth_signal(CLIP_VOLUMES, clip) + noise)
    events = {"onset": 60 * np.arange(len(order)), "duration": 60, "trial_type": "clip"}
    toy.add(name, np.concatenate(pieces, axis=-1), events=events | {column: [f"clip{clip}" for clip in order]})


@pytest.mark.parametrize("seed", range(3))
def test_identical_conditions_are_alike_in_whatever_order_they_show_their_clips(toy, seed):
    rng = np.random.default_rng(seed)
    column = ["stim_file", "trial_type", "stim_file"][seed]
    first = rng.permutation(3)
    second = [*np.roll(first, 1), *([3] if seed == 2 else [])]
    for number in range(1, 6):
        show_clips(toy, f"sub-{number:02d}_task-drug", first, column)
        show_clips(toy, f"sub-{number:02d}_task-placebo", second, column)
    toy.participant(*PLAIN, "--trial-type", "*")
    options = ["--contrast", "drug", "placebo", "--atlas", write_atlas(toy), "--window", 30, "--window-step", 30]
    said = toy.group("--analysis", "dynamic", "decoding", *options, "--test", "none").err
    windows = read_tsv(toy.result("*contrast-drugVsplacebo*desc-dynamicIsc_timeseries.tsv"))
    assert len(windows) == 6 * 4
    np.testing.assert_allclose(windows["effect"], 0, atol=1e-4)
    assert json.loads(toy.result("*desc-decodingConditions_stats.json").read_text())["TimePointsUsed"] == 90
    assert (read_tsv(toy.result("*desc-decodingConditions_stats.tsv"))["accuracy"] < 0.85).all()
    assert ("show the same stimulus in only 180 s (of 180 s in drug, 240 s in placebo)" in said) == (seed == 2)
    if column == "stim_file":
        assert "another order" in toy.group("--contrast", "drug", "placebo", "--test", "zpf", expect=64).err


@pytest.mark.parametrize("lacking", [{"a": 2}, {"a": 1, "b": 3}, {}])
def test_every_comparison_warns_if_participants_have_different_parts(toy, lacking):
    groups = dict(zip((f"sub-{number:02d}" for number in range(1, 13)), "aaabbbbccccc", strict=True))
    for subject, group in groups.items():
        show_clips(toy, f"{subject}_task-film", [clip for clip in (1, 2, 3) if clip != lacking.get(group)])
    scores = np.random.default_rng(0).normal(size=12)
    write_tsv(toy.raw / "participants.tsv", {"participant_id": [*groups], "group": [*groups.values()], "score": scores})
    toy.participant(*PLAIN, "--trial-type", "clip")
    questions = ["--groups", "group", "--covariates", "score", "--model", "score + distance(score)"]
    toy.group("--missing-segments", "censor", *questions, "--n-draws", 20, "--isc-test", "none")
    sidecars = list((toy.out / "group/main").glob("*stat-effect_desc-isc_statmap.json"))
    assert len(sidecars) == 9
    for path in sidecars:
        sidecar = json.loads(path.read_text())
        concerned = [subject for subject in sidecar["Participants"] if groups[subject] in lacking]
        warning = " ".join(text for text in sidecar["Warnings"] if "lack long parts" in text)
        assert [subject for subject in groups if f"{subject} (33%)" in warning] == concerned, path.name


def test_pooled_stimuli_that_may_explain_a_comparison_are_warned_of(toy):
    for number in range(1, 9):
        show_clips(toy, f"sub-{number:02d}_task-film", [1 + (number > 4)])
    subjects = [f"sub-{number:02d}" for number in range(1, 9)]
    write_tsv(toy.raw / "participants.tsv", {"participant_id": subjects, "group": list("aaababbb")})
    toy.participant(*PLAIN, "--trial-type", "clip")
    said = toy.group("--pool-stimuli", "--groups", "group", "--n-draws", 20).err
    assert "got different stimuli (clip1 for sub-01, sub-02, sub-03, sub-04; clip2 for" in said
    assert "different stimuli (" not in toy.group("--pool-stimuli", "--model", "group + stim_file", "--n-draws", 20).err


@pytest.mark.parametrize("seed", range(5))
def test_the_share_of_an_event_that_a_filter_removes_is_that_of_a_filtered_boxcar(seed):
    rng = np.random.default_rng(seed)
    seconds = int(rng.integers(40, 200))
    cutoff = rng.uniform(1 / 128, 1 / 50)
    power = np.abs(np.fft.fft(np.ones(seconds), 2**16)) ** 2
    removed = power[np.abs(np.fft.fftfreq(2**16)) < cutoff].sum() / power.sum()
    (caution,) = filters.of_events(filters.Passband(cutoff), np.array([seconds]), "film")
    assert float(caution.message.split("about ")[1].split("%")[0]) == pytest.approx(100 * removed, abs=1)
    assert not list(filters.of_events(filters.Passband(1 / 128), np.array([seconds / 20]), "film"))


XCPD_FILTER = {"Bandpass filter": {"Low-pass cutoff (Hz)": 0.05, "High-pass cutoff (Hz)": 0.02, "Filter order": 2}}
FILTERS = {
    "none": ([], False, False),
    "own": (["--high-pass", "0.02", "--low-pass", "0.05"], True, True),
    "cosines": (["--confound-columns", "cosine*"], True, False),
    "another pipeline's": (["--desc", "denoised"], True, True),
}


@pytest.mark.parametrize("source", FILTERS)
@pytest.mark.slow
def test_events_windows_and_bands_in_what_a_filter_removed_are_warned_of(toy, source):
    options, high_pass, low_pass = FILTERS[source]
    events = {"onset": 60 * np.arange(6), "duration": 60, "scene": list("abcdef")}
    cosine = {"cosine00": np.cos(np.pi * (np.arange(200) + 0.5) / 200)}
    for number in range(1, 5):
        path = toy.add(f"sub-{number:02d}_task-film", smooth_signal(200), events=events, confounds=cosine)
        denoised = path.with_name(path.name.replace("preproc", "denoised"))
        denoised.write_bytes(path.read_bytes())
        sidecar = denoised.with_name(denoised.name.replace(".nii.gz", ".json"))
        write_json(sidecar, {"RepetitionTime": 2.0, "SoftwareFilters": XCPD_FILTER})
    toy.participant(*PLAIN, *options)
    common = ["--atlas", write_atlas(toy), "--test", "none"]
    said = toy.group("--analysis", "spatial", "--event-column", "scene", *common).err
    assert ("high-pass filter at" in said) == high_pass
    said = toy.group("--analysis", "bands", "--bands", 0.005, 0.035, 0.1, *common).err
    assert ("removed the lower end of the band 0.005–0.035 Hz" in said) == high_pass
    assert ("removed the upper end of the band 0.035–0.1 Hz" in said) == low_pass
    for analysis in ("dynamic", "reliability", "decoding"):
        regions = ["--analysis", analysis, "--atlas", write_atlas(toy)]
        untested = ["--test", "none"] if analysis == "dynamic" else []
        assert ("low-pass filter at 0.05 Hz" in toy.group(*regions, *untested, "--window", 30).err) == low_pass
        assert ("high-pass filter at" in toy.group(*regions, *untested, "--window", 150).err) == high_pass
