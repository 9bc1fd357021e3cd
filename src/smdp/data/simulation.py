"""Generating trajectories with a solver."""

import copy
import json
import math
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from smdp.data.readers.native import FORMAT, FORMAT_VERSION
from smdp.data.starts import Starts
from smdp.data.trajectories import integer_names
from smdp.method.physics import Physics
from smdp.problem.simulator import Failures, Simulator
from smdp.support.console import progress_bar
from smdp.support.devices import Device, chosen_device
from smdp.support.errors import SmdpError, require_count
from smdp.support.files import atomic_path
from smdp.support.memory import format_bytes, require_memory
from smdp.support.solvers import call_step

_FEWEST_TO_GIVE_UP, _SHARE_TO_GIVE_UP = 32, 0.9  # Of a Simulator's runs, that have failed.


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

    def coordinates(self) -> dict[str, np.ndarray]:
        """The positions of the cells that are kept, along x, y and z, if the starts know them."""
        axes = zip("xyz", self.starts.coordinates(), strict=False)
        return {name: np.asarray(positions)[:: self.coarsen] for name, positions in axes}

    def parameter_ranges(self, cases: int, stream: int) -> dict[str, list[float]]:
        """Each parameter's least and greatest value in the first `cases`, without running them."""
        if not self._parameters(0, stream):
            return {}
        batches = [self._parameters(first, stream) for first in range(0, cases, self.batch)]
        drawn = {name: np.concatenate([b[name] for b in batches])[:cases] for name in batches[0]}
        return {name: [float(x.min()), float(x.max())] for name, x in drawn.items()}

    def integers(self) -> list[str]:
        """The parameters that the starts draw as integers."""
        return integer_names(self._parameters(0, 0))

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
            for name, positions in self.coordinates().items():
                file[f"coordinates/{name}"] = positions
            done = 0
            for arrays in self._batches(cases, stream, device):
                count = min(len(arrays["states"]), cases - done)
                for name, values in arrays.items():
                    if done == 0:
                        require_disk(path, cases * values[0].nbytes)
                        dtype = np.int64 if values.dtype.kind == "i" else np.float32
                        file.create_dataset(name, (cases, *values.shape[1:]), dtype)
                    file[name][done : done + count] = values[:count]
                done += count
                bar.update(count)

    def _batches(
        self, cases: int, stream: int, device: torch.device
    ) -> Iterator[dict[str, np.ndarray]]:
        """At least `cases` cases. Further ones take the place of a Simulator's failed runs."""
        self.physics.to(device)
        failures = Failures()
        while failures.runs - failures.count < cases:
            first = failures.runs
            arrays = self._batch(first, stream, device)
            finite = np.isfinite(arrays["states"]).reshape(self.batch, -1).all(axis=1)
            cause = None
            if isinstance(self.physics, Simulator):
                cause = self.physics.take_failures().first
            elif not finite.all():
                case, frame = np.argwhere(~np.isfinite(arrays["states"]))[0, :2].tolist()
                raise SmdpError(
                    f"The solver blew up in case {first + case} by frame {frame * self.every}. "
                    "Take smaller steps, with dataset.substeps or a smaller dt."
                )
            failures.add(Failures(self.batch, int((~finite).sum()), cause))
            if failures.count >= max(_FEWEST_TO_GIVE_UP, _SHARE_TO_GIVE_UP * failures.runs):
                raise SmdpError(f"The simulator fails too often to go on. {failures}")
            if finite.any():
                yield {name: values[finite] for name, values in arrays.items()}
        if failures.count:
            warnings.warn(f"Other cases replace those whose run failed. {failures}", stacklevel=2)

    @torch.no_grad()
    def _batch(self, first: int, stream: int, device: torch.device) -> dict[str, np.ndarray]:
        """The arrays of the batch that begins with case `first`, by their names in the file."""
        rng = np.random.default_rng([self.seed, stream, first])
        x, context = self.starts.draw(range(first, first + self.batch), rng)
        x, context = x.to(device), None if context is None else context.to(device)
        parameters = self._parameters(first, stream)
        physics = bound(self.physics, x, context, parameters)
        states = run_forward(physics, x, self.frames, rng, self.every, self.substeps, self.coarsen)
        arrays = {"states": states.cpu().numpy()}
        if context is not None:
            arrays["context"] = _coarse(context, self.coarsen).cpu().numpy()
        return arrays | {f"parameters/{name}": values for name, values in parameters.items()}

    def _parameters(self, first: int, stream: int) -> dict[str, np.ndarray]:
        """Those of one batch, sorted by name and rounded, as the file will give them back."""
        rng = np.random.default_rng([self.seed, stream, first, 1])
        drawn = self.starts.parameters(range(first, first + self.batch), rng)
        parameters = {name: _as_stored(drawn[name]) for name in sorted(drawn)}
        for name, values in parameters.items():
            if values.shape != (self.batch,) or not np.isfinite(values).all():
                raise SmdpError(
                    f"{type(self.starts).__name__}.parameters must give {name} one finite number "
                    f"for each of the {self.batch} cases."
                )
        return parameters


def _as_stored(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(np.int64 if array.dtype.kind in "iub" else np.float32)


def bound(
    physics: Physics, x: Tensor, context: Tensor | None, parameters: Mapping[str, np.ndarray]
) -> Physics:
    """`physics` for the batch of states x, with its context and its parameters (cases,)."""
    if parameters:
        physics = copy.copy(physics)
        shape = (-1, *[1] * (x.ndim - 1))
        tensors = {name: torch.tensor(values).view(shape) for name, values in parameters.items()}
        if not isinstance(physics, Simulator):  # That hands them on as Python's ints and floats.
            tensors = {name: values.to(x) for name, values in tensors.items()}
        physics.case_parameters = tensors
    return physics.with_context(context)


def run_forward(
    physics: Physics,
    x: Tensor,
    frames: int,
    rng: np.random.Generator,
    every: int = 1,
    substeps: int = 1,
    coarsen: int = 1,
) -> Tensor:
    """Trajectories (cases, time, channels, *grid) from x, with the system's process noise.

    The other arguments are those of a `Simulation`.
    """
    kept = [_coarse(x, coarsen)]
    require_memory(
        3 * kept[0].nbytes * (frames // every + 1),
        f"Simulating {len(x)} cases for {frames} frames",
        "Keep fewer frames.",
    )
    dt = physics.dt / substeps
    if isinstance(physics, Simulator) and not physics.diffusion:
        states = physics.rollout(x, dt, range(0, frames * substeps + 1, every * substeps))
        return _coarse(states.flatten(0, 1), coarsen).unflatten(0, states.shape[:2])
    for done in range(1, frames * substeps + 1):
        x = checked_step(physics, x, dt)
        if physics.diffusion:
            white = torch.from_numpy(rng.standard_normal(x.shape, dtype=np.float32))
            x = x + physics.diffusion * math.sqrt(dt) * white.to(x)
        if done % (every * substeps) == 0:
            kept.append(_coarse(x, coarsen))
    return torch.stack(kept, dim=1)


def _coarse(x: Tensor, coarsen: int) -> Tensor:
    return x[(slice(None),) * 2 + (slice(None, None, coarsen),) * (x.ndim - 2)]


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


def require_disk(path: Path, needed: int) -> None:
    """Raise unless the folder that holds `path` has room for `needed` bytes."""
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise SmdpError(
            f"The data would take {format_bytes(needed)}, and {path.parent} has "
            f"{format_bytes(free)} free. Ask for fewer cases, or choose another place."
        )
