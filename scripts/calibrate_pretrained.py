"""Fit the prior of shipped models anew, and let the sound correction challenge theirs.

Their weights, and so their uncorrected answers, stay as they are. So do the inflation of a
heuristic and what the check has recorded of validation.

python scripts/calibrate_pretrained.py heat kolmogorov
"""

import argparse
import copy

from remake_pretrained import write_small

import smdp
from smdp.cli.datasets import open_data
from smdp.cli.recipe import Recipe
from smdp.inference.data import Calibration
from smdp.model.file import migrated, read_model
from smdp.model.storage import find
from smdp.training.calibration import calibrate_samples
from smdp.training.model_data import ModelData


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+")
    parser.add_argument("--correct-cases", type=int, default=Calibration.correct_cases)
    parser.add_argument("--runs", type=int, default=Calibration.runs)
    parser.add_argument("--train-cases", type=int, help="fewer than the recipe's, to save time")
    arguments = parser.parse_args()
    settings = Calibration(
        correct_cases=arguments.correct_cases, check_cases=0, runs=arguments.runs
    )
    for name in arguments.names:
        path = find(f"pretrained:{name}")
        model = smdp.load(path)
        recipe = Recipe(copy.deepcopy(model.recipe))
        counts = recipe["dataset.cases"]
        counts["train"] = min(counts["train"], arguments.train_cases or counts["train"])
        counts["validation"] = min(counts["validation"], arguments.correct_cases)
        data, _ = open_data(recipe, model.device)
        calibrate_samples(ModelData(model, data.splits), settings)
        # The stored tensors, since some are in float16 to keep the file small.
        description, stored = read_model(path)
        stored = migrated(stored, description, model)
        tensors = {
            key: x if key.startswith("prior.") else stored[key]
            for key, x in model.state_dict().items()
        }
        write_small(path, model.stored(), tensors)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
