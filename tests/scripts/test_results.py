import importlib.util
import json
import shlex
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
