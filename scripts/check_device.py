"""Compare this machine's GPU with its CPU on buoyancy, and end in a Markdown table of times.

    python scripts/check_device.py [--compile]

It runs on CUDA or Apple's MPS. Without either, the tests' stand-in device gives the counts and the
agreement, and the times are those of the GPU's code on the CPU. A time is the best of several
runs, and includes the factorisation of new scenes. The exit status is 1 if a state differs from
the CPU's by more than 1e-3, or if compiling fails.
"""

import argparse
import platform
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from count_operations import updater
from torch import Tensor

import smdp
from smdp.method.compiled import StepCompiler
from smdp.systems.buoyancy import Buoyancy, compiled
from smdp.systems.buoyancy.scenes import SmokeScenes

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "device"))
from watch import find_device

TOLERANCE = 1e-3
# Rounding grows with every step of a flow, so the paths are compared after a few.
COMPARED_STEPS = 5
CPU = torch.device("cpu")

Run = Callable[[], object]


def roll_out(
    physics: Buoyancy, x: Tensor, context: Tensor, steps: int, gradient: bool
) -> list[Tensor]:
    """The end state and perhaps the gradient, on the CPU, so that the device has finished."""
    physics, start = physics.with_context(context), x.detach().requires_grad_(gradient)
    x = start
    for _ in range(steps):
        x = physics.step(x, 1.0)
    gradients = torch.autograd.grad(x.square().mean(), start) if gradient else ()
    return [result.detach().cpu() for result in (x, *gradients)]


def milliseconds(run: Run, device: torch.device, repeats: int) -> float:
    """The best time. Three runs before it compile, warm up and record CUDA graphs."""
    times = []
    for _ in range(3 + repeats):
        start = time.perf_counter()
        run()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times[3:])


def print_counts(device: torch.device, Watch: type, x: Tensor, context: Tensor) -> None:
    with Watch(device, float64=False) as watch:
        x, context = x.to(device), context.to(device)
        physics = Buoyancy().with_context(context)
        physics.step(x, 1.0)  # Fills the caches that depend on the grid alone.
        start = x.detach().requires_grad_()
        costs = {
            "a step": watch.cost(physics.step, x, 1.0),
            "a step with gradients": watch.cost(lambda: physics.step(start, 1.0).backward(x)),
            "a new batch of scenes": watch.cost(physics.with_context, context),
        }
    for name, (operations, reads) in costs.items():
        print(f"{name}: {operations} operations, {reads} host reads")


def inversion_difference(device: torch.device, Watch: type) -> float:
    """How far the shipped model's estimate on the device, without float64, is from the CPU's."""
    x, context = SmokeScenes().draw(range(4), np.random.default_rng(0))
    model = smdp.load("pretrained:buoyancy", device=CPU)
    end = model.simulate(x, context=context)
    expected = model.invert(end, context=context, progress=False).mean
    with Watch(device, float64=False):
        model = smdp.load("pretrained:buoyancy", device=device)
        return float(
            (model.invert(end, context=context, progress=False).mean - expected).abs().max()
        )


def solver_differences(device: torch.device, Watch: type, size: int) -> tuple[float, float]:
    """From the CPU's kernels: the largest in the end state, and the relative one of a gradient."""
    x, context = SmokeScenes(resolution=size).draw(range(4), np.random.default_rng(0))
    end, gradient = roll_out(Buoyancy(), x, context, COMPARED_STEPS, True)
    with Watch(device, float64=False):
        found = roll_out(Buoyancy(), x.to(device), context.to(device), COMPARED_STEPS, True)
    largest = (found[0] - end).abs().max()
    return float(largest), float((found[1] - gradient).norm() / gradient.norm())


def tasks(
    physics: Buoyancy, device: torch.device, batch: int, args: argparse.Namespace
) -> Iterator[tuple[str, Run]]:
    """What is timed, by name."""
    scenes = SmokeScenes(resolution=args.size).draw(range(batch), np.random.default_rng(0))
    steps = partial(roll_out, physics, *(tensor.to(device) for tensor in scenes), args.steps)
    yield f"{args.steps} solver steps", partial(steps, False)
    yield f"{args.steps} solver steps and their gradient", partial(steps, True)

    x, context = SmokeScenes().draw(range(batch), np.random.default_rng(0))
    model = smdp.load("pretrained:buoyancy", physics=physics, device=device)
    end = model.simulate(x, context=context)
    yield "an inversion", partial(model.invert, end, context=context, check=False, progress=False)
    yield "a training update", updater(physics, device, batch)


def print_times(device: torch.device, args: argparse.Namespace) -> list[str]:
    """Returns the causes of failures to compile."""
    name = torch.cuda.get_device_name() if device.type == "cuda" else device.type
    print(f"Buoyancy in float32 on {name}, torch {torch.__version__}, {platform.platform()}.")
    print(f"CPU threads: {torch.get_num_threads()}. Times are the best of {args.repeats}.\n")
    ours = "GPU's code on the CPU" if device == CPU else "GPU"
    print_row("task", "batch", f"{ours} (ms)", "CPU's kernels (ms)", "speed-up")
    print_row("---", *["---:"] * 4)
    compiled.CACHE = compiled.FactorCache(0)  # Every run pays for the factorisation.
    portable = Buoyancy(compiled=False)
    failures = []
    for batch in args.batches:
        on_cpu = {
            task: milliseconds(run, CPU, args.repeats)
            for task, run in tasks(Buoyancy(), CPU, batch, args)
        }
        for task, run in tasks(portable, device, batch, args):
            print_time(task, batch, milliseconds(run, device, args.repeats), on_cpu[task])
        if args.compile:
            compiler = StepCompiler()
            taken = milliseconds(updater(portable, device, batch, compiler), device, args.repeats)
            if compiler.failure:
                failures.append(compiler.failure)
            else:
                print_time("the same, compiled", batch, taken, on_cpu["a training update"])
    return failures


def print_time(task: str, batch: int, ours: float, on_cpu: float) -> None:
    print_row(task, batch, f"{ours:.1f}", f"{on_cpu:.1f}", f"{on_cpu / ours:.2f}")


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=64, help="of the solver's grid")
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--steps", type=int, default=30, help="of the solver in a timed run")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--compile", action="store_true", help="also time compile=true (slow)")
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    device, Watch = find_device()
    scenes = SmokeScenes(resolution=args.size)
    print_counts(device, Watch, *scenes.draw(range(4), np.random.default_rng(0)))
    state, gradient = solver_differences(device, Watch, args.size)
    print(f"the solver differs from the CPU's by {state:.0e}, and its gradient by {gradient:.0e}")
    estimate = inversion_difference(device, Watch)
    print(f"an inversion differs from the CPU's by {estimate:.0e}\n")

    failures = print_times(device if device.type in ("cuda", "mps") else CPU, args)
    if not (state <= TOLERANCE and estimate <= TOLERANCE):
        sys.exit(f"The device differs from the CPU by more than {TOLERANCE}.")
    if failures:
        sys.exit(f"Compiling has failed: {failures[0]}")


if __name__ == "__main__":
    main()
