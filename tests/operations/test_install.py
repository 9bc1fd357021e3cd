import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from running import shell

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


def test_the_wheel_is_complete_and_composes_every_experiment(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("src/smdp", "conf"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("*.pyc"))
    for file in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.run([sys.executable, "-m", "pip", "wheel", *offline, source], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("smdp-*.whl"))) as wheel:
        wheel.extractall(site)
    assert names(site / "smdp/conf", "*.yaml") == names(source / "conf", "*.yaml")
    assert names(site / "smdp", "*") >= names(source / "src/smdp", "*.py", "*.safetensors")

    experiments = [name[: -len(".yaml")] for name in names(source / "conf/experiment", "*.yaml")]
    env = os.environ | {"PYTHONPATH": str(site)}
    home = subprocess.check_output([sys.executable, "-c", COMPOSE, *experiments], env=env)
    assert home.decode().startswith(str(site))


@pytest.mark.parametrize("command", ["train", "infer", "evaluate", "generate"])
def test_help_is_short_and_shows_the_command(tmp_path, command):
    done = shell(command, "--help")
    assert done.returncode == 0
    assert f"python -m smdp.{command} " in done.stdout and len(done.stdout.splitlines()) < 20
    assert not any(tmp_path.iterdir())
