"""The attributes that a model had before it had parts."""

from typing import Any

from torch import Tensor

from smdp.method.step import ReverseStep
from smdp.model.base import ModelBase
from smdp.model.description import Description
from smdp.model.translation import LEARNED


class ReleasedNames(ModelBase):
    """Each is a view of `estimator` or of one of `samplers`. smdp itself does not use them."""

    @property
    def description(self) -> Description:
        return Description.of(self.stored())

    @property
    def score(self) -> Any:
        return self.estimator.score if self.estimator.has_net else self.sampler.network

    @property
    def fill(self) -> Any:
        return getattr(self.estimator, "analysis", None)

    @property
    def deviations(self) -> Any:
        learned = self.estimator.has_net and LEARNED in self.samplers
        return self.samplers[LEARNED] if learned else None

    @property
    def noise(self) -> Any:
        return self.samplers["fitted"].noise

    def reverse_step(
        self, context: Tensor | None, corrected: bool = True, hints: Tensor | None = None
    ) -> ReverseStep:
        estimator: Any = self.estimator
        return estimator.ode(corrected=corrected).reverse_step(self.dynamics(context), hints)
