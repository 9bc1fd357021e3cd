"""Run the paper's studies as Hydra multiruns, and gather each into a table and a plot.

An interrupted training study continues. Further arguments go to Hydra, such as
`hydra/launcher=joblib` or a larger `curriculum.steps=N`.
"""

import argparse
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from smdp.figures import gather


@dataclass(frozen=True)
class Study:
    overrides: str
    metrics: str
    methods: str = "ode sde"
    x: str | None = None
    command: str = "train"


def baselines(system: str, names: str) -> str:
    return ",".join(f"baseline/{system}_{name}" for name in names.split())


HEAT_METRICS = "reconstruction_mse spectral_error spectral_error_real_part"
STUDIES = {
    "toy_objectives": Study(
        f"experiment={baselines('toy', 'multi_step one_step ism ssm')} "
        "dataset.cases.train=2500,250,25 seed=0,1,2",
        "Q",
        x="dataset.cases.train",
    ),
    "toy_few_trajectories": Study("experiment=toy dataset.cases.train=25 seed=0,1,2", "Q"),
    "toy_grid": Study("experiment=baseline/toy_grid curriculum.S_max=2,10", "Q"),
    "heat_methods": Study(
        f"experiment=heat,{baselines('heat', 'score_only resnet fno bnn')}", HEAT_METRICS
    ),
    "heat_window": Study(
        "experiment=heat curriculum.S_max=2,4,8,16 curriculum.steps=500 seed=0,1,2 "
        "validation.count=0 evaluation.methods=[ode,sde]",
        HEAT_METRICS,
        x="curriculum.S_max",
    ),
    "heat_shifts": Study(
        "checkpoint=pretrained:heat +solver.diffusivity=0.8,1.0,1.2 +solver.diffusion=0.05,0.1,0.2 "
        "methods=[ode,sde,exact_mean,exact_samples]",
        HEAT_METRICS,
        "ode sde exact_mean exact_samples",
        x="solver.diffusion",
        command="evaluate",
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["all", *STUDIES])
    parser.add_argument("--folder", type=Path, default=Path("outputs/studies"))
    args, extra = parser.parse_known_args()

    for name in STUDIES if args.study == "all" else [args.study]:
        study, folder = STUDIES[name], args.folder / name
        line = [f"smdp.{study.command}", "-m", *study.overrides.split(), f"output_dir='{folder}'"]
        line += [f"resume='{folder}'"] * (study.command == "train") + extra
        print("python -m", shlex.join(line), flush=True)
        if status := subprocess.call([sys.executable, "-m", *line]):
            sys.exit(status)
        metrics, methods = study.metrics.split(), study.methods.split()
        print(gather([folder], folder, metrics=metrics, methods=methods, x=study.x))


if __name__ == "__main__":
    main()
