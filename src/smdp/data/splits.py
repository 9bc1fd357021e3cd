"""A data set: training, validation and test cases that do not overlap."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.data.conditioned import Conditioned
from smdp.data.readers import open_trajectories
from smdp.data.simulation import Simulation
from smdp.data.trajectories import ArrayTrajectories, Excerpts, Trajectories
from smdp.support.errors import SmdpError, refuse_unknown, require_count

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
        first_frames: for a split by time, the frame at which each case of a split begins.
        summary: how the data was split, for the user.
        land: (channels, *grid), true where a value is missing at all times.
        clouds: whether other values are missing too.
        periodic: whether each grid axis wraps around, where the data states it.
        parameters, integers, forcing, fields, context_names, coordinates, labels: as in a model's
            `Layout`.
        checksum: of every state, context, parameter and forcing. Generated data has none.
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
    first_frames: Callable[[str], np.ndarray] | None = None
    summary: str = ""
    land: np.ndarray | None = None
    clouds: bool = False
    periodic: Sequence[bool] | None = None
    parameters: dict[str, list[float]] = field(default_factory=dict)
    context_names: Sequence[str] | None = None
    coordinates: dict[str, list[float]] | None = None
    labels: dict[str, Any] | None = None
    integers: list[str] = field(default_factory=list)
    checksum: str | None = None
    forcing: dict[str, list[float]] = field(default_factory=dict)
    fields: list[str] = field(default_factory=list)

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

    def gap_for(self, stride: int, frames: Sequence[int]) -> int:
        """The largest step that reaches every `stride`-th frame, and these frames."""
        if (gap := math.gcd(stride, *frames)) % self.every:
            raise SmdpError(
                "observation.interval needs frames that the data does not keep. Set dataset.every, "
                f"which is {self.every}, to a divisor of it."
            )
        return gap


def generated(simulation: Simulation, cases: dict[str, int], file: Callable[[str], Path]) -> Splits:
    """`file` gives, for a split's name, a file that begins with that split's trajectories."""
    refuse_unknown(cases, SPLITS, "dataset.cases.")
    for split in SPLITS:
        require_count(f"dataset.cases.{split}", cases[split])

    def get(split: str) -> Trajectories:
        source = open_trajectories(file(split))
        source = Conditioned(source, None, None) if source.parameters else source
        return _excerpts(source, [(case, 0) for case in range(cases[split])], source.shape[1])

    return Splits(
        _remembered(get),
        cases["train"],
        simulation.frames,
        simulation.physics.dt,
        simulation.start_time,
        simulation.every,
        channel_names=simulation.physics.channel_names,
        simulation=simulation,
        parameters=simulation.parameter_ranges(cases["train"], SPLITS.index("train")),
        integers=simulation.integers(),
        coordinates={name: x.tolist() for name, x in simulation.coordinates().items()} or None,
        summary=", ".join(f"{cases[split]} {split}" for split in SPLITS) + " cases",
    )


def divided(
    source: Trajectories, dt: float, span: int | None, name: str, outliers: np.ndarray | None = None
) -> Splits:
    """Split by case, in the file's order; or by time, where there are too few cases for that.

    `outliers` (cases, frames) is true for the frames that no split may hold.
    """
    cases, frames = source.shape[:2]
    lengths = np.full(cases, frames) if source.lengths is None else np.asarray(source.lengths)
    outliers = np.zeros((cases, frames), bool) if outliers is None else outliers
    kept = [case for case in range(cases) if not outliers[case].any()]
    if len(kept) < _FEWEST_CASES_TO_SPLIT:  # The other frames of a case are then worth keeping.
        kept = [case for case in range(cases) if 2 * outliers[case].sum() < lengths[case]]
    kept = kept or list(range(cases))
    if by_case := len(kept) >= _FEWEST_CASES_TO_SPLIT:
        groups, summary = _case_groups(source, kept)
        parts = [[(case, range(lengths[case])) for case in group] for group in groups]
    else:
        thirds = {c: _three_parts(lengths[c], int(_HELD_OUT_BY_TIME * lengths[c])) for c in kept}
        parts = [[(case, its[k]) for case, its in thirds.items()] for k in range(3)]
        summary = f"by frame: {_ranges(thirds[max(kept, key=lambda case: lengths[case])])}"
    parts = [[(c, run) for c, its in part for run in _runs(its, outliers[c])] for part in parts]
    longest = min(max(len(its) for _, its in part) for part in parts) - 1
    if longest < 1:
        needed = 2 if by_case else math.ceil(2 / _HELD_OUT_BY_TIME)
        raise SmdpError(
            f"{name} has too few frames: {frames}, in {cases} case(s). It needs at least {needed}. "
            "If its axes were misread, name them with dataset.axes=."
        )
    if span is None:
        shortest = int(lengths[lengths > 1].min()) - 1
        span = min(shortest, longest) if by_case else max(1, min(_SHORT_SPAN, longest // 2))
    if require_count("dataset.span", span) > longest:
        raise SmdpError(
            f"{name} has too few frames for dataset.span={span}. Choose at most {longest}."
        )
    summary += f"; it goes back {span} frames"
    if short := int((lengths <= span).sum()):
        summary += f", and leaves out {short} shorter case(s)"

    def origins(split: str) -> list[tuple[int, int]]:
        part = parts[SPLITS.index(split)]
        return [(case, first) for case, its in part for first in range(its.start, its.stop - span)]

    return Splits(
        _remembered(lambda split: _excerpts(source, origins(split), span + 1)),
        len(origins("train")),
        span,
        dt,
        timeless=span < frames - 1,
        channel_names=source.channel_names,
        first_frames=None if by_case else lambda split: np.array(origins(split))[:, 1],
        summary=summary,
    )


def _remembered(make: Callable[[str], Trajectories]) -> Callable[[str], Trajectories]:
    """As `functools.cache`, whose result cannot be sent to another process."""
    made: dict[str, Trajectories] = {}
    return lambda split: made[split] if split in made else made.setdefault(split, make(split))


def _runs(frames: range, outliers: np.ndarray) -> list[range]:
    """The stretches of `frames` between its outliers."""
    cuts = [int(frame) for frame in np.flatnonzero(outliers) if int(frame) in frames]
    return [range(a + 1, b) for a, b in pairwise([frames.start - 1, *cuts, frames.stop])]


def _case_groups(source: Trajectories, kept: list[int]) -> tuple[list[list[int]], str]:
    """The cases of each split. Where the file is ordered by a parameter, each spans its range."""
    cases = len(kept)
    held = max(1, round(_HELD_OUT_BY_CASE * cases))
    if not (names := [name for name, values in source.parameters.items() if _is_ordered(values)]):
        groups = [kept[part.start : part.stop] for part in _three_parts(cases, held)]
        return groups, f"by case: {_ranges([range(g[0], g[-1] + 1) for g in groups])}"
    out = [kept[int((place + 0.5) * cases / (2 * held))] for place in range(2 * held)]
    sizes = f"{cases - 2 * held} train, {held} validation, {held} test"
    groups = [sorted(set(kept) - set(out)), out[::2], out[1::2]]
    return groups, f"by case, across the range of {', '.join(names)}: {sizes}"


def _is_ordered(values: np.ndarray) -> bool:
    if values.ndim > 1 or not (changes := np.count_nonzero(np.diff(values))):
        return False
    ranks = np.unique(values, return_inverse=True)[1]
    trend = abs(np.corrcoef(ranks, range(len(ranks)))[0, 1])
    return bool(changes <= len(values) / 2 or trend > 0.5)


def _ranges(parts: Sequence[range]) -> str:
    return ", ".join(f"{s} {r.start}–{r.stop - 1}" for s, r in zip(SPLITS, parts, strict=True))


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
