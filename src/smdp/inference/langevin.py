"""Langevin dynamics, which moves states towards the learned distribution at one fixed time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from smdp.errors import SmdpError, require_count


@torch.no_grad()
def langevin(
    x: Tensor,
    score: Callable[[Tensor], Tensor],
    *,
    steps: int,
    epsilon: float = 2e-5,
    denoise: float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Repeat x ← x + ε score(x) + √(2ε) z on states (cases, ...), with standard normal z.

    `score` is ∇log p. There is no Metropolis correction, so the chain samples p only as ε → 0,
    and it diverges if ε exceeds twice the smallest variance of p.

    The paper shows two variants: the plain chain, and the chain with one more, smoothing step
    along the learned correction g²∇log p. For the second, pass `denoise` = g²Δt. We read that
    step as x ← x + denoise · score(x), taken once, after the chain: Tweedie's formula for removing
    noise of variance g²Δt. Taken in every iteration, it would shrink the stationary distribution
    onto the modes of p.
    """
    steps = require_count("The number of Langevin steps", steps, minimum=0)
    if not 0 < epsilon < math.inf:
        raise SmdpError(f"epsilon must be a positive number, such as 2e-5, not {epsilon!r}.")
    if not 0 <= denoise < math.inf:
        raise SmdpError(f"denoise must be zero or a positive number, not {denoise!r}.")
    device = x.device if generator is None else generator.device
    for _ in range(steps):
        z = torch.randn(x.shape, generator=generator, device=device).to(x)
        x = x + epsilon * score(x) + math.sqrt(2 * epsilon) * z
    return x + denoise * score(x) if denoise else x.detach()
