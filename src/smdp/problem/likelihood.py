"""The noise of the readings: p(y | x), given the residual r = y − H F(x).

This is the usual noise. correlated_noise.py and declared_noise.py have the others.
"""

import math
from typing import Any, Protocol

import numpy as np
import torch
from torch import Generator, Tensor

from smdp.method.samplers import white_noise


class Readings(Protocol):
    """What a likelihood needs of a `Problem`."""

    @property
    def operator(self) -> Any: ...

    @property
    def measurement(self) -> Any: ...

    @property
    def measured(self) -> Tensor: ...


class Likelihood:
    """Independent Gaussian errors: r = σ ε, with ε standard normal.

    Residuals are laid out like y, (cases, ...), and are zero where nothing was measured.

    Attributes:
        gaussian: whether −2 log p is ‖whiten(r)‖² plus a constant, as least squares needs.
            Any other noise counts as noise even where σ is 0.
    """

    gaussian = True

    def decorrelate(self, problem: Readings, residual: Tensor) -> Tensor:
        """The residual as independent errors, each in the unit of its reading."""
        return residual

    def whiten(self, problem: Readings, residual: Tensor) -> Tensor:
        """The residual as independent standard normal numbers. Without noise, it stays as it is."""
        sigma = problem.operator.noise(problem.measurement)
        return self.decorrelate(problem, residual) / sigma.where(sigma > 0, 1)

    def log_prob(self, problem: Readings, residual: Tensor) -> Tensor:
        """log p(y | x), (cases,). It is NaN where the residual is."""
        return self.log_terms(problem, residual).where(problem.measured, 0).flatten(1).sum(1)

    def log_prob_given(self, problem: Readings, predicted: Tensor) -> Tensor:
        """The same from H F(x)."""
        residual = problem.measurement.values - predicted
        return self.log_prob(problem, residual.where(problem.measured, 0))

    def log_terms(self, problem: Readings, residual: Tensor) -> Tensor:
        """Each measured reading's term of `log_prob`, laid out like y."""
        sigma = problem.operator.noise(problem.measurement)
        terms = self.whiten(problem, residual).square() / 2
        return -(terms + sigma.where(sigma > 0, 1).log() + math.log(2 * math.pi) / 2)

    def noise(self, problem: Readings, rng: Generator) -> Tensor:
        """A draw of Gaussian errors of the size σ, laid out like y."""
        white = white_noise(problem.measurement.values, rng)
        return self.errors(problem.operator, problem.measurement, white)

    def errors(self, operator: Any, measurement: Any, white: Tensor) -> Tensor:
        """The Gaussian errors that belong to standard normal numbers."""
        return white * operator.noise(measurement)

    def sample(self, operator: Any, exact: Any, rng: np.random.Generator) -> Tensor:
        """Readings y for a `Measurement` that holds H x. A seed means the same on any device."""
        white = torch.from_numpy(rng.standard_normal(exact.values.shape, dtype=np.float32))
        return exact.values + self.errors(operator, exact, white.to(exact.values))

    def impossible(self, operator: Any, measurement: Any) -> Tensor:
        """True for each reading that this noise cannot produce from any state."""
        return torch.zeros_like(measurement.values, dtype=torch.bool)

    def censors(self, values: Tensor, sigma: Tensor, side: int) -> Tensor:
        """True for each value that stands for all those below it (side −1) or above it (+1)."""
        return torch.zeros_like(values, dtype=torch.bool)

    def in_words(self) -> str:
        """How a model shows it, unless it is the usual noise."""
        return ""
