"""Conditional flow matching of the initial state and the unknown parameters together.

It needs no reverse physics and no estimate to sample around, so it serves any operator and any
simulator, and its samples can hold several modes.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from smdp.inference.base import BatchedStep
from smdp.inference.gridding import Gridding
from smdp.method.samplers import white_noise
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.operator import ObservationOperator
from smdp.problem.problem import Problem
from smdp.problem.unknowns import Unknowns

_STEPS = 12
_PARTS = 16  # of a record that is too dense for the net, over which the estimate is averaged
_REACH = 3.0  # The steps are even in log(τ / (1 − τ)), from −3 to 3.
_AT_NOISE = 0.2  # the share of training at τ = 0, where the net gives the posterior mean
_LEAST_ERROR = 0.5  # below which the loss weighs the net's error no higher


class Given(NamedTuple):
    """What the net sees of a batch: a first estimate, the gridded readings and the context."""

    centre: Tensor
    planes: Tensor
    context: Tensor | None


class Flow(nn.Module):
    """z(τ) = τ z₁ + (1 − τ) ε leads from noise at τ = 0 to a sample z₁ at τ = 1.

    z₁ is the state's deviation from a first estimate, at unit size, with a constant channel for the
    normal score of each unknown parameter. The noise ε has the covariance of z₁.
    The net predicts z₁.

    Attributes:
        size: (channels,), the root mean square of the deviation.
        power, mixing: the `Covariance` of ε.
    """

    size: Tensor
    power: Tensor
    mixing: Tensor

    def __init__(self, operator: ObservationOperator, regressed: int) -> None:
        super().__init__()
        layout = operator.layout
        self.gridding, self.unknowns = Gridding(operator, regressed), Unknowns(layout.unknown)
        self.modes, self.count = Modes.wrapped(layout.grid), layout.channels
        self.register_buffer("size", torch.ones(layout.channels))
        self.register_buffer("power", torch.ones(layout.channels, *self.modes.shape))
        self.register_buffer("mixing", torch.eye(layout.channels))

    @staticmethod
    def channels(operator: ObservationOperator) -> tuple[int, int]:
        """Those that the net takes besides the context, and those that it returns."""
        layout = operator.layout
        joint = layout.channels + len(Unknowns(layout.unknown).names)
        return joint + layout.channels + Gridding.channels(operator), 2 * joint

    def given(self, net: ScaledNet, problem: Problem) -> Given:
        # The context of a training case holds its unknown parameters, which the net must not see.
        middle = self.unknowns.values(self.size.new_zeros(len(problem), len(self.unknowns.names)))
        centre = problem.space.blanked(self.gridding.estimate(problem))
        planes = torch.cat([net.normalize(centre), self.gridding(problem)], dim=1)
        return Given(centre, planes, problem.given(middle).dynamics.context)

    def denoised(self, net: ScaledNet, given: Given, z: Tensor, tau: Tensor) -> Tensor:
        """E[z₁ | z(τ), y], for times τ (rows,). An untrained net gives the Gaussian answer."""
        t = tau.view(-1, *[1] * (z.ndim - 1))
        variance = t**2 + (1 - t) ** 2
        # At τ = 0, z is mere noise. Hiding it makes the posterior mean a function of y alone.
        seen = z / variance.sqrt() * (t > 0)
        shift, gate = net.unscaled([seen, given.planes], tau, given.context).chunk(2, dim=1)
        gaussian = t / variance * z
        change = gate * gaussian + shift
        # Scaled by the Gaussian answer's error, a vector's net cannot spoil the last steps. That of
        # a field has to remove all of the noise there, wherever the field is empty.
        change = change if self.modes.grid else change * (1 - t) / variance.sqrt()
        fields, scores = (gaussian + change).tensor_split([self.count], dim=1)
        return self._joined(fields, self._over_grid(scores))

    def noise(self, like: Tensor, rng: Generator | None) -> Tensor:
        """ε, for states like these."""
        fields = Covariance(self.modes, self.power, self.mixing).colour(white_noise(like, rng))
        return self._joined(
            fields, white_noise(like.new_empty(len(like), len(self.unknowns.names)), rng)
        )

    def loss(self, net: ScaledNet, problem: Problem, truth: Tensor) -> Tensor:
        """`truth` is the initial states, with NaN at gaps. The context holds the true θ."""
        given, scores = self.given(net, problem), self.unknowns.scores(problem.parameters, truth)
        clean = self._joined((truth - given.centre) / per_channel(self.size, truth), scores)
        gaps, tau = (
            clean.isnan(),
            torch.sigmoid(1.4 * torch.randn_like(truth.flatten(1)[:, 0]) - 0.6),
        )
        tau, clean = tau * (torch.rand_like(tau) > _AT_NOISE), clean.nan_to_num(0)
        t = tau.view(-1, *[1] * (truth.ndim - 1))
        z = torch.lerp(self.noise(truth, None), clean, t)
        gaussian_error = ((1 - t) / (t**2 + (1 - t) ** 2).sqrt()).clamp(min=_LEAST_ERROR)
        errors = (self.denoised(net, given, z, tau) - clean) / gaussian_error
        errors = errors.masked_fill(gaps, 0).square()
        # On a grid, the parameters are a few numbers beside many, and their errors are noisier.
        shares = errors.new_ones(errors.shape[1])
        shares[self.count :] /= 4 * len(self.unknowns.names) if self.modes.grid else 1
        return (errors * per_channel(shares / shares.sum(), errors)).sum(1).mean()

    def decoded(self, problem: Problem, given: Given, z: Tensor) -> Ensemble:
        fields, scores = z.tensor_split([self.count], dim=1)
        x = given.centre + fields * per_channel(self.size.nan_to_num(posinf=0), fields)
        values = self.unknowns.values(self._over_grid(scores))
        x = problem.given(values).dynamics.constrained(x)
        return Ensemble(x[None], {name: value[None] for name, value in values.items()})

    def _over_grid(self, planes: Tensor) -> Tensor:
        return planes.mean(self.modes.axes) if self.modes.grid else planes

    def _joined(self, fields: Tensor, scores: Tensor) -> Tensor:
        planes = scores.view(*scores.shape, *[1] * (fields.ndim - 2))
        return torch.cat([fields, planes.expand(-1, -1, *fields.shape[2:])], dim=1)


@dataclass(frozen=True)
class FlowMatching(BatchedStep):
    """Samples, by following the flow from noise. With `members` None, the posterior mean."""

    flow: Flow
    net: ScaledNet
    members: int | None = None

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        seen = problem.operator.as_in_training(problem.measurement, rng)
        given, z, clean = self._mean(replace(problem, measurement=seen), rng)
        if self.members is not None:
            clean = self._integrated(given, z, clean)
        elif seen is not problem.measurement:
            for _ in range(_PARTS - 1):
                seen = problem.operator.as_in_training(problem.measurement, rng)
                clean = clean + self._mean(replace(problem, measurement=seen), rng)[2]
            clean = clean / _PARTS
        found = self.flow.decoded(problem, given, clean)
        return replace(found, parameters={**ensemble.parameters, **found.parameters})

    def _mean(self, problem: Problem, rng: Generator) -> tuple[Given, Tensor, Tensor]:
        """What the net sees, the noise at τ = 0, and the posterior mean of z₁."""
        given = self.flow.given(self.net, problem)
        z = self.flow.noise(given.centre, rng)
        return given, z, self.flow.denoised(self.net, given, z, z.new_zeros(len(z)))

    def _integrated(self, given: Given, z: Tensor, mean: Tensor) -> Tensor:
        """DPM-Solver++(2M) (Lu et al., 2022), which takes one call of the net for each step."""
        levels = torch.linspace(-_REACH, _REACH, _STEPS - 1).sigmoid().tolist()
        z, before = torch.lerp(z, mean, levels[0]), None
        for now, then in pairwise([*levels, 1.0]):
            clean = self.flow.denoised(self.net, given, z, z.new_full((len(z),), now))
            aim = clean if before is None or then == 1 else 1.5 * clean - 0.5 * before
            z, before = then * aim + (1 - then) / (1 - now) * (z - now * aim), clean
        return z
