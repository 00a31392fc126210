"""Groups and scores are found wherever BIDS or the user keeps them, and never chosen among different values."""

import numpy as np
import pytest
from toy import write_tsv

from bids_isc.errors import BadData, BadUsage
from bids_isc.io.runs.input_folders import Dataset
from bids_isc.io.user_tables.participant_tables import read_labels, read_scores

IDS = ["sub-01", "sub-02"]


@pytest.fixture
def dataset(tmp_path):
    write_tsv(tmp_path / "participants.tsv", {"participant_id": IDS, "group": ["a", None], "height": [170, 180]})
    for subject, age in zip(IDS, (20, 30), strict=True):
        sessions = {"session_id": ["ses-1", "ses-2"], "age": [age, age + 2], "drug": ["on", "off"]}
        write_tsv(tmp_path / subject / f"{subject}_sessions.tsv", sessions)
    return Dataset(tmp_path / "none", tmp_path)


def runs_in(*sessions):
    return {subject: [{"sub": subject[4:], "ses": session} for session in sessions] for subject in IDS}


def test_sessions_give_the_values_of_the_runs_in_use(dataset):
    assert list(read_scores(dataset, "age", runs_in("2"))) == [22, 32]
    assert list(read_scores(dataset, "age", runs_in("1", "2"))) == [21, 31]
    assert read_labels(dataset, "drug", runs_in("2")) == ["off", "off"]
    with pytest.raises(BadData, match="several values of 'drug'"):
        read_labels(dataset, "drug", runs_in("1", "2"))


def test_a_questionnaire_counts_for_its_session_or_else_for_the_participant(dataset):
    rows = {"participant_id": ["sub-01", "sub-01", "sub-02"], "session_id": ["ses-1", "ses-2", "ses-1"]}
    write_tsv(dataset.raw / "phenotype/mood.tsv", rows | {"mood": [1, 2, 3]})
    write_tsv(dataset.raw / "phenotype/iq.tsv", {"participant_id": IDS, "session_id": "ses-intake", "iq": [90, 110]})
    (dataset.raw / "phenotype/broken.tsv").write_text("")
    np.testing.assert_array_equal(read_scores(dataset, "mood", runs_in("2")), [2, np.nan])
    assert list(read_scores(dataset, "iq", runs_in("2"))) == [90, 110]
    with pytest.raises(BadUsage, match="Did you mean 'mood'"):
        read_scores(dataset, "moods", runs_in("2"))


def test_a_column_found_twice_must_agree(dataset, tmp_path):
    users = write_tsv(tmp_path / "mine.tsv", {"Subject": [1, 2], "group": ["A", "b"], "height": [170.0, 181.0]})
    assert read_labels(dataset, "group", runs_in("1"), [users]) == ["a", "b"]
    with pytest.raises(BadData, match=r"sub-02 has 180 in .*participants.tsv and 181.0 in .*mine.tsv"):
        read_scores(dataset, "height", runs_in("1"), [users])
