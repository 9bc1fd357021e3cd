"""Install smdp from a wheel and from its git URL, into new environments, and try each copy.

The wheel is built from the checkout as it is now; the git URL installs the last commit.
"""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

TINY_HEAT = """
    experiment=heat dataset.starts.resolution=8 model.net.resolution=8 dataset.frames=8
    dataset.cases.train=50 dataset.cases.validation=20 dataset.cases.test=6 curriculum.steps=20
"""

# Runs in the new environment. Its arguments are the pretrained models that must be there.
COMPOSE_AND_LOAD = """
import sys
from pathlib import Path
from hydra import compose, initialize_config_module
import smdp, smdp.conf

assert Path(smdp.conf.__file__).is_relative_to(sys.prefix), smdp.conf.__file__
folder = Path(smdp.conf.__file__).parent / "experiment"
names = [path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.yaml")]
assert "heat" in names, names
with initialize_config_module("smdp.conf", version_base="1.3"):
    for name in names:
        compose("train", [f"experiment={name}"])
smdp.load("run")
for name in sys.argv[1:]:
    smdp.load(f"pretrained:{name}")
print(f"composed {len(names)} experiments, and loaded {len(sys.argv) - 1} pretrained models")
"""


def run(*line: str | Path, cwd: Path) -> str:
    env = os.environ | {"SMDP_CACHE": str(cwd / "cache"), "PYTHONPATH": ""}
    done = subprocess.run(line, cwd=cwd, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"Failed: {' '.join(map(str, line))}\n{done.stdout}{done.stderr}")
    return done.stdout


def build_wheel(place: Path, pip_options: list[str]) -> Path:
    """From a copy, because a build/ folder left in the checkout would hide a missing file."""
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.splitlines():
        if (ROOT / name).is_file():
            (place / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, place / name)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", *pip_options, ".", cwd=place)
    return next(place.glob("smdp-*.whl"))


def new_environment(place: Path, reuse: bool) -> Path:
    """Its interpreter."""
    venv.create(place, with_pip=not reuse, symlinks=True)
    if reuse:
        packages = next(place.glob("lib/*/site-packages"))
        (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib") + "\n")
    return place / "bin/python"


def try_out(python: Path, place: Path) -> str:
    for command in ("train", "infer", "evaluate", "generate"):
        run(python, "-m", f"smdp.{command}", "--help", cwd=place)
    run(python, "-m", "smdp.train", *TINY_HEAT.split(), "output_dir=run", cwd=place)
    models = [path.stem for path in ROOT.glob("src/smdp/pretrained/*.safetensors")]
    return run(python, "-c", COMPOSE_AND_LOAD, *models, cwd=place).strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--reuse-dependencies",
        action="store_true",
        help="take them from the present environment, which needs no network and saves minutes",
    )
    reuse = parser.parse_args().reuse_dependencies
    offline = ["--no-deps", "--no-build-isolation", "--no-index"] if reuse else []
    with tempfile.TemporaryDirectory() as name:
        wheel = build_wheel(Path(name) / "source", offline)
        for kind, source in {"wheel": str(wheel), "git": f"git+{ROOT.as_uri()}"}.items():
            place = Path(name) / kind
            python = new_environment(place / "venv", reuse)
            run(python, "-m", "pip", "install", "--ignore-installed", *offline, source, cwd=place)
            print(f"{kind}: trained heat, {try_out(python, place)}", flush=True)


if __name__ == "__main__":
    main()
