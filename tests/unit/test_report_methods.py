"""The methods text cites what ran, and shows users' text as text."""

import re

import jinja2
import pytest

from bids_isc.reporting import archive, boilerplate_text
from bids_isc.reporting.boilerplate_text import boilerplate_dir, references
from bids_isc.reporting.parts import Method, Report

HOSTILE = r"<b>*a_b*</b> 5% $x$ \input{y} [@hasson2004]"


@pytest.fixture
def templates(monkeypatch):
    sources = {
        "cut.jinja": "Segments of {{ names | listed }} were\n  cut [@nastase2019; @benjamini1995].",
        "joined.jinja": "{{ ['Power et al. [-@power2012]', n | counted('run')] | listed }}.",
        "paragraph.jinja": "",
    }
    environment = boilerplate_text._environment().overlay(loader=jinja2.DictLoader(sources), cache_size=0)
    monkeypatch.setattr(boilerplate_text, "_environment", lambda: environment)
    return sources


def test_only_what_was_used_is_cited_and_repeats_are_dropped(templates):
    cut = Method("cut", {"names": ["a", "b", "c"]})
    files = boilerplate_text.citation_files([cut, Method("paragraph"), cut, Method("joined", {"n": 1200})])
    assert files["md"].split("\n\n")[1:3] == [
        "Segments of a, b and c were cut (Nastase et al., 2019; Benjamini & Hochberg, 1995).",
        "Power et al. (2012) and 1,200 runs.",
    ]
    assert re.findall(r"@article\{(\w+)", files["bib"]) == ["benjamini1995", "nastase2019", "power2012"]
    assert r"\citep{nastase2019,benjamini1995}" in files["tex"] and r"\citeyearpar{power2012}" in files["tex"]


def test_markup_in_a_value_stays_text(templates):
    files = boilerplate_text.citation_files([Method("cut", {"names": [HOSTILE]})])
    assert "hasson2004" not in files["bib"]
    assert r"\<b\>\*a\_b\*\</b\> 5% \$x\$ \\input{y} \[\@hasson2004\]" in files["md"]
    assert "&lt;b&gt;*a_b*&lt;/b&gt;" in files["html"] and "[@hasson2004]" in files["html"]
    assert r"5\% \$x\$ \textbackslash{}input\{y\}" in files["tex"]


def test_a_missing_value_is_an_error(templates):
    with pytest.raises(jinja2.UndefinedError):
        boilerplate_text.citation_files([Method("cut")])


def test_a_stored_report_keeps_its_wording(templates):
    report = Report(title="", methods=[Method("cut", {"names": [HOSTILE]})])
    expected, stored = boilerplate_text.citation_files(report.methods), archive.dumps(report)
    del templates["cut.jinja"]
    assert boilerplate_text.citation_files(archive.loads(stored).methods) == expected


def test_every_citation_has_a_whole_entry():
    sources = [path.read_text(encoding="utf-8") for path in boilerplate_dir().rglob("*.jinja")]
    assert {key for source in sources for key in re.findall(r"@(\w+)", source)} <= set(references())
    bibliography = (boilerplate_dir() / "references.bib").read_text(encoding="utf-8")
    assert len(references()) == len(re.findall(r"^@", bibliography, re.MULTILINE))
    for key, work in references().items():
        assert work.year in key and work.fields["title"] in work.text
