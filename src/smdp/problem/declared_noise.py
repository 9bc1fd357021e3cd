"""Any noise that a user declares, as a function that returns a `torch.distributions` object."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from smdp.problem.distributions import (
    in_domain,
    log_density,
    normal_scores,
    support_of,
    unvalidated,
)
from smdp.problem.likelihood import Likelihood, Readings
from smdp.support.errors import SmdpError, warn
from smdp.support.held_tensors import HeldTensors
from smdp.support.specs import locate

NoiseFunction = Callable[[Tensor, Tensor], Distribution]

_DOMAIN = (
    "Give it the sigma that it needs, and keep the prediction within its domain, as in "
    "Poisson(predicted.clamp(min=1e-6))."
)


def likelihood_of(function: NoiseFunction | str | None) -> Likelihood:
    """What the argument `likelihood=` of an observation stands for."""
    if function is None:
        return Likelihood()
    found = locate(function) if isinstance(function, str) else function
    if not callable(found):
        raise SmdpError(
            "likelihood must be a function (predicted, sigma) that returns a torch.distributions "
            f"object, or its name as module.function, not {function!r}."
        )
    return DeclaredLikelihood(found)


class DeclaredLikelihood(Likelihood):
    """Independent readings y ~ function(H F(x), σ), whose arguments are both laid out like y.

    A prediction outside the distribution's domain has the likelihood 0.
    """

    gaussian = False

    def __init__(self, function: NoiseFunction) -> None:
        self.function = function
        self._held = HeldTensors()

    def whiten(self, problem: Readings, residual: Tensor) -> Tensor:
        """See `normal_scores`. It is infinite where the likelihood is 0, and passes no gradient."""
        y = problem.measurement.values.cpu()
        measured = problem.measured.cpu()
        predicted = y - residual.detach().cpu()
        sigma = problem.operator.noise(problem.measurement).cpu()
        scores = torch.full_like(y, torch.inf)
        with _seeded(0):
            distribution, valid = self._drawable(predicted, sigma, measured)
            if valid.any():
                scores = normal_scores(distribution, y.where(valid, torch.nan)).where(valid, scores)
        return scores.masked_fill(predicted.isnan(), torch.nan).where(measured, 0).to(residual)

    def log_prob_given(self, problem: Readings, predicted: Tensor) -> Tensor:
        # Through the residual, a tiny prediction would be lost beside its reading.
        return self._terms(problem, predicted).where(problem.measured, 0).flatten(1).sum(1)

    def log_terms(self, problem: Readings, residual: Tensor) -> Tensor:
        return self._terms(problem, problem.measurement.values - residual)

    def sample(self, operator: Any, exact: Any, rng: np.random.Generator) -> Tensor:
        predicted = exact.values.detach().cpu()
        measured = ~predicted.isnan()
        with _seeded(int(rng.integers(2**62))):
            distribution, valid = self._drawable(predicted, operator.noise(exact).cpu(), measured)
            if (lost := measured & ~valid).any():
                fault = f"The likelihood {self.in_words()} has invalid parameters"
                if (lost.flatten(1).any(1) & ~valid.flatten(1).any(1)).any():
                    raise SmdpError(f"{fault} for the prediction {predicted[lost][0]:g}. {_DOMAIN}")
                warn(f"{fault} for some true states, whose readings are left out. {_DOMAIN}")
            drawn = distribution.sample() if valid.any() else predicted
        return drawn.to(predicted).where(valid, torch.nan).to(exact.values)

    def impossible(self, operator: Any, measurement: Any) -> Tensor:
        """Those outside the support, unless that moves with the prediction."""
        y = measurement.values
        some = y.nan_to_num(0).abs()
        with unvalidated():
            first, second = (
                support_of(self._distribution(predicted, operator.noise(measurement)))
                for predicted in (some + 1, some + 2)
            )
        for bound in ("lower_bound", "upper_bound"):
            one, other = (torch.as_tensor(getattr(x, bound, 0)) for x in (first, second))
            if one.ndim > y.ndim or not one.equal(other):
                return super().impossible(operator, measurement)
        return ~y.isnan() & ~first.check(y)

    def censors(self, values: Tensor, sigma: Tensor, side: int) -> Tensor:
        """There, log_prob is the same further out, or the support ends."""
        with unvalidated():
            distribution = self._distribution(values, sigma)
            here = log_density(distribution, values)
            step = side * (values.abs() + sigma + 1).ceil()
            near, far = (log_density(distribution, values + n * step) for n in (1, 2))
            just_beyond = values + side * 1e-3 * (values.abs() + sigma)
            ends = ~support_of(distribution).check(just_beyond) & (near == -torch.inf)
        ends &= not support_of(distribution).is_discrete
        return here.isfinite() & (ends | ((near == here) & (far == here)))

    def in_words(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _terms(self, problem: Readings, predicted: Tensor) -> Tensor:
        measurement = problem.measurement
        # Otherwise the NaN of what was not measured would reach the gradient.
        predicted = predicted.where(problem.measured, 0)
        with unvalidated():
            distribution = self._distribution(predicted, problem.operator.noise(measurement))
            logs = log_density(distribution, measurement.values.where(problem.measured, 0))
            logs = logs.where(in_domain(distribution, predicted), -torch.inf)
        return logs.masked_fill(predicted.isnan(), torch.nan)

    def _drawable(
        self, predicted: Tensor, sigma: Tensor, measured: Tensor
    ) -> tuple[Distribution, Tensor]:
        """It, and where it is valid. torch draws only if all is, so a valid reading fills in."""
        sigma = sigma.expand_as(predicted)
        distribution = self._distribution(predicted, sigma)
        valid = measured & predicted.isfinite() & in_domain(distribution, predicted)
        first = valid.flatten().byte().argmax()
        filled = (x.where(valid, x.flatten()[first]) for x in (predicted, sigma))
        distribution = self._distribution(*filled)
        with suppress(NotImplementedError):  # A mixture draws only with weights for each reading.
            distribution = distribution.expand(predicted.shape)
        return distribution, valid

    def _distribution(self, predicted: Tensor, sigma: Tensor) -> Distribution:
        sigma = sigma.to(predicted).expand_as(predicted)
        try:
            found = self._held.call(lambda x: self.function(x, sigma), predicted)
        except (TypeError, ValueError) as error:
            raise SmdpError(
                f"The likelihood {self.in_words()} fails when it is called as function(predicted, "
                f"sigma): {error}"
            ) from error
        if not isinstance(found, Distribution):
            raise SmdpError(
                f"The likelihood must return a torch.distributions object, and {self.in_words()} "
                f"returns {type(found).__name__}."
            )
        if found.event_shape or found.batch_shape not in (predicted.shape, ()):
            raise SmdpError(
                f"The likelihood needs a distribution for each reading, {tuple(predicted.shape)}, "
                f"and {self.in_words()} gives the batch shape {tuple(found.batch_shape)} with the "
                f"event shape {tuple(found.event_shape)}."
            )
        return found


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """A distribution takes no generator, so the CPU's global one is borrowed, and put back."""
    with torch.random.fork_rng(devices=[]), unvalidated(), torch.no_grad():
        torch.default_generator.manual_seed(seed)
        yield
