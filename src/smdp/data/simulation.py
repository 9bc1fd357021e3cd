"""Generating trajectories with a solver."""

import itertools
import json
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import torch
from numpy.typing import ArrayLike

from smdp.data.readers.native import FORMAT, FORMAT_VERSION
from smdp.data.runner import CASES_COMPARED, Batch, Block, Runner, coarse, whole
from smdp.data.starts import Starts
from smdp.data.trajectories import Trajectories, integer_names
from smdp.method.physics import Physics
from smdp.problem.agreement import Verdict
from smdp.problem.simulator import Failures, Simulator
from smdp.support.console import progress_bar
from smdp.support.devices import Device, chosen_device
from smdp.support.errors import SmdpError, require_count
from smdp.support.files import atomic_path, require_disk
from smdp.support.generators import kept_random_state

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
            for batch in self._batches(cases, stream, device):
                count = min(len(batch.cases), cases - done)
                for name, values in self._arrays(batch).items():
                    if done == 0:
                        require_disk(path, cases * values[0].nbytes)
                        whole_numbers = name.startswith("parameters/") and values.dtype.kind == "i"
                        dtype = np.int64 if whole_numbers else np.float32
                        file.create_dataset(name, (cases, *values.shape[1:]), dtype)
                    file[name][done : done + count] = values[:count]
                done += count
                bar.update(count)

    def compare(self, stored: Trajectories, stream: int, device: Device = None) -> Verdict:
        """Whether the first few cases of a stream are still those that `write` has stored."""
        runner = self._runner(stream, chosen_device(device))
        candidates: Iterable[int] = range(self.batch)
        if isinstance(self.physics, Simulator):  # The file lacks the runs that failed.
            candidates = (case for case in candidates if whole(runner.run([case])).all())
        with kept_random_state():
            cases = np.array(list(itertools.islice(candidates, min(CASES_COMPARED, len(stored)))))
        if not len(cases):
            return Verdict.FAILED
        return runner.compare(cases, np.stack([stored.read(row) for row in range(len(cases))]))

    def _batches(self, cases: int, stream: int, device: torch.device) -> Iterator[Batch]:
        """At least `cases` cases. Further ones take the place of a Simulator's failed runs."""
        failures = Failures()
        runner = self._runner(stream, device)
        built_in = type(self.physics).__module__.startswith("smdp.systems.")
        for batch in runner.batches(itertools.count(), self.batch, check=not built_in):
            failures.add(batch.failures)
            if failures.count and not isinstance(self.physics, Simulator):
                raise SmdpError(f"{failures.first} Or take more dataset.substeps.")
            if failures.count >= max(_FEWEST_TO_GIVE_UP, _SHARE_TO_GIVE_UP * failures.runs):
                raise SmdpError(f"The simulator fails too often to go on. {failures}")
            if len(batch.cases):
                yield batch
            if failures.runs - failures.count >= cases:
                break
        if failures.count:
            warnings.warn(f"Other cases replace those whose run failed. {failures}", stacklevel=2)

    def _runner(self, stream: int, device: torch.device) -> Runner:
        @torch.no_grad()
        def block(first: int) -> Block:
            rng = np.random.default_rng([self.seed, stream, first])
            x, context = self.starts.to(device).draw(range(first, first + self.batch), rng)
            context = None if context is None else context.to(device)
            return Block(first, x.to(device), context, self._parameters(first, stream), rng)

        steps = (self.frames, self.every, self.substeps, self.coarsen)
        return Runner(self.physics.to(device), block, self.batch, *steps)

    def _arrays(self, batch: Batch) -> dict[str, np.ndarray]:
        """By their names in the file."""
        block = batch.block
        rows = batch.cases - block.first
        arrays = {"states": batch.states}
        if block.context is not None:
            arrays["context"] = coarse(block.context[rows], self.coarsen).cpu().numpy()
        return arrays | {f"parameters/{name}": x[rows] for name, x in block.parameters.items()}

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
