"""Calibrate the prior, the correction and the check of shipped models anew.

Their weights, and so their uncorrected answers, stay as they are.

python scripts/calibrate_pretrained.py heat kolmogorov
"""

import argparse

import smdp
from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe
from smdp.inference.data import Calibration
from smdp.model.file import migrated, read_model, write_model
from smdp.model.storage import find
from smdp.training.calibration import calibrate_samples
from smdp.training.model_data import ModelData


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--correct-cases", type=int, default=Calibration.correct_cases)
    parser.add_argument("--runs", type=int, default=Calibration.runs)
    arguments = parser.parse_args()
    settings = Calibration(correct_cases=arguments.correct_cases, runs=arguments.runs)
    for name in arguments.names:
        path = find(f"pretrained:{name}")
        model = smdp.load(path)
        data, _ = open_data(Recipe(model.recipe), model.device)
        calibrate_samples(ModelData(model, data.splits), settings)
        # The stored tensors, since some are in float16 to keep the file small.
        description, stored = read_model(path)
        stored = migrated(stored, description, model)
        tensors = {
            key: x if key.startswith("prior.") else stored[key]
            for key, x in model.state_dict().items()
        }
        write_model(path, model.stored(), tensors)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
