"""Kill tiny runs with SIGKILL, resume each, and compare its model with an unbroken run's."""

import argparse
import multiprocessing
import os
import random
import runpy
import sys
import tempfile
import threading
import time
from multiprocessing.process import BaseProcess
from pathlib import Path

import torch
from tqdm.auto import tqdm

import smdp

# Everything with a state is on: Muon, averaged weights, the best weights, and training noise.
RECIPE = """
    experiment=heat model=unet model.net.widths=[16] model.bfloat16=false
    dataset.starts.resolution=8 dataset.frames=4 dataset.batch=2
    dataset.cases.train=12 dataset.cases.validation=4 dataset.cases.test=2
    curriculum.steps=60 curriculum.batch_size=4 optimizer=muon optimizer.average=0.9
    objective.noise=0.1 validation.keep_best=true evaluation.methods=[ode] trainer.accelerator=cpu
"""

# The temporary files that a kill is aimed at, and among how many of the first it picks one.
AIMS = {"data": ("cache/.*.partial.h5", 3), "checkpoint": ("run/.last.*.partial.ckpt", 5)}

# Each run is forked from one process that has done the slow imports.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["smdp.cli.job", "torch._dynamo", "hydra"])


def fit() -> None:
    """All four stages, from Python."""
    starts = torch.randn(20, 1, 3, generator=torch.Generator().manual_seed(0))
    data, seen = starts * 0.8 ** torch.arange(4.0)[:, None], smdp.Observation(channels=[0, 2])
    smdp.fit(data, observation=seen, max_steps=40, resume="run", accelerator="cpu")


def train(place: Path, from_python: bool) -> None:
    """Train in `place`, with a data cache of its own, from whatever is there already."""
    place.mkdir(exist_ok=True)
    os.chdir(place)
    os.environ["SMDP_CACHE"] = "cache"
    with Path("output.txt").open("a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a killed process would leak.
    if from_python:
        fit()
        return
    sys.argv[1:] = [*RECIPE.split(), "output_dir=run", "resume=run"]
    runpy.run_module("smdp.train", run_name="__main__", alter_sys=True)


def start(place: Path, from_python: bool) -> BaseProcess:
    process = FORKS.Process(target=train, args=[place, from_python])
    process.start()
    return process


def finish(process: BaseProcess, place: Path) -> bytes:
    """The model file that the run ends with."""
    process.join()
    if process.exitcode:
        sys.exit(f"A run failed:\n{(place / 'output.txt').read_text()}")
    return (place / "run/model.safetensors").read_bytes()


def wait_for_files(process: BaseProcess, place: Path, pattern: str, count: int) -> None:
    seen: set[Path] = set()
    while len(seen) < count and process.is_alive():
        time.sleep(0.0003)
        seen.update(place.glob(pattern))


def moment(place: Path) -> str:
    """What a killed run was doing, by the files that it left."""
    signs = {
        "generating data": AIMS["data"][0],
        "writing a checkpoint": AIMS["checkpoint"][0],
        "finished": "run/report.png",
        "evaluating": "run/model.safetensors",
        "training": "run/logs",
    }
    return next((name for name, sign in signs.items() if any(place.glob(sign))), "starting")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fit", action="store_true", help="smdp.fit, always at a random moment")
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    rng, identical = random.Random(args.seed), 0

    with tempfile.TemporaryDirectory() as name:
        place = Path(name) / "unbroken"
        start_up = FORKS.Process()  # so that the imports do not count as part of a run
        start_up.start()
        start_up.join()
        process, began = start(place, args.fit), time.monotonic()
        expected = finish(process, place)
        duration = time.monotonic() - began
        for number in range(args.runs):
            place = Path(name) / str(number)
            process, aim = start(place, args.fit), ("any", "data", "any", "checkpoint")[number % 4]
            if aim in AIMS and not args.fit:
                pattern, among = AIMS[aim]
                wait_for_files(process, place, pattern, rng.randint(1, among))
            else:
                process.join(rng.uniform(0, duration))
            process.kill()
            process.join()
            hit = moment(place)
            same = finish(start(place, args.fit), place) == expected
            clean = not any(place.rglob("*.partial.*"))
            identical += same and clean
            verdict = "DIFFERENT" if not same else "identical" if clean else "LEFT TEMPORARY FILES"
            print(f"{number + 1:3}  {hit:22}{verdict}", flush=True)
    print(f"{identical} of {args.runs} killed runs resumed to the unbroken run's model file.")
    sys.exit(identical < args.runs)


if __name__ == "__main__":
    main()
