"""How well and how fast `smdp.fit` trains on the kinds of data that users bring.

Errors are mean squared errors on fresh cases, over that of copying the end state.
"""

import argparse
import json
import math
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
import xarray as xr
from torch import Tensor

import smdp

FRESH = 200
FIGURES: dict[str, dict[str, float]] = {}


class ReactionDiffusion(smdp.Physics):
    """∂u/∂t = D ∂²u/∂x² + r(x) u (1 − u) on a ring of 64 cells."""

    dt = 0.1

    def __init__(self) -> None:
        super().__init__()
        self.rate = 1 + 0.5 * torch.sin(torch.arange(64) * math.pi / 32)

    def step(self, x: Tensor, dt: float) -> Tensor:
        return x + dt * (2 * (x.roll(1, -1) - 2 * x + x.roll(-1, -1)) + self.rate * x * (1 - x))


def wavenumbers(*grid: int) -> Tensor:
    return torch.stack(torch.meshgrid(*(torch.fft.fftfreq(n, 1 / n) for n in grid), indexing="ij"))


def smooth(cases: int, width: float, *grid: int) -> Tensor:
    """Random fields (cases, 1, *grid) of unit variance, with wavenumbers up to about `width`."""
    modes = torch.randn(cases, 1, *grid, dtype=torch.complex64)
    modes *= torch.exp(-wavenumbers(*grid).square().sum(0) / (2 * width**2))
    x = torch.fft.ifftn(modes, dim=tuple(range(-len(grid), 0))).real
    return x / x.std()


def score(label: str, data: Any, fresh: Tensor, given: Any = None, **options: Any) -> None:
    began = time.process_time()
    model = smdp.fit(data, **options)
    seconds = time.process_time() - began
    start, end = fresh[:, -1 - model.description.span], fresh[:, -1]
    errors = (model.invert(end if given is None else given).mean - start).square().flatten(1)
    errors = errors.nanmean(1) / (end - start).square().nanmean()
    error, standard_error = float(errors.mean()), float(errors.std()) / len(errors) ** 0.5
    FIGURES[label] = {"error": error, "error_se": standard_error, "seconds": seconds}


def reaction(learned: bool = False) -> None:
    physics, frames = ReactionDiffusion(), [torch.sigmoid(1.5 * smooth(268 + FRESH, 5, 64))]
    for _ in range(8):
        frames.append(physics.step(frames[-1], physics.dt))
    data = torch.stack(frames, 1)
    options = {"max_steps": 1000} if learned else {"physics": physics, "max_steps": 300}
    score("reaction_learned" if learned else "reaction", data[:268], data[268:], **options)


def viscosity() -> None:
    """Burgers' equation, with ν from 0.02 to 0.2 on a ring of length 2π."""
    nu, k = 0.02 * 10 ** torch.rand(500 + FRESH, 1, 1), wavenumbers(64)[0]
    u, frames = 0.5 * smooth(len(nu), 3, 64), []
    for step in range(401):
        frames += [u] * (step % 100 == 0)
        modes = torch.fft.fft(u) - 0.001j * k * (k.abs() < 22) * torch.fft.fft(u**2 / 2)
        u = torch.fft.ifft(modes * torch.exp(-0.001 * nu * k**2)).real
    data = torch.stack(frames, 1)
    both = xr.Dataset({"u": (("case", "time", "x"), data[:, :, 0]), "nu": ("case", nu.flatten())})
    for label, given in (("with_viscosity", both), ("without_viscosity", both.drop_vars("nu"))):
        train, fresh = given.isel(case=slice(500)), given.isel(case=slice(500, None))
        score(label, train, data[500:], fresh, max_steps=400)


def cube() -> None:
    """Advection and diffusion at 32³."""
    k, modes = wavenumbers(32, 32, 32), torch.fft.fftn(smooth(80, 3, 32, 32, 32), dim=(2, 3, 4))
    rate = -0.008 * k.square().sum(0) - 0.1j * (k[0] + 0.5 * k[2])
    frames = [torch.fft.ifftn(modes * torch.exp(t * rate), dim=(2, 3, 4)).real for t in range(5)]
    data = torch.stack(frames, 1)
    score("cube", data[:60], data[60:])


class Stopwatch(L.Callback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.times.append(time.process_time())


def write(path: Path, cases: int) -> None:
    states = smooth(cases * 8, 6, 64, 64).view(cases, 8, 64, 64).cumsum(1)
    encoding = {"u": {"zlib": True, "chunksizes": (1, 4, 64, 64)}}
    xr.Dataset({"u": (("case", "time", "x", "y"), states)}).to_netcdf(path, encoding=encoding)


def steps_on(path: Path, in_memory: bool) -> dict[str, float]:
    watch, data = (
        Stopwatch(),
        smdp.WindowData(xr.load_dataset(path).u.values[:, :, None] if in_memory else path),
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = L.Trainer(max_steps=30, limit_val_batches=0, callbacks=[watch], **quiet)
    trainer.fit(smdp.ReverseModule(), datamodule=data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return {"ms": 1e3 * float(np.median(np.diff(watch.times))), "peak_mb": peak}


def store() -> None:
    """A compressed NetCDF file, and one ten times as large. Each trains in a new process."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, pool:
        for cases, in_memory in ((700, True), (700, False), (7000, False)):
            if not (path := Path(folder) / f"{cases}.nc").exists():
                pool.submit(write, path, cases).result()
            where = "in_memory" if in_memory else "in_a_file"
            FIGURES[f"{cases}_cases_{where}"] = pool.submit(steps_on, path, in_memory).result()


def main() -> None:
    # `store` comes first, because a new process inherits its parent's peak memory.
    tasks = {task.__name__: task for task in (store, reaction, viscosity, cube)}
    tasks["reaction_learned"] = lambda: reaction(learned=True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=list(tasks))
    for name in parser.parse_args().tasks:
        torch.manual_seed(0)
        tasks[name]()
    print(json.dumps(FIGURES))


if __name__ == "__main__":
    main()
