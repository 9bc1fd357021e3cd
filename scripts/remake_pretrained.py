"""Train a shipped model anew, and put it into the package. An interrupted run continues.

The buoyancy, camera and turbulence models begin with the reverse steps that are shipped.
--from-scratch trains those first, which takes much longer.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from smdp.model.file import MODEL_FILE, read_model, write_model
from smdp.model.storage import PRETRAINED

# Each experiment of a model starts from the weights of the one before it.
BUOYANCY = ["pretrained/buoyancy", "pretrained/buoyancy_tuned"]
EXPERIMENTS = {
    **{name: [name] for name in ("toy", "heat", "lorenz", "sparse_flow", "kolmogorov")},
    "release": ["release"],
    "buoyancy": [*BUOYANCY, "pretrained/buoyancy_finished"],
    "buoyancy_camera": [*BUOYANCY, "pretrained/buoyancy_camera"],
    "turbulence": ["turbulence", "pretrained/turbulence_finished"],
}
LARGEST = 4e6  # bytes
PRIOR_MEANS = ("prior.usual", "prior.field.mean")


def write_small(path: Path, description: dict, tensors: dict) -> None:
    """A model that is too large gets float16 for its prior's means, and then its nets' matrices."""
    means = [key for key in tensors if key in PRIOR_MEANS]
    nets = [key for key in tensors if ".net." in key and not key.startswith("prior.")]
    matrices = [key for key in nets if tensors[key].ndim > 1 and tensors[key].is_floating_point()]
    for keys in ([], means, matrices):
        tensors = tensors | {key: tensors[key].half() for key in keys}
        write_model(path, description, tensors)
        if path.stat().st_size < LARGEST:
            return


def ship(run: Path, name: str) -> Path:
    path = PRETRAINED / f"{name}.safetensors"
    write_small(path, *read_model(run / MODEL_FILE))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=EXPERIMENTS)
    parser.add_argument("--from-scratch", action="store_true")
    parser.add_argument("--folder", type=Path, default=Path("outputs/pretrained"))
    args = parser.parse_args()

    start: list[str] = []
    for experiment in EXPERIMENTS[args.name][0 if args.from_scratch else -1 :]:
        run = args.folder / Path(experiment).name
        options = [f"experiment={experiment}", f"output_dir='{run}'", f"resume='{run}'", *start]
        if status := subprocess.call([sys.executable, "-m", "smdp.train", *options]):
            sys.exit(status)
        start = [f"model.start_from='{run}'"]
    print("Wrote", ship(run, args.name))


if __name__ == "__main__":
    main()
