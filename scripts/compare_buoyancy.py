"""Remake the buoyancy comparison: a table and a figure each for hidden and for fixed sources.

It trains the rivals that the folder lacks, which takes 90 minutes or more on one core. The methods
that optimise are slow, so they get a table of their own, on fewer scenes.
"""

import argparse
import subprocess
import sys
from pathlib import Path

RIVALS = {"direct": "baseline/buoyancy_direct", "dps": "baseline/buoyancy_dps"}


def smdp(command: str, folder: Path, *overrides: str) -> None:
    """Run a command, unless `folder` has its results already."""
    if (folder / "metrics.json").exists():
        print(f"Keeping {folder}")
        return
    line = [sys.executable, "-m", f"smdp.{command}", f"output_dir='{folder}'", *overrides]
    if status := subprocess.call(line):
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="pretrained:buoyancy")
    parser.add_argument("--folder", type=Path, default=Path("outputs/buoyancy"))
    parser.add_argument("--slow-cases", type=int, default=8)
    args = parser.parse_args()

    for name, experiment in RIVALS.items():
        run = args.folder / name
        smdp("train", run, f"experiment={experiment}", f"resume='{run}'")
    few = f"cases={args.slow_cases}"
    tables = {
        "all": [
            "methods=[ode,sde,direct,physics_only,mean_field,truth]",
            "+dataset.cases.test=512",
            "+dataset.seed=11",
        ],
        "slow": ["methods=[ode,lbfgs,dps]", "passes=1", few, "+dataset.seed=0"],
        "one-pass": ["methods=[ode,direct]", "passes=1", "+dataset.seed=0"],
        "refined": ["methods=[ode]", "refine=10", "+dataset.seed=11"],
    }
    common = [f"checkpoint='{args.model}'", "timing=true", "standard_errors=true"]
    common += [f"+rivals.{name}='{args.folder / name}'" for name in RIVALS]
    for source in ("hidden", "fixed"):
        for table, overrides in tables.items():
            print(f"\n{source} sources, {table}:", flush=True)
            scenes = f"+dataset.starts.source={source}"
            smdp("evaluate", args.folder / f"{source}-{table}", *common, scenes, *overrides)


if __name__ == "__main__":
    main()
