"""Train a shipped model anew, and put it into the package. An interrupted run continues."""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

from smdp.inference.storage import MODEL_FILE, PRETRAINED

EXPERIMENTS = {
    "toy": "toy",
    "heat": "heat",
    "buoyancy": "pretrained/buoyancy",
    "turbulence": "turbulence",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=EXPERIMENTS)
    parser.add_argument("--folder", type=Path, default=Path("outputs/pretrained"))
    args = parser.parse_args()

    run = args.folder / args.name
    options = [f"experiment={EXPERIMENTS[args.name]}", f"output_dir='{run}'", f"resume='{run}'"]
    if status := subprocess.call([sys.executable, "-m", "smdp.train", *options]):
        sys.exit(status)
    print("Wrote", shutil.copyfile(run / MODEL_FILE, PRETRAINED / f"{args.name}.safetensors"))


if __name__ == "__main__":
    main()
