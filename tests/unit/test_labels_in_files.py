"""Every table with labels is matched by them, and no mark for a missing value becomes a value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from toy import write_json, write_tsv

from bids_isc.errors import BadData
from bids_isc.inference.coded_numbers import slope_over_codes
from bids_isc.io.atlases.legends import read_legend
from bids_isc.io.runs.input_folders import Dataset
from bids_isc.io.user_tables.pairs_file import read_pairs_file
from bids_isc.io.user_tables.participant_tables import ParticipantTables, read_labels, read_scores
from bids_isc.missing_values import crowded_label, find_marks

N = 12
NUMBERS = [1, 2, 3, *range(5, N + 2)]
NAMES = [f"sub-{number:02d}" for number in NUMBERS]
RUNS = {name: [{"sub": name[4:], "ses": "1", "task": "film"}] for name in NAMES}
KINDS = ["participants", "phenotype", "own", "sessions", "scans"]
MARKS = [
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "?",
    "N.A.",
    "unknown",
    "Missing",
    "not reported",
    "#VALUE!",
    "-999",
    "9999.0",
]


class Study:
    """A dataset with one column, x, in one kind of table."""

    def __init__(self, root, kind, cells, labels=NAMES, levels=None):
        self.dataset = Dataset(root / "none", root)
        self.files = [root / "own.tsv"] if kind == "own" else []
        for name in NAMES:
            (root / name).mkdir(parents=True)
        stem = "phenotype/test" if kind == "phenotype" else kind
        if kind in ("sessions", "scans"):
            for name, label, cell in zip(NAMES, labels, cells, strict=True):
                scan = f"ses-1/func/{label}_ses-1_task-film_bold.nii.gz"
                row = {"filename": [scan]} if kind == "scans" else {"session_id": ["ses-1" if name == label else "one"]}
                write_tsv(root / name / f"{name}_{kind}.tsv", row | {"x": [cell]})
        else:
            table = pd.DataFrame({"participant_id": labels, "x": cells})
            write_tsv(root / f"{stem}.tsv", table.sample(frac=1, random_state=0))
        if levels:
            write_json(root / f"{stem}.json", {"x": {"Levels": levels}})

    def labels(self):
        return read_labels(self.dataset, "x", RUNS, self.files)

    def scores(self):
        return read_scores(self.dataset, "x", RUNS, self.files)

    def column(self):
        return ParticipantTables(self.dataset, RUNS, self.files).column("x")

    def said(self):
        return " ".join(caution.text for caution in self.column().cautions)


@pytest.mark.parametrize("kind", KINDS)
def test_every_mark_is_missing_in_every_table(tmp_path, kind):
    rng = np.random.default_rng(0)
    for number, mark in enumerate(MARKS):
        marked = rng.permutation(N) < 3
        words = rng.choice(["patient", "control"], N)
        study = Study(tmp_path / f"words{number}", kind, np.where(marked, mark, words))
        assert study.labels() == np.where(marked, None, words).tolist()
        assert f"'{mark}' was read as a missing value, for {', '.join(np.array(NAMES)[marked])}." in study.said()
        ages = rng.uniform(18, 80, N).round(1)
        cells = [str(age).replace(".", "," if number % 2 else ".") for age in ages]
        study = Study(tmp_path / f"ages{number}", kind, np.where(marked, mark.removesuffix(".0"), cells))
        assert_array_equal(study.scores(), np.where(marked, np.nan, ages))


@pytest.mark.parametrize(
    ("cells", "missing", "is_warned_of"),
    [
        (["none", "placebo", "drug"] * 4, set(), True),
        ([*"aabbcc", *["None"] * 6], {"None"}, True),
        (["+", "-"] * 6, set(), False),
        (["known", "unknown"] * 6, set(), False),
        ([420, 999, 1310, 760], set(), False),
        ([420, -99, 1310, 760], {-99}, True),
        ([85, 99, 121, 104], set(), False),
        ([23, 99, 31, 27], set(), True),
        ([23, -1, 61, 27], set(), True),
        ([-1, 0, 1, 1], set(), False),
        ([1, 2, -9, 1], {-9}, True),
    ],
)
def test_a_real_value_that_looks_like_a_mark_stays(cells, missing, is_warned_of):
    marks = find_marks("x", zip(NAMES, cells, strict=False))
    assert (marks.cells, bool(marks.cautions)) == (missing, is_warned_of)


def test_a_label_for_no_family_is_warned_of():
    assert "6 participants who have '0'" in crowded_label("family", "112233000000")[0].text
    assert crowded_label("site", "aaaaabbbbbccccccccccccccccddddd") == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_sidecar_decides_what_is_a_level(tmp_path, kind):
    levels = {"1": "control", "2": {"Description": "patient"}, "3": "Not reported", "-": "negative", "none": "no drug"}
    study = Study(tmp_path, kind, ["1", "2.0", "3", "-", "none", "1"] * 2, levels=levels)
    assert study.labels() == ["1", "2.0", None, "-", "none", "1"] * 2
    assert study.column().has_levels
    assert len(study.column().cautions) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_label_that_matches_nobody_is_reported(tmp_path, kind):
    assert Study(tmp_path / "right", kind, range(20, 20 + N)).said() == ""
    study = Study(tmp_path / "wrong", kind, range(20, 20 + N), ["sub-O1", *NAMES[1:]])
    assert_array_equal(study.scores(), [np.nan, *range(21, 20 + N)])
    assert "sub-01" in study.said()
    assert kind in ("sessions", "scans") or "match no participant: sub-O1" in study.said()


def read_with(form, labels, folder):
    """Write each participant's number under these labels, and read it back."""
    if form in KINDS:
        return Study(folder, form, NUMBERS, labels).scores()
    sums = pd.DataFrame(np.add.outer(NUMBERS, NUMBERS), labels, labels).sample(frac=1, random_state=0)
    folder.mkdir()
    if form == "matrix":
        sums.to_csv(folder / "x.csv")
    else:
        sums.stack().rename_axis(["participant_1", "participant_2"]).rename("x").to_csv(folder / "x.csv")
    return np.r_[1, read_pairs_file(folder / "x.csv").matrix("x", NAMES)[0, 1:] - 1]


@pytest.mark.parametrize("form", [*KINDS[:3], "matrix", "list"])
def test_numbers_are_labels_unless_they_count_the_rows(tmp_path, form):
    for number, labels in enumerate([NAMES, NUMBERS, [f"SUB-{number:03d}" for number in NUMBERS]]):
        assert_array_equal(read_with(form, labels, tmp_path / f"labels{number}"), NUMBERS)
    for first in (0, 1):
        with pytest.raises(BadData, match=f"count from {first} to {first + N - 1}.* positions"):
            read_with(form, list(range(first, first + N)), tmp_path / f"positions{first}")


def test_a_row_is_not_lent_to_a_participant_with_a_like_label(tmp_path):
    study = Study(tmp_path, "participants", range(N), ["sub-1", *NAMES[1:]])
    (tmp_path / "sub-1").mkdir()
    assert np.isnan(study.scores()[0])


@pytest.mark.parametrize("mark", ["-", "?", "-999"])
def test_a_mark_is_no_value_of_a_pair(tmp_path, mark):
    (tmp_path / "x.csv").write_text(f",01,02,03\n01,0,1,{mark}\n02,1,0,2\n03,{mark},2,0\n")
    with pytest.raises(BadData, match="no value of 'x' for sub-01 with sub-03"):
        read_pairs_file(tmp_path / "x.csv").matrix("x", NAMES[:3])


def test_a_mark_is_no_network(tmp_path):
    rows = {"index": [1, 2, 3], "name": list("ABC"), "network": ["visual", "-", "?"]}
    assert read_legend(write_tsv(tmp_path / "atlas.tsv", rows), [1, 2, 3]).networks == {1: "visual"}


def test_codes_are_told_from_quantities():
    rng = np.random.default_rng(0)
    for n_codes in range(2, 11):
        for first, step in ((0, 1), (1, 1), (10, 10), (101, 1)):
            codes = first + step * rng.permutation(np.arange(24) % n_codes)
            assert slope_over_codes("x", codes.astype(float), "say so")
    assert slope_over_codes("scan_site", np.repeat([3.0, 17, 22, 40, 58], 2), "say so")
    for quantity in (rng.normal(size=24), rng.integers(18, 25, 24), rng.integers(70, 130, 24), np.arange(1, 25)):
        assert not slope_over_codes("x", quantity.astype(float), "say so")
        assert slope_over_codes("x", quantity.astype(float), "say so", declared=True)
