"""Crank-Nicolson proposals about a mixture of Student's t distributions (t-pCN)."""

import math

import torch
from torch import Generator, Tensor

from smdp.method.samplers import white_noise
from smdp.problem.prior.gaussians import Gaussians


class CrankNicolson:
    """A proposal that is reversible under a mixture q, so a target π accepts by the ratio of π / q.

    A particle draws a component by its responsibility, and has the whitened coordinates ξ there.
    They become √(1 − s²) ξ + s √Z w, where w is white and Z is the t distribution's random scale
    given ξ. With the chance s², the particle then takes them to a component that is drawn by
    weight, which is how it changes its mode. At s = 1 the proposal is an independent draw from q.

    Args:
        fitted: the weights, centres and scale matrices of q, for each fold of each case.
        folds: the runs of successive particles that share a q.
        degrees: of freedom.
        like: gives the type and the device of the particles.
    """

    def __init__(self, fitted: Gaussians, folds: int, degrees: int, like: Tensor) -> None:
        self.folds = folds
        self.degrees = degrees
        self.log_weights = fitted.log_weights.to(like)[..., None]
        self.log_heights = fitted.log_heights().to(like)[..., None]
        self.means = fitted.means.to(like)[:, :, None]
        self.roots = fitted.roots.to(like)
        self.inverse_roots = fitted.inverse_roots().to(like)

    def propose(
        self, cases: Tensor, u: Tensor, step: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """Proposals u′ for these cases' u (cases, particles, size), and log q(u) − log q(u′)."""
        sets = self.folds * cases[:, None] + torch.arange(self.folds, device=cases.device)
        steps = step.repeat_interleave(self.folds)
        proposed, log_ratio = self._proposed(sets.flatten(), in_folds(u, self.folds), steps, rng)
        count = u.shape[1]
        proposed = proposed.reshape(len(u), -1, u.shape[2])[:, :count]
        return proposed, log_ratio.reshape(len(u), -1)[:, :count]

    def _proposed(
        self, cases: Tensor, u: Tensor, step: Tensor, rng: Generator
    ) -> tuple[Tensor, Tensor]:
        """The same, with each fold as a case of its own."""
        white, log_joint = self._whitened(cases, u)
        component = _drawn(log_joint, rng)
        white = white.take_along_dim(component[..., None], 1)[:, 0]

        draws = white_noise(u.new_empty(*u.shape[:2], u.shape[2] + self.degrees), rng)
        scale = (self.degrees + white.square().sum(2)) / draws.square().sum(2)
        step = step.view(-1, 1, 1)
        kick = scale.sqrt()[..., None] * white_noise(u, rng)
        white = (1 - step.square()).sqrt() * white + step * kick

        other = _drawn(self.log_weights[cases].expand_as(log_joint), rng)
        component = other.where(uniform(log_joint[:, :1], rng) < step.square(), component)
        in_each = self.means[cases] + white[:, None] @ self.roots[cases].mT
        proposed = in_each.take_along_dim(component[..., None], 1)[:, 0]
        return proposed, log_joint.logsumexp(1) - self._whitened(cases, proposed)[1].logsumexp(1)

    def _whitened(self, cases: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """ξ (cases, components, particles, size), and log w_k t_k(u) less a constant."""
        white = (u[:, None] - self.means[cases]) @ self.inverse_roots[cases].mT
        falloff = (white.square().sum(3) / self.degrees).log1p()
        return white, self.log_heights[cases] - (self.degrees + u.shape[2]) / 2 * falloff


def in_folds(x: Tensor, folds: int) -> Tensor:
    """x (cases, particles, ...) as (cases × folds, a share, ...). The last particle pads it."""
    share = math.ceil(x.shape[1] / folds)
    index = torch.arange(folds * share, device=x.device).clamp(max=x.shape[1] - 1)
    return x[:, index].reshape(-1, share, *x.shape[2:])


def uniform(like: Tensor, rng: Generator) -> Tensor:
    return torch.rand(like.shape, generator=rng, dtype=like.dtype, device=like.device)


def _drawn(logits: Tensor, rng: Generator) -> Tensor:
    """An index (cases, 1, particles) into the components, by the Gumbel trick."""
    return (logits - (-uniform(logits, rng).log()).log()).argmax(1, keepdim=True)
