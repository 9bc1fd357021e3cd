"""Calibrate the correction and the check of shipped models anew. Their weights stay as they are.

python scripts/calibrate_pretrained.py heat kolmogorov
"""

import argparse

from safetensors.torch import load_file

import smdp
from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe
from smdp.model.file import migrated, write_model
from smdp.model.storage import find
from smdp.training.tuning import Calibration, calibrate_samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--correct-cases", type=int, default=Calibration().correct_cases)
    arguments = parser.parse_args()
    for name in arguments.names:
        model = smdp.load(path := find(f"pretrained:{name}"))
        data, _ = open_data(Recipe(model.description.recipe), model.device)
        calibrate_samples(model, data.splits, Calibration(correct_cases=arguments.correct_cases))
        # The stored tensors, since some are in float16 to keep the file small.
        write_model(path, model.description, migrated(load_file(path), model), {})
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
