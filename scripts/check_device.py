"""Compare the buoyancy solver on this machine's GPU with the CPU, and print a Markdown table.

    python scripts/check_device.py [--compile]

It runs on CUDA or Apple's MPS. Without either, the tests' stand-in device gives the counts and the
agreement, and the times are those of the device path on the CPU. A time is the best of several
runs, and includes the factorisation of new scenes. Differences are from the CPU's kernels: the
largest in the end state, and the relative norm for the gradient of its mean square.
The exit status is 1 if a state differs by more than 1e-3.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import smdp
from smdp.systems.buoyancy import Buoyancy, compiled
from smdp.systems.buoyancy.scenes import SmokeScenes

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "device"))
from watch import find_device

TOLERANCE = 1e-3
# Rounding grows with every step of a flow, so the paths are compared after a few.
COMPARED_STEPS = 5
CPU = torch.device("cpu")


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


def best_times(runs: list[Callable[[], object]], clock: Callable[[], float]) -> np.ndarray:
    """Milliseconds. The runs take turns, so that other load on the machine slows them alike."""

    def timed(run: Callable[[], object]) -> float:
        start = clock()
        run()
        return 1e3 * (clock() - start)

    return np.min([[timed(run) for run in runs] for _ in range(8)], axis=0)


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


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--steps", type=int, default=30, help="in a timed run")
    parser.add_argument("--compile", action="store_true", help="also try torch_compile (slow)")
    return parser.parse_args()


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    args = parse_arguments()
    device, Watch = find_device()
    real = device.type in ("cuda", "mps")
    name = torch.cuda.get_device_name() if device.type == "cuda" else device.type
    print(f"device: {name}; torch {torch.__version__}; CPU threads: {torch.get_num_threads()}")
    scenes = SmokeScenes(resolution=args.size)
    print_counts(device, Watch, *scenes.draw(range(4), np.random.default_rng(0)))
    differences = [inversion_difference(device, Watch)]
    print(f"an inversion differs from the CPU's by {differences[0]:.0e}\n")

    paths = {"device path": Buoyancy(compiled=False)}
    if args.compile:
        paths["torch_compile"] = Buoyancy(torch_compile=True)
    if args.compile and device.type == "cuda":
        paths["CUDA graphs"] = Buoyancy(torch_compile="reduce-overhead")
    timed_on = device if real else CPU
    clock = time.perf_counter if real or torch.get_num_threads() > 1 else time.process_time
    compiled.CACHE = compiled.FactorCache(0)  # Every run pays for the factorisation.
    header = [
        "batch",
        "pass",
        f"on {timed_on}",
        "ms a step",
        "CPU's kernels",
        "ratio",
        "difference",
    ]
    print_row(*header)
    print_row(*["---"] * len(header))
    for batch in args.batches:
        x, context = scenes.draw(range(batch), np.random.default_rng(0))
        torch.compiler.reset()  # Compile for this batch size, as a run of one size does.
        for gradient in (False, True):
            on_cpu = partial(roll_out, Buoyancy(), x, context, gradient=gradient)
            expected = on_cpu(COMPARED_STEPS)
            for path, physics in paths.items():
                inputs = x.to(timed_on), context.to(timed_on)
                run = partial(roll_out, physics, *inputs, gradient=gradient)
                errors = [a - b for a, b in zip(run(COMPARED_STEPS), expected, strict=True)]
                differences.append(float(errors[0].abs().max()))
                difference = errors[1].norm() / expected[1].norm() if gradient else differences[-1]
                runs = [partial(run, args.steps), partial(on_cpu, args.steps)]
                ours, kernels = best_times(runs, clock) / args.steps
                figures = f"{ours:.2f}", f"{kernels:.2f}", f"{ours / kernels:.1f}"
                mode = "gradient" if gradient else "forward"
                print_row(batch, mode, path, *figures, f"{difference:.0e}")
    if not all(difference <= TOLERANCE for difference in differences):
        sys.exit(f"The device differs from the CPU by more than {TOLERANCE}.")


if __name__ == "__main__":
    main()
