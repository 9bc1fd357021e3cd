"""The reverse step, equation (2), which training and every sampler share."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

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

    Attributes:
        physics: the system, bound to the batch's context.
        score: s. Without it the step is physics only.
        dt, substeps: the time from one frame to the next, and the solver's steps in it.
        sees_before: the net of a separate update sees x as well as y, and so what R has blurred.
        blanked: sets the values that hold nothing to recover, such as land, to a constant.
        context, hints: what the net sees besides the state.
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

    def __call__(
        self, x: Tensor, t: Tensor, frames: float, C: float = 1.0, kick: Tensor | None = None
    ) -> Tensor:
        """The states `frames` frames before the times t (cases,)."""
        moved = self.carry(x, -frames)
        return self._correct(x, moved if kick is None else moved + kick, t, frames * C)

    def forward_in_time(self, x: Tensor, t: Tensor, frames: float) -> Tensor:
        """x ← P(x) − Δt s(x, t): the same flow run forward, for bidirectional training."""
        return self._correct(x, self.carry(x, frames), t, -frames)

    def carry(self, x: Tensor, frames: float) -> Tensor:
        """The part of a step that the net corrects."""
        if self.score is None or self.update in ("joint", "separate"):
            return self.run_physics(x, frames)
        return x.new_zeros(x.shape) if self.update == "direct" else x

    def run_physics(self, x: Tensor, frames: float) -> Tensor:
        """The physics alone, without noise: backward where `frames` is negative."""
        step = self.physics.step if frames > 0 else self.physics.reverse_step
        count = max(1, round(abs(frames))) * self.substeps
        return repeated(step, x, abs(frames) * self.dt / count, count)

    def _correct(self, x: Tensor, moved: Tensor, t: Tensor, weight: float) -> Tensor:
        if self.score is None:
            return self.blanked(moved)
        seen = [moved if self.update == "separate" else x] + [x] * self.sees_before
        s = self.score(seen, t, self.context, self.hints)
        return self.blanked(moved + (weight * self.dt) * s)
