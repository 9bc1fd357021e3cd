"""The reverse step, equation (2), which training and every sampler share."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from smdp.method.forcing import Forcing
from smdp.method.physics import Physics, repeated
from smdp.nets.scaled import ScaledNet

UPDATES = ("joint", "separate", "score_only", "direct")


@dataclass(frozen=True)
class ReverseStep:
    """Moves one batch of states (cases, channels, *grid) through time.

    With R the reverse physics over the step's length Δt, s the score net and z a random kick:

        joint        x ← R(x) + C Δt s(x, t) + z
        separate     x ← y + C Δt s(y, t),  where y = R(x) + z
        score_only   x ← x + C Δt s(x, t) + z
        direct       x ← C Δt s(x, t) + z

    The first is equation (2), where R(x) = x + Δt P̃⁻¹(x). The last two are the paper's baselines.

    Where the physics is linear, a forcing only adds a known response r to the states. The step is
    then made for x − r, so that its error does not grow with the forcing: R(x) becomes
    R(x) − R(r) + r(t − Δt), and the net sees x − r.

    Attributes:
        physics: the system, bound to the batch's context.
        score: s. Without it the step is physics only.
        dt, substeps: the time from one frame to the next, and the solver's steps in it.
        sees_before: the net of a separate update sees x as well as y, and so what R has blurred.
        blanked: sets the values that hold nothing to recover, such as land, to a constant.
        context, hints: what the net sees besides the state.
        forcing: if the physics has one, or reads the time. The net then also sees the forcing at
            `stride` + 1 even times across its step.
        start_time: that of the initial state.
        response: r (cases, frames, channels, *grid), from the forcing's first frame on.
    """

    physics: Physics
    score: ScaledNet | None
    dt: float
    substeps: int = 1
    update: str = "joint"
    sees_before: bool = False
    blanked: Callable[[Tensor], Tensor] = lambda x: x
    context: Tensor | None = None
    hints: tuple[Tensor, ...] = ()
    forcing: Forcing | None = None
    stride: int = 1
    start_time: float = 0.0
    response: Tensor | None = None

    def __call__(
        self, x: Tensor, t: Tensor, frames: float, C: float = 1.0, kick: Tensor | None = None
    ) -> Tensor:
        """The states `frames` frames before the times t (cases,)."""
        moved = self.carry(x, -frames, t)
        moved = moved if kick is None else moved + kick
        return self._correct(x, moved, t, -frames, frames * C)

    def forward_in_time(self, x: Tensor, t: Tensor, frames: float) -> Tensor:
        """x ← P(x) − Δt s(x, t): the same flow run forward, for bidirectional training."""
        return self._correct(x, self.carry(x, frames, t), t, frames, -frames)

    def carry(self, x: Tensor, frames: float, t: Tensor | None = None) -> Tensor:
        """The part of a step that the net corrects."""
        if self.score is None or self.update in ("joint", "separate"):
            moved = self.run_physics(x, frames, t)
            if self.response is None or t is None:
                return moved
            error = self.run_physics(self.response_at(t), frames, t) - self.response_at(t, frames)
            return moved - error
        return x.new_zeros(x.shape) if self.update == "direct" else x

    def run_physics(self, x: Tensor, frames: float, t: Tensor | None = None) -> Tensor:
        """The physics alone from the times t, without noise: backward if `frames` is negative."""
        physics = self.physics if self.forcing is None else copy.copy(self.physics)
        step = physics.step if frames > 0 else physics.reverse_step
        count = max(1, round(abs(frames))) * self.substeps
        dt = abs(frames) * self.dt / count
        if self.forcing is None:
            return repeated(step, x, dt, count)
        assert t is not None, "A step with forcing needs its time."
        frame = self._frame(t)
        for done in range(count):
            self.forcing.apply(physics, x, frame, done if frames > 0 else -1 - done, self.substeps)
            x = repeated(step, x, dt, 1)
        return x

    def context_of(self, t: Tensor, frames: float) -> Tensor | None:
        """What the net sees on a step over `frames` from the times t."""
        if self.forcing is None or self.context is None:
            return self.context
        planes = [self.context]
        frame = self._frame(t)
        for point in range(self.stride + 1):
            offset = min(frames, 0) + abs(frames) * point / self.stride
            values = self.forcing.at(len(t), frame, offset).values()
            planes += [value.expand(-1, -1, *self.context.shape[2:]) for value in values]
        return torch.cat(planes, dim=1)

    def response_at(self, t: Tensor, frames: float = 0) -> Tensor:
        """r at so many frames after the times t."""
        assert self.response is not None and self.forcing is not None
        index = self._frame(t) + (round(frames) - self.forcing.first)
        return self.response[torch.arange(len(t), device=t.device), index]

    def _frame(self, t: Tensor) -> Tensor:
        return ((t - self.start_time) / self.dt).round().long()

    def _correct(self, x: Tensor, moved: Tensor, t: Tensor, frames: float, weight: float) -> Tensor:
        if self.score is None:
            return self.blanked(moved)
        before = x
        after = moved
        if self.response is not None:
            before = x - self.response_at(t)
            after = moved - self.response_at(t, frames)
        seen = [after if self.update == "separate" else before] + [before] * self.sees_before
        s = self.score(seen, t, self.context_of(t, frames), self.hints)
        return self.blanked(moved + (weight * self.dt) * s)
