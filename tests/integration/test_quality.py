"""The group report's checks flag the right participants, and nobody else."""

import numpy as np
import pytest
from toy import PLAIN, read_tsv, smooth_signal, write_tsv

from bids_isc.measures import screening
from bids_isc.measures.series import standardize


def qc(toy):
    return read_tsv(toy.result("*_desc-participants_qc.tsv")).set_index("participant_id")


def slow_noise(rng, *shape):
    noise = rng.standard_normal(shape)
    return noise + np.roll(noise, 1, axis=1) + np.roll(noise, 2, axis=1)


def test_each_kind_of_trouble_is_flagged_and_nobody_is_excluded(toy):
    signal = smooth_signal(125)
    paths = [toy.add(f"sub-0{number}_task-story", signal[3:123]) for number in range(1, 9)]
    toy.add("sub-late_task-story", signal[:120])
    toy.add("sub-early_task-story", signal[5:])
    toy.add("sub-asleep_task-story", np.zeros(120))
    toy.add("sub-copy_task-story", signal[3:123]).write_bytes(paths[0].read_bytes())
    toy.add("sub-cut_task-story", signal[3:123], mask=np.indices((4, 4, 4))[0] < 2)
    toy.participant(*PLAIN)
    log = toy.group("--test", "none", report=True).err

    table = qc(toy)
    assert table["flags"][table["flags"] != "none"].to_dict() == {
        "sub-01": "duplicate",
        "sub-copy": "duplicate",
        "sub-late": "shifted",
        "sub-early": "shifted",
        "sub-asleep": "outlier",
        "sub-cut": "coverage",
    }
    assert table.loc[["sub-late", "sub-early", "sub-02"], ["peak_lag", "shift"]].to_numpy().tolist() == [
        [3, 6],
        [-2, -4],
        [0, 0],
    ]
    assert np.isnan(table.peak_lag["sub-asleep"]) and table.most_similar["sub-copy"] == "sub-01"
    page = (toy.out / "group-main.html").read_text(encoding="utf-8")
    for words in ("sub-late (6 s or 3 volumes late)", "sub-early (4 s or 2 volumes early)", "sub-01 with sub-copy"):
        assert words in log and words in page
    assert len(toy.sidecar()["Participants"]) == 13
    assert "flagged 6 participants, who remained" in toy.result("CITATION.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("participants", [2, 6])
def test_a_sound_study_has_no_flag(toy, participants):
    toy.fill(participants, 100).participant(*PLAIN)
    toy.group("--test", "none", report=True)
    table = qc(toy)
    assert (table["flags"] == "none").all() and (table.peak_lag == 0).all()
    assert table.mean_fd.tolist() == pytest.approx([0.1] * participants)


@pytest.mark.parametrize("segments", [[120], [15] * 8])
def test_noise_is_rarely_called_shifted(segments):
    rng = np.random.default_rng(0)
    blocks = [standardize(slow_noise(rng, 20, 120, 5)) for _ in range(25)]
    shifted = [screening.lag_profiles(block, segments, min(14, segments[0] // 3)).shifted for block in blocks]
    assert np.mean(shifted) < 0.01


def test_a_strong_shared_response_is_no_duplicate():
    rng = np.random.default_rng(0)
    data = 2 * rng.standard_normal((200, 10)) + rng.standard_normal((6, 200, 10))
    assert len(screening.duplicates(screening.mean_pairwise(standardize(data)), 10)) == 0
    data[4] = data[1] + 0.5 * rng.standard_normal((200, 10))
    assert screening.duplicates(screening.mean_pairwise(standardize(data)), 10).tolist() == [[1, 4]]


def test_a_close_pair_is_a_duplicate_only_if_it_is_so_in_many_locations():
    pairwise = np.where(np.eye(6), np.nan, 0.3)
    pairwise[1, 4] = pairwise[4, 1] = 0.75
    assert [len(screening.duplicates(pairwise, n_locations)) for n_locations in (1, 500)] == [0, 1]


def test_people_who_are_all_very_alike_are_no_duplicates():
    pairwise = np.where(np.eye(6), np.nan, 0.96)
    pairwise[1, 4] = pairwise[4, 1] = 1
    assert screening.duplicates(pairwise, 10).tolist() == [[1, 4]]


def test_noise_is_rarely_called_outlying():
    rng = np.random.default_rng(0)
    profiles = [screening.lag_profiles(standardize(slow_noise(rng, 5, 120, 5)), [120], 5) for _ in range(100)]
    assert np.mean([screening.low_outliers(profile.at_zero, profile.chance) for profile in profiles]) < 0.01


def test_one_shifted_participant_of_three_is_flagged_alone():
    rng = np.random.default_rng(0)
    for _ in range(10):
        signal = rng.standard_normal((203, 20))
        data = np.array([signal[3:], signal[3:], 4 * signal[:200]]) + rng.standard_normal((3, 200, 20))
        assert screening.lag_profiles(standardize(data), [200], 8).shifted.tolist() == [False, False, True]


@pytest.mark.parametrize("speakers", [1, 2])
def test_the_reference_may_lead_but_a_late_listener_is_flagged(toy, speakers):
    signal = smooth_signal(130)
    starts = [6] * speakers + [3] * 5 + [0]
    subjects = [f"sub-0{number}" for number in range(len(starts))]
    for subject, start in zip(subjects, starts, strict=True):
        toy.add(f"{subject}_task-story", signal[start : start + 120])
    roles = ["speaker" if start == 6 else "listener" for start in starts]
    write_tsv(toy.raw / "participants.tsv", {"participant_id": subjects, "role": roles})
    toy.participant(*PLAIN)
    reference = ["00"] if speakers == 1 else ["speaker", "--groups", "role"]
    toy.group("--analysis", "lag", "--test", "none", "--reference", *reference)
    assert qc(toy)["flags"].tolist() == ["none"] * (len(starts) - 1) + ["shifted"]


def test_a_group_with_a_lower_isc_is_not_a_set_of_outliers(toy):
    subjects = [f"sub-{number:02d}" for number in range(12)]
    for subject, strength in zip(subjects, [0] + [1] * 8 + [0.2] * 3, strict=True):
        toy.add(f"{subject}_task-story", strength * smooth_signal(120))
    write_tsv(toy.raw / "participants.tsv", {"participant_id": subjects, "group": ["control"] * 9 + ["patient"] * 3})
    toy.participant(*PLAIN)
    toy.group("--groups", "group", "--test", "none")
    assert qc(toy)["flags"].tolist() == ["outlier"] + ["none"] * 11


def test_censoring_neither_flags_a_participant_nor_hides_a_duplicate():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((300, 30)) + rng.standard_normal((8, 300, 30))
    data[4] = data[1]
    censored = np.zeros((8, 300), bool)
    censored[4] = rng.random(300) < 0.6
    block = standardize(data, censored)
    profiles = screening.lag_profiles(block, [300], 5)
    assert not profiles.shifted.any() and not screening.low_outliers(profiles.at_zero, profiles.chance).any()
    pairwise = screening.mean_pairwise(block)
    assert pairwise[1, 4] == pytest.approx(1, abs=1e-5) and pairwise[0, 4] == pytest.approx(0.5, abs=0.05)
    assert screening.duplicates(pairwise, 30).tolist() == [[1, 4]]
