"""What `smdp.simulate` is given, checked, and the Dataset that it makes of the trajectories."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from smdp.data.runner import Batch, Block, Runner
from smdp.data.simulation_labels import (
    are_opposed,
    case_labels,
    on_cells,
    require_one_beginning,
    with_case_labels,
    with_time_index,
)
from smdp.labels.cases import in_order_of
from smdp.labels.decoding import is_xarray
from smdp.labels.forcing_tables import with_labels
from smdp.labels.moments import successive
from smdp.labels.series import clock_along, time_of
from smdp.labels.stated import AXES, PERIODIC, ROLE
from smdp.method.forcing import checked_series, require_no_gaps
from smdp.method.physics import Physics, loose_tensors
from smdp.problem.simulator import Failures, Simulator
from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError, require_count
from smdp.support.inputs import as_tensor
from smdp.support.runs import workers_for

if TYPE_CHECKING:
    from xarray import Dataset

_BLOCK_BYTES = 2**24
_CASES_PER_WORKER = 4
_OWN_NAMES = ("state", "case", "time", "channel", "context", "dt")


class SimulationInputs:
    """The arguments of `smdp.simulate`.

    Attributes:
        starts: (cases, channels, *grid). An array is not copied, since it may map a large file.
        parameters: by name, (cases,) as float64 or int64, or (cases, *grid).
        forcing: by name, (cases, frames) or (cases, frames, *grid).
        context: (cases or 1, channels, *grid).
        grid: the names of the grid's axes.
        coords: the positions along those axes, and the channels' names, where they are known.
        block_size: the cases that share a stream of process noise, and the most in a batch.
    """

    def __init__(
        self,
        physics: Physics,
        starts: Any,
        frames: int,
        parameters: Mapping[str, Any] | None,
        context: Any,
        coords: Mapping[str, Any] | None,
        periodic: Any,
        seed: int,
        forcing: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(physics, Physics):
            raise SmdpError(
                f"physics must be an instance of an smdp.Physics, not {physics!r}. Make one of a "
                "function with smdp.Simulator(step, dt)."
            )
        self.physics, self.seed = physics, require_count("seed", seed, minimum=0)
        self.frames = require_count("frames, which include the start,", frames, minimum=2)
        self.device = starts.device if isinstance(starts, Tensor) else torch.device("cpu")
        self.starts = _checked_starts(starts)
        wide = self.starts.dtype.kind == "f" and self.starts.itemsize >= 8
        self.dtype = np.dtype(np.float64 if wide else np.float32)
        self.trajectory_shape = (self.frames, *self.starts.shape[1:])
        self.trajectory_bytes = math.prod(self.trajectory_shape) * self.dtype.itemsize
        self.grid, self.coords = self._checked_coords(_by_name("coords", coords))
        self.grid = self._grid_of(starts)
        self.periodic = None if periodic is None else self._checked_periodic(periodic)
        # The names of the cases are those of the starts, or else of the first input that has any.
        self._cases = case_labels(starts)
        self.context = None if context is None else self._checked_context(context)
        self.parameters = {
            name: self._checked_parameter(name, values)
            for name, values in _by_name("parameters", parameters).items()
        }
        series = _by_name("forcing", with_time_index(forcing))
        series = {name: with_labels(name, x) for name, x in series.items()}
        require_one_beginning(series)
        self.forcing = {name: self._checked_forcing(name, x) for name, x in series.items()}
        given = _by_name("parameters", parameters) | series
        self._units = {name: _units_of(values) for name, values in given.items()}
        workers = workers_for(physics.jobs) if isinstance(physics, Simulator) else 1
        self._fewest = 1 if workers == 1 else workers * _CASES_PER_WORKER
        self.block_size = max(self._fewest, _BLOCK_BYTES // self.trajectory_bytes)

    def __len__(self) -> int:
        return len(self.starts)

    def runner(self) -> Runner:
        return Runner(self.physics, self._block, self.block_size, self.frames - 1)

    def batches(self, cases: np.ndarray, check: bool = True) -> Iterator[Batch]:
        """Run these cases, and count the others as done. See `Runner.batches` for `check`."""
        done = len(self) - len(cases)
        with progress_bar("simulating", len(self), initial=done, leave=True) as bar:
            for batch in self.runner().batches(cases, self._fewest, check):
                yield batch
                bar.update(batch.failures.runs)

    def dataset(self, cases: np.ndarray, states: np.ndarray, failures: Failures) -> "Dataset":
        """The trajectories `states` of the cases with these numbers, and all that goes along."""
        import xarray

        if not len(cases):
            raise SmdpError(f"No trajectory is left. {failures}")
        letters = dict(zip(["case", "time", "channel", *self.grid], "ntcxyz", strict=False))
        stated = {AXES: json.dumps(letters)}
        if self.periodic is not None:
            stated[PERIODIC] = json.dumps(dict(zip(self.grid, self.periodic, strict=True)))
        variables: dict[str, Any] = {"state": (list(letters), states, stated)}
        for name, values in self.parameters.items():
            dims = ["case", *self.grid][: values.ndim]
            variables[name] = (dims, values[cases], self._units[name] | {ROLE: "parameter"})
        for name, values in self.forcing.items():
            dims = ["case", "time", *self.grid][: values.ndim]
            variables[name] = (dims, values[cases], self._units[name] | {ROLE: "forcing"})
        for name, field in self._context_fields().items():
            dims, values = (["case"], field[cases]) if len(field) > 1 else ([], field[0])
            variables[name] = ([*dims, *self.grid], values, {ROLE: "context"})
        coords = {"case": cases, "time": self.physics.dt * np.arange(self.frames), **self.coords}
        return xarray.Dataset(variables, coords, {"failures": json.dumps(vars(failures))})

    def _block(self, first: int) -> Block:
        physics = self.physics
        rows = slice(first, first + self.block_size)
        own = chain(physics.parameters(), physics.buffers(), loose_tensors(physics).values())
        device = next((tensor.device for tensor in own), self.device)
        x = torch.from_numpy(np.array(self.starts[rows], self.dtype)).to(device)
        context = self.context
        if context is not None:
            context = context.expand(len(self), *context.shape[1:])[rows].to(x)
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        forcing = {}
        for name, values in self.forcing.items():
            cells = values.shape[2:] or [1] * len(self.grid)
            series = torch.tensor(values[rows]).view(len(x), self.frames, *cells)
            forcing[name] = series if isinstance(physics, Simulator) else series.to(x)
        rng = np.random.default_rng([self.seed, first])
        return Block(first, x, context, parameters, rng, forcing)

    def _context_fields(self) -> dict[str, np.ndarray]:
        """A variable for each channel. The numbers are padded, because readers sort by name."""
        if self.context is None:
            return {}
        fields = self.context.numpy().swapaxes(0, 1)
        if len(fields) == 1:
            return {"context": fields[0]}
        digits = len(str(len(fields) - 1))
        return {f"context_{i:0{digits}}": field for i, field in enumerate(fields)}

    def _checked_coords(self, given: dict[str, Any]) -> tuple[list[str], dict[str, Any]]:
        _, channels, *cells = self.starts.shape
        coords: dict[str, Any] = {}
        names = given.pop("channel", None)
        if names is None and len(self.physics.channel_names or ()) == channels:
            names = self.physics.channel_names
        if names is not None:
            if np.shape(names) != (channels,) or len(set(np.asarray(names))) != channels:
                raise SmdpError(f"coords['channel'] must be {channels} different names.")
            coords["channel"] = ("channel", np.asarray(names).astype(str), {})
        if given and (len(given) != len(cells) or set(given) & set(_OWN_NAMES)):
            raise SmdpError(
                f"coords has {', '.join(given)}, and the starts have the grid {tuple(cells)}. Give "
                "one entry for each axis of the grid, in their order. The times follow from dt."
            )
        for (name, values), size in zip(given.items(), cells, strict=False):
            positions = as_tensor(values, f"coordinate {name}").detach().cpu().numpy()
            steps = np.diff(positions.ravel())
            if positions.shape != (size,) or not ((steps > 0).all() or (steps < 0).all()):
                raise SmdpError(
                    f"coords[{name!r}] must be {size} rising or falling positions: one for each "
                    f"cell along its axis of the grid {tuple(cells)}. coords lists the axes in "
                    "their order."
                )
            coords[name] = (name, positions, dict(getattr(values, "attrs", {})))
        return list(given or "xyz"[: len(cells)]), coords

    def _grid_of(self, starts: Any) -> list[str]:
        """The grid's names in the order that labelled starts have, which `coords` must keep."""
        own = list(starts.dims[2:]) if is_xarray(starts) else []
        if set(own) != set(self.grid):
            return self.grid
        for dim in (dim for dim in self.grid if dim in self.coords):
            moved = own.index(dim) != self.grid.index(dim)
            turned = dim in starts.indexes and are_opposed(starts[dim].values, self.coords[dim][1])
            if moved or turned:
                raise SmdpError(
                    f"The starts have the axes ({', '.join(own)}), and coords= has {dim} in "
                    f"another {'place' if moved else 'direction'}. List them as the starts do."
                )
        return own

    def _checked_periodic(self, periodic: Any) -> list[bool]:
        wraps, rank = np.asarray(periodic), len(self.grid)
        if wraps.dtype != bool or wraps.shape not in ((), (rank,)):
            raise SmdpError(f"periodic must be True, False or {rank} of them, not {periodic!r}.")
        if wraps.any() and not rank:
            raise SmdpError("These states have no grid that could be periodic. Leave periodic out.")
        return np.broadcast_to(wraps, rank).tolist()

    def _checked_context(self, given: Any) -> Tensor:
        context = as_tensor(self._in_order("The context", given), "context").detach().cpu()
        cells = self.starts.shape[2:]
        shaped = context.ndim == self.starts.ndim and context.shape[2:] == cells
        if not (shaped and len(context) in (1, len(self)) and context.numel()):
            expected = ", ".join(map(str, [f"{len(self)} or 1", "channels", *cells]))
            raise SmdpError(f"The context has shape {tuple(context.shape)}, not ({expected}).")
        if not context.isfinite().all():
            raise SmdpError("The context holds NaN or infinity. Replace those values.")
        return self.physics.standard_context(context)

    def _require_free(self, kind: str, name: str, others: Iterable[str] = ()) -> None:
        taken = [*_OWN_NAMES, *self.grid, *self._context_fields(), *others]
        if name in taken or not name.isidentifier():
            raise SmdpError(
                f"A {kind} cannot be called {name!r}. Choose a Python name other than "
                f"{', '.join(taken)}."
            )

    def _in_order(self, name: str, given: Any) -> Any:
        """A DataArray with the axes that it names as the Dataset has them."""
        if not is_xarray(given):
            return given
        if own := case_labels(given):
            self._cases = self._cases or own
            given = in_order_of(given, self._cases, name)
        for dim in set(self.grid) & self.coords.keys() & given.indexes.keys():
            given = on_cells(name, given, dim, self.coords[dim][1])
        order = ["case", "time", "channel", *self.grid]
        if not set(given.dims) <= set(order):
            return given
        given = given.transpose(*order, missing_dims="ignore")
        return given if "case" in given.dims else given.expand_dims("case")

    def _checked_forcing(self, name: str, given: Any) -> np.ndarray:
        self._require_free("forcing", name, self.parameters)
        grid = self.starts.shape[2:]
        given = self._in_order(name, given)
        if is_xarray(given) and (clock := clock_along(given)):
            frames = successive(name, clock, self.frames, self.physics.dt)
            given = given.isel({time_of(given): frames})
        values = checked_series(name, given, len(self), self.frames, grid)
        values = values[:, : self.frames].cpu()
        require_no_gaps(name, values)
        return np.broadcast_to(values.numpy(), (len(self), *values.shape[1:]))

    def _checked_field(self, name: str, values: np.ndarray) -> np.ndarray:
        if not (finite := np.isfinite(values).reshape(len(values), -1).all(axis=1)).all():
            raise SmdpError(f"{name} holds NaN or infinity in case {finite.argmin()}. Replace it.")
        return np.broadcast_to(values, (len(self), *values.shape[1:]))

    def _checked_parameter(self, name: str, given: Any) -> np.ndarray:
        self._require_free("parameter", name)
        grid = self.starts.shape[2:]
        given = self._in_order(name, with_case_labels(given))
        values = as_tensor(given, f"parameter {name}").detach().cpu().numpy()
        if grid and values.shape in ((1, *grid), (len(self), *grid)):
            return self._checked_field(name, values)
        if np.isfinite(values).all():
            values = _with_own_type(given)
        if values.shape not in ((), (1,), (len(self),)):
            field = f", or a field ({len(self)} or 1, {', '.join(map(str, grid))})" if grid else ""
            raise SmdpError(
                f"The parameter {name} has shape {values.shape}. Give one number, or one for each "
                f"of the {len(self)} cases{field}."
            )
        values = np.broadcast_to(values, len(self)).copy()
        if not (finite := np.isfinite(values)).all():
            case = finite.argmin()
            raise SmdpError(f"{name} is {values[case]} in case {case}. Give it a value.")
        return values


def _with_own_type(given: Any) -> np.ndarray:
    """Integers and booleans as int64, and other numbers as float64."""
    if isinstance(given, Tensor):
        given = given.detach().cpu()
        given = given.double() if given.is_floating_point() else given
    values = np.asarray(given)
    # An unsigned integer beyond the range of int64 wraps around, and a float would round it.
    if values.dtype.kind == "u" and (values.astype(np.int64) < 0).any():
        raise SmdpError(f"An integer parameter must be below 2**63, and one is {values.max()}.")
    return values.astype(np.int64 if values.dtype.kind in "iub" else np.float64)


def _units_of(given: Any) -> dict[str, str]:
    attrs = getattr(given, "attrs", {})
    return {key: str(attrs[key]) for key in ("units", "long_name") if key in attrs}


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    """A plain dict of a mapping, or of a DataFrame's columns."""
    if given is not None and not hasattr(given, "items"):
        raise SmdpError(f"{argument} must map names to arrays, as a dict does.")
    return {} if given is None else {str(name): values for name, values in given.items()}


def _checked_starts(given: Any) -> np.ndarray:
    plain = isinstance(given, np.ndarray) and not np.ma.isMaskedArray(given)
    if plain and given.dtype.kind in "biuf":
        starts = given
    else:
        starts = as_tensor(given, "array of starts").detach().cpu().numpy()
    if not (2 <= starts.ndim <= 5 and starts.size):
        raise SmdpError(
            f"The starts have shape {starts.shape}, which is not (cases, channels, *grid) with a "
            "grid of up to three axes. A single channel needs its axis too: starts[:, None]."
        )
    within = tuple(range(1, starts.ndim))
    if not (finite := np.isfinite(starts.min(within)) & np.isfinite(starts.max(within))).all():
        raise SmdpError(
            f"The start of case {finite.argmin()} holds NaN or infinity. Replace the value, or "
            "leave that case out."
        )
    return starts
