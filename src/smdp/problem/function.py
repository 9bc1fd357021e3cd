"""An instrument that is any differentiable function of the state."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from smdp.problem.layout import Layout
from smdp.problem.operator import ObservationOperator
from smdp.support.errors import SmdpError, require_count
from smdp.support.held_tensors import HeldTensors
from smdp.support.solvers import call_step
from smdp.support.specs import locate


class Operator(ObservationOperator):
    """y = function(x) + σ ε, such as a blur, line integrals or a magnitude.

    Args:
        function: in torch, from states (cases, channels, *grid) to readings (cases, ...); or its
            name as "module.function". It need not be linear. Tensors and modules that it holds may
            be on any device.
        sigma: the noise, in the readings' units: a number, or a range as in `Observation`.
        interval: also read every so-manieth frame before the end. A measurement is then (cases,
            frames read, ...), in the order of time.

    Example:
        >>> import smdp, torch
        >>> row_sums = smdp.Operator(lambda x: x.sum(-1), sigma=0.1)
        >>> row_sums(torch.ones(5, 1, 1, 4, 8), None).shape
        torch.Size([5, 1, 4])

    A model file holds no code, so `smdp.load(path, observation=)` needs the operator again.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor] | str,
        sigma: Any = 0.0,
        interval: int | None = None,
    ) -> None:
        super().__init__(sigma)
        self.function = locate(function) if isinstance(function, str) else function
        if not callable(self.function):
            raise SmdpError(f"An Operator needs a function of the states, not {function!r}.")
        self.interval = None if interval is None else require_count("interval", interval)
        self._held = HeldTensors()

    def __call__(self, states: Tensor, places: Tensor | None) -> Tensor:
        rows = states.flatten(0, 1)
        readings = call_step(lambda x, _: self._held.call(self.function, x), rows, 0.0)
        if not isinstance(readings, Tensor) or readings.shape[:1] != rows.shape[:1]:
            found = getattr(readings, "shape", type(readings).__name__)
            raise SmdpError(
                f"The Operator's function must return a tensor with a row for each of the "
                f"{len(rows)} states that it gets, and it returns {found}."
            )
        readings = readings[:, None] if readings.ndim == 1 else readings
        return readings.unflatten(0, states.shape[:2]) if self.interval else readings

    def settle(self, layout: Layout) -> Self:
        if self.interval and self.interval > layout.span:
            raise SmdpError(f"interval={self.interval} exceeds the {layout.span} frames.")
        settled = super().settle(layout)
        settled._held = HeldTensors()
        settled.frames = list(range(layout.span, -1, -(self.interval or layout.span + 1)))[::-1]
        return settled
