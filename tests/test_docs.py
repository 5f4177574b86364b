"""The worked examples run as they are printed, and the reference covers the interface."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import oocpi
from oocpi.cli.commands import app
from oocpi.loaders.formats import FORMATS
from tests.support import ROOT, environment

PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
EXAMPLES = dict(section.split("\n", 1) for section in PAGES["examples.md"].split("\n## ")[1:])
EXAMPLES |= dict(section.split("\n", 1) for section in PAGES["svd.md"].split("\n### ")[1:])


@pytest.mark.slow
@pytest.mark.parametrize("title", EXAMPLES)
def test_a_worked_example(tmp_path, title):
    """Each example ends by checking its answer against NumPy or SciPy."""
    blocks = re.findall(r"```(\w+)\n(.*?)```", EXAMPLES[title], re.DOTALL)
    assert "assert" in blocks[-1][1]
    settings = environment(PATH=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    for language, code in blocks:
        command = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}[language]
        done = subprocess.run([*command, code], cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def test_the_reference_covers_the_interface():
    names = [*oocpi.__all__, *list(inspect.signature(oocpi.solve).parameters)[1:]]
    assert [name for name in names if not re.search(rf"`(oocpi\.)?{name}\b", PAGES["python.md"])] == []
    assert [name for name in FORMATS if f"`{name}`" not in PAGES["formats.md"]] == []
    commands = typer.main.get_command(app).commands.values()
    flags = [parameter.opts for command in commands for parameter in command.params if parameter.opts[0][0] == "-"]
    text = "".join(PAGES.values()).replace("--no-", "--")
    assert [spellings for spellings in flags if not any(flag in text for flag in spellings)] == []


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (folder / link).exists()] == []
