"""The supervised rival: a net that maps the end state straight to the start state."""

from torch import Tensor

from smdp.method.step import ReverseStep
from smdp.model.model import Model


class _DirectStep(ReverseStep):
    def carry(self, x: Tensor, frames: float) -> Tensor:
        return super().carry(x, frames) if self.score is None else x.new_zeros(x.shape)


class DirectNet(Model):
    """x ← C Δt s(x, t), with no physics. Its stride is usually the whole span."""

    step_class = _DirectStep
