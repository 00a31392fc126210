"""Tables, JSON and TOML as people and spreadsheets save them."""

import numpy as np
import pytest
from toy import PLAIN

from bids_isc import text
from bids_isc.errors import BadData
from bids_isc.io import tables
from bids_isc.io.atlases.legends import read_legend
from bids_isc.io.runs.input_folders import Dataset
from bids_isc.io.runs.selection import read_exclusions
from bids_isc.io.tables import read_table
from bids_isc.io.user_tables.events import read_events_table, select_events
from bids_isc.io.user_tables.pairs_file import read_pairs_file
from bids_isc.io.user_tables.participant_tables import read_labels, read_scores
from bids_isc.text import read_json

EVENTS = "onset\tduration\ttrial_type\n1.5\t20\trécit\n30.25\t1200.5\tmusic\n"

SAVED = {
    "bom": EVENTS.encode("utf-8-sig"),
    "utf-16": EVENTS.encode("utf-16"),
    "utf-16 without a mark": EVENTS.encode("utf-16-be"),
    "windows code page": EVENTS.encode("cp1252"),
    "crlf": EVENTS.replace("\n", "\r\n"),
    "cr": EVENTS.replace("\n", "\r"),
    "commas": EVENTS.replace("\t", ","),
    "semicolons and decimal commas": EVENTS.replace("\t", ";").replace(".", ","),
    "quoted decimal commas": 'onset,duration,trial_type\n"1,5",20,récit\n"30,25","1200,5",music',
    "stray spaces": EVENTS.replace("\t", " \t\u00a0").replace("\n", " \n"),
    "letter case": EVENTS.upper().replace("TRIAL_TYPE", "Trial Type"),
    "decomposed accents": EVENTS.replace("é", "e\u0301"),
    "a full stop": EVENTS.replace("music", "music."),
    "a line break in a cell": EVENTS.replace("_type", "_type\tnote").replace("récit", 'récit\t"one ""A""\ntwo"'),
    "stray quotes": EVENTS.replace("_type", "_type\tnote").replace("récit", 'récit\t"He').replace("ic", 'ic\tsaid"'),
    "empty rows": "\n" + EVENTS.replace("\n", "\n\t\t\n\n"),
    "empty columns": EVENTS.replace("\n", "\t\t\n"),
    "title": "Story, second try\n\n" + EVENTS,
    "padded title": "Timing;;\n" + EVENTS.replace("\t", ";"),
    "separator hint": "sep=;\n" + EVENTS.replace("\t", ";"),
}


def saved(tmp_path, content, name="table.tsv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_clean_result(tmp_path, form):
    path = saved(tmp_path, SAVED[form])
    events = select_events(read_events_table(path), ["récit", "music"])
    assert [(event.onset, event.duration, event.trial_type) for event in events] == [
        (1.5, 20, "récit"),
        (30.25, 1200.5, "music"),
    ]
    assert [len(column) for column in read_table(path).cells.values()][:3] == [2, 2, 2]


@pytest.mark.parametrize("title", ["", "Gaze, left eye\n", "Gaze\n\n"])
def test_a_table_of_one_column(tmp_path, title):
    assert list(read_table(saved(tmp_path, title + "gaze\n0,5\n1,25\n2\n")).numbers("gaze")) == [0.5, 1.25, 2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("onset\tduration\n1,234\t5\n", "line 2: '1,234' in column 'onset' is ambiguous"),
        ("onset\tduration\n1.5\t5\n2,5\t5\n", "line 3: '2,5' in column 'onset' is ambiguous"),
        ("onset,duration\n1,5,20\n", "line 2: has 3 cells under 2 column names"),
        ("onset\tduration\n10 s\t5\n", "'10 s' in column 'onset' is not a number"),
        ("onset\tonset\tduration\n1\t2\t3\n", "two columns named 'onset'"),
        ("onset\tOnset\tduration\n1\t2\t3\nx\t2\t3\n", "'x' in column 'onset'"),
        ("onsets\tduration\n1\t2\n", "Did you mean 'onsets'"),
        ("1\t2\n3\t4\n", "has no header"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08", "binary data"),
    ],
)
def test_what_is_ambiguous_names_its_cause(tmp_path, content, cause):
    with pytest.raises(BadData, match=cause) as caught:
        read_events_table(saved(tmp_path, content)).numbers("onset")
    assert "table.tsv" in str(caught.value)


def test_tables_past_the_limits_are_refused(tmp_path):
    with pytest.raises(BadData, match="1,000,000 rows"):
        read_table(saved(tmp_path, "a\n" * (tables.MAX_ROWS + 1)))
    with pytest.raises(BadData, match="50,000 columns"):
        read_table(saved(tmp_path, "a\t" * (tables.MAX_COLUMNS + 1)))
    with (tmp_path / "huge.tsv").open("wb") as file:
        file.truncate(2**33)
    with pytest.raises(BadData, match="limit of 128 MB"):
        read_table(tmp_path / "huge.tsv")


READERS = {
    "table": read_table,
    "rows": tables.read_rows,
    "pairs": read_pairs_file,
    "legend": lambda path: read_legend(path, [1]),
    "exclusions": lambda path: read_exclusions([], path),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("reader", READERS)
def test_no_reader_decodes_a_table_past_the_limit_of_rows(tmp_path, monkeypatch, reader, encoding):
    monkeypatch.setattr(tables, "MAX_ROWS", 50)
    monkeypatch.delattr(text, "_decode")
    for end in ("\n", "\r\n", "\r", "\r\r\n", "\f", *(["\u2028", "\x85"] if "utf" in encoding else [])):
        with pytest.raises(BadData, match="limit of 50 rows"):
            READERS[reader](saved(tmp_path, (f"1 récit{end}" * 51).encode(encoding), "table.txt"))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_a_table_at_the_limit_is_read_wherever_a_block_ends(tmp_path, monkeypatch, end):
    monkeypatch.setattr(tables, "MAX_ROWS", 50)
    path = saved(tmp_path, (f"name{end}" + f"\u0a0a\u010d{end}" * 49).encode("utf-16"))
    for size in range(1, 9):
        monkeypatch.setattr(text, "_BLOCK_CHARACTERS", size)
        assert len(read_table(path)) == 49


def test_a_name_that_fits_two_columns_is_refused(tmp_path):
    table = read_table(saved(tmp_path, "Reading Age\treading_age\n1\t2\n"))
    assert table.texts("reading_age") == ["2"]
    with pytest.raises(BadData, match="may be any of its columns 'Reading Age', 'reading_age'"):
        table.texts("reading age")


def test_participants_as_a_spreadsheet_leaves_them(tmp_path):
    saved(tmp_path, "Participant ID;Group;Score\n1;Old ;1,5\nSUB-02;old;n/a\n03;young;2\n", "participants.tsv")
    dataset, runs = Dataset(tmp_path / "none", tmp_path), {f"sub-0{number}": [] for number in (1, 2, 3, 4)}
    assert read_labels(dataset, "group", runs) == ["Old", "Old", "young", None]
    np.testing.assert_array_equal(read_scores(dataset, "score", runs), [1.5, np.nan, 2, np.nan])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_json_and_toml_in_any_encoding(toy, tmp_path, encoding):
    assert read_json(saved(tmp_path, '{\r\n"Name": "récit"}'.encode(encoding))) == {"Name": "récit"}
    toy.fill(1, events={"onset": [0], "duration": [60], "trial_type": ["récit"]})
    config = saved(tmp_path, '[participant]\r\nTrial-Type = "récit"\r\n'.encode(encoding), "config.toml")
    assert "segment  récit: volumes 0 to 29" in toy.participant(*PLAIN, "--config-file", config, "--dry-run").out
