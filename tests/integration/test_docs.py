"""The manual is true: its commands and programs run, its links lead somewhere, and it leaves no option out."""

import re
import shlex
from pathlib import Path

import make_reference
import pytest
from bids.layout import Config, parse_file_entities
from toy import bids_isc

import bids_isc as package
from bids_isc.cli.parser import parse
from bids_isc.errors import flag
from bids_isc.settings import OPTIONS
from bids_isc.settings.statistics_options import COMPARING
from bids_isc.simulator.command import main as simulate

ROOT = Path(__file__).parents[2]
PAGES = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in sorted(ROOT.glob("docs/*.md"))}
PAGES["README.md"] = (ROOT / "README.md").read_text("utf-8")
SMALL = ["--voxel-size", "10"]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(text):
    lines = "".join(blocks(text, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith("bids-isc")]


DRAWN = set()


def has_been_drawn(flags):
    """Drawing takes most of a command's time, so it is done once for each analysis, and for each design of ISC."""
    analyses = tuple(flags.get("analysis", ()))
    kind = (flags["level"], analyses, *(name in flags for name in (() if analyses else COMPARING)))
    was_drawn = kind in DRAWN and "reports_only" not in flags
    DRAWN.add(kind)
    return was_drawn


def run(words):
    """Commands on the demo run, on a coarse one. Those on the reader's own study can only be parsed."""
    if words[0] == "bids-isc-simulate":
        assert simulate([*words[1:], *SMALL]) == 0
    elif words[1] == "demo/study":
        bids_isc(*words[1:], *(["--no-report"] if has_been_drawn(parse(words[1:])) else []))
    else:
        assert parse(words[1:])["level"] in ("participant", "group")


@pytest.fixture(scope="module")
def after_make_demo(tmp_path_factory):
    recipe = re.search(r"^demo:.*?\n\n", (ROOT / "Makefile").read_text(), re.DOTALL | re.MULTILINE)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("docs"))
        for line in re.findall(r"\$\(BIN\)/(.*)", recipe):
            run(shlex.split(line))
        assert Path("demo/out/group-main.html").exists()
        yield


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if commands(text) or blocks(text, "python")])
def test_a_pages_commands_and_programs_run(after_make_demo, page):
    for words in commands(PAGES[page]):
        run(words)
    names = {}
    for program in blocks(PAGES[page], "python"):
        code = compile(program, page, "exec")
        if "SLURMCluster" not in program and "fetch_" not in program:  # These need a cluster or a network.
            exec(code, names)
    configs = [Config.load(name) for name in ("bids", "derivatives", "demo/out/code/pybids_config.json")]
    for path in Path("demo/out/group").rglob("*_*.json"):
        parsed = parse_file_entities(path.absolute(), config=configs)
        assert {part.partition("-")[2] for part in path.stem.split("_")[:-1]} <= set(parsed.values()), path


def test_every_option_and_choice_is_documented_and_no_other():
    manual = "".join(text for page, text in PAGES.items() if ROOT / page not in make_reference.PAGES)
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", manual))
    assert {flag(name) for name in OPTIONS} - named == set()
    choices = {choice for field in OPTIONS.values() for choice in field.metadata["option"].choices}
    assert {choice for choice in choices if not re.search(rf"[` ]{choice}[` ,.]", manual)} == set()
    aliases = {alias for field in OPTIONS.values() for alias in field.metadata["option"].aliases}
    in_prose = set(re.findall(r"`(--[a-z][a-z-]*)", manual)) - {flag(name) for name in OPTIONS} - aliases
    of_the_simulator = set(re.findall(r"`(--[a-z-]+)", PAGES["docs/simulator.md"]))
    of_other_programs = {"--cleanenv", "--entrypoint", "--level", "--part", "--row"}
    assert in_prose - of_the_simulator - of_other_programs <= {"--help", "--help-all"}


def test_every_public_function_is_documented():
    assert [name for name in package.__all__ if f"bids_isc.{name}" not in PAGES["docs/api.md"]] == ["__version__"]


def test_links_lead_to_files_and_headings():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (ROOT / page).parent / name if name else ROOT / page
            assert target.exists(), f"{page}: {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], page


def test_the_generated_pages_are_current():
    for path, write in make_reference.PAGES.items():
        assert path.read_text("utf-8") == write(), "The settings changed. Run 'make generated'."
