"""Train a shipped model anew, and put it into the package. An interrupted run continues."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from smdp.method.file import MODEL_FILE
from smdp.method.storage import PRETRAINED

# Each experiment of a model starts from the weights of the one before it.
EXPERIMENTS = {
    "toy": ["toy"],
    "heat": ["heat"],
    "buoyancy": ["pretrained/buoyancy", "pretrained/buoyancy_tuned"],
    "turbulence": ["turbulence"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=EXPERIMENTS)
    parser.add_argument("--folder", type=Path, default=Path("outputs/pretrained"))
    args = parser.parse_args()

    start: list[str] = []
    for experiment in EXPERIMENTS[args.name]:
        run = args.folder / Path(experiment).name
        options = [f"experiment={experiment}", f"output_dir='{run}'", f"resume='{run}'", *start]
        if status := subprocess.call([sys.executable, "-m", "smdp.train", *options]):
            sys.exit(status)
        start = [f"model.start_from='{run}'"]
    print("Wrote", shutil.copyfile(run / MODEL_FILE, PRETRAINED / f"{args.name}.safetensors"))


if __name__ == "__main__":
    main()
