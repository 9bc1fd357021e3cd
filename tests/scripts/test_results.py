import importlib.util
import json
import shlex
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
spec = importlib.util.spec_from_file_location("results", ROOT / "scripts" / "results.py")
results = importlib.util.module_from_spec(spec)
spec.loader.exec_module(results)


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "results" / "tables").mkdir(parents=True)
    monkeypatch.setattr(results, "ROOT", tmp_path)
    monkeypatch.setattr(results, "present_commit", lambda: "abc1234")
    return tmp_path


@pytest.mark.parametrize("page", results.pages(), ids=lambda page: page.stem)
def test_the_manuals_tables_equal_their_results(page):
    text = page.read_text("utf-8")
    assert text.count("<!-- table:") == len(results.TABLE.findall(text))
    assert text == results.rendered(text), "Run python scripts/results.py render."


def test_every_result_has_a_source_and_every_template_renders():
    for path in (ROOT / "results").glob("*.json"):
        result = results.read(path.stem)
        assert "figures" not in result or (result["commit"] and result["machine"]), path
        _, first, second, *_ = [*shlex.split(result["command"]), None]
        assert second.startswith("smdp.") if first == "-m" else (ROOT / first).exists(), path
    for path in (ROOT / "results" / "tables").glob("*.md"):
        assert "{{" not in results.table(path.stem)


def test_a_remade_result_reaches_its_table(project):
    script = 'print(\'working\'); print(\'{"ode": {"mse": 0.123456, "mse_se": 0.0042}}\')'
    (project / "measure.py").write_text(script)
    results.write("demo", {"about": "A demonstration.", "command": "python measure.py"})
    (project / "results/tables/demo.md").write_text("| {{demo ode mse}} | {{demo ode mse:.1f}} |\n")
    page = "Before.\n<!-- table: demo -->\nstale\n<!-- end of table -->\nAfter.\n"
    assert "| not run | not run |" in results.rendered(page)

    results.remake("demo")
    assert results.rendered(page) == page.replace("stale", "| 0.123 ± 0.004 | 0.1 |")
    assert (stored := results.read("demo"))["commit"] == "abc1234"

    (project / "measure.py").write_text("raise SystemExit(1)")
    with pytest.raises(SystemExit, match="stays as it was"):
        results.remake("demo")
    assert results.read("demo") == stored
    with pytest.raises(SystemExit, match="lacks"):
        results.cell("demo sde mse", None)


@pytest.mark.parametrize(
    ("ours", "cells"),
    [
        ({"mse": 0.89, "mse_se": 0.03}, "+2.2 | holds"),
        ({"mse": 0.91, "mse_se": 0.03}, "+1.8 | not shown"),
        ({"mse": 1.09, "mse_se": 0.03}, "-1.8 | not shown"),
        ({"mse": 1.11, "mse_se": 0.03}, "-2.2 | contradicted"),
        ({"mse": 0.1}, " | not shown"),
        ({"mse": "unavailable"}, " | not shown"),
    ],
)
def test_a_verdict_needs_two_standard_errors_of_the_gap(project, ours, cells):
    results.write("run", {"figures": {"ours": ours, "theirs": {"mse": 1.0, "mse_se": 0.04}}})
    claim = "better: {larger: [run theirs mse], smaller: [run ours mse]}"
    (project / "results/claims.yaml").write_text(claim)
    assert results.cell("claim better", None) == cells


def test_no_verdict_of_the_manual_is_written_by_hand():
    template = (ROOT / "results/tables/claims.md").read_text("utf-8")
    assert all(row.endswith("}} |") for row in template.splitlines()[2:])
    assert "<!-- table: claims -->" in (ROOT / "docs/claims.md").read_text("utf-8")


def test_a_result_is_stale_once_its_code_has_changed(project):
    def commit(*files):
        for file in map(project.joinpath, files):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(file.read_text() + "#" if file.exists() else "#")
        results.git("add", *files)
        results.git("-c", "user.name=a", "-c", "user.email=a@example.org", "commit", "-m", "Edit")
        return results.git("rev-parse", "--short", "HEAD")

    def measured(name, commit, command="python scripts/own.py"):
        results.write(name, {"command": command, "commit": commit, "figures": {}})
        return results.state(name)

    results.git("init")
    first = commit("src/smdp/step.py", "scripts/own.py")
    commit("docs/page.md", "src/smdp/figures/page.py", "scripts/other.py")
    assert measured("old", first) == "current"
    commit("scripts/own.py")
    assert results.state("old") == "changed files: 1"
    last = commit("src/smdp/step.py", "conf/train.yaml")
    assert results.state("old") == "changed files: 3"
    assert measured("new", last, "python -m smdp.evaluate x=outputs/results/old") == "needs old"
    assert measured("new", "0123abc") == "unknown commit"
    assert measured("new", f"{last} with uncommitted changes") == "uncommitted code"


def test_every_result_names_a_commit_of_the_history():
    try:
        shallow = results.git("rev-parse", "--is-shallow-repository") == "true"
    except (OSError, subprocess.CalledProcessError):
        shallow = True
    if shallow:
        pytest.skip("This copy lacks the history.")
    commits = {name: results.read(name).get("commit", "HEAD") for name in results.names()}
    lost = [name for name, text in commits.items() if not results.is_in_history(text.split()[0])]
    assert not lost, "Remake these on a commit that stays in the history."


def test_a_sweep_is_averaged_over_its_seeds(tmp_path):
    for job, (cases, seed, Q) in enumerate([(25, 0, 0.2), (25, 1, 0.4), (250, 0, 0.9)]):
        (tmp_path / f"{job}/.hydra").mkdir(parents=True)
        overrides = f"- experiment=toy\n- cases={cases}\n- seed={seed}\n"
        (tmp_path / f"{job}/.hydra/overrides.yaml").write_text(overrides)
        (tmp_path / f"{job}/metrics.json").write_text(json.dumps({"ode": {"Q": Q}}))
    assert results.rounded(results.sweep_figures(tmp_path)) == {
        "25": {"ode": {"Q": 0.3, "Q_se": 0.1, "Q_seeds": [0.2, 0.4]}},
        "250": {"ode": {"Q": 0.9}},
    }


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0371, 0.0021, "0.037 ± 0.002"),
        (0.79, 0.011, "0.790 ± 0.011"),
        (4.88e-5, 1.9e-6, "(4.88 ± 0.19)e-5"),
    ],
)
def test_a_figure_ends_where_its_error_begins(value, error, text):
    assert results.with_error(value, error) == text
