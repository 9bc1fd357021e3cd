"""Refining start states by L-BFGS, so that they run forward to what was measured."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError, require_count

Simulator = Callable[[Tensor], Tensor]


def refine(
    x: Tensor,
    target: Tensor,
    forward: Callable[[int], Simulator],
    steps: int,
    progress: bool = False,
    sigma: Tensor | None = None,
    move: Callable[[int, Tensor, Tensor], Tensor] = lambda _, start, change: start + change,
) -> Tensor:
    """Minimise ‖forward(case)(x) − target‖² from `x`, for each case on its own.

    The result is detached and never fits worse than `x`. A case whose state or first simulation
    is not finite is returned as it is.

    Args:
        x: start states (cases, ...).
        target: (cases, channels, ...), with NaN where nothing was measured.
        forward: for a case's number, a differentiable map from a start (1, ...) to its end.
            It is called outside inference mode, so it can clone a tensor that was made inside.
        steps: L-BFGS steps, each of up to four iterations.
        progress: whether to show a progress bar.
        sigma: the target's noise (cases, channels). No channel is fitted more closely than that.
        move: (a case's number, a start, a change) → the start after as much of the change as the
            system's constraints allow.
    """
    steps = require_count("The number of L-BFGS steps", steps, minimum=0)
    if len(x) != len(target):
        raise SmdpError(f"Got {len(x)} start states for {len(target)} targets. Pass one for each.")
    bar = progress_bar("L-BFGS", len(x) * steps, progress)
    with bar, torch.inference_mode(False), torch.enable_grad():
        # Autograd cannot save a tensor that was made in inference mode, but it can save a clone.
        x, target = x.detach().clone(), target.detach().clone()
        sigma = target.new_zeros(target.shape[:2]) if sigma is None else sigma.clone()
        for case in range(len(x) if steps else 0):
            start, moved = x[case, None].clone(), partial(move, case)
            search = _Search(start, target[case, None], sigma[case], forward(case), moved)
            for _ in range(steps):
                search.step()
                bar.update()
            x[case] = search.best[0]
    return x


class _Search:
    """L-BFGS for one case, with the paper's settings.

    The unknown is δ = (x − start)/ρ and the loss is Σ (‖r‖ − floor)² / ρ² over the channels, where
    r = simulate(x) − target, the floor is the norm of the noise, and ρ is the root-mean-square r of
    the start. L-BFGS's tolerances are absolute, and this scaling makes them independent of the
    units of the state and of how good the start is.
    """

    def __init__(
        self,
        start: Tensor,
        target: Tensor,
        sigma: Tensor,
        simulate: Simulator,
        move: Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        self.start, self.target, self.simulate, self.move = start, target, simulate, move
        counts = (~target.isnan()).reshape(len(sigma), -1).sum(1)
        with torch.no_grad():
            misfit = self._misfit(start)
        self.rho = (misfit.cpu().double().square().sum() / counts.sum().cpu()).sqrt().item()
        norms = (misfit / self.rho).norm(dim=1)
        # A channel that already fits more closely than its noise is asked to stay as it is.
        self.floors = torch.minimum(counts.sqrt() * (sigma / self.rho), norms)
        # Where every channel has noise, each counts in the unit of its own.
        noisy = bool((sigma[counts > 0] > 0).all())
        self.weights = (sigma.max() / sigma).nan_to_num(0, 0) if noisy else torch.ones_like(sigma)
        self.best, self.best_loss = start, self._loss(misfit).item()
        self.delta = torch.zeros_like(start, requires_grad=True)
        self.optimiser = torch.optim.LBFGS(
            [self.delta], history_size=10, max_iter=4, line_search_fn="strong_wolfe"
        )
        self.latest: tuple[Tensor, float, Tensor] | None = None

    def step(self) -> None:
        if 0 < self.rho < math.inf and self.best_loss > 0:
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
        x = self.move(self.start, self.rho * self.delta)
        loss = self._loss(self._misfit(x))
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

    def _loss(self, misfit: Tensor) -> Tensor:
        return (self.weights * ((misfit / self.rho).norm(dim=1) - self.floors)).square().sum()

    def _misfit(self, x: Tensor) -> Tensor:
        """r (channels, values). A state that is not finite never reaches the solver."""
        rows = (self.target.shape[1], -1)
        if not x.isfinite().all():
            return torch.full_like(self.target, math.nan).reshape(rows)
        end = self.simulate(x)
        if end.shape != self.target.shape:
            raise SmdpError(
                f"The forward physics returns states of shape {tuple(end.shape[1:])}, but the "
                f"targets have shape {tuple(self.target.shape[1:])}. They must be equal."
            )
        return torch.where(self.target.isnan(), 0, end - self.target).reshape(rows)
