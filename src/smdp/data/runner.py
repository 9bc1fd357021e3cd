"""The one loop that runs a solver on numbered cases, for `smdp.simulate` and `smdp.generate`."""

import copy
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from smdp.method.forcing import Forcing
from smdp.method.physics import Physics, checked_step
from smdp.problem.agreement import Verdict, norms, precision, states_differ
from smdp.problem.simulator import Failures, Simulator
from smdp.support.console import say
from smdp.support.errors import warn
from smdp.support.generators import kept_random_state
from smdp.support.memory import require_memory

CASES_COMPARED = 3
_SECONDS_PER_BATCH = 2.0
_LARGEST = float(np.finfo(np.float32).max)
# Heuristics: the machine epsilons by which a state is moved to see how rounding grows, and the
# factor by which a difference may exceed the one that is seen.
_NUDGE = 16
_MARGIN = 10


@dataclass(frozen=True)
class Block:
    """The inputs of consecutive cases, which share one stream of process noise.

    Attributes:
        first: the number of the first case.
        starts, context: (cases, channels, *grid).
        parameters: (cases,) or (cases, *grid) by name.
        forcing: as the `series` of a `Forcing`.
    """

    first: int
    starts: Tensor
    context: Tensor | None
    parameters: dict[str, np.ndarray]
    rng: np.random.Generator
    forcing: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True)
class Batch:
    """The numbers and the states (cases, time, channels, *grid) of the runs that did not fail."""

    block: Block
    cases: np.ndarray
    states: np.ndarray
    failures: Failures


@dataclass(frozen=True)
class Runner:
    """A case's inputs and its process noise follow from its number, however cases are batched.

    Attributes:
        block: makes the block that begins with a given case, a multiple of `block_size`.
        frames, every, substeps, coarsen: as in a `Simulation`.
    """

    physics: Physics
    block: Callable[[int], Block]
    block_size: int
    frames: int
    every: int = 1
    substeps: int = 1
    coarsen: int = 1

    def batches(self, cases: Iterable[int], fewest: int, check: bool = True) -> Iterator[Batch]:
        """Run the cases. With `check`, one of them runs again, to find a step that keeps state.

        It does so after the first batch, and after the last, since a clock may act only late.
        Batches begin with `fewest` cases and grow while they are quick, so a kill costs little.
        """
        size = fewest
        reported = False
        repeated = None
        for block, waiting in self._by_block(cases):
            while len(waiting):
                began = time.monotonic()
                batch = self._batch(block, waiting[:size])
                waiting = waiting[size:]
                quick = time.monotonic() - began < _SECONDS_PER_BATCH
                size = min(2 * size, self.block_size) if quick else max(size // 2, fewest)
                if check and len(batch.cases):
                    repeated = self._check_repeatable(batch)
                    check = False
                yield batch
                if batch.failures.first and not reported:
                    say(f"A run failed, and the others go on: {_gist(batch.failures.first)}")
                    reported = True
        if repeated is not None:
            with kept_random_state():
                _warn_if_different(repeated.states, self._run(repeated.block, repeated.cases)[0])

    def compare(self, cases: np.ndarray, stored: np.ndarray) -> Verdict:
        """Whether these cases still give the trajectories `stored`."""
        # In their first order, a generator with a fixed seed would repeat its noise, and pass.
        cases = cases[::-1]
        stored = stored[::-1]
        with kept_random_state():
            fresh = self.run(cases)
            ran = whole(fresh)
            if not ran.any():
                return Verdict.FAILED
            if not states_differ(stored[ran], fresh[ran]):
                return Verdict.SAME
            if states_differ(fresh[ran], self.run(cases, twice=True)[ran]):
                return Verdict.UNREPEATABLE
            if stored.shape != fresh.shape:
                return Verdict.CHANGED
            slack = self._slack(cases[ran], stored[ran], fresh[ran])
        return Verdict.CHANGED if states_differ(stored[ran], fresh[ran], slack) else Verdict.SAME

    def run(self, cases: Iterable[int], twice: bool = False, nudge: float = 0.0) -> np.ndarray:
        """Trajectories (cases, time, channels, *grid), failed ones included.

        Args:
            twice: each step is made twice, and the second counts.
            nudge: the relative size of an error that is added to the initial states.
        """
        parts = self._by_block(cases)
        return np.concatenate([self._run(block, its, twice, nudge)[0] for block, its in parts])

    def _slack(self, cases: np.ndarray, stored: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        """(cases, time, channels): the difference that the same physics can be seen to cause.

        An adaptive solver's result depends on the other cases of its batch. And chaos amplifies
        another device's rounding, which cannot explain the first frame that differs at all.
        """
        slack = np.zeros(fresh.shape[:3])
        if not isinstance(self.physics, Simulator) or self.physics.batched:
            alone = np.concatenate([self.run([case]) for case in cases])
            slack += _MARGIN * np.nan_to_num(norms(alone - fresh)).max(axis=0)
        parted = np.logical_or.accumulate(norms(stored - fresh).any(axis=2), axis=1)
        nudged = self.run(cases, nudge=_NUDGE * precision(stored[:, 1:], fresh[:, 1:]))
        growth = np.maximum.accumulate(np.nan_to_num(norms(nudged - fresh)).max(axis=0))
        slack[:, 1:] += _MARGIN * growth[1:] * parted[:, :-1, None]
        return slack

    def _check_repeatable(self, batch: Batch) -> Batch | None:
        """Run its first case alone, and return that run unless it fails or is warned of."""
        case = batch.cases[:1]
        with kept_random_state():
            again = self._run(batch.block, case, twice=True)[0]
            if not whole(again).all():
                return None
            if states_differ(batch.states[:1], again):
                alone = self._run(batch.block, case)[0]  # Its batch may have made the difference.
                if _warn_if_different(again, alone):
                    return None
        return replace(batch, cases=case, states=again)

    def _by_block(self, cases: Iterable[int]) -> Iterator[tuple[Block, np.ndarray]]:
        for number, its_cases in groupby(cases, lambda case: int(case) // self.block_size):
            yield self.block(number * self.block_size), np.array(list(its_cases))

    def _batch(self, block: Block, cases: np.ndarray) -> Batch:
        states, cause = self._run(block, cases)
        fit = whole(states)
        if not (cause or fit.all()):
            row = fit.argmin()
            frame = whole(states[row]).argmin() * self.every
            cause = f"The solver blew up in case {cases[row]} by frame {frame}. Try a smaller dt."
        failures = Failures(len(cases), int((~fit).sum()), cause)
        return Batch(block, cases[fit], states if fit.all() else states[fit], failures)

    @torch.no_grad()
    def _run(
        self, block: Block, cases: np.ndarray, twice: bool = False, nudge: float = 0.0
    ) -> tuple[np.ndarray, str | None]:
        """The trajectories, and why the first of a Simulator's runs failed."""
        rows = cases - block.first
        x = block.starts[rows]
        if nudge:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], x.shape)
            x = x + nudge * x * torch.from_numpy(signs).to(x)
        require_memory(
            3 * coarse(x, self.coarsen).nbytes * (self.frames // self.every + 1),
            f"Simulating {len(x)} cases for {self.frames} frames",
            "Keep fewer frames.",
            x.device,
        )
        physics = _bound(self.physics, block, rows)
        if not isinstance(physics, Simulator):
            return self._stepped(physics, x, block, rows, twice).cpu().numpy(), None
        physics = physics.for_checks(twice)
        if physics.diffusion:
            states = self._stepped(physics, x, block, rows, False)
        else:
            counts = range(0, self.frames * self.substeps + 1, self.every * self.substeps)
            states = physics.forced_rollout(x, self._forcing(block, rows), 0, self.substeps, counts)
            states = coarse(states.flatten(0, 1), self.coarsen).unflatten(0, states.shape[:2])
        return states.cpu().numpy(), physics.take_failures().first

    def _stepped(
        self, physics: Physics, x: Tensor, block: Block, rows: np.ndarray, twice: bool
    ) -> Tensor:
        """Euler-Maruyama steps: x ← step(x, dt) + g √dt ε."""
        dt = physics.dt / self.substeps
        rng = copy.deepcopy(block.rng)
        kept = [coarse(x, self.coarsen)]
        forcing = self._forcing(block, rows)
        physics = copy.copy(physics)
        for done in range(1, self.frames * self.substeps + 1):
            forcing.apply(physics, x, 0, done - 1, self.substeps)
            if twice:
                checked_step(physics, x, dt)
            x = checked_step(physics, x, dt)
            if physics.diffusion:
                white = rng.standard_normal(block.starts.shape, dtype=np.float32)[rows]
                x = x + physics.diffusion * math.sqrt(dt) * torch.from_numpy(white).to(x)
            if done % (self.every * self.substeps) == 0:
                kept.append(coarse(x, self.coarsen))
        return torch.stack(kept, dim=1)

    def _forcing(self, block: Block, rows: np.ndarray) -> Forcing:
        return Forcing(block.forcing, self.physics.dt, timed=True).take(torch.from_numpy(rows))


def whole(states: np.ndarray) -> np.ndarray:
    """Which rows did not fail. Training is in float32, so leaving its range is a failure too."""
    return (np.abs(states) <= _LARGEST).reshape(len(states), -1).all(axis=1)


def coarse(x: Tensor, coarsen: int) -> Tensor:
    """Every so-manieth grid point of states (cases, channels, *grid)."""
    return x[(slice(None),) * 2 + (slice(None, None, coarsen),) * (x.ndim - 2)]


def _warn_if_different(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether two runs from the same input differ. A second that has failed shows nothing."""
    if not (whole(after).all() and states_differ(after, before)):
        return False
    warn(
        "Two runs from the same input differ, so the step is random or keeps state between calls. "
        "State makes the data wrong: move it into a channel, and for a clock read self.case_time, "
        "or take an argument t. Random numbers are fine, but under jobs= or timeout= smdp cannot "
        "reseed a generator that is made with a fixed seed during a run, or lives in compiled code."
    )
    return True


def _bound(physics: Physics, block: Block, rows: np.ndarray) -> Physics:
    """`physics` for these rows of the block, with their context and their parameters."""
    if block.parameters:
        physics = copy.copy(physics)
        cell = [1] * (block.starts.ndim - 2)
        tensors = {
            name: torch.tensor(x[rows]).view(-1, 1, *(x.shape[1:] or cell))
            for name, x in block.parameters.items()
        }
        if not isinstance(physics, Simulator):  # That hands them on as Python's ints and floats.
            tensors = {name: values.to(block.starts) for name, values in tensors.items()}
        physics.case_parameters = tensors
    return physics.with_context(None if block.context is None else block.context[rows])


def _gist(cause: str) -> str:
    lines = cause.strip().splitlines()
    return lines[-1] if lines[0].startswith("Traceback") else lines[0]
