"""Trajectories from the caller's own initial states and parameters."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from smdp.data.resumable import RunStore
from smdp.data.simulation_inputs import SimulationInputs
from smdp.method.physics import Physics
from smdp.problem.simulator import Failures
from smdp.support.files import user_path, warn_of_suffix
from smdp.support.memory import require_memory

if TYPE_CHECKING:
    from xarray import Dataset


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
    *,
    forcing: Mapping[str, Any] | None = None,
) -> "Dataset":
    """Run `physics` from each of `starts` (cases, channels, *grid), and return data for `smdp.fit`.

    The Dataset holds `state` (case, time, channel, *grid), the parameters, the forcing and the
    context. A run that fails is dropped, with a warning that counts them and gives the first
    traceback. The coordinate `case` has the numbers of the starts that remain.

    Args:
        frames: the frames of a trajectory, the start included. They are `physics.dt` apart.
        parameters: by name, a number for each case, or one for all. Integers stay integers. One
            that is a field is (cases or 1, *grid).
        context: (cases, channels, *grid), or one case for all.
        coords: the name and the cells' positions of each grid axis, in the order of the axes.
            The entry "channel" names the channels.
        periodic: whether the grid wraps around, or one for each axis. None leaves it to `fit`.
        path: a NetCDF file to write, or a Zarr store if it ends in .zarr. Memory is then bounded,
            and the result reads from it. The same call, made again, runs only the cases that
            failed or were not reached, and three stored ones, to see that the physics is the same.
        seed: of the process noise, for a physics with `diffusion`.
        forcing: by name, known inputs with a value at each frame: (cases, frames) or (cases,
            frames, *grid). A first axis of length 1 serves all cases, and so does (frames,).

    Example:
        >>> import numpy as np, smdp
        >>> def decay(state, dt, rate):
        ...     return state * np.exp(-rate * dt)
        >>> physics = smdp.Simulator(decay, dt=0.5)
        >>> data = smdp.simulate(physics, np.ones((2, 1)), 3, parameters={"rate": [1, 2]})
        >>> data["state"].values[:, -1, 0].round(3).tolist()
        [0.368, 0.135]
    """
    inputs = SimulationInputs(
        physics, starts, frames, parameters, context, coords, periodic, seed, forcing
    )
    if path is None:
        dataset = _in_memory(inputs)
    else:
        warn_of_suffix(user_path(path), "NetCDF", [".nc", ".zarr"])
        dataset = RunStore(user_path(path), inputs).completed()
    if (failures := Failures(**json.loads(dataset.attrs["failures"]))).count:
        warnings.warn(f"The cases whose run failed are left out. {failures}", stacklevel=2)
    return dataset


def _in_memory(inputs: SimulationInputs) -> "Dataset":
    size = len(inputs) * inputs.trajectory_bytes
    require_memory(size, f"{len(inputs)} trajectories", "Write them to a file, with path=.")
    states = np.empty((len(inputs), *inputs.trajectory_shape), inputs.dtype)
    kept: list[int] = []
    failures = Failures()
    for batch in inputs.batches(np.arange(len(inputs))):
        states[len(kept) : len(kept) + len(batch.cases)] = batch.states
        kept += batch.cases.tolist()
        failures.add(batch.failures)
    return inputs.dataset(np.array(kept), states[: len(kept)], failures)
