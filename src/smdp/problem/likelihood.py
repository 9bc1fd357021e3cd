"""The noise of the readings: p(y | x), given the residual r = y − H F(x)."""

import math
from typing import Any, Protocol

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
    """

    gaussian = True

    def whiten(self, problem: Readings, residual: Tensor) -> Tensor:
        """The residual as independent standard normal numbers. Without noise, it stays as it is."""
        sigma = problem.operator.noise(problem.measurement)
        return residual / sigma.where(sigma > 0, 1)

    def log_prob(self, problem: Readings, residual: Tensor) -> Tensor:
        """log p(y | x), (cases,). It is NaN where the residual is."""
        sigma = problem.operator.noise(problem.measurement)
        terms = self.whiten(problem, residual).square() / 2
        terms = terms + sigma.where(sigma > 0, 1).log() + math.log(2 * math.pi) / 2
        return -terms.where(problem.measured, 0).flatten(1).sum(1)

    def noise(self, problem: Readings, rng: Generator) -> Tensor:
        """A draw of the errors, laid out like y."""
        white = white_noise(problem.measurement.values, rng)
        return self.errors(problem.operator, problem.measurement, white)

    def errors(self, operator: Any, measurement: Any, white: Tensor) -> Tensor:
        """The errors that belong to standard normal numbers: the inverse of `whiten`."""
        return white * operator.noise(measurement)
