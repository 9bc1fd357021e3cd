"""Running the commands at a tiny size, in this process or as a user would."""

import csv
import importlib
import json
import subprocess
import sys

from hydra import compose, initialize_config_module

from smdp.cli.arguments import as_typed


def cases(train, validation, test):
    counts = {"train": train, "validation": validation, "test": test}
    return [f"dataset.cases.{split}={count}" for split, count in counts.items()]


# Calibrating the check and the correction takes longer than the training of a tiny run.
UNCHECKED = ["calibration.correct_cases=0", "calibration.check_cases=0"]

TINY_HEAT = [
    "experiment=heat",
    "dataset.starts.resolution=8",
    "model.net.resolution=8",
    "dataset.frames=8",
    *cases(50, 20, 6),
    "curriculum.steps=20",
    "curriculum.batch_size=8",
    "evaluation.samples=2",
]


def config(command, *overrides):
    with initialize_config_module("smdp.conf", version_base="1.3"):
        return compose(command, as_typed([str(override) for override in overrides]))


def call(command, *overrides):
    """The command's entry point, in this process. That saves the seconds of importing torch."""
    named = ["name=test"] if command in ("train", "generate") else []
    unused = ["output_dir=unused"] if command == "generate" else []
    main = importlib.import_module(f"smdp.{command}").main
    return main(config(command, *named, *unused, *overrides))


def train(folder, *overrides):
    call("train", f"output_dir='{folder}'", *overrides)
    return folder


def shell(command, *arguments, **options):
    """`python -m smdp.COMMAND`, as a user runs it."""
    line = [sys.executable, "-m", f"smdp.{command}", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)


def metrics(folder, timed=False):
    """A run's scores. Unless `timed`, they lack the seconds, in which equal runs differ."""
    scores = json.loads((folder / "metrics.json").read_text())
    return scores if timed else untimed(scores)


def untimed(scores):
    return {
        method: {name: value for name, value in row.items() if "seconds" not in name}
        for method, row in scores.items()
    }


def logged(folder, column):
    """The values of one column of a run's CSV log."""
    values = []
    for path in sorted(folder.glob("logs/*/metrics.csv")):
        with path.open() as file:
            values += [float(row[column]) for row in csv.DictReader(file) if row.get(column)]
    return values


def skip_pictures(patch):
    """Drawing the report takes longer than all the rest of a tiny run."""
    from PIL import Image

    from smdp.evaluation import results

    patch(results, "draw_evaluation", lambda path, *_: Image.new("L", (4, 4)).save(path))
