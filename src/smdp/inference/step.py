"""The reverse step, which training and every sampler share."""

from dataclasses import dataclass

from torch import Tensor

from smdp.inference.description import Description
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.physics import Physics


@dataclass(frozen=True)
class ReverseStep:
    """Moves one batch of states (cases, channels, *grid) through time.

    With R the reverse physics over the step's length Δt, s the score net and z a random kick:

        joint        x ← R(x) + C Δt s(x, t) + z
        separate     x ← y + C Δt s(y, t),  where y = R(x) + z
        score_only   x ← x + C Δt s(x, t) + z
        direct       x ← C Δt s(x, t) + z

    Without a net the step is physics only. With `sees_before`, the net of a separate update sees x
    as well as y, and so what the physics has blurred.

    Attributes:
        physics: the system, bound to the batch's context.
    """

    physics: Physics
    score: ScaledNet | None
    description: Description

    def __call__(
        self, x: Tensor, t: Tensor, frames: float, C: float = 1.0, kick: Tensor | None = None
    ) -> Tensor:
        """The states `frames` frames before the times t (cases,)."""
        update = self.description.update
        if self.score is None or update in ("joint", "separate"):
            moved = self.run_physics(x, -frames)
        else:
            moved = x if update == "score_only" else x.new_zeros(x.shape)
        if kick is not None:
            moved = moved + kick
        return self._correct(x, moved, t, -frames, C)

    def forward_in_time(self, x: Tensor, t: Tensor, frames: float) -> Tensor:
        """x ← P(x) − Δt s(x, t): the same flow run forward, for bidirectional training."""
        moved = x if self.description.update == "score_only" else self.run_physics(x, frames)
        return self._correct(x, moved, t, frames, -1.0)

    def run_physics(self, x: Tensor, frames: float) -> Tensor:
        """The physics alone, without noise: backward where `frames` is negative."""
        step = self.physics.step if frames > 0 else self.physics.reverse_step
        count = max(1, round(abs(frames))) * self.description.substeps
        for _ in range(count):
            x = step(x, abs(frames) * self.description.dt / count).to(x.dtype)
        return x

    def _correct(self, x: Tensor, moved: Tensor, t: Tensor, frames: float, C: float) -> Tensor:
        if self.score is None:
            return moved
        seen = [moved if self.description.update == "separate" else x]
        seen += [x] * self.description.sees_before
        duration = abs(frames) * self.description.dt
        x = moved + (C * duration) * self.score(seen, t, self.physics.context)
        if self.description.blank_channels:
            x = x.where(per_channel(self.score.std.isfinite(), x), per_channel(self.score.mean, x))
        return x
