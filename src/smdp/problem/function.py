"""An instrument that is any differentiable function of the state."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from smdp.problem.declared_noise import NoiseFunction
from smdp.problem.layout import Layout
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.ranges import plain
from smdp.support.errors import SmdpError, require_count
from smdp.support.held_tensors import HeldTensors
from smdp.support.inputs import as_tensor, check_batch
from smdp.support.solvers import call_step
from smdp.support.specs import locate


class Operator(ObservationOperator):
    """y = function(x) + σ ε, such as a blur, line integrals or a magnitude.

    Args:
        function: in torch, from states (cases, channels, *grid) to readings (cases, ...); or its
            name as "module.function". It need not be linear. Tensors and modules that it holds may
            be on any device.
        sigma: the noise, in the readings' units: a number, or a range as in `Observation`; or an
            array, which broadcasts against the readings of one case.
        interval: also read every so-manieth frame before the end. A measurement is then (cases,
            frames read, ...), in the order of time. It may go on after the end, at that interval.
        likelihood: any other noise than Gaussian, as for an `Observation`.

    Example:
        >>> import smdp, torch
        >>> row_sums = smdp.Operator(lambda x: x.sum(-1), sigma=0.1)
        >>> row_sums(torch.ones(5, 1, 1, 4, 8), None).shape
        torch.Size([5, 1, 4])

    A model file holds no code, so `smdp.load(path, observation=)` needs the operator again.
    """

    _each: Tensor | None = None  # σ of each of a case's readings, which is then a group of its own

    def __init__(
        self,
        function: Callable[[Tensor], Tensor] | str,
        sigma: Any = 0.0,
        interval: int | None = None,
        likelihood: NoiseFunction | str | None = None,
    ) -> None:
        super().__init__(sigma, likelihood)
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
        settled._each = None
        if isinstance(self.sigma, list):
            settled._each = _broadcast(self.sigma, settled._readings_shape())
        return settled

    def with_sigma(self, sigma: Any) -> Self:
        return super().with_sigma(sigma).settle(self.layout)

    def in_words(self, channels: Any) -> str:
        return super().in_words(channels).replace(f"sigma={self.sigma}", self._sigma_in_words())

    def reaching(self, measurement: Measurement) -> Self:
        return self._reaching(measurement.values)

    def until_end(self, measurement: Measurement) -> Measurement:
        values = measurement.values[:, : len(self.frames)]
        return Measurement(values, measurement.sigma[:, : self.grouped(values).shape[1]])

    def measure(self, states: Tensor, rng: np.random.Generator) -> Measurement:
        if self._each is None:
            return super().measure(states, rng)
        sigma = self._each.flatten().to(states).expand(len(states), -1)
        return self.with_noise(Measurement(self.predict(states, None), sigma), rng)

    def read(self, y: Tensor, sigma: Any, like: Tensor) -> Measurement:
        own = self._reaching(y)
        if own._each is None:
            return ObservationOperator.read(own, y, sigma, like)
        y = y.detach().to(like)
        check_batch(y, own._each.shape, "measurement", gaps=True)
        if sigma is None and own is not self and (own._each != own._each[0]).any():
            raise SmdpError(
                "This model's sigma differs from frame to frame, so it has none for the readings "
                "after the end. Pass sigma= for all frames."
            )
        noise = _broadcast(own._each if sigma is None else sigma, y.shape).flatten(1)
        self.compare_sigma(noise, *own.sigma_bounds)
        return Measurement(y, noise.to(like))

    def stated(self, sigma: Tensor) -> Tensor:
        return sigma if self._each is None else sigma.reshape(-1, *self._each.shape)

    def grouped(self, values: Tensor) -> Tensor:
        return super().grouped(values) if self._each is None else values.flatten(1)[..., None]

    def spread_over(self, by_group: Tensor, values: Tensor) -> Tensor:
        if by_group.shape[1] == 1:
            return super().spread_over(by_group, values)
        return by_group.reshape(-1, *values.shape[1:])

    def channel_of(self, measurement: Measurement) -> Tensor:
        sigma = measurement.sigma
        return torch.arange(sigma.shape[1], device=sigma.device).expand(sigma.shape)

    @property
    def sigma_bounds(self) -> Tensor:
        return super().sigma_bounds if self._each is None else self._each.flatten().expand(2, -1)

    def _set_sigma(self, sigma: Any) -> None:
        self.sigma = plain(sigma)
        if isinstance(self.sigma, list):
            _broadcast(self.sigma, None)
        else:
            super()._set_sigma(sigma)

    def _sigma_in_words(self) -> str:
        if self._each is None:
            return f"sigma={self.sigma}"
        return f"sigma={self._each.min():g} to {self._each.max():g}"

    def _readings_shape(self) -> tuple[int, ...]:
        try:
            return self._shape(torch.zeros((), dtype=torch.float32))
        except SmdpError:  # The function may hold tensors in float64.
            return self._shape(torch.zeros((), dtype=torch.float64))

    def _reaching(self, y: Tensor) -> Self:
        if not self.interval or y.ndim < 3 or y.shape[1] <= len(self.frames):
            return self
        later = range(1, y.shape[1] - len(self.frames) + 1)
        own = self._with_frames(self.frames + [self.frames[-1] + n * self.interval for n in later])
        if self._each is not None:
            own._each = torch.cat([self._each, *[self._each[-1:]] * len(later)])
        return own


def _broadcast(sigma: Any, shape: Any) -> Tensor:
    """The noise of each reading, in this shape, or in its own."""
    noise = as_tensor(sigma, "sigma").detach().cpu().double()
    if not (noise.numel() and ((noise >= 0) & (noise < math.inf)).all()):
        raise SmdpError("sigma must hold finite numbers from 0.")
    try:
        return noise.expand(noise.shape if shape is None else shape).clone()
    except RuntimeError as error:
        raise SmdpError(
            f"sigma has the shape {tuple(noise.shape)}, which does not broadcast against the "
            f"readings, {tuple(shape)}."
        ) from error
