"""Trajectories from the caller's own initial states and parameters."""

import json
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from smdp.data.resumable import Batch, write_resumably
from smdp.data.simulation import bound, run_forward
from smdp.data.simulation_inputs import SimulationInputs
from smdp.method.physics import Physics, loose_tensors
from smdp.problem.simulator import Failures, Simulator
from smdp.support.console import progress_bar, say
from smdp.support.files import user_path
from smdp.support.memory import require_memory

if TYPE_CHECKING:
    from xarray import Dataset

_BATCH_BYTES = 2**24
_SECONDS_PER_BATCH = 2.0
_CASES_PER_WORKER = 4
_LARGEST = float(np.finfo(np.float32).max)


def simulate(
    physics: Physics,
    starts: ArrayLike | Tensor,
    frames: int,
    parameters: Mapping[str, Any] | None = None,
    context: ArrayLike | Tensor | None = None,
    coords: Mapping[str, Any] | None = None,
    periodic: bool | Sequence[bool] | None = None,
    path: str | os.PathLike[str] | None = None,
    seed: int = 0,
) -> "Dataset":
    """Run `physics` from each of `starts` (cases, channels, *grid), and return data for `smdp.fit`.

    The Dataset holds `state` (case, time, channel, *grid), the parameters and the context. A run
    that fails is dropped, with a warning that counts them and gives the first traceback. The
    coordinate `case` has the numbers of the starts that remain.

    Args:
        frames: the frames of a trajectory, the start included. They are `physics.dt` apart.
        parameters: by name, a number for each case, or one for all.
        context: (cases, channels, *grid), or one case for all.
        coords: the name and the cells' positions of each grid axis, in the order of the axes.
            The entry "channel" names the channels.
        periodic: whether the grid wraps around, or one for each axis. None leaves it to `fit`.
        path: a NetCDF file to write, in bounded memory; the result then reads from it. The same
            call continues one that was killed, and merely opens a file that is complete.
        seed: of the process noise, for a physics with `diffusion`.

    Example:
        >>> import numpy as np, smdp
        >>> def decay(state, dt, rate):
        ...     return state * np.exp(-rate * dt)
        >>> physics = smdp.Simulator(decay, dt=0.5)
        >>> data = smdp.simulate(physics, np.ones((2, 1)), 3, parameters={"rate": [1, 2]})
        >>> data["state"].values[:, -1, 0].round(3).tolist()
        [0.368, 0.135]
    """
    inputs = SimulationInputs(physics, starts, frames, parameters, context, coords, periodic, seed)
    if path is None:
        dataset = _in_memory(inputs)
    else:
        dataset = write_resumably(user_path(path), inputs, lambda done: _batches(inputs, done))
    if (failures := Failures(**json.loads(dataset.attrs["failures"]))).count:
        warnings.warn(f"The cases whose run failed are left out. {failures}", stacklevel=2)
    return dataset


def _in_memory(inputs: SimulationInputs) -> "Dataset":
    size = len(inputs) * inputs.trajectory_bytes
    require_memory(size, f"{len(inputs)} trajectories", "Write them to a file, with path=.")
    states = np.empty((len(inputs), *inputs.trajectory_shape), inputs.dtype)
    kept: list[int] = []
    failures = Failures()
    for batch in _batches(inputs, 0):
        states[len(kept) : len(kept) + len(batch.cases)] = batch.states
        kept += batch.cases.tolist()
        failures.add(batch.failures)
    return inputs.dataset(np.array(kept), states[: len(kept)], failures)


def _batches(inputs: SimulationInputs, done: int) -> Iterator[Batch]:
    """The cases from number `done` on.

    Batches start small and grow while they are quick, so that the bar moves and a kill costs
    little. Process noise is drawn by the batch, so with it the size must not follow the clock.
    """
    physics, reported = inputs.physics, False
    fewest = 1
    if isinstance(physics, Simulator):
        import joblib

        physics.take_failures()
        workers = joblib.effective_n_jobs(physics.jobs)
        fewest = 1 if workers == 1 else workers * _CASES_PER_WORKER
    most = max(fewest, _BATCH_BYTES // inputs.trajectory_bytes)
    size = most if physics.diffusion else fewest
    with progress_bar("simulating", len(inputs), initial=done, leave=True) as bar:
        while done < len(inputs):
            began = time.monotonic()
            batch = _batch(inputs, range(done, min(done + size, len(inputs))))
            if time.monotonic() - began < _SECONDS_PER_BATCH:
                size = min(2 * size, most)
            if batch.failures.first and not reported:
                reported = True
                lines = batch.failures.first.strip().splitlines()
                cause = lines[-1] if lines[0].startswith("Traceback") else lines[0]
                say(f"A run failed, and the others go on: {cause}")
            yield batch
            done += batch.failures.runs
            bar.update(batch.failures.runs)


@torch.no_grad()
def _batch(inputs: SimulationInputs, cases: range) -> Batch:
    physics, rows = inputs.physics, slice(cases.start, cases.stop)
    own = chain(physics.parameters(), physics.buffers(), loose_tensors(physics).values())
    device = next((tensor.device for tensor in own), inputs.device)
    x = torch.from_numpy(np.array(inputs.starts[rows], inputs.dtype)).to(device)
    context = inputs.context
    if context is not None:
        context = context.expand(len(inputs), *context.shape[1:])[rows].to(x, copy=True)
    parameters = {name: values[rows] for name, values in inputs.parameters.items()}
    rng = np.random.default_rng([inputs.seed, cases.start])
    states = run_forward(bound(physics, x, context, parameters), x, inputs.frames - 1, rng).cpu()
    # Training works in float32, so a run that has left its range has blown up too.
    fit = (states.abs() <= _LARGEST).flatten(1).all(1).numpy()
    cause = physics.take_failures().first if isinstance(physics, Simulator) else None
    if not (cause or fit.all()):
        cause = f"Case {cases[fit.argmin()]} reached NaN or overflowed. Try a smaller dt."
    failures = Failures(len(cases), int((~fit).sum()), cause)
    return Batch(np.array(cases)[fit], states.numpy()[fit], failures)
