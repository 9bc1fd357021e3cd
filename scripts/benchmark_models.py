"""Measure the models' speed and memory on the CPU, each beside its rival in the same run."""

import argparse
import json
import multiprocessing
import resource
import sys
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import torch

import smdp
from smdp.evaluation.baselines.lbfgs import lbfgs
from smdp.method.losses import MultiStep
from smdp.method.window import Window
from smdp.systems.buoyancy import compiled
from smdp.systems.buoyancy.scenes import SmokeScenes
from smdp.systems.sparse_flow import SparseFlowStarts

FIGURES: dict[str, dict[str, float]] = {}


def best_seconds(work: Callable[[], object], repeat: int) -> float:
    work()  # The first call compiles, or loads what was compiled.
    return min(timeit.repeat(work, number=1, repeat=repeat))


def compare(key: str, title: str, ours: float, rival: str, theirs: float) -> None:
    print(f"{title}: {1e3 * ours:.2f} ms. {rival}: {1e3 * theirs:.0f} ms, {theirs / ours:.3g}×")
    FIGURES[key] = {"ms": 1e3 * ours, "other_ms": 1e3 * theirs, "ratio": theirs / ours}


def scenes(cases: int) -> tuple[torch.Tensor, torch.Tensor]:
    return SmokeScenes().draw(range(cases), np.random.default_rng(0))


def heat_sample() -> None:
    """Speed does not depend on the weights, so the paper's ResNet runs untrained."""
    ours = smdp.load("pretrained:heat", device="cpu")
    resnet = {"_target_": "smdp.nets.resnet.ResNet", "in_channels": 1, "out_channels": 1}
    paper = smdp.Model(replace(ours.description, net=resnet, noise="plain"))
    for batch in (1, 8):
        end = torch.zeros(batch, 1, 32, 32)
        fast, slow = (
            best_seconds(partial(model.invert, end, "sde", progress=False), repeat) / batch
            for model, repeat in ((ours, 20), (paper, 1))
        )
        compare(f"heat_{batch}", f"A heat sample, batch {batch}", fast, "The paper's ResNet", slow)


def solver(model: smdp.Model, context: torch.Tensor, case: int) -> partial[torch.Tensor]:
    return partial(model.reverse_step(context).run_physics, frames=model.description.span)


def inversion() -> None:
    """The mean over scenes, one at a time. Both sides pay for the factorisation."""
    model = smdp.load("pretrained:buoyancy", device="cpu")
    compiled.CACHE = compiled.FactorCache(0)
    starts, contexts = scenes(3)
    ours, theirs = [], []
    for start, context in zip(starts[:, None], contexts[:, None], strict=True):
        end = model.simulate(start, context)
        forward = partial(solver, model, context)
        ours.append(best_seconds(partial(model.invert, end, context=context, passes=1), 10))
        theirs.append(best_seconds(partial(lbfgs, end, forward, 10), 2))
    compare(
        "buoyancy",
        "A buoyancy inversion, one pass",
        np.mean(ours),
        "L-BFGS from zeros",
        np.mean(theirs),
    )


def measurements() -> None:
    """The cost of filling in, and of more sensors. Each is one pass."""
    whole, camera, flow = (
        smdp.load(f"pretrained:{name}", device="cpu")
        for name in ("buoyancy", "buoyancy_camera", "sparse_flow")
    )

    def seconds(model: smdp.Model, seen: torch.Tensor, **given: object) -> float:
        return best_seconds(partial(model.invert, seen, passes=1, **given), 10)

    start, context = scenes(1)
    end = whole.simulate(start, context)
    theirs = seconds(camera, camera.observe(end, seed=0), context=context)
    compare(
        "camera", "From the whole state", seconds(whole, end, context=context), "The camera", theirs
    )
    end = flow.simulate(SparseFlowStarts().draw(range(1), np.random.default_rng(0))[0])
    order = torch.randperm(end.numel(), generator=torch.Generator().manual_seed(0)).view_as(end)
    few, usual, many = (seconds(flow, end.where(order < n, torch.nan)) for n in (50, 500, 5000))
    compare("500_sensors", "From 50 sensors", few, "From 500", usual)
    compare("5000_sensors", "From 500 sensors", usual, "From 5,000", many)


def simulate() -> None:
    model = smdp.load("pretrained:buoyancy", device="cpu")
    physics = {"_target_": "smdp.systems.buoyancy.phiflow.PhiFlowBuoyancy"}
    phiflow = smdp.Model(replace(model.description, physics=physics))
    start, context = scenes(1)

    def backward(model: smdp.Model, steps: int) -> None:
        model.simulate(start.requires_grad_(), context, steps=steps).square().mean().backward()

    ours = best_seconds(partial(backward, model, 30), 10) / 30
    theirs = best_seconds(partial(backward, phiflow, 5), 1) / 5
    compare("simulate", "A step of model.simulate with gradients", ours, "solver=phiflow", theirs)


def added_megabytes(S: int, checkpointing: bool) -> float:
    """How far a training step of paper/buoyancy, with its batch of 16, raises the peak memory."""
    net = {"_target_": "smdp.nets.dil_resnet.DilResNet", "in_channels": 4, "out_channels": 3}
    base = smdp.load("pretrained:buoyancy", device="cpu").description
    inputs = {"sees_before": False, "context_channels": 1, "log_channels": []}
    model = smdp.Model(replace(base, net=net, stride=1, correction=None, deviations=None, **inputs))
    model.score.scale.fill_(0.01)
    start, context = scenes(16)
    states = start[:, None].repeat(1, S, 1, 1, 1)
    batch = Window(states, torch.ones(16, S), (1,) * (S - 1), context)
    objective = MultiStep(noise=0.1, gradient_checkpointing=checkpointing)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    objective.loss(model.reverse_step(context), batch, S, model.score.std).backward()
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return added / (1e6 if sys.platform == "darwin" else 1e3)


def memory() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh_process:
        short, long = fresh_process.map(added_megabytes, (2, 20), (True, True))
    print(f"A training step adds {short:.0f} MB at S = 2, {long:.0f} at 20: {long / short:.2f}×")
    FIGURES["memory"] = {"mb_at_2": short, "mb_at_20": long}


def main() -> None:
    benchmarks = {f.__name__: f for f in (heat_sample, inversion, measurements, simulate, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=list(benchmarks))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        benchmarks[name]()
    print(json.dumps(FIGURES))


if __name__ == "__main__":
    main()
