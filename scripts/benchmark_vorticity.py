"""Time a unit of time of the vorticity solver beside exponax, and print a Markdown table.

    pip install exponax  # optional
    python scripts/benchmark_vorticity.py --flows kolmogorov --batches 1 16
    python scripts/benchmark_vorticity.py reverse  # or burn-in: the solver's other tables

All take the same float32 states at 128² on one CPU thread. The error is the largest relative L2
distance of a case from a float64 run with short substeps. smdp has its defaults. exponax runs under
`jax.jit`, stays in Fourier space, and keeps the same modes. It gets the order and the fewest steps
that reach smdp's error (or 1e-5, if that is larger), and both ways to batch them.
Times are the least CPU time of several runs, which take turns, after a warm-up.
"""

import argparse
import bisect
import importlib.util
import itertools
import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.systems.kolmogorov import Kolmogorov, KolmogorovStarts
from smdp.systems.shared.vorticity import VorticityFlow
from smdp.systems.sparse_flow import SparseFlow, SparseFlowStarts

FLOWS = {
    "sparse_flow": (SparseFlow, SparseFlowStarts),
    "kolmogorov": (Kolmogorov, KolmogorovStarts),
}
HEADERS = {
    "speed": ("flow", "batch", "solver", "error", "ms a case"),
    "reverse": ("flow", "cutoff", "no noise", "10% noise", "30% noise"),
    "burn-in": ("burn-in", "standard deviation", "variance in each octave of k", "ms a case"),
}
ROUNDING = 1e-5
Run = Callable[[], Any]


def distances(x: Tensor, exact: Tensor) -> Tensor:
    return (x - exact).flatten(1).norm(dim=1) / exact.flatten(1).norm(dim=1)


def error(end: Any, exact: Tensor) -> float:
    return distances(torch.tensor(np.asarray(end)), exact).nan_to_num(math.inf).max().item()


def with_gradient(physics: VorticityFlow, x: Tensor) -> Tensor:
    end = physics.step(x.detach().requires_grad_(), 1.0)
    end.square().sum().backward()
    return end.detach()


def exponax_runs(flow: VorticityFlow, x: Tensor, exact: Tensor, goal: float) -> dict[str, Run]:
    import exponax
    import jax

    n, start = x.shape[-1], jax.numpy.asarray(x.numpy())
    angle = 2 * np.pi * np.tensordot(flow.wave, np.indices((n, n)), 1) / n
    source = exponax.fft((flow.forcing * flow.phase * np.exp(1j * angle)).real[None])

    class Forced(exponax.stepper.NavierStokesVorticity):
        def _build_nonlinear_fun(self, derivative_operator: Any) -> Any:
            advection = super()._build_nonlinear_fun(derivative_operator)
            return lambda w: source - advection(w)  # Its velocity has the opposite sign.

    def stepper(order: int, steps: Any) -> Any:
        kept = (math.ceil(n / 3) + 0.01) / (n // 2)
        settings = {"diffusivity": flow.viscosity, "order": order, "dealiasing_fraction": kept}
        return Forced(2, flow.length, n, 1 / steps, **settings)

    def solve(scheme: Any, steps: Any, case: Any) -> Any:
        w = jax.lax.fori_loop(0, steps, lambda _, w: scheme.step_fourier(w), exponax.fft(case))
        return exponax.ifft(w, num_spatial_dims=2, num_points=n)

    @partial(jax.jit, static_argnums=0)
    def trial(order: int, steps: Any, cases: Any) -> Any:
        return jax.lax.map(partial(solve, stepper(order, steps), steps), cases)

    def suffices(order: int, steps: int) -> bool:
        return error(trial(order, steps, start), exact) <= goal

    # A step of order p evaluates the advection p times. A lower order must save evaluations.
    best, evaluations = None, 640
    for order in (4, 3, 2):
        most = (evaluations - 1) // order
        if suffices(order, most):
            steps = bisect.bisect_left(range(most), True, lo=1, key=partial(suffices, order))
            best, evaluations = (order, steps), order * steps
    if best is None:
        raise SystemExit(f"exponax does not reach an error of {goal:.1e}.")

    order, steps = best
    one = partial(solve, stepper(order, steps), steps)
    batched = {"vmap": jax.jit(jax.vmap(one)), "lax.map": jax.jit(partial(jax.lax.map, one))}
    return {
        f"exponax, {steps} ETDRK{order} steps, {name}": lambda f=f: f(start).block_until_ready()
        for name, f in batched.items()
    }


def least_seconds(runs: dict[str, Run], repeats: int) -> dict[str, float]:
    seconds = dict.fromkeys(runs, math.inf)
    for _ in range(repeats):
        for name, run in runs.items():
            began = time.process_time()
            run()
            seconds[name] = min(seconds[name], time.process_time() - began)
    return seconds


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_speed(name: str, batch: int, repeats: int) -> None:
    flow, starts = FLOWS[name]
    x, _ = starts().draw(range(batch), np.random.default_rng(0))
    exact = flow(cfl=0.5).step(x.double(), 1.0)
    runs: dict[str, Run] = {
        "smdp": partial(flow().step, x, 1.0),
        "smdp, with the gradient": partial(with_gradient, flow(), x),
        "smdp, compiled=False": partial(flow(compiled=False).step, x, 1.0),
    }
    if importlib.util.find_spec("exponax"):
        runs |= exponax_runs(flow(), x, exact, max(error(runs["smdp"](), exact), ROUNDING))
    errors = {solver: error(run(), exact) for solver, run in runs.items()}
    for solver, seconds in least_seconds(runs, repeats).items():
        print_row(name, batch, solver, f"{errors[solver]:.0e}", f"{1e3 * seconds / batch:.1f}")


def print_reverse(name: str) -> None:
    """The mean error of 16 starts, found by running back end states with white noise."""
    flow, starts = FLOWS[name]
    x, _ = starts().draw(range(16), np.random.default_rng(0))
    end = flow().step(x, 1.0)
    white = end.std() * torch.randn(end.shape, generator=torch.Generator().manual_seed(0))
    for factor in (0.75, 1, 1.5):
        physics = flow(cutoff=factor * flow().cutoff)
        found = [physics.reverse_step(end + noise * white, 1.0) for noise in (0, 0.1, 0.3)]
        print_row(name, physics.cutoff, *(f"{distances(y, x).mean():.3f}" for y in found))


def print_burn_in(cases: int = 96) -> None:
    """Kolmogorov's starts beside those of a burn-in that is at 128² throughout."""
    starts, k = KolmogorovStarts(), torch.fft.fftfreq(128, 1 / 128)
    draws = {
        "plain": lambda rng: Kolmogorov().step(starts.seeds.draw(range(cases), rng)[0], 5.0),
        "KolmogorovStarts": lambda rng: starts.draw(range(cases), rng)[0],
    }
    octave = k.hypot(k[:, None]).clamp(min=1).log2().long()
    starts.draw(range(1), np.random.default_rng(0))  # The warm-up.
    for name, draw in draws.items():
        began = time.process_time()
        x = draw(np.random.default_rng(0))
        milliseconds = 1e3 * (time.process_time() - began) / cases
        power = torch.fft.fft2(x, norm="forward").abs().square().mean((0, 1))
        spectrum = ", ".join(f"{power[octave == i].sum():.4g}" for i in range(6))
        print_row(name, f"{x.std():.3f}", spectrum, f"{milliseconds:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=HEADERS, default="speed")
    parser.add_argument("--flows", nargs="+", choices=FLOWS, default=list(FLOWS))
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 16])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    os.environ["JAX_PLATFORMS"] = "cpu"
    if hasattr(os, "sched_setaffinity"):  # XLA starts a thread for each core that it may use.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    print_row(*HEADERS[arguments.table])
    print_row(*["---"] * len(HEADERS[arguments.table]))
    if arguments.table == "burn-in":
        print_burn_in()
    elif arguments.table == "reverse":
        for name in arguments.flows:
            print_reverse(name)
    else:
        for name, batch in itertools.product(arguments.flows, arguments.batches):
            print_speed(name, batch, arguments.repeats)


if __name__ == "__main__":
    main()
