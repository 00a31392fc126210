"""Reports in headless Chromium."""

import shutil
from contextlib import contextmanager

import nibabel as nib
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from report_examples import PEAK, full_report
from toy import AFFINE, SHAPE, write_tsv

from bids_isc.reporting import parts
from bids_isc.reporting.html.page import render

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
HOSTILE = """</script></title><img src=x class=injected onerror="console.error(1)">'"$\\alpha$ {{ 1 }}"""

pytestmark = [pytest.mark.slow, pytest.mark.skipif(CHROMIUM is None, reason="chromium is not installed")]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=flags)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "example.html"
    path.write_text(render(full_report(HOSTILE)), encoding="utf-8")
    return path


@contextmanager
def opened(browser, path, width=1280):
    """A page that must show no console message, and ask for nothing but its own file."""
    permissions = ["clipboard-read", "clipboard-write"]
    with browser.new_context(
        viewport={"width": width, "height": 900}, permissions=permissions, offline=True
    ) as context:
        page, trouble, requests = context.new_page(), [], []
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        expect(page.locator(".viewer:not(.ready)")).to_have_count(0, timeout=60_000)
        yield page
        assert trouble == []
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def test_markup_shows_as_text_in_every_part(browser, example):
    with opened(browser, example, width=360) as page:
        assert page.title() == HOSTILE
        assert page.locator(".injected").count() == 0
        assert page.locator("td").first.inner_text() == f"{HOSTILE} 0"
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_viewer_reads_the_map_where_one_points(browser, example):
    with opened(browser, example) as page:
        viewer = page.locator(".viewer").first
        axial, readout, x = viewer.locator("canvas").last, viewer.locator("output"), viewer.locator("[name=x]")
        assert tuple(int(field.input_value()) for field in viewer.locator("[type=number]").all()) == PEAK
        assert readout.inner_text().endswith(": 0.600")

        assert viewer.locator(".anatomy").inner_text() == f"{HOSTILE} (Halves)"

        x.fill("0")
        x.press("Enter")
        assert viewer.locator(".anatomy").inner_text() == "No label here (Halves)"
        x.fill("-30")
        x.press("Enter")
        assert readout.inner_text().endswith(f": {0.6 * np.exp(-(18**2) / 600):.3f}")

        box = axial.bounding_box()
        axial.click(position={"x": 0.8 * box["width"], "y": 0.5 * box["height"]})
        clicked = int(x.input_value())
        assert clicked > 30 and readout.inner_text().endswith(": 0.000")
        assert viewer.locator(".anatomy").inner_text() == "right (Halves)"
        axial.press("ArrowLeft")
        assert int(x.input_value()) == clicked - 1

        thresholded = axial.evaluate("canvas => canvas.toDataURL()")
        viewer.locator("[type=checkbox]").uncheck()
        assert axial.evaluate("canvas => canvas.toDataURL()") != thresholded


def test_a_table_sorts_by_value_and_filters_by_words(browser, tmp_path):
    values = [3, -2000, 1500, 2e-7, np.nan, *range(10, 20)]
    names = [f"sub-{number}" for number in range(15, 0, -1)]
    table = parts.Table(title="", columns={"name": names, "value": values})
    path = tmp_path / "table.html"
    path.write_text(render(parts.Report(title="", sections=[parts.Section(title="", parts=[table])])), encoding="utf-8")
    with opened(browser, path) as page:

        def after_click_on(heading, column):
            page.get_by_role("button", name=heading).click()
            return page.locator(f"td:nth-child({column})").all_inner_texts()

        descending = ["1,500", *map(str, range(19, 9, -1)), "3", "2e−07", "−2,000"]
        assert after_click_on("value", 2) == [*descending, "n/a"]
        assert after_click_on("value", 2) == [*descending[::-1], "n/a"]
        assert after_click_on("value", 1) == names
        assert after_click_on("name", 1) == names[::-1]
        page.get_by_label("Filter rows").fill("SUB-1 -2,0")
        assert page.locator("td:first-child:visible").all_inner_texts() == ["sub-14"]
        assert page.locator(".filter output").inner_text() == "1 of 15 rows match."


def test_the_buttons_copy_the_methods_and_their_references(browser, example):
    with opened(browser, example) as page:
        for name, text in [("methods-text", f"{HOSTILE} (Nastase et al., 2019)."), ("bibtex", "@article{nastase2019")]:
            button = page.locator(f"[data-copy={name}]")
            button.click()
            page.wait_for_function("button => button.textContent == 'Copied'", arg=button.element_handle())
            assert page.evaluate("navigator.clipboard.readText()").startswith(text)


def test_both_levels_show_users_markup_as_text(browser, toy, tmp_path):
    trial_type, region = "<i class=injected>$x_1$", "<img src=x class=injected>*a*"
    toy.fill(3, events={"onset": [4.0], "duration": [100.0], "trial_type": [trial_type]})
    nib.Nifti1Image(np.indices(SHAPE, "i2")[0] // 2 + 1, AFFINE).to_filename(tmp_path / "atlas-a_dseg.nii.gz")
    write_tsv(tmp_path / "atlas-a_dseg.tsv", {"index": [1, 2], "name": [region, "other"]})
    toy.participant("--trial-type", trial_type, report=True)
    toy.group("--atlas", tmp_path / "atlas-a_dseg.nii.gz", "--split-by", "trial-type", "--n-draws", "20", report=True)
    for name, cell in [("sub-01.html", trial_type), ("group-main.html", region)]:
        with opened(browser, toy.out / name, width=360) as page:
            assert page.locator(".injected").count() == 0
            assert cell in page.locator("td").all_inner_texts()
            assert trial_type in page.locator("#methods-text").inner_text()
            assert page.evaluate("document.documentElement.scrollWidth") == 360
