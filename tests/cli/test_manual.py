"""The examples and the manual, held to the code."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import typer

import cli

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    """A page's code, but for blocks under a comment that says why they are not run."""
    pattern = rf"(<!-- not run: .*? -->\n)?```{language}\n(.*?)```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)
    return [code for excuse, code in found if not excuse]


def named(paths):
    return [pytest.param(path, id=path.name) for path in paths]


@pytest.mark.parametrize("script", named(sorted((ROOT / "examples").glob("*.py"))))
def test_an_example_runs_and_reports(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed.split()


@pytest.mark.parametrize("page", named(page for page in PAGES if blocks(page, "python")))
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})


def test_every_floe_command_in_the_manual_has_real_options():
    commands = typer.main.get_command(cli.app).commands
    text = "\n".join(code for page in PAGES for code in blocks(page, "sh")).replace("\\\n", "")
    lines = [shlex.split(line, comments=True) for line in re.findall(r"^floe (.*)", text, re.M)]
    assert len(lines) > 20
    for name, *arguments in lines:
        assert commands[name].make_context(name, arguments).params


@pytest.mark.parametrize("page", named(PAGES))
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
