"""Refining start states by L-BFGS, so that they run forward to the given end states."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from smdp.console import progress_bar
from smdp.errors import SmdpError, require_count

Simulator = Callable[[Tensor], Tensor]


def refine(
    x: Tensor,
    target: Tensor,
    forward: Callable[[int], Simulator],
    steps: int,
    progress: bool = False,
) -> Tensor:
    """Minimise ‖forward(case)(x) − target‖² from `x`, for each case on its own.

    The result is detached and never fits worse than `x`. A case whose state, target or first
    simulation is not finite is returned as it is.

    Args:
        x: start states (cases, ...).
        target: end states (cases, ...).
        forward: for a case's number, a differentiable map from a start (1, ...) to its end.
            It is called outside inference mode, so it can clone a tensor that was made inside.
        steps: L-BFGS steps, each of up to four iterations.
        progress: whether to show a progress bar.
    """
    steps = require_count("The number of L-BFGS steps", steps, minimum=0)
    if len(x) != len(target):
        raise SmdpError(f"Got {len(x)} start states for {len(target)} targets. Pass one for each.")
    bar = progress_bar("L-BFGS", len(x) * steps, progress)
    with bar, torch.inference_mode(False), torch.enable_grad():
        # Autograd cannot save a tensor that was made in inference mode, but it can save a clone.
        x, target = x.detach().clone(), target.detach().clone()
        for case in range(len(x) if steps else 0):
            search = _Search(x[case, None].clone(), target[case, None], forward(case))
            for _ in range(steps):
                search.step()
                bar.update()
            x[case] = search.best[0]
    return x


class _Search:
    """L-BFGS for one case, with the paper's settings.

    The unknown is δ = (x − start)/ρ and the loss is ‖(simulate(x) − target)/ρ‖², where ρ is the
    root-mean-square misfit of the start. L-BFGS's tolerances are absolute, and this scaling makes
    them independent of the units of the state and of how good the start is.
    """

    def __init__(self, start: Tensor, target: Tensor, simulate: Simulator) -> None:
        self.start, self.target, self.simulate = start, target, simulate
        with torch.no_grad():
            self.rho = self._misfit(start).cpu().double().square().mean().sqrt().item()
        self.best, self.best_loss = start, float(target.numel())
        self.delta = torch.zeros_like(start, requires_grad=True)
        self.optimiser = torch.optim.LBFGS(
            [self.delta], history_size=10, max_iter=4, line_search_fn="strong_wolfe"
        )
        self.latest: tuple[Tensor, float, Tensor] | None = None

    def step(self) -> None:
        if 0 < self.rho < math.inf:
            # A NaN would derail the line search. A high plateau makes it step back instead.
            plateau = 2 * self.best_loss
            self.optimiser.step(lambda: self._closure(plateau))

    def _closure(self, plateau: float) -> float:
        # Each step begins where the last one ended, which saves one simulation in five.
        if self.latest is None or not torch.equal(self.latest[0], self.delta):
            self.latest = self.delta.detach().clone(), *self._loss_and_gradient()
        _, loss, gradient = self.latest
        finite = math.isfinite(loss) and gradient.isfinite().all()
        self.delta.grad = gradient.clone() if finite else torch.zeros_like(gradient)
        return loss if finite else plateau

    def _loss_and_gradient(self) -> tuple[float, Tensor]:
        x = self.start + self.rho * self.delta
        loss = (self._misfit(x) / self.rho).square().sum()
        if not loss.isfinite():
            return math.nan, torch.zeros_like(x)
        if not loss.requires_grad:
            raise SmdpError(
                "L-BFGS needs gradients, and the forward physics gives none. "
                "Write its step with torch operations, without detach() or NumPy."
            )
        if loss.item() < self.best_loss:
            self.best, self.best_loss = x.detach(), loss.item()
        return loss.item(), torch.autograd.grad(loss, self.delta)[0]

    def _misfit(self, x: Tensor) -> Tensor:
        """simulate(x) − target. A state that is not finite never reaches the solver."""
        if not x.isfinite().all():
            return torch.full_like(self.target, math.nan)
        end = self.simulate(x)
        if end.shape != self.target.shape:
            raise SmdpError(
                f"The forward physics returns states of shape {tuple(end.shape[1:])}, but the "
                f"targets have shape {tuple(self.target.shape[1:])}. They must be equal."
            )
        return end - self.target
