"""A data set: training, validation and test cases that do not overlap."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from smdp.data.readers import open_trajectories
from smdp.data.simulation import Simulation
from smdp.data.trajectories import ArrayTrajectories, Excerpts, Trajectories
from smdp.errors import SmdpError, refuse_unknown, require_count

SPLITS = ("train", "validation", "test")

_IN_MEMORY_BYTES = 64e6
_FEWEST_CASES_TO_SPLIT = 3
_HELD_OUT_BY_CASE, _HELD_OUT_BY_TIME = 0.1, 0.15
_SHORT_SPAN = 5
_VALUES_PER_BATCH = 2**21
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Splits:
    """Three sets of trajectories, and their common time axis.

    Attributes:
        get: the trajectories of a split, made on first use. Each runs from start to end state.
        span: the frames from the start state to the end state.
        dt: the time from one frame to the next.
        every: the frames from one stored state to the next.
        timeless: the cases are excerpts, so their absolute time means nothing.
        simulation: what generated the cases. They are then independent, in no particular order.
        dt_assumed: the data has no times, so `dt` is yet to be settled.
        summary: how the data was split, for the user.
    """

    get: Callable[[str], Trajectories]
    train_cases: int
    span: int
    dt: float
    start_time: float = 0.0
    every: int = 1
    timeless: bool = False
    channel_names: Sequence[str] | None = None
    simulation: Simulation | None = None
    dt_assumed: bool = False
    summary: str = ""

    def some(self, split: str, most: int | None) -> np.ndarray:
        """The numbers of at most `most` cases. They, and any first few of them, span the split."""
        cases = np.arange(len(self.get(split)))
        # Equal gaps could fall in step with the excerpts of a trajectory. These never do.
        return (cases if self.simulation else np.argsort(cases * _GOLDEN_RATIO % 1))[:most]

    def whole_cases(
        self, split: str, stride: int, most: int | None, like: Tensor
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Batches of (states `stride` frames apart, context), with the type and device `like`."""
        source, cases, count = self.get(split), self.some(split, most), self.span // stride + 1
        size = max(1, _VALUES_PER_BATCH // (count * math.prod(source.shape[2:])))
        for batch in np.split(cases, range(size, len(cases), size)):
            states = source.windows(batch, np.zeros_like(batch), count, stride // self.every)
            context = source.contexts_of(batch.tolist())
            yield (
                torch.from_numpy(states).to(like),
                None if context is None else torch.from_numpy(context).to(like),
            )

    def end_points(
        self, split: str, most: int | None, like: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Batches of (start states, end states, context)."""
        for states, context in self.whole_cases(split, self.span, most, like):
            yield states[:, 0], states[:, 1], context


def generated(simulation: Simulation, cases: dict[str, int], file: Callable[[str], Path]) -> Splits:
    """`file` gives, for a split's name, a file that begins with that split's trajectories."""
    refuse_unknown(cases, SPLITS, "dataset.cases.")
    for split in SPLITS:
        require_count(f"dataset.cases.{split}", cases[split])

    @cache
    def get(split: str) -> Trajectories:
        source = open_trajectories(file(split))
        return _excerpts(source, [(case, 0) for case in range(cases[split])], source.shape[1])

    return Splits(
        get,
        cases["train"],
        simulation.frames,
        simulation.physics.dt,
        simulation.start_time,
        simulation.every,
        channel_names=simulation.physics.channel_names,
        simulation=simulation,
        summary=", ".join(f"{cases[split]} {split}" for split in SPLITS) + " cases",
    )


def divided(source: Trajectories, dt: float, span: int | None, name: str) -> Splits:
    """Split by case, in the file's order; or by time, where there are too few cases for that."""
    cases, frames = source.shape[:2]
    by_case = cases >= _FEWEST_CASES_TO_SPLIT
    if by_case:
        held = max(1, round(_HELD_OUT_BY_CASE * cases))
        parts = [(part, range(frames)) for part in _three_parts(cases, held)]
        longest = frames - 1
    else:
        held = math.floor(_HELD_OUT_BY_TIME * frames)
        parts = [(range(cases), part) for part in _three_parts(frames, held)]
        longest = held - 1
    if longest < 1:
        needed = 2 if by_case else math.ceil(2 / _HELD_OUT_BY_TIME)
        raise SmdpError(
            f"{name} has too few frames: {frames}, in {cases} case(s). It needs at least {needed}. "
            "If its axes were misread, name them with dataset.axes=."
        )
    if span is None:
        span = longest if by_case else max(1, min(_SHORT_SPAN, longest // 2))
    if require_count("dataset.span", span) > longest:
        raise SmdpError(
            f"{name} has too few frames for dataset.span={span}. Choose at most {longest}."
        )

    @cache
    def get(split: str) -> Trajectories:
        its_cases, its_frames = parts[SPLITS.index(split)]
        firsts = range(its_frames.start, its_frames.stop - span)
        return _excerpts(source, [(c, first) for c in its_cases for first in firsts], span + 1)

    ranges = [part[0 if by_case else 1] for part in parts]
    summary = ", ".join(
        f"{split} {r.start}–{r.stop - 1}" for split, r in zip(SPLITS, ranges, strict=True)
    )
    summary = f"by {'case' if by_case else 'frame'}: {summary}; it goes back {span} frames"
    return Splits(
        get,
        len(get("train")),
        span,
        dt,
        timeless=span < frames - 1,
        channel_names=source.channel_names,
        summary=summary,
    )


def _three_parts(count: int, held: int) -> list[range]:
    return [
        range(count - 2 * held),
        range(count - 2 * held, count - held),
        range(count - held, count),
    ]


def _excerpts(source: Trajectories, origins: list[tuple[int, int]], frames: int) -> Trajectories:
    """The excerpts, copied into memory if they are small."""
    excerpts = Excerpts(source, origins, frames)
    if 4 * math.prod(excerpts.shape) > _IN_MEMORY_BYTES:
        return excerpts
    states = np.empty(excerpts.shape, excerpts.read(0, slice(1)).dtype)
    for case in range(len(excerpts)):
        states[case] = excerpts.read(case)
    return ArrayTrajectories(states, contexts=excerpts.contexts_of(range(len(excerpts))))
