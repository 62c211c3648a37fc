"""Runs the commands and snippets of each page in order, and follows its links."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from motions import ROOT

from kinepack.cli.main import main, make_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run: .+? -->\n)?```(sh|python)\n(.*?)```", re.DOTALL)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def commands(code):
    """The arguments of each line that calls kinepack."""
    for line in code.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True) or [""]
        if program in ("kinepack", "scripts/kinepack"):
            yield arguments
        else:
            assert program in ("", "scripts/test"), f"nothing runs this line: {line}"


@pytest.fixture
def folder_with_a_walk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    shutil.copy("examples/walk.bvh", ".")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_commands_and_snippets_run(page, folder_with_a_walk, capsys):
    names = {}
    for not_run, language, code in BLOCK.findall(page.read_text("utf-8")):
        if not_run:  # Its options must still exist.
            for line in re.findall(r"(?:^|(?<=\| ))kinepack [^|\n]*", code, re.MULTILINE):
                make_parser().parse_args(next(commands(line)))
        elif language == "python":
            Path("snippet.py").write_text(code, "utf-8")
            names = runpy.run_path("snippet.py", names)
        else:
            for arguments in commands(code):
                assert main(arguments) == 0, (arguments, capsys.readouterr().err)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_option_is_in_the_docs():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    commands = next(a for a in make_parser()._actions if a.choices).choices
    for name, command in commands.items():
        for action in command._actions:
            spellings = "|".join(action.option_strings)
            if spellings and action.dest != "help":
                assert re.search(rf"(?<![\w-])({spellings})(?![\w-])", text), (name, spellings)
