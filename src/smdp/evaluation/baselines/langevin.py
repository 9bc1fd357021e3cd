"""Langevin dynamics, which moves states towards the learned distribution at one fixed time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Method, seeded
from smdp.evaluation.cases import Cases
from smdp.support.errors import SmdpError, require_count

_ITERATIONS = 30


@torch.no_grad()
def langevin(
    x: Tensor,
    score: Callable[[Tensor], Tensor],
    *,
    steps: int,
    epsilon: float | None = None,
    denoise: float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Repeat x ← x + ε score(x) + √(2ε) z on states (cases, ...), with standard normal z.

    `score` is ∇log p. There is no Metropolis correction, so the chain samples p only as ε → 0,
    and it diverges if ε exceeds twice the smallest variance of p. The default is `safe_step`.

    The paper shows two variants: the plain chain, and the chain with one more, smoothing step
    along the learned correction g²∇log p. For the second, pass `denoise` = g²Δt. We read that
    step as x ← x + denoise · score(x), taken once, after the chain: Tweedie's formula for removing
    noise of variance g²Δt. Taken in every iteration, it would shrink the stationary distribution
    onto the modes of p.
    """
    steps = require_count("The number of Langevin steps", steps, minimum=0)
    if epsilon is None:
        epsilon = safe_step(x, score, steps)
    if not 0 < epsilon < math.inf:
        raise SmdpError(f"epsilon must be a positive number, such as 2e-5, not {epsilon!r}.")
    if not 0 <= denoise < math.inf:
        raise SmdpError(f"denoise must be zero or a positive number, not {denoise!r}.")
    device = x.device if generator is None else generator.device
    for _ in range(steps):
        z = torch.randn(x.shape, generator=generator, device=device).to(x)
        x = x + epsilon * score(x) + math.sqrt(2 * epsilon) * z
    return x + denoise * score(x) if denoise else x.detach()


def safe_step(x: Tensor, score: Callable[[Tensor], Tensor], steps: int) -> float:
    """An ε that suits the extreme eigenvalues λ of the score's Jacobian at x.

    Along λ < 0 the chain is stable for ε|λ| < 2, and accurate well below that. A learned score
    also mends the reverse physics, and so can have λ > 0, along which errors grow by exp(ελ steps).
    """
    centre = score(x)
    h = 1e-3 * float(x.abs().max()) or 1e-3

    def eigenvalues(shift: Tensor | float) -> Tensor:
        """For each case (cases, 1), the λ that is farthest from `shift`, by power iteration."""
        v = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x).flatten(1)
        for _ in range(_ITERATIONS):
            v = v / v.abs().amax(1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny)
            jv = ((score(x + h * v.view_as(x)) - centre) / h).flatten(1)
            value = (v * jv).sum(1, keepdim=True) / (v * v).sum(1, keepdim=True)
            v = jv - shift * v
        return value.nan_to_num()

    first = eigenvalues(0.0)
    both = torch.cat([first, eigenvalues(first)])
    rate = max(-4 * float(both.min()), 2 * steps * float(both.max()))
    if not 0 < rate < math.inf:
        raise SmdpError("The score gives no scale for a Langevin step. Choose an epsilon.")
    return 1 / rate


def _method(bench: Bench, denoise: bool) -> Method:
    """The ODE's estimate, then Langevin dynamics at the start time with ∇log p = C s / g²."""
    model = bench.model
    estimator: Any = model.estimator
    if not model.operator.whole or "plain" not in model.samplers:
        raise SmdpError("Langevin refinement needs a model that was trained on whole states.")
    if not (g := model.physics.diffusion or model.samplers["plain"].diffusion):
        raise SmdpError("Langevin refinement needs a model trained with noise: objective.noise.")
    duration = estimator.stride * model.layout.dt

    def run(cases: Cases, seed: int) -> Tensor:
        end, context = cases.end, cases.context
        t = end.new_full((len(end),), model.layout.start_time + duration)
        views = 1 + estimator.sees_before
        factor = estimator.C["sde"] / g**2
        return langevin(
            model.space.completed(cases.invert(model).mean),
            lambda x: factor * estimator.score([x] * views, t, context),
            denoise=g**2 * duration if denoise else 0.0,
            generator=seeded(end, seed),
            **{"steps": 100} | bench.protocol.options.get("langevin", {}),
        )[None]

    return run


METHODS = {
    "langevin": partial(_method, denoise=False),
    "langevin_denoised": partial(_method, denoise=True),
}
OPTIONS = {"langevin": ("steps", "epsilon")}
