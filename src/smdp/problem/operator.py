"""Observation operators: what an instrument reads of a trajectory, y = H x + σ ε."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Measurement(NamedTuple):
    """The readings of a batch of cases, laid out as their operator makes them.

    Attributes:
        values: y (cases, ...), with NaN where nothing was measured.
        sigma: the size of the noise, (cases, groups); see `ObservationOperator.grouped`.
        places: (cases, ...), where and when each value was read, if that differs between cases.
    """

    values: Tensor
    sigma: Tensor
    places: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Measurement":
        places = None if self.places is None else function(self.places)
        return Measurement(function(self.values), function(self.sigma), places)


class ObservationOperator(ABC):
    """H, for the states of one model.

    Attributes:
        frames: those that H reads, counted from the initial state, in rising order.
    """

    frames: list[int]

    @abstractmethod
    def __call__(self, states: Tensor, places: Tensor | None) -> Tensor:
        """H x (cases, ...), for states (cases, frames, channels, *grid). It is differentiable."""

    @abstractmethod
    def measure(self, states: Tensor, rng: np.random.Generator) -> Measurement:
        """Draw an instrument for each case, and read these states with it, noise included."""

    @abstractmethod
    def read(self, y: Any, sigma: Any, like: Tensor) -> Measurement:
        """A user's measurement, checked, with the type and the device of `like`."""

    def write(self, measurement: Measurement) -> Any:
        """The measurement in the form that `read` takes."""
        return measurement.values

    def stated(self, sigma: Tensor) -> Tensor | None:
        """A measurement's noise in the form that `read` takes."""
        return sigma

    def grouped(self, values: Tensor) -> Tensor:
        """Readings as (cases, groups, readings). Those of one group have the same noise."""
        return values.reshape(len(values), 1, -1)

    def noise(self, measurement: Measurement) -> Tensor:
        """σ, shaped to broadcast against the values."""
        return measurement.sigma.view(-1, *[1] * (measurement.values.ndim - 1))

    def unit(self, measurement: Measurement, std: Tensor) -> Tensor:
        """The usual size of each group's readings, given the std (channels,) of the states."""
        size = self.grouped(measurement.values).square().nanmean(2).sqrt()
        return size.where(size > 0, torch.ones_like(size))
