"""Time the buoyancy solver beside a plain PhiFlow script, and print a Markdown table.

    python scripts/benchmark_solver.py --sizes 64 128 --batches 1 --backends smdp phiflow-jax

Every back end takes the same float32 states through the same steps on the CPU. "gradient" adds the
backward pass of the mean squared smoke. The cases of a batch differ in their sources and share
their obstacles, because PhiFlow cannot differentiate a solve with a batch of obstacles. smdp's
times include the factorisation. Each row runs in a fresh process, after a warm-up that absorbs
compilation. Its memory is the peak resident size above what the process held before the warm-up.
"smdp-portable" is the path that a GPU takes; scripts/check_device.py times it on one.
"""

import argparse
import importlib.util
import itertools
import json
import math
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch

from smdp.systems.buoyancy import BOX_SIZE, Buoyancy
from smdp.systems.buoyancy.scenes import Box, Disc, Scene, SmokeScenes

BOX, DISC = Box(x=(25, 55), y=(60, 68)), Disc(x=70, y=50, radius=7)

# Runs a number of steps, and returns the loss once all the work is done.
Rollout = Callable[[int], float]


@dataclass(frozen=True)
class Task:
    state: np.ndarray
    context: np.ndarray
    gradient: bool


class Measurement(NamedTuple):
    seconds_per_step: float
    peak_bytes: int
    loss: float


def smdp_rollout(task: Task, compiled: bool) -> Rollout:
    from smdp.systems.buoyancy import compiled as kernels

    def rollout(steps: int) -> float:
        kernels.CACHE = kernels.FactorCache(0)  # Every run pays for the factorisation.
        physics = Buoyancy(compiled=compiled).with_context(torch.from_numpy(task.context))
        x = torch.from_numpy(task.state).requires_grad_(task.gradient)
        for _ in range(steps):
            x = physics.step(x, 1.0)
        return finish(x[:, 0], task.gradient)

    return rollout


def finish(smoke: torch.Tensor, gradient: bool) -> float:
    loss = smoke.square().mean()
    if gradient:
        loss.backward()
    return loss.item()


def phiflow_step(flow: Any, task: Task) -> Callable[..., tuple]:
    """A step as PhiFlow's tutorials write it, from and to arrays (smoke, u, v) of its back end."""
    n, cases = task.state.shape[-1], flow.batch("case")
    grid = {"x": n, "y": n, "bounds": flow.Box(x=BOX_SIZE, y=BOX_SIZE)}
    obstacles = [
        flow.Obstacle(flow.Box(x=BOX.x, y=BOX.y)),
        flow.Obstacle(flow.Sphere(x=DISC.x, y=DISC.y, radius=DISC.radius)),
    ]

    def step(*arrays: Any) -> tuple:
        s, u, v = (flow.wrap(array, cases, flow.spatial("x,y")) for array in arrays)
        smoke = flow.CenteredGrid(s, flow.ZERO_GRADIENT, **grid)
        velocity = flow.StaggeredGrid(flow.stack([u, v], flow.dual(vector="x,y")), 0, **grid)
        smoke = flow.advect.mac_cormack(smoke, velocity, 1.0)
        lift = flow.resample(smoke * (0, 0.1), to=velocity)
        velocity = flow.advect.semi_lagrangian(velocity, velocity, 1.0) + lift
        velocity, _ = flow.fluid.make_incompressible(
            velocity, obstacles, flow.Solve("auto", 1e-3, 0)
        )
        fields = smoke, velocity.vector["x"], velocity.vector["y"]
        return tuple(field.values.native("case,x,y") for field in fields)

    return step


def without_walls(x: Any) -> tuple:
    return x[:, 0], x[:, 1, :-1], x[:, 2, :, :-1]


def phiflow_torch_rollout(task: Task) -> Rollout:
    from phi.torch import flow

    step = phiflow_step(flow, task)

    def rollout(steps: int) -> float:
        fields = without_walls(torch.from_numpy(task.state).requires_grad_(task.gradient))
        for _ in range(steps):
            fields = step(*fields)
        return finish(fields[0], task.gradient)

    return rollout


def phiflow_jax_rollout(task: Task) -> Rollout:
    import jax

    # PhiFlow's solve calls back into Python, which deadlocks behind a long queue of steps.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    from phi.jax import flow

    step = jax.jit(phiflow_step(flow, task))

    def loss(x: Any, steps: int) -> Any:
        fields = without_walls(x)
        for _ in range(steps):
            fields = step(*fields)
        return (fields[0] ** 2).mean()

    def rollout(steps: int) -> float:
        x = jax.numpy.asarray(task.state)
        if task.gradient:
            return float(jax.block_until_ready(jax.value_and_grad(loss)(x, steps))[0])
        return float(loss(x, steps))

    return rollout


BACKENDS: dict[str, Callable[[Task], Rollout]] = {
    "smdp": partial(smdp_rollout, compiled=True),
    "smdp-portable": partial(smdp_rollout, compiled=False),
    "phiflow-torch": phiflow_torch_rollout,
    "phiflow-jax": phiflow_jax_rollout,
}


class PeakMemory(threading.Thread):
    """Samples how far the resident size of this process rises."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.process = psutil.Process()
        self.baseline = self.process.memory_info().rss
        self.bytes = 0

    def run(self) -> None:
        while True:
            self.bytes = max(self.bytes, self.process.memory_info().rss - self.baseline)
            time.sleep(0.01)


def measure(backend: str, task: Task, steps: int, results: Connection) -> None:
    """Send the best time of as many runs as fit in two seconds, or the reason for a failure."""
    warnings.simplefilter("ignore")
    try:
        rollout = BACKENDS[backend](task)
        memory = PeakMemory()
        memory.start()
        rollout(min(steps, 3))  # The first, a middle and the last step compile differently.
        times: list[float] = []
        while sum(times) < 2:
            start = time.perf_counter()
            loss = rollout(steps)
            times.append(time.perf_counter() - start)
        results.send(Measurement(min(times) / steps, memory.bytes, loss))
    except Exception as error:
        results.send(f"failed: {type(error).__name__}")


def measure_apart(backend: str, task: Task, steps: int, limit: float) -> Measurement | str:
    """`measure` in its own process, so that back ends share neither memory nor global settings."""
    spawn = multiprocessing.get_context("spawn")
    receiver, sender = spawn.Pipe(duplex=False)
    process = spawn.Process(target=measure, args=(backend, task, steps, sender))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else f"over {limit:g} s"
    except EOFError:
        return "failed: the process died"
    finally:
        process.kill()
        process.join()


def parse_arguments() -> argparse.Namespace:
    installed = [name for name in BACKENDS if "jax" not in name or importlib.util.find_spec("jax")]
    modes = ["forward", "gradient"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[64, 128, 256])
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 16])
    parser.add_argument("--backends", nargs="+", choices=installed, default=installed)
    parser.add_argument("--modes", nargs="+", choices=modes, default=modes)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--time-limit", type=float, default=180, help="seconds for each row")
    return parser.parse_args()


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    args = parse_arguments()
    os.environ.update(CUDA_VISIBLE_DEVICES="", JAX_PLATFORMS="cpu")
    header = ["grid", "batch", "pass", "back end", "ms a step", "× smdp", "peak MB", "loss"]
    print_row(*header)
    print_row(*["---"] * len(header))
    measured = {}
    for n, batch in itertools.product(args.sizes, args.batches):
        scenes = [Scene((BOX, DISC), Disc(50 + 20 * case / batch, 10, 5)) for case in range(batch)]
        state, context = SmokeScenes(resolution=n).simulate(scenes)
        for mode in args.modes:
            task = Task(state.numpy(), context.numpy(), gradient=mode == "gradient")
            ours = math.nan
            for backend in (name for name in BACKENDS if name in args.backends):
                result = measure_apart(backend, task, args.steps, args.time_limit)
                if isinstance(result, str):
                    print_row(f"{n}²", batch, mode, backend, result, "", "", "")
                    continue
                seconds, peak, loss = result
                ours = seconds if backend == "smdp" else ours
                ratio = "" if math.isnan(ours) else f"{seconds / ours:.1f}"
                figures = f"{1e3 * seconds:.2f}", ratio, f"{peak / 1e6:.0f}", f"{loss:.4f}"
                print_row(f"{n}²", batch, mode, backend, *figures)
                row = {"ms": 1e3 * seconds, "ratio": seconds / ours, "peak_mb": peak / 1e6}
                measured[f"{n},{batch},{mode},{backend}"] = row
    print(json.dumps(measured))


if __name__ == "__main__":
    main()
