"""A heuristic that fits the net's samples without gradients, by ensemble Kalman updates."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Generator, Tensor

from smdp.inference.anamorphosis import Anamorphosis
from smdp.inference.base import residuals
from smdp.inference.corrections.base import Heuristic
from smdp.inference.corrections.importance import resampled
from smdp.inference.data import Data
from smdp.inference.estimators.variational import LEAST_NOISE
from smdp.inference.noise_level import draw_level
from smdp.method.samplers import white_noise
from smdp.nets.scaled import per_channel
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.console import progress_bar

_VALUES_AT_A_TIME = 2**22
_CASES_FOR_LIMITS = 4000
_PEAK_QUANTILE = 0.998  # The very highest of some thousand peaks would be a matter of chance.
_FEWEST_WITHIN = 0.1  # of the members


@dataclass(frozen=True)
class KalmanCorrection(Heuristic):
    """Draws many samples, and moves them towards the measurement, `rounds` times:

        v ← v + C_vy (C_yy + α σ²)⁻¹ (y + √α σ ε − H F(v)),   with α = `rounds`.

    v is a member's state and parameters. The covariances are those of its nearest neighbours (after
    ILUES, Zhang et al., 2018), which keeps separate modes apart. No update moves a member to
    another mode, so they are also resampled by their likelihood. One whose run fails is replaced.

    Args:
        inflation: about the neighbours' mean. Each round but the first begins with a share of it.
        neighbours: None takes all members, and does not resample. That is ES-MDA.
        parameter_weight: in the distance between two members, where a channel has 1.
        effective_share: of the members, that a round's weights must leave.
        limits: the least and the greatest value of each channel in the prior. With them, a member
            that peaks higher is replaced too, and the inflation widens no cell beyond the net's own
            spread there. Otherwise it would grow freely wherever the readings say nothing.
    """

    name = "kalman"

    members: int = 240
    rounds: int = 6
    neighbours: int | None = 40
    parameter_weight: float = 0.3
    effective_share: float = 0.5
    limits: list[list[float]] | None = field(default=None, hash=False)

    def fitted(self, data: Data) -> "KalmanCorrection":
        batches = data.trajectories("train", _CASES_FOR_LIMITS, [0])
        x = data.space.completed(torch.cat([states[:, 0] for states, _ in batches]), gaps=True)
        lowest, peaks = x.cpu().reshape(*x.shape[:2], -1).aminmax(dim=2)
        highest = peaks.quantile(_PEAK_QUANTILE, dim=0, interpolation="higher")
        return replace(self, limits=[lowest.amin(0).tolist(), highest.tolist()])

    def runs(self, problem: Problem, members: int) -> float:
        return max(self.members, members) * self.rounds

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        members = len(ensemble)
        cases = torch.arange(len(problem), device=ensemble.states.device)[:, None]
        found = []
        for case in progress_bar("Kalman updates", len(cases), iterable=cases):
            own = problem.take(case)
            drawn = self.draw.drawing(max(self.members, members))(own, ensemble.at(case), rng)
            drawn = updated(self, own, Ensemble(drawn.states, drawn.parameters), rng)
            first = torch.arange(members, device=case.device)
            found.append(drawn.take(first, torch.zeros_like(first)))
        return Ensemble.joined(found, members)


def updated(
    settings: KalmanCorrection, problem: Problem, ensemble: Ensemble, rng: Generator
) -> Ensemble:
    """The members of one case after all rounds."""
    rounds = settings.rounds
    neighbours = settings.neighbours
    inflation = settings.inflation
    unknowns = problem.unknowns
    x = ensemble.states[:, 0]
    members = len(ensemble)
    rows = problem.take(torch.zeros(members, dtype=torch.long, device=x.device))
    parameters = {name: values[:, 0] for name, values in ensemble.parameters.items()}
    scale = Anamorphosis(problem.space)
    cells = x[0].numel()
    v = torch.cat([scale.forward(x).flatten(1), unknowns.scores(parameters, x)], dim=1)
    metric = torch.full_like(v[0], settings.parameter_weight)
    metric[:cells] = math.sqrt(x.shape[1] / cells)

    def decoded(v: Tensor) -> Ensemble:
        values = parameters | unknowns.values(v[:, cells:])
        states = rows.given(values).dynamics.constrained(scale.inverse(v[:, :cells].view_as(x)))
        return Ensemble(states[:, None], {name: value[:, None] for name, value in values.items()})

    def about_neighbours(v: Tensor) -> tuple[Tensor, Tensor]:
        """Each member's local mean, and the spread (numbers,) about those."""
        centres = _averaging(_nearest(v * metric, neighbours), members).to(v) @ v
        return centres, (v - centres).square().mean(0).sqrt()

    widest = None if settings.limits is None else about_neighbours(v)[1]
    for done in range(rounds):
        if done and inflation != 1:
            centres, spread = about_neighbours(v)
            factor = torch.full_like(spread, inflation ** (1 / (rounds - 1)))
            if widest is not None:
                factor = factor.minimum((widest / spread).nan_to_num(1).clamp(min=1))
            v = torch.lerp(centres, v, factor)
        v[:, :cells] = scale.bounded(v[:, :cells].view_as(x)).flatten(1)
        found = residuals(problem, decoded(v))
        residual = found.residuals[:, 0]  # type: ignore[index]
        good = residual.flatten(1).isfinite().all(1) & v.isfinite().all(1)
        if not good.any():
            return ensemble
        kept = _replacements(_within(settings.limits, found, good), rng)
        v = v[kept]
        residual = residual[kept]
        if SIGMA in parameters:
            # With a level of its own, every member would seem to fit. The best ones set it for all.
            levels = draw_level(rows, residual, rng)
            parameters[SIGMA] = levels.sort(0).values[members // 10].expand_as(levels)
        d = _standardised(rows.given(parameters), residual) / math.sqrt(rounds)
        near = _nearest(v * metric, neighbours)
        chosen = torch.arange(members, device=x.device)
        if len(near) > 1:
            weights = _tempered(-d.square().sum(1) / 2, settings.effective_share)
            chosen = resampled(weights, members, rng)
            near = near[chosen]
        v = v[chosen] + _weights(d, d[chosen] + white_noise(d, rng), near) @ v
    # The data cannot undo the inflation of a parameter of which it says nothing. The prior can.
    scores = v[:, cells:]
    excess = (scores - scores.mean(0)).square().mean(0).sqrt().clamp(min=1)
    v[:, cells:] = scores if inflation == 1 else torch.lerp(scores.mean(0), scores, 1 / excess)
    if settings.limits is None:
        return decoded(v)
    found = decoded(
        v[_replacements(_within(settings.limits, decoded(v), v.isfinite().all(1)), rng)]
    )
    low, high = (per_channel(x.new_tensor(limit), x) for limit in settings.limits)
    return found.moved(found.states.clamp(low, high))


def _within(limits: list[list[float]] | None, ensemble: Ensemble, good: Tensor) -> Tensor:
    """Those of the good members that stay below the upper limits; or all, if too few do."""
    if limits is None:
        return good
    x = ensemble.states[:, 0]
    within = good & (x <= per_channel(x.new_tensor(limits[1]), x)).flatten(1).all(1)
    return within.where(within.sum() > _FEWEST_WITHIN * good.sum(), good)


def _replacements(good: Tensor, rng: Generator) -> Tensor:
    """Each member's own index, or for one that is not good, that of a random good one."""
    others = torch.multinomial(good.float(), len(good), replacement=True, generator=rng)
    return torch.arange(len(good), device=good.device).where(good, others)


def _tempered(log_likelihood: Tensor, effective_share: float) -> Tensor:
    """Weights ∝ likelihood^β, for about the largest β ≤ 1 that leaves enough effective members."""
    powers = torch.cat([torch.logspace(0, -6, 61), torch.zeros(1)]).to(log_likelihood)
    weights = (powers[:, None] * log_likelihood.clamp(min=-1e30)).softmax(1)
    enough = 1 / weights.square().sum(1) >= effective_share * len(log_likelihood)
    return weights[enough.int().argmax()]


def _standardised(rows: Problem, residual: Tensor) -> Tensor:
    """(members, readings) over σ. Where σ is 0, a share of the members' misfit stands in."""
    grouped = rows.operator.grouped(rows.likelihood.decorrelate(rows, residual))
    sigma = rows.measurement.sigma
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
    count = near.shape[1]
    parts = []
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
