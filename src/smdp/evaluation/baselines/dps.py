"""Diffusion posterior sampling (Chung et al., 2023): a DDPM prior, guided by the forward solver."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Costly, Method, seeded
from smdp.evaluation.cases import Cases
from smdp.inference.estimators.reverse_steps import DIFFUSION_PRIOR
from smdp.method.losses import Objective, score_net
from smdp.method.step import ReverseStep
from smdp.method.window import Window
from smdp.nets.scaled import per_channel
from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError, require_count

# ε(x, t): the noise in states x (cases, ...) at diffusion times t (cases,) in [0, 1].
NoisePredictor = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Schedule:
    """x_i = √ᾱ_i x_0 + √(1 − ᾱ_i) ε at time t = i/N, where ᾱ_i = (1 − β_1)⋯(1 − β_i).

    With N = 1000 levels, β rises linearly from 1e-4 to 0.02. With another N, it is multiplied
    by 1000/N, so that the last level is still pure noise.
    """

    levels: int = 1000

    def __post_init__(self) -> None:
        require_count("The number of noise levels", self.levels, minimum=21)  # keeps β below 1

    def alpha_bar(self) -> Tensor:
        """ᾱ_0 = 1, ᾱ_1, …, ᾱ_N, in float64."""
        beta = torch.linspace(1e-4, 0.02, self.levels, dtype=torch.float64) * 1000 / self.levels
        return torch.cat([beta.new_ones(1), (1 - beta).cumprod(0)])


DEFAULT_SCHEDULE = Schedule()


def denoising_loss(
    predict_noise: NoisePredictor, x0: Tensor, schedule: Schedule = DEFAULT_SCHEDULE
) -> Tensor:
    """The mean of (ε(x_i, i/N) − ε)², with a random level i for each state of x0 (cases, ...)."""
    level = torch.randint(1, schedule.levels + 1, (len(x0),))
    alpha_bar = schedule.alpha_bar()[level].view(-1, *[1] * (x0.ndim - 1))
    noise = torch.randn_like(x0)
    x = alpha_bar.sqrt().to(x0) * x0 + (1 - alpha_bar).sqrt().to(x0) * noise
    return (predict_noise(x, (level / schedule.levels).to(x0)) - noise).square().mean()


def sample(
    predict_noise: NoisePredictor,
    residual: Callable[[Tensor], Tensor],
    like: Tensor,
    *,
    steps: int | None = None,
    step_size: float = 1.0,
    bounds: tuple[Tensor, Tensor] | None = None,
    generator: torch.Generator | None = None,
    progress: bool = False,
    schedule: Schedule = DEFAULT_SCHEDULE,
) -> Tensor:
    """One initial state for each case, by Algorithm 1 of Chung et al.

    Each ancestral DDPM step is followed by x ← x − ζ ∇‖y − A(x̂_0)‖², where x̂_0 is the denoised
    state and ζ = step_size / ‖y − A(x̂_0)‖ for each case.

    Args:
        predict_noise: the prior, trained by `denoising_loss` with the same `schedule`.
        residual: y − A(x), such as `Problem.residual`, for states x in the prior's units.
            Like `predict_noise`, it must hold no tensor that was made in inference mode.
        like: has the shape, the type and the device of the result, which is in those units.
        steps: how many evenly spaced levels to visit. The default is all of them.
        step_size: the strength of the guidance. Zero samples the prior.
        bounds: the least and greatest value of x̂_0, in the prior's units. At the first levels,
            1/√ᾱ magnifies the prior's errors 150 times, and without bounds a solver blows up.
    """
    steps = schedule.levels if steps is None else require_count("steps", steps)
    if steps > schedule.levels:
        raise SmdpError(f"DPS can take at most {schedule.levels} steps, one a level, not {steps}.")
    if not step_size >= 0:
        raise SmdpError(f"step_size must be zero or positive, not {step_size!r}.")
    alpha_bar = schedule.alpha_bar().tolist()
    levels = [round(schedule.levels * k / steps) for k in range(steps, -1, -1)]

    def noise() -> Tensor:
        device = like.device if generator is None else generator.device
        return torch.randn(like.shape, generator=generator, device=device).to(like)

    with torch.inference_mode(False), torch.set_grad_enabled(step_size > 0):
        x = noise()
        for i, j in progress_bar("DPS", steps, progress, iterable=pairwise(levels)):
            now, then = alpha_bar[i], alpha_bar[j]
            t = x.new_full((len(x),), i / schedule.levels)
            x0 = (x.requires_grad_() - (1 - now) ** 0.5 * predict_noise(x, t)) / now**0.5
            x0 = x0 if bounds is None else x0.clamp(*bounds)
            guidance = _guidance(x, residual(x0)) if step_size > 0 else 0

            beta = 1 - now / then
            mean = ((1 - beta) ** 0.5 * (1 - then) * x + then**0.5 * beta * x0) / (1 - now)
            sigma = (beta * (1 - then) / (1 - now)) ** 0.5
            x = (mean + sigma * noise() - step_size * guidance).detach()
    return x


def _guidance(x: Tensor, residual: Tensor) -> Tensor:
    """∇‖r‖² / ‖r‖ = 2 ∇‖r‖ with respect to x, for each case's residual r."""
    if not residual.requires_grad:
        raise SmdpError(
            "DPS needs gradients, and the forward physics gives none. "
            "Write its step with torch operations, without detach() or NumPy."
        )
    distance = residual.reshape(len(x), -1).norm(dim=1)
    gradient = torch.autograd.grad(2 * distance.sum(), x)[0].reshape(len(x), -1)
    # Early estimates can be wild enough to break a solver. Such a case takes an unguided step.
    return gradient.where(gradient.isfinite().all(1, keepdim=True), 0).view_as(x)


class Denoising(Objective):
    """The DDPM loss on initial states."""

    starts_only = True

    def loss(self, step: ReverseStep, batch: Window, S: int, std: Tensor) -> Tensor:
        net = score_net(step)
        starts = net.normalize(batch.states[:, 0])
        return denoising_loss(lambda x, t: net.unscaled([x], t, batch.context), starts)


def _method(bench: Bench) -> Method:
    model = bench.model
    if model.estimator.inverts:
        raise SmdpError(
            "DPS needs a diffusion prior. Train one with model=diffusion_prior "
            "objective=denoising, and name it with +rivals.dps=MODEL."
        )
    model.require_gradients("DPS")
    net: Any = model.estimator.score

    def run(cases: Cases, seed: int) -> Tensor:
        problem, like = cases.problem, torch.zeros_like(cases.start)
        low, high = (
            net.normalize(per_channel(model.middle + sign * model.half_range, like)[None])
            for sign in (-1, 1)
        )
        x = sample(
            lambda x, t: net.unscaled([x], t, cases.context),
            lambda x: problem.residual(net.denormalize(x)),
            like,
            bounds=(low, high),
            generator=seeded(like, seed),
            progress=True,
            **bench.protocol.options.get("dps", {}),
        )
        return problem.dynamics.constrained(net.denormalize(x))[None]

    steps = bench.protocol.options.get("dps", {}).get("steps") or DEFAULT_SCHEDULE.levels
    return Costly(run, 2 * require_count("steps", steps))


METHODS = {"dps": _method}
FOR_UPDATES = {DIFFUSION_PRIOR: _method}
OPTIONS = {"dps": ("steps", "step_size")}
NEED_SOLVER = METHODS
