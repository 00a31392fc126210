"""Figures as files: their formats and sizes, and the numbers behind them."""

import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from report_examples import every_part

from bids_isc.reporting import parts
from bids_isc.reporting.html.page import render

TEXT = "_$x^2$ <b>&脳"
SVG = "{http://www.w3.org/2000/svg}"
HTML_PARTS = (parts.Facts, parts.Table, parts.RunOverview, parts.DesignMatrix)


def drawn(folder, *figures):
    report = parts.Report(title="", sections=[parts.Section(title="Results", parts=figures)])
    return render(report, "group/main", folder)


def numbers(folder, part):
    drawn(folder, part)
    return pd.read_csv(folder / "results.tsv", sep="\t")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    return folder, drawn(folder, *every_part(TEXT))


def test_every_figure_is_a_png_on_white_at_a_journals_width(example):
    folder, page = example
    paths = list(folder.glob("*.png"))
    assert len(paths) == sum(not isinstance(part, HTML_PARTS) for part in every_part())
    for path in paths:
        with Image.open(path) as image:
            assert image.mode == "RGB"
            assert image.info["dpi"] == pytest.approx((300, 300), abs=0.01)
            assert round(image.width / 300 * 25.4) in (89, 183)
            assert image.getpixel((0, 0)) == (255, 255, 255)
            assert np.asarray(image).min() < 100
        assert f'href="group/main/figures/{path.name}"' in page


def test_users_text_is_real_text_in_every_svg(example):
    for path in example[0].glob("*.png"):
        written = [element.text for element in ElementTree.parse(path.with_suffix(".svg")).iter(f"{SVG}text")]
        assert TEXT in written


def test_every_column_of_every_table_is_described(example):
    paths = list(example[0].glob("*.tsv"))
    assert len(paths) == 8
    for path in paths:
        sidecar = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
        assert all(sidecar[column]["Description"] for column in pd.read_csv(path, sep="\t").columns)


def test_the_table_of_curves_holds_every_point(tmp_path):
    first = parts.Curve(y=np.array([1.0, 2]), name="mean", band=(np.array([0.5, 1]), np.array([2.0, 3])))
    second = parts.Curve(y=np.array([np.nan, 4]), label="sub-02")
    numbers(tmp_path, parts.Curves(title="", x=np.array([10, 20]), panels={"A": [first], "B": [second]}))
    assert (tmp_path / "results.tsv").read_text().replace("\t", " ").splitlines() == [
        "panel line x y low high",
        "A mean 10 1 0.5 2",
        "A mean 20 2 1 3",
        "B sub-02 10 n/a n/a n/a",
        "B sub-02 20 4 n/a n/a",
    ]


def test_the_table_of_dots_keeps_each_value_with_its_label(tmp_path):
    series = {"A": np.array([0.1, 0.2]), "B": np.array([0.3, 0.4])}
    table = numbers(tmp_path, parts.Dots(title="", series=series, labels=["p", "q"], highlighted=[1]))
    assert table.to_numpy().tolist() == [["A", "p", 0.1, 0], ["A", "q", 0.2, 1], ["B", "p", 0.3, 0], ["B", "q", 0.4, 1]]


def test_the_table_of_a_matrix_loses_no_column_to_a_repeated_name(tmp_path):
    matrix = np.arange(9.0).reshape(3, 3)
    table = numbers(tmp_path, parts.Matrices(title="", matrices={"": matrix}, labels=["row", "a", "a"]))
    assert table["row"].tolist() == ["row", "a", "a"]
    np.testing.assert_array_equal(table.iloc[:, 1:], matrix)


def test_the_table_of_a_connectome_starts_with_the_strongest_edge(tmp_path):
    matrix = np.array([[0, 0.2, -0.5], [0.2, 0, 0], [-0.5, 0, 0]])
    table = numbers(tmp_path, parts.Connectome(title="", matrix=matrix, coordinates=10 * np.eye(3), labels=list("abc")))
    assert table[["region_1", "region_2", "z_2", "value"]].to_numpy().tolist() == [
        ["a", "c", 10, -0.5],
        ["a", "b", 0, 0.2],
    ]


def test_long_names_and_control_characters_spoil_no_figure(tmp_path):
    charts = [part for part in every_part("a long name\x07 " * 20) if not isinstance(part, parts.SurfaceMap)]
    drawn(tmp_path, *charts)  # matplotlib warns where text squeezes the axes to nothing, and warnings are errors
    assert {ElementTree.parse(path).getroot().tag for path in tmp_path.glob("*.svg")} == {f"{SVG}svg"}


def test_drawing_neither_heeds_nor_changes_the_callers_style():
    part = parts.Scatter(title="", x=np.arange(3.0), y=np.arange(3.0), x_label="$x$")
    plain = drawn(None, part)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "savefig.bbox": "tight"}):
        assert drawn(None, part) == plain
        assert matplotlib.rcParams["font.size"] == 30


@pytest.mark.parametrize("has_temporary_folder", [True, False])
def test_figures_are_drawn_quietly_without_a_home(tmp_path, has_temporary_folder):
    script = f"""
import pathlib, tempfile
import numpy as np
from bids_isc.reporting import parts
from bids_isc.reporting.html import page
if not {has_temporary_folder}:
    tempfile.tempdir = None
    tempfile._candidate_tempdir_list = list
dots = parts.Dots(title="Dots", series={{"": np.ones(3)}})
page.render(parts.Report(title="", sections=[parts.Section(title="", parts=[dots])]), "", pathlib.Path("figures"))
"""
    (tmp_path / "file").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("MPL", "XDG", "MATPLOT"))}
    environment["HOME"] = str(tmp_path / "file/home")
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(path.name for path in (tmp_path / "figures").iterdir()) == [
        f"dots.{kind}" for kind in ("json", "png", "svg", "tsv")
    ]
