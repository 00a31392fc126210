"""The Boutiques descriptor and the citation file follow the product."""

import json
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

from bids_isc.cli.parser import parse
from bids_isc.version import __version__

ROOT = Path(__file__).parents[2]
DESCRIPTOR = ROOT / "boutiques/descriptor.json"


def bosh(*words):
    command = [Path(sys.executable).with_name("bosh"), *words]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_descriptor_is_current():
    expected = runpy.run_path(str(ROOT / "scripts/make_descriptor.py"))["descriptor"]()
    assert json.loads(DESCRIPTOR.read_text()) == expected, "The options changed. Run 'make generated'."


def test_the_descriptor_is_valid():
    assert bosh("validate", DESCRIPTOR).strip() == "OK"


def test_an_invocation_becomes_a_command_that_the_parser_reads(tmp_path):
    invocation = {"InputDataset": ["/study"], "OutputLocation": "/out", "AnalysisLevel": "group"}
    invocation |= {"SubjectLabel": ["01", "02"], "Smoothing": 4.5, "Mem": "2G", "NoReport": True}
    (tmp_path / "invocation.json").write_text(json.dumps(invocation))
    program, *words = shlex.split(
        bosh("exec", "simulate", DESCRIPTOR, "-i", tmp_path / "invocation.json").splitlines()[1]
    )
    assert program == "bids-isc"
    assert parse(words) == {
        "bids_dir": "/study",
        "output_dir": "/out",
        "level": "group",
        "participant_label": ["01", "02"],
        "smoothing": "4.5",
        "mem": "2G",
        "no_report": True,
    }


def test_the_citation_file_names_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
