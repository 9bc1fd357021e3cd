import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from running import UNCHECKED, metrics, shell

ROOT = Path(__file__).parents[2]

COMPOSE = """
import sys
from hydra import compose, initialize_config_module
import smdp.conf
with initialize_config_module("smdp.conf", version_base="1.3"):
    for name in sys.argv[1:]:
        compose("train", [f"experiment={name}"])
print(smdp.conf.__file__)
"""


def names(folder, *patterns):
    return {path.relative_to(folder).as_posix() for p in patterns for path in folder.rglob(p)}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The source from which a wheel was built, and the folder into which it was unpacked."""
    tmp_path = tmp_path_factory.mktemp("wheel")
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("src/smdp", "conf"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for file in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", *offline, "-w", tmp_path, source], check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("smdp-*.whl"))) as wheel:
        wheel.extractall(site)
    return source, site


def test_the_wheel_is_complete_and_composes_every_experiment(installed):
    source, site = installed
    assert names(site / "smdp/conf", "*.yaml") == names(source / "conf", "*.yaml")
    assert names(site / "smdp", "*") >= names(source / "src/smdp", "*.py", "*.safetensors")

    experiments = [name[: -len(".yaml")] for name in names(source / "conf/experiment", "*.yaml")]
    env = os.environ | {"PYTHONPATH": str(site)}
    home = subprocess.check_output([sys.executable, "-c", COMPOSE, *experiments], env=env)
    assert home.decode().startswith(str(site))


def test_the_manuals_own_project_runs_against_the_wheel(installed, tmp_path):
    page = (ROOT / "docs/own-project.md").read_text("utf-8")
    blocks = dict(re.findall(r"^```(python|yaml|sh)\n(.*?)^```", page, re.M | re.S))
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/mine.yaml").write_text(blocks["yaml"], "utf-8")
    (tmp_path / "mine.py").write_text(blocks["python"], "utf-8")
    env = os.environ | {"PYTHONPATH": str(installed[1])}
    short = {
        "train": ["curriculum.steps=2", "validation.count=0", "calibration.rounds=0", *UNCHECKED],
        "evaluate": ["cases=2"],
    }
    for line in blocks["sh"].replace("seed=0,1", "seed=0").splitlines():
        _, _, module, *arguments = shlex.split(line)
        command = module.removeprefix("smdp.")
        done = shell(command, *arguments, *short.get(command, []), env=env)
        assert done.returncode == 0, done.stderr

    scores = metrics(tmp_path / "scores")
    assert list(scores) == ["sde", "rml", "mine.metropolis"]
    assert scores["mine.metropolis"]["solver_runs"] == 8 * 201
    assert 0 < scores["mine.metropolis"]["crps"] < 1
    config = (tmp_path / "runs/first/config.yaml").read_text("utf-8")
    assert "mine.Net" in config and "mine.LogLoss" in config
    table = (tmp_path / "table.tex").read_text("utf-8")
    assert re.findall(r"^mine.metropolis & (\d+) & .* & 1608 ", table, re.M) == ["8", "32"]
    assert (tmp_path / "plot.pdf").exists()


@pytest.mark.parametrize("command", ["train", "infer", "evaluate", "generate"])
def test_help_is_short_and_shows_the_command(tmp_path, command):
    done = shell(command, "--help")
    assert done.returncode == 0
    assert f"python -m smdp.{command} " in done.stdout and len(done.stdout.splitlines()) < 20
    assert not any(tmp_path.iterdir())
