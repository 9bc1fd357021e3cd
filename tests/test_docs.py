"""The manual's examples run, and its links and configs exist."""

import re
import shlex
from pathlib import Path

import pytest
from running import call, config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        if found := re.match(r"\s*python -m smdp\.(\w+) (.*)", line):
            yield found[1], shlex.split(found[2], comments=True)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python|sh")], ids=lambda p: p.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """Blocks marked `python` or `sh` run in order. One that begins `# name.py` is saved instead."""
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, code in blocks(page, "python|sh"):
        if file := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / file[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        for command, arguments in commands(code):
            call(command, *arguments)
            outputs = [a.partition("=")[2] for a in arguments if a.startswith("output")]
            assert all((tmp_path / output).exists() for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_long_commands_compose_and_links_resolve(page):
    text = page.read_text("utf-8")
    for command, arguments in commands(text):
        if "-m" not in arguments:
            assert config(command, *arguments)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
