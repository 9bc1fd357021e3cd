"""Generating trajectories with a solver."""

import json
import math
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from smdp.data.readers.native import FORMAT, FORMAT_VERSION
from smdp.data.starts import Starts
from smdp.method.physics import Physics
from smdp.support.console import progress_bar
from smdp.support.devices import Device, chosen_device
from smdp.support.errors import SmdpError, require_count
from smdp.support.files import atomic_path
from smdp.support.memory import format_bytes, require_memory
from smdp.support.solvers import call_step


@dataclass(frozen=True)
class Simulation:
    """All that determines a sequence of trajectories.

    Attributes:
        frames: the frames, each physics.dt long, from the start state to the end state.
        every: only every so-manieth frame is kept.
        substeps: the Euler-Maruyama steps in a frame.
        coarsen: only every so-manieth grid point is kept.
        batch: the cases that are simulated together. Each batch has its own random stream, so a
            small data set is the beginning of a larger one.
    """

    starts: Starts
    physics: Physics
    frames: int
    every: int = 1
    substeps: int = 1
    coarsen: int = 1
    start_time: float = 0.0
    batch: int = 16
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("frames", "every", "substeps", "coarsen", "batch"):
            require_count(f"dataset.{name}", getattr(self, name))
        require_count("dataset.seed", self.seed, 0)
        if self.frames % self.every:
            raise SmdpError(f"dataset.every={self.every} must divide the {self.frames} frames.")

    def write(
        self, path: Path, cases: int, stream: int, label: str = "data", device: Device = None
    ) -> None:
        """Store the first `cases` trajectories of the random stream number `stream` as HDF5."""
        try:
            self._write(path, cases, stream, label, chosen_device(device))
        except RuntimeError as error:
            # This is how HDF5 reports that it cannot close a file on a full disk.
            if found := re.search(r"errno = (\d+)", str(error)):
                raise OSError(int(found[1]), os.strerror(int(found[1])), str(path)) from error
            raise

    def _write(self, path: Path, cases: int, stream: int, label: str, device: torch.device) -> None:
        physics = self.physics
        bar = progress_bar(f"generating {label}", cases, leave=True)
        with atomic_path(path) as temporary, h5py.File(temporary, "w") as file, bar:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            if physics.channel_names:
                file.attrs["channel_names"] = json.dumps(physics.channel_names)
            file["times"] = self.start_time + physics.dt * np.arange(0, self.frames + 1, self.every)
            for first, arrays in self._batches(physics, cases, stream, device):
                count = min(self.batch, cases - first)
                for name, values in arrays.items():
                    if first == 0:
                        _require_disk(path, cases * values[0].nbytes)
                        file.create_dataset(name, (cases, *values.shape[1:]), np.float32)
                    file[name][first : first + count] = values[:count].cpu().numpy()
                bar.update(count)

    def _batches(
        self, physics: Physics, cases: int, stream: int, device: torch.device
    ) -> Iterator[tuple[int, dict[str, Tensor]]]:
        physics.to(device)
        for first in range(0, cases, self.batch):
            rng = np.random.default_rng([self.seed, stream, first])
            with torch.no_grad():
                x, context = self.starts.draw(range(first, first + self.batch), rng)
                context = None if context is None else context.to(device)
                states = self._run(physics.with_context(context), x.to(device), rng)
            if not states.isfinite().all():
                case, frame = (~states.isfinite()).nonzero()[0, :2].tolist()
                raise SmdpError(
                    f"The solver blew up in case {first + case} by frame {frame * self.every}. "
                    "Take smaller steps, with dataset.substeps or a smaller dt."
                )
            extra = {} if context is None else {"context": self._coarse(context)}
            yield first, {"states": states} | extra

    def _run(self, physics: Physics, x: Tensor, rng: np.random.Generator) -> Tensor:
        kept = [self._coarse(x)]
        require_memory(
            3 * kept[0].nbytes * (self.frames // self.every + 1),
            f"Simulating {len(x)} cases for {self.frames} frames",
            "Keep fewer frames.",
        )
        dt = physics.dt / self.substeps
        for done in range(1, self.frames * self.substeps + 1):
            x = checked_step(physics, x, dt)
            if physics.diffusion:
                white = torch.from_numpy(rng.standard_normal(x.shape, dtype=np.float32))
                x = x + physics.diffusion * math.sqrt(dt) * white.to(x)
            if done % (self.every * self.substeps) == 0:
                kept.append(self._coarse(x))
        return torch.stack(kept, dim=1)

    def _coarse(self, x: Tensor) -> Tensor:
        return x[(slice(None),) * 2 + (slice(None, None, self.coarsen),) * (x.ndim - 2)]


def checked_step(physics: Physics, x: Tensor, dt: float) -> Tensor:
    """`physics.step`, with a clear error where a user's solver breaks the interface."""
    moved = call_step(physics.step, x, dt)
    if not isinstance(moved, Tensor) or moved.shape != x.shape:
        got = tuple(moved.shape) if isinstance(moved, Tensor) else type(moved).__name__
        raise SmdpError(
            f"{type(physics).__name__}.step must return a tensor of its input's shape "
            f"{tuple(x.shape)}, not {got}."
        )
    return moved


def _require_disk(path: Path, needed: int) -> None:
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise SmdpError(
            f"The data would take {format_bytes(needed)}, and {path.parent} has "
            f"{format_bytes(free)} free. Ask for fewer cases, or choose another place."
        )
