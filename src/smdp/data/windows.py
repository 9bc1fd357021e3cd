"""Batches of windows: consecutive states of a trajectory, one reverse step apart."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from smdp.data.splits import Splits
from smdp.data.trajectories import Trajectories
from smdp.method.physics import Physics
from smdp.method.window import Window
from smdp.problem.operator import Measurement
from smdp.support.errors import SmdpError
from smdp.support.solvers import call_step


@dataclass(frozen=True)
class Windows:
    """Draws training windows.

    Attributes:
        stride: the frames that a reverse step spans.
        physics: the system, where `mirror`, `symmetry` or `time_jitter` needs it.
        early_share: the share of windows that are drawn log-uniformly in time. They favour the
            start, where a score that resolves sharp starts changes fastest.
        symmetry: turn each window by the physics' own `symmetry`.
        shifts: generators of the periodic grid shifts that are a symmetry of the data.
        time_jitter: simulate each batch anew from its start states, on a time grid whose inner
            points have moved at random by up to this fraction of a step.
        like: has the type and the device of the physics, to which windows go before it sees them.
    """

    splits: Splits
    stride: int
    physics: Physics
    early_share: float = 0.0
    mirror: bool = False
    symmetry: bool = False
    shifts: Sequence[Sequence[int]] = ()
    time_jitter: float = 0.0
    like: Tensor | None = None

    def __post_init__(self) -> None:
        if self.symmetry and self.source.context(0) is not None:
            raise SmdpError("windows.symmetry does not turn a context. Turn it off.")
        if self.splits.land is not None and (self.mirror or self.shifts):
            raise SmdpError("windows.mirror and windows.shifts would move the land. Turn them off.")
        if self.splits.parameters and self.time_jitter:
            raise SmdpError("windows.time_jitter does not pass parameters to the solver.")
        if (self.splits.forcing or self.splits.fields) and (self.mirror or self.symmetry):
            raise SmdpError(
                "windows.mirror and windows.symmetry cannot tell what becomes of the forcing, or "
                "of a parameter that is a field. Turn them off."
            )

    @property
    def source(self) -> Trajectories:
        return self.splits.get("train")

    @property
    def states(self) -> int:
        """The states of a whole trajectory."""
        return (self.source.shape[1] - 1) * self.splits.every // self.stride + 1

    def draw(
        self, cases: np.ndarray, S: int, rng: np.random.Generator, thinning: int = 1
    ) -> Window:
        """A window of S states, `thinning` reverse steps apart, from each of these cases."""
        positions = (self.states - 1) // thinning + 2 - S
        uniform = rng.random(len(cases))
        early = rng.random(len(cases)) < self.early_share
        firsts = np.where(early, (positions + 1) ** uniform - 1, positions * uniform).astype(int)
        if self.time_jitter:
            return self._augment(self._resimulate(cases, firsts[0], S, rng), rng)
        return self._augment(self._read(cases, firsts, S, thinning), rng)

    def draw_measured(
        self,
        cases: np.ndarray,
        rng: np.random.Generator,
        frames: Sequence[int],
        measure: Callable[[Tensor, np.random.Generator], Measurement],
    ) -> Window:
        """These whole trajectories, with what `measure` reads of these frames."""
        gap = self.splits.gap_for(self.stride, frames)
        fine = replace(self, stride=gap)
        batch, skip = fine.draw(cases, fine.states, rng), self.stride // gap
        return Window(
            batch.states[:, ::skip],
            batch.times[:, ::skip],
            batch.frames if skip == 1 else (self.stride,) * (self.states - 1),
            batch.context,
            measure(batch.states[:, [frame // gap for frame in frames]], rng),
        )

    def draw_starts(self, cases: np.ndarray, rng: np.random.Generator) -> Window:
        """The start state of each of these cases, as a window of one."""
        return self._augment(self._read(cases, np.zeros_like(cases), 1, 1), rng)

    def _read(self, cases: np.ndarray, firsts: np.ndarray, S: int, thinning: int) -> Window:
        frames = self.stride * thinning
        gap = frames // self.splits.every
        states = self.source.windows(cases, firsts * gap, S, gap)
        times = self.splits.start_time + self.splits.dt * frames * (firsts[:, None] + np.arange(S))
        return Window(
            _tensor(states), _tensor(times), (frames,) * (S - 1), _context(self.source, cases)
        )

    def _resimulate(
        self, cases: np.ndarray, first: int, S: int, rng: np.random.Generator
    ) -> Window:
        grid = np.arange(self.states, dtype=float)
        grid[1:-1] += rng.uniform(-self.time_jitter, self.time_jitter, self.states - 2)
        grid = self.stride * grid[: first + S]
        start = self._for_physics(self._read(cases, np.zeros_like(cases), 1, 1))
        physics, states = self.physics.with_context(start.context), [start.states[:, 0]]
        for dt in (self.splits.dt * np.diff(grid)).tolist():
            white = _tensor(rng.standard_normal(states[0].shape)).to(states[0])
            moved = call_step(physics.step, states[-1], dt)
            states.append(moved + physics.diffusion * math.sqrt(dt) * white)
        times = _tensor(self.splits.start_time + self.splits.dt * grid[first:])
        frames = tuple(np.diff(grid[first:]).tolist())
        return Window(
            torch.stack(states[first:], 1), times.repeat(len(cases), 1), frames, start.context
        )

    def _augment(self, batch: Window, rng: np.random.Generator) -> Window:
        if not (self.mirror or self.symmetry or self.shifts):
            return batch
        if self.mirror or self.symmetry:
            batch = self._for_physics(batch)
        if self.mirror:
            self._mirror(batch, np.flatnonzero(rng.random(len(batch.states)) < 0.5))
        states, context = batch.states, batch.context
        grid = states.shape[3:]
        axes = tuple(range(-len(grid), 0))
        for case in range(len(states)):
            if self.symmetry:
                states[case] = self.physics.symmetry(states[case], rng)
            if self.shifts:
                multiples = rng.integers(math.lcm(*grid), size=len(self.shifts))
                shift = (multiples @ np.array(self.shifts)).tolist()
                states[case] = states[case].roll(shift, axes)
                if context is not None:
                    context[case] = context[case].roll(shift, axes)
        return batch

    def _mirror(self, batch: Window, cases: np.ndarray) -> None:
        """Mirror these cases in place, in one call of the physics."""
        if not len(cases):
            return
        rows = _tensor(cases).to(batch.states.device)
        states = batch.states[rows]
        batch.states[rows] = self.physics.mirror(states.flatten(0, 1)).reshape_as(states).to(states)
        if batch.context is not None:
            batch.context[rows] = self.physics.mirror_context(batch.context[rows]).to(batch.context)

    def _for_physics(self, batch: Window) -> Window:
        return batch if self.like is None else batch.to(self.like)


def _context(source: Trajectories, cases: np.ndarray) -> Tensor | None:
    context = source.contexts_of(cases.tolist())
    return None if context is None else _tensor(context)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values))
