"""The manual's examples run, and its links and configs exist."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr
from running import call, config

import smdp
import smdp.gather

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SHORT_RUN = [
    "curriculum.steps=2",
    "surrogate.curriculum.steps=2",
    "validation.count=1",
    "calibration.rounds=0",
    "calibration.check_cases=5",
]


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


# operations/test_install.py runs own-project.md, against the wheel.
EXAMPLES = [p for p in PAGES if blocks(p, "python|sh") and p.stem != "own-project"]


def commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        if found := re.match(r"\s*python -m smdp\.(\w+) (.*)", line):
            yield found[1], shlex.split(found[2], comments=True)


@pytest.fixture
def short_fit(monkeypatch):
    """The manual trains for as long as a reader should. Here `fit` takes two steps on few cases."""
    fit = smdp.fit

    def short(data, *arguments, **options):
        few = data.isel(case=slice(30)) if isinstance(data, xr.Dataset) else data[:30]
        return fit(few, *arguments, **options | {"max_steps": 2})

    monkeypatch.setattr(smdp, "fit", short)
    monkeypatch.setattr("smdp.support.defaults.CORRECT_CASES", 0)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda p: p.stem)
def test_the_examples_run(page, tmp_path, monkeypatch, short_fit):
    """Blocks marked `python` or `sh` run in order. One that begins `# name.py` is saved instead."""
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for language, code in blocks(page, "python|sh"):
        if file := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / file[1]).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        for command, arguments in commands(code):
            if command == "gather":
                smdp.gather.main(arguments)
            else:
                call(command, *arguments, *SHORT_RUN * (command == "train"))
            outputs = [a.partition("=")[2] for a in arguments if a.startswith("output")]
            assert all((tmp_path / output).exists() for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_long_commands_compose_and_links_resolve(page):
    text = page.read_text("utf-8")
    for command, arguments in commands(text):
        if not {"-m", "--config-dir"} & set(arguments) and command != "gather":
            assert config(command, *arguments)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda p: p.stem)
def test_a_page_is_in_the_site_and_needs_no_site_to_be_read(page):
    assert re.search(rf" {page.name}$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert not re.search(r"^\s*(--8<--|:::|!!!|\?\?\?|=== )", page.read_text("utf-8"), re.M)
