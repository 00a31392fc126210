"""Reports are stored whole, and drawn truthfully from any values."""

import base64
import io
import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from report_examples import AFFINE, blob, cohort_report, every_part, full_report

from bids_isc.reporting import archive, parts
from bids_isc.reporting.html.page import render


def page_of(*drawn):
    return render(parts.Report(title="", sections=[parts.Section(title="", parts=drawn)]))


def pictures(page):
    """The first figure's rows of brains as pixels, with the names of what stands side by side in each."""
    figure = re.search(r"<svg.*?</svg>", page, flags=re.DOTALL)[0]
    names = re.findall(r">((?:Left|Right) \w+|[xyz] = [^<]+)</text>", figure)
    rows = re.findall(r'base64,([^"]+)', figure)
    return names, [np.asarray(Image.open(io.BytesIO(base64.b64decode(row))).convert("RGBA"), dtype=int) for row in rows]


def colourful(page, name):
    """Which pixels of the picture with this name are not grey, in a figure without a threshold."""
    names, rows = pictures(page)
    views = [view for view in names if "=" not in view]
    slices = [cut for cut in names if "=" in cut]
    row, beside = (rows[0], views) if name in views else (rows[1 if views else 0], slices)
    pixels = np.array_split(row, len(beside), axis=1)[beside.index(name)]
    return (np.ptp(pixels[..., :3], axis=-1) > 60) & (pixels[..., 3] > 0)


def texts(page):
    """What is written in each figure."""
    return [re.findall(r">([^<]*)</text>", svg) for svg in re.findall(r"<svg.*?</svg>", page, flags=re.DOTALL)]


def npz(document):
    buffer = io.BytesIO()
    np.savez(buffer, document=np.frombuffer(json.dumps(document).encode(), np.uint8), array0=[0.25])
    return buffer.getvalue()


def test_the_example_holds_every_kind_of_part():
    assert {type(part) for part in every_part()} == set(parts.Part.__subclasses__())


def test_a_stored_report_draws_the_same_page_on_any_thread():
    report = full_report()
    stored = archive.dumps(report)
    assert archive.dumps(archive.loads(stored)) == stored
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(render, [report, archive.loads(stored)])
    assert first == second


def test_the_first_format_stays_readable():
    table = {"class": "Table", "fields": {"title": "Old", "columns": {"mapping": {"r": {"array": "array0"}}}}}
    section = {"class": "Section", "fields": {"title": "Results", "parts": [table]}}
    stored = npz({"version": 1, "report": {"class": "Report", "fields": {"title": "Study", "sections": [section]}}})
    assert '<td class="number">0.25</td>' in render(archive.loads(stored))


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "damaged"), (npz({"version": 1})[:-40], "damaged"), (npz([]), "damaged"), (npz({"version": 99}), "upgrade")],
    ids=["empty", "cut", "foreign", "later"],
)
def test_an_unreadable_archive_says_why(data, cause):
    with pytest.raises(archive.ArchiveError, match=cause):
        archive.loads(data)


@pytest.mark.parametrize("fill", [np.nan, 0.0])
def test_undefined_and_constant_values_give_no_broken_coordinates(fill):
    page = re.sub(r'base64,[^"]+|data-\w+="[^"]+"|<script.*', "", page_of(*every_part(fill=fill)), flags=re.DOTALL)
    assert page.count("<figure") == len(every_part())
    assert not re.search(r"\b(nan|inf)\b", page)


def test_left_is_left_although_the_grid_runs_leftwards():
    page = page_of(parts.VolumeMap(title="", values=blob(), affine=AFFINE, space="MNI152NLin6Asym"))
    assert colourful(page, "Left lateral").sum() > 1000
    assert not colourful(page, "Right lateral").any()
    painted = colourful(page, "z = 8")
    assert painted.any() and not painted[:, painted.shape[1] // 2 :].any()


def test_the_adult_template_is_not_put_under_other_spaces():
    page = page_of(parts.VolumeMap(title="", values=blob(), affine=AFFINE, space="MNIPediatricAsym"))
    assert "No anatomical template" in page and "Left lateral" not in page


def test_a_single_slice_is_cut_along_its_face():
    page = page_of(parts.VolumeMap(title="", values=blob()[21:22], affine=AFFINE))
    assert pictures(page)[0] == ["x = 78"]


def test_a_given_mesh_is_drawn_and_an_absent_hemisphere_is_not():
    corners = np.array([[30, 0, 0], [-30, 40, 0], [-30, -40, 0], [0, 0, 50]])
    mesh = parts.Mesh(coordinates=corners, faces=np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]))
    page = page_of(parts.SurfaceMap(title="", values=(np.ones(4), np.empty(0)), meshes=(mesh, mesh)))
    assert colourful(page, "Left lateral").sum() > 1000
    assert "Right lateral" not in page


def test_a_colour_bar_says_when_it_clips():
    matrices = parts.Matrices(title="", matrices={"": np.array([[0.1, 0.9]])})
    assert "≥" not in page_of(matrices)
    assert "≥ 0.5" in page_of(replace(matrices, limits=(-0.5, 0.5)))


def test_large_parts_stay_small_and_say_what_is_left_out():
    rng = np.random.default_rng(0)
    page = page_of(
        parts.Table(title="", columns={"r": rng.random(5000)}),
        parts.Matrices(title="", matrices={"": rng.random((1500, 1500))}, labels=["region"] * 1500),
        parts.Scatter(title="", x=rng.random(20_000), y=rng.random(20_000)),
        parts.Connectome(title="", matrix=rng.random((100, 100)), coordinates=rng.uniform(-40, 40, (100, 3))),
    )
    assert len(page) < 2_000_000
    for remark in ("first 2,500 of 5,000 rows", "cells are averaged", "strongest 200 of 4,950 edges"):
        assert remark in page


def test_a_column_shares_its_decimals_and_a_small_value_never_reads_as_zero():
    columns = {"r": [0.65, -0.0312, np.nan], "p": [1.0, 0.0213, 2e-7], "size": [1200.0, 3.0, None]}
    cells = re.findall(r'<td class="number">([^<]*)', page_of(parts.Table(title="", columns=columns)))
    assert cells == ["0.650", "1.000", "1,200", "−0.031", "0.021", "3", "n/a", "2e−07", "n/a"]


def test_a_map_that_lies_off_the_template_is_shown_whole_and_questioned():
    moved = AFFINE + np.outer([90, 0, 0, 0], [0, 0, 0, 1])
    page = page_of(parts.VolumeMap(title="", values=blob(), affine=moved, space="MNI152NLin6Asym"))
    assert "lies off the MNI template" in page and "Left lateral" not in page


def test_a_marked_row_is_shown_however_long_the_table():
    table = parts.Table(title="", columns={"name": [f"row {index}." for index in range(4000)]}, highlighted=[3500])
    page = page_of(table)
    assert "row 3500." in page
    assert "row 3499." not in page


def test_maps_of_one_set_share_slices_and_a_colour_scale():
    strong = parts.VolumeMap(title="", values=blob(), affine=AFFINE, surface=False)
    weak = replace(strong, values=np.roll(np.nan_to_num(blob()), 1, axis=2) / 3)
    (second,) = texts(page_of(weak))
    assert "0.6" not in second

    members = [replace(part, scale_set="isc") for part in (strong, weak)]
    report = parts.Report(title="", sections=[parts.Section(title="", parts=[part]) for part in [*members, weak]])
    first, shared, alone = texts(render(report))
    assert shared == first
    assert "0.6" in shared
    assert alone == second


def test_the_subcortex_is_drawn_on_the_scale_of_the_cortex():
    nuclei = np.where(blob() > 0.3, blob(), np.nan)
    subcortex = parts.VolumeMap(title="", values=nuclei, affine=AFFINE, space="MNI152NLin6Asym")
    cortex = (np.full(10242, 0.1), np.full(10242, 0.1))
    page = page_of(parts.SurfaceMap(title="", values=cortex, space="fsaverage5", subcortex=subcortex))
    assert "0.6" in texts(page)[0]
    painted = colourful(page, "z = 8")
    assert painted.any()
    assert not painted[:, painted.shape[1] // 2 :].any()
    without_mesh = page_of(parts.SurfaceMap(title="", values=cortex, space="fsLR", subcortex=subcortex))
    assert {"z = 8", "Share"} <= set(texts(without_mesh)[0])


def test_a_shared_array_is_stored_once():
    volume = parts.VolumeMap(title="", values=blob(), affine=AFFINE)
    once, thrice = (parts.Report(title="", sections=[parts.Section(title="", parts=[volume] * n)]) for n in (1, 3))
    stored = archive.dumps(thrice)
    assert len(stored) < 1.1 * len(archive.dumps(once))
    assert archive.dumps(archive.loads(stored)) == stored


def test_the_page_of_a_thousand_participants_is_small_and_names_the_flagged():
    page = render(cohort_report(conditions=1), "group/main")
    assert len(page.encode()) < 2_500_000  # so six conditions stay under 15 MB
    names = [text for text in texts(page)[1] if text.startswith("sub-")]
    assert "sub-0018" in names
    assert len(names) <= 64
    assert page.count("_statmap.nii.gz</a>") == 1
    assert "sub-*/sub-*_statmap.nii.gz</a> (1,000 files)" in page
