"""Install the oldest version that pyproject.toml allows of each dependency, then train and infer.

Run it with the oldest Python that smdp supports: old releases have no wheels for later ones.
"""

import argparse
import re
import sys
import tempfile
import tomllib
from pathlib import Path

from check_install import ROOT, TINY_HEAT, build_wheel, new_environment, run

# These two run in the new environment. Training imports only some of the dependencies.
IMPORT_ALL = """
import importlib, pkgutil
import lpips, numpy, pandas, smdp

for module in pkgutil.walk_packages(smdp.__path__, "smdp."):
    importlib.import_module(module.name)
numpy.save("end.npy", numpy.random.default_rng(0).normal(size=(2, 1, 8, 8)) / 10)
"""
CHECK_OUTPUT = """
import numpy

mean = numpy.load("start.npz")["mean"]
assert mean.shape == (2, 1, 8, 8) and numpy.isfinite(mean).all(), mean
"""


def lower_bounds() -> list[str]:
    """NAME==VERSION for each dependency, and for those of the `sweeps` extra."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = []
    for requirement in project["dependencies"] + project["optional-dependencies"]["sweeps"]:
        if not (bound := re.match(r"(.+?)>=([\w.]+)", requirement)):
            sys.exit(f"{requirement} has no lower bound. Give it one in pyproject.toml.")
        pins.append(f"{bound[1]}=={bound[2]}")
    return pins


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="make the environment here, or reuse it"
    )
    keep = parser.parse_args().keep
    pins = lower_bounds()
    with tempfile.TemporaryDirectory() as name:
        place = Path(name)
        folder = keep.absolute() if keep else place / "venv"
        if not (python := folder / "bin/python").exists():
            new_environment(folder, reuse=False)
        wheel = build_wheel(place / "source", [])
        install = [python, "-m", "pip", "install"]
        run(*install, *pins, cwd=place)
        run(*install, "--no-deps", "--force-reinstall", wheel, cwd=place)
        print(f"installed {' '.join(pins)}", flush=True)

        run(python, "-c", IMPORT_ALL, cwd=place)
        options = [*TINY_HEAT.split(), "logger=wandb", "logger.mode=offline", "output_dir=run"]
        run(python, "-m", "smdp.train", *options, cwd=place)
        files = ["checkpoint=run", "input=end.npy", "output=start.npz"]
        run(python, "-m", "smdp.infer", *files, cwd=place)
        run(python, "-c", CHECK_OUTPUT, cwd=place)
        print("imported every module, trained heat, and inverted two end states")


if __name__ == "__main__":
    main()
