"""Predictors of pairs are read in either form, and refused where a pair's value is in doubt."""

import numpy as np
import pytest

from bids_isc.errors import BadData
from bids_isc.io.user_tables.pairs_file import read_pairs_file

PEOPLE = ["sub-01", "sub-02", "sub-03"]
TIES = [[0, 1.5, 2], [1.5, 0, 0], [2, 0, 0]]
LONG = "participant_1\tparticipant_2\tties\nsub-01\tsub-02\t1.5\nsub-03\tsub-01\t2\nsub-02\tsub-03\t0\n"


def read(tmp_path, text, people=PEOPLE, name="ties"):
    (tmp_path / "ties.tsv").write_text(text)
    return read_pairs_file(tmp_path / "ties.tsv").matrix(name, people)


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG + "sub-02\tsub-01\t1.5\nsub-01\tsub-09\t7\nsub-01\tsub-01\t9\n",
        "Ties of 2024\nParticipant 1;Participant 2;Ties;note\n1;2;1,5;a\n1;3;2;b\n2;3;0;c\n",
        "participant_id\tsub-01\tsub-02\tsub-03\nsub-01\t1\t1.5\t2\nsub-02\t1.5\t1\t0\nsub-03\t2\t0\t1\n",
        ",01,02,03\n3,2,0,-\n1,-,1.5,2\n2,1.5,-,0\n",
        '"01"\t"02"\t"03"\n"01"\t0\t1.5\t2\n"02"\t1.5\t0\t0\n"03"\t2\t0\t0\n',
        "\t01\t02\t03\n01\n02\t1.5\n03\t2\t0\n",
    ],
    ids=["long", "both-ways", "spreadsheet", "matrix", "rows-in-another-order", "no-corner", "triangle"],
)
def test_every_form_gives_the_same_matrix(tmp_path, text):
    assert read(tmp_path, text).tolist() == TIES


def test_a_matrix_also_answers_to_its_corner(tmp_path):
    text = "friendship\t01\t02\t03\n01\t0\t1.5\t2\n02\t1.5\t0\t0\n03\t2\t0\t0\n"
    assert read(tmp_path, text, name="friendship").tolist() == TIES


def test_a_participant_without_any_value_has_none(tmp_path):
    matrix = read(tmp_path, LONG, [*PEOPLE, "sub-04"])
    assert matrix[:3, :3].tolist() == TIES
    assert np.isnan(matrix[3, :3]).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LONG + "sub-02\tsub-01\t3\n", "line 2: sub-01 and sub-02 have two values"),
        (LONG.replace("sub-02\tsub-03\t0\n", ""), "no value of 'ties' for sub-02 with sub-03"),
        (LONG.replace("1.5", "close"), "line 2: 'close' in column 'ties' is not a number"),
        (LONG.replace("sub-", "person"), "no value of 'ties' for any two"),
        (LONG.replace("participant_2", "partner"), "no column 'participant_2'"),
        ("0\t1.5\t2\n1.5\t0\t0\n2\t0\t0\n", "neither a table of pairs nor a matrix"),
        ("\t01\t02\t03\n01\t1.5\t2\n02\t1.5\t0\t0\n03\t2\t0\t0\n", "line 2: has 2 of 3 values"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(BadData, match=cause):
        read(tmp_path, text)
