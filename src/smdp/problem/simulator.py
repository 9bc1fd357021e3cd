"""A solver that is any Python function."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from smdp.method.forcing import Forcing
from smdp.method.physics import Physics
from smdp.support.errors import SmdpError, require_count, require_number
from smdp.support.portable import Portable
from smdp.support.runs import Keywords, Runs
from smdp.support.specs import FUNCTION, locate, name_of


@dataclass
class Failures:
    """How many runs there were, how many of them failed, and the first one's traceback."""

    runs: int = 0
    count: int = 0
    first: str | None = None

    def add(self, other: "Failures") -> None:
        self.runs += other.runs
        self.count += other.count
        self.first = self.first or other.first

    def __str__(self) -> str:
        counted = f"{self.count} of {self.runs} runs failed."
        return f"{counted} The first:\n{self.first.rstrip()}" if self.first else counted


class Simulator(Physics):
    """The physics of a function `step(state, dt, **parameters)`, which may call another program.

    It gives no gradients and cannot run backward, so `smdp.fit` learns its reverse physics.

    Args:
        step: the function, or its name as "module.function". It gets one case's state (channels,
            *grid) as a float64 NumPy array, and returns the state `dt` later. The case's
            parameters come as keywords, and so does its `context`, if it has one. A parameter
            whose values have an integer type comes as an int, and any other as a float; a field
            comes as (*grid). So does each forcing, with its value at the step's middle. If it has
            an argument `t` without a default, that gets the time at which the step begins.
        dt: the time from one frame to the next. None is the data's, or else 1.
        jobs: the workers of joblib that share the cases; -1 is all, and 1 is this process. Within
            `joblib.parallel_config(backend="dask")`, they are so many of the cluster's.
        batched: `step` takes (cases, channels, *grid), and parameters and forcing as (cases,) or
            (cases, *grid). `t` stays a float.
        timeout: the seconds that a run may take: one case, or one batch, through all its frames.
            Runs then take place in a child process, so a crash too costs only the one run.

    Example:
        >>> import numpy as np, smdp, torch
        >>> def decay(state, dt):
        ...     return state * np.exp(-dt)
        >>> smdp.Simulator(decay, dt=0.5).step(torch.ones(1, 1), 0.5)
        tensor([[0.6065]])

    A run fails if it raises, returns NaN or takes too long. Its case comes back as NaN, and
    `take_failures` has the count. A case that holds NaN already is neither run nor counted.
    """

    has_forward = True
    differentiable = False
    reversible = False
    _twice = False

    def __init__(
        self,
        step: Callable[..., Any] | str,
        dt: float | None = None,
        jobs: int = 1,
        batched: bool = False,
        timeout: float | None = None,
    ) -> None:
        super().__init__(None if dt is None else _positive("dt", dt))
        self.function = locate(step) if isinstance(step, str) else step
        if not callable(self.function):
            raise SmdpError(f"step must be a function of (state, dt), or its name, not {step!r}.")
        if not isinstance(batched, bool):
            raise SmdpError(f"batched must be True or False, not {batched!r}.")
        self.jobs = -1 if jobs == -1 else require_count("jobs, unless it is -1 for all,", jobs)
        self.batched = batched
        self.timeout = None if timeout is None else _positive("timeout", timeout)
        # The copies that are bound to a batch share this object, so all of them count in it.
        self._failures = Failures()
        arguments = vars(self)["_made_by"]
        if arguments.get(FUNCTION) is self.function:
            arguments[FUNCTION] = name_of(self.function) or self.function

    def step(self, x: Tensor, dt: float) -> Tensor:
        return self.rollout(x, dt, [1])[:, 0]

    def reverse_step(self, x: Tensor, dt: float) -> Tensor:
        raise SmdpError("A Simulator cannot run backward. smdp.fit learns its reverse physics.")

    def rollout(self, x: Tensor, dt: float, frames: Sequence[int]) -> Tensor:
        """The states (cases, len(frames), channels, *grid) after these rising counts of steps.

        Each case is one run, which stays on one worker from its first step to its last.
        """
        time = float(self.case_time.flatten()[0]) if self._takes_time(self.case_forcing) else None
        return self._rollout(x, dt, frames, {}, 1, time)

    def forced_rollout(
        self, x: Tensor, forcing: Forcing, frame: int, substeps: int, counts: Sequence[int]
    ) -> Tensor:
        first = frame - forcing.first
        last = first + math.ceil(max(counts) / substeps)
        series = {name: values[:, first : last + 1] for name, values in forcing.series.items()}
        time = frame * forcing.dt if self._takes_time(series) else None
        return self._rollout(x, forcing.dt / substeps, counts, series, substeps, time)

    def _rollout(
        self,
        x: Tensor,
        dt: float,
        frames: Sequence[int],
        series: Mapping[str, Tensor],
        substeps: int,
        time: float | None,
    ) -> Tensor:
        frames = [require_count("A count of steps", count, minimum=0) for count in frames]
        if any(before >= after for before, after in pairwise(frames)):
            raise SmdpError(f"The counts of steps must rise, and {frames} do not.")
        starts = x.detach().to("cpu", torch.promote_types(x.dtype, torch.float32)).numpy()
        later = [count for count in frames if count]
        settings = (self.batched, self.timeout, self._twice, tuple(series), substeps, time)
        runs = Runs(Portable(self.function), float(dt), later, *settings)
        states = self._run(starts, runs, series)
        if 0 in frames:
            states = np.concatenate([starts[:, None], states], axis=1)
        return torch.from_numpy(states).to(x)

    def take_failures(self) -> Failures:
        """The runs and the failures since this was last called, those of bound copies included."""
        taken = Failures(**vars(self._failures))
        vars(self._failures).update(vars(Failures()))
        return taken

    def for_checks(self, twice: bool = False) -> Self:
        """A copy that counts its failures apart. See `Runs` for `twice`."""
        apart = copy.copy(self)
        apart._failures = Failures()
        apart._twice = twice
        return apart

    def _takes_time(self, forcing: Mapping[str, Tensor]) -> bool:
        return "t" not in {*self.case_parameters, *forcing} and _needs_t(self.function)

    def _run(self, starts: np.ndarray, runs: Runs, series: Mapping[str, Tensor]) -> np.ndarray:
        shape = (len(starts), len(runs.frames), *starts.shape[1:])
        if 0 in shape:
            return np.empty(shape, starts.dtype)
        keywords = self._keywords(len(starts), series)
        _require_signature(self.function, [*keywords] if runs.time is None else [*keywords, "t"])
        fit = np.all([_finite(values) for values in (starts, *keywords.values())], axis=0)
        if not fit.any():
            return np.full(shape, np.nan, starts.dtype)
        moved, cause, _ = runs(starts[fit], {k: v[fit] for k, v in keywords.items()}, self.jobs)
        self._failures.add(Failures(len(moved), int((~_finite(moved[:, -1])).sum()), cause))
        if fit.all():
            return moved
        states = np.full(shape, np.nan, starts.dtype)
        states[fit] = moved
        return states

    def _keywords(self, cases: int, series: Mapping[str, Tensor]) -> Keywords:
        """The parameters, forcing and context, with a row for each case: float64 or int64."""
        given = {}
        for name, values in {**self.case_parameters, **self.case_forcing}.items():
            given[name] = values[:, 0] if math.prod(values.shape[1:]) > 1 else values.reshape(-1)
        for name, values in series.items():
            given[name] = values if math.prod(values.shape[2:]) > 1 else values.flatten(1)
        if self.context is not None:
            given["context"] = self.context
        keywords = {}
        for name, values in given.items():
            if len(values) not in (1, cases):
                raise SmdpError(f"{name} has {len(values)} cases, and the state has {cases}.")
            whole = name != "context" and not values.is_floating_point()
            array = values.detach().cpu().to(torch.int64 if whole else torch.float64).numpy()
            keywords[name] = np.broadcast_to(array, (cases, *array.shape[1:]))
        return keywords


def _finite(values: np.ndarray) -> np.ndarray:
    """(cases,): whether all of a case's values are finite."""
    return np.isfinite(values).all(axis=tuple(range(1, values.ndim)))


def _positive(name: str, value: Any) -> float:
    number = require_number(name, value.item() if isinstance(value, np.generic) else value)
    if number == 0:
        raise SmdpError(f"{name} must be positive.")
    return number


def _needs_t(function: Callable[..., Any]) -> bool:
    """Whether it has an argument `t` without a default, other than the state and the step."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        taken = signature.bind_partial("state", "dt").arguments
    except (TypeError, ValueError):
        return False
    t = signature.parameters.get("t")
    return t is not None and t.default is t.empty and "t" not in taken


def _require_signature(function: Callable[..., Any], names: list[str]) -> None:
    """A function that cannot take these keywords would fail every run, so it is refused at once."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # A compiled function may not have one.
        return
    try:
        signature.bind("state", "dt", **dict.fromkeys(names))
    except TypeError as error:
        call = ", ".join(["state", "dt", *(f"{name}=" for name in names)])
        raise SmdpError(
            f"The step function takes {signature}, and is called with ({call}): {error}. Each "
            "parameter and forcing of the cases, and their context, must be one of its arguments."
        ) from error
