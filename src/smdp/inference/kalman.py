"""Correcting samples without gradients, by ensemble Kalman updates."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep, residuals
from smdp.inference.noise_level import draw_level
from smdp.inference.variational import LEAST_NOISE
from smdp.method.samplers import white_noise
from smdp.nets.scaled import per_channel
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA, Unknowns
from smdp.support.console import progress_bar

_MEMBERS, _ROUNDS, _NEIGHBOURS = 256, 5, 40
_VALUES_AT_A_TIME = 2**24


@dataclass(frozen=True)
class KalmanCorrection:
    """Draws many samples, inflates them, and moves them towards the measurement.

    Each member is inflated about its nearest neighbours and updated from their statistics (ILUES,
    Zhang et al., 2018), which keeps separate modes apart.
    """

    sampler: BatchedStep
    unknowns: Unknowns
    inflation: float = 1.0

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        members, found = len(ensemble), []
        cases = torch.arange(len(problem), device=ensemble.states.device)[:, None]
        for case in progress_bar("Kalman updates", len(cases), iterable=cases):
            own = problem.take(case)
            drawn = self.sampler.drawing(max(_MEMBERS, members))(own, ensemble.at(case), rng)
            drawn = es_mda(own, drawn, self.unknowns, rng, _ROUNDS, _NEIGHBOURS, self.inflation)
            first = torch.arange(members, device=case.device)
            found.append(drawn.take(first, torch.zeros_like(first)))
        return Ensemble.joined(found, members)


def es_mda(
    problem: Problem,
    ensemble: Ensemble,
    unknowns: Unknowns,
    rng: Generator,
    rounds: int,
    neighbours: int | None = None,
    inflation: float = 1.0,
) -> Ensemble:
    """The ensemble smoother with multiple data assimilation (Emerick and Reynolds, 2013).

    For one case, `rounds` times: v ← v + C_vy (C_yy + α σ²)⁻¹ (y + √α σ ε − H F(v)), with α =
    `rounds`. v is a member's state and parameters, and the covariances are those of its nearest
    `neighbours`, or of all members. A member whose run fails is replaced by a copy of another.
    """
    x, members = ensemble.states[:, 0], len(ensemble)
    rows = problem.take(torch.zeros(members, dtype=torch.long, device=x.device))
    parameters = {name: values[:, 0] for name, values in ensemble.parameters.items()}
    std, cells = per_channel(problem.space.std, x), x[0].numel()
    unit = std.nan_to_num(posinf=0)
    # Each channel and each parameter counts alike in the distance between two members.
    weight = math.sqrt(x.shape[1] / cells)
    origin = x.nanmean(0)
    v = torch.cat([weight * ((x - origin) / std).flatten(1), unknowns.scores(parameters, x)], dim=1)

    def decoded(v: Tensor) -> Ensemble:
        values = parameters | unknowns.values(v[:, cells:])
        states = rows.given(values).dynamics.constrained(
            origin + v[:, :cells].view_as(x) / weight * unit
        )
        return Ensemble(states[:, None], {name: value[:, None] for name, value in values.items()})

    if inflation != 1:
        centres = _averaging(_nearest(v, neighbours), members) @ v
        v = centres + inflation * (v - centres)
    for _ in range(rounds):
        residual = residuals(problem, decoded(v)).residuals[:, 0]  # type: ignore[index]
        good = residual.flatten(1).isfinite().all(1) & v.isfinite().all(1)
        if not good.any():
            return ensemble
        others = torch.multinomial(good.to(v.dtype), members, replacement=True, generator=rng)
        kept = torch.arange(members, device=x.device).where(good, others)
        v, residual = v[kept], residual[kept]
        if SIGMA in parameters:
            parameters[SIGMA] = draw_level(rows, residual, rng)
        d = _standardised(rows.given(parameters), residual) / math.sqrt(rounds)
        v = v + _weights(d, d + white_noise(d, rng), _nearest(v, neighbours)) @ v
    # The data cannot undo the inflation of a parameter of which it says nothing. The prior can.
    scores = v[:, cells:]
    excess = (scores - scores.mean(0)).square().mean(0).sqrt().clamp(min=1)
    v[:, cells:] = scores if inflation == 1 else torch.lerp(scores.mean(0), scores, 1 / excess)
    return replace(decoded(v), analysis=ensemble.analysis)


def _standardised(rows: Problem, residual: Tensor) -> Tensor:
    """(members, readings) over σ. Where σ is 0, a share of the members' misfit stands in."""
    grouped, sigma = rows.operator.grouped(residual), rows.measurement.sigma
    misfit = (grouped.square().sum(2).mean(0) / rows.counts[0].clamp(min=1)).sqrt()
    sigma = sigma.where(sigma > 0, LEAST_NOISE * misfit)
    measured = rows.operator.grouped(rows.measured)[0].flatten()
    return (grouped / sigma[..., None]).flatten(1)[:, measured].nan_to_num(0, 0, 0)


def _nearest(v: Tensor, count: int | None) -> Tensor:
    """The indices (members, count) of each member's nearest; or (1, members), for all alike."""
    if count is None or count >= len(v):
        return torch.arange(len(v), device=v.device)[None]
    return torch.cdist(v, v).topk(count, largest=False).indices


def _averaging(near: Tensor, members: int) -> Tensor:
    return near.new_zeros(len(near), members).scatter(1, near, 1) / near.shape[1]


def _weights(d: Tensor, innovations: Tensor, near: Tensor) -> Tensor:
    """W (members, members), for which W v is the Kalman update of each member.

    d = (y − H F) / σ, so the anomalies of the predictions are those of −d.
    """
    count, parts = near.shape[1], []
    targets = innovations.view(len(near), -1, d.shape[1])
    for rows in torch.arange(len(near)).split(max(1, _VALUES_AT_A_TIME // (count * d.shape[1]))):
        local = d[near[rows]]
        Y = local.mean(1, keepdim=True) - local
        gram = Y @ Y.mT
        # Far from the data, float32 would round the identity away.
        floor = (1e-6 * gram.diagonal(dim1=1, dim2=2).sum(1)).clamp(min=count - 1)
        gram = gram + floor[:, None, None] * torch.eye(count).to(d)
        w = torch.cholesky_solve(Y @ targets[rows].mT, torch.linalg.cholesky_ex(gram)[0]).mT
        parts.append((w - w.mean(2, keepdim=True)).flatten(0, 1))
    return d.new_zeros(len(d), len(d)).scatter(1, near.expand(len(d), -1), torch.cat(parts))
