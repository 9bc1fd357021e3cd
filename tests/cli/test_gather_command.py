"""python -m smdp.gather"""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from smdp.gather import main

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scored(folder, metrics, overrides=None):
    Path(folder).mkdir(parents=True)
    Path(folder, "metrics.json").write_text(json.dumps(metrics))
    if overrides is not None:
        Path(folder, ".hydra").mkdir()
        Path(folder, ".hydra/overrides.yaml").write_text(json.dumps(overrides))


def rows(file):
    lines = [line for line in Path(file).read_text("utf-8").splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def test_any_method_and_any_kind_of_metric_reach_every_format():
    ours = {"crps": 1.25e-5, "crps_se": 2e-6, "solver_runs": 1440, "joint": {"passes": True}}
    theirs = {"crps": None, "solver_runs": 2500.5, "lpips": "unavailable: no weights"}
    scored("run", {"sde": ours, "mine.sampler": theirs})
    outputs = [f"output=out/t.{suffix}" for suffix in ("md", "csv", "tex", "png", "PDF")]
    subprocess.run([sys.executable, "-m", "smdp.gather", "run", *outputs], check=True)

    header, _, *body = rows("out/t.md")
    assert header == ["method", "crps", "solver_runs", "joint.passes", "lpips"]
    assert body == [
        ["sde", "1.25e-05 ± 2.00e-06", "1440", "True", ""],
        ["mine.sampler", "(n=0, 1 non-finite)", "2500", "", "unavailable"],
    ]
    assert "- unavailable: no weights" in Path("out/t.md").read_text("utf-8")
    latex = Path("out/t.tex").read_text("utf-8")
    assert r"sde & $1.25 \times 10^{-5} \pm 2.00 \times 10^{-6}$ & 1440 & True &  \\" in latex
    assert r"\begin{tabular}{lrrrr}" in latex
    assert "sde,crps_se,2e-06,,1,0,0" in Path("out/t.csv").read_text("utf-8")
    assert Path("out/t.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/t.PDF").read_bytes().startswith(b"%PDF")


def test_single_runs_are_not_pooled_and_the_seeds_of_a_sweep_are():
    scored("a/run", {"ode": {"mse": 1.0}})
    scored("b/run", {"sde": {"mse": 2.0}})
    for seed, mse in enumerate([3.0, 5.0]):
        scored(f"lr=1/{seed}", {"ode": {"mse": mse, "mse_se": 9.0}}, [f"seed={seed}"])
    main(["a", "b/run", "lr=1", "a/run", "output=t.md"])
    assert rows("t.md")[2:] == [
        ["ode", "a/run", "1.00"],
        ["ode", "default", "4.00 ± 1.41 (n=2)"],
        ["sde", "b/run", "2.00"],
    ]


def test_a_run_counts_once_beside_the_folder_in_which_hydra_recorded_it():
    scored("run", {"ode": {"mse": 1.0}})
    Path("outputs/.hydra").mkdir(parents=True)
    Path("outputs/.hydra/overrides.yaml").write_text("- output_dir=run")
    main([".", "output=t.md"])
    assert rows("t.md")[2:] == [["ode", "1.00"]]


def test_metrics_and_methods_come_in_the_order_asked_for():
    scored("run", {"a": {"p": 1, "q": 2}, "b": {"p": 3}, "c": {"p": 4, "q": 5}})
    main(["run", "methods=[b,a]", "metrics=q,p", "output=t.md"])
    header, _, *body = rows("t.md")
    assert [header, *body] == [["method", "q", "p"], ["b", "", "3"], ["a", "2", "1"]]


def test_a_name_stays_text_in_every_format():
    name = "=[a]_b|c&d%#{}~^--<\\input$\\x$\n"
    for i, value in enumerate([name, "plain"]):
        scored(f"sweep/{i}", {name: {name: 1.0, "note": name}}, [f"key={value}"])
    main(["sweep", "output=t.md", "output=t.tex", "output=t.csv", "output=t.png"])

    assert {len(row) for row in rows("t.md")} == {4}
    escaped = (
        r"={[}a{]}\_b\textbar{}c\&d\%\#\{\}\textasciitilde{}\textasciicircum{}-{}-\textless{}"
        r"\textbackslash{}input\$\textbackslash{}x\$\textbackslash{}n"
    )
    lines = [line for line in Path("t.tex").read_text("utf-8").splitlines() if line[0] != "%"]
    assert len(lines) == 8 and "".join(lines).count(escaped) == 4
    assert "\\input" not in "".join(lines)
    cells = [cell for row in csv.reader(Path("t.csv").read_text().splitlines()) for cell in row]
    assert not any(cell.startswith("=") for cell in cells)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("output=t.md", "at least one folder"),
        ("absent output=t.md", "No job.*absent"),
        ("run output=t.md output=t.xlsx", "format of 't.xlsx'"),
        ("run outptu=t.md", "Unknown setting 'outptu'"),
        ("run output=t.md metrics=[]", "Unknown metric ''"),
        ("run output=t.md x=lr", "x is an axis of the plot"),
        ("run output=t.png x=lr", "Nothing but the seed varies"),
    ],
)
def test_a_mistake_ends_in_one_message_and_writes_nothing(arguments, message):
    scored("run", {"ode": {"mse": 1.0}})
    with pytest.raises(SystemExit, match=f"^Error: .*{message}"):
        main(arguments.split())
    assert not list(Path().glob("t.*"))
