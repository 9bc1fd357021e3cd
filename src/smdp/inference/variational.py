"""Later passes that fit a state before the start, so that the solver itself is the prior.

A flow draws out fine structure that its end no longer shows, and that a net can hardly invent.
A start that the solver has made from an earlier state has it by itself.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from smdp.inference.analysis import Known
from smdp.inference.lbfgs import BatchedLBFGS
from smdp.inference.noise import coloured
from smdp.nets.scaled import per_channel

if TYPE_CHECKING:
    from smdp.model.model import Model

ITERATIONS = 8  # in a pass
_LEAST_NOISE = 0.1  # of the first misfit, so that a measurement without noise has a finite weight


class Assimilation:
    """4D-Var for one batch: min ½‖u‖² + ½‖(H F(x) − y) / σ‖², where x = F(z + L u).

    z is the estimate, taken `lead` reverse steps further back. L gives white noise the spectrum of
    the estimate's errors, F is the forward solver, and H picks the measured values y.
    """

    @torch.inference_mode(False)  # Autograd can save only what is made outside it.
    @torch.no_grad()
    def __init__(self, model: "Model", known: Known, estimate: Tensor, C: float) -> None:
        known = Known(*(None if x is None else x.clone() for x in known))  # type: ignore[arg-type]
        self.model, self.values, self.estimate = model, known.values, estimate.clone()
        self.step, d = model.reverse_step(known.context, hints=known.hints), model.description
        # The net knows no time before that of its last step.
        t = estimate.new_full((len(estimate),), d.start_time + d.stride * d.dt)
        self.z = self.estimate
        for _ in range(d.lead):
            self.z = self.step(self.z, t, d.stride, C)

        u, counts = torch.zeros_like(self.z), (~self._by_channel(self.values).isnan()).sum(2)
        noise = (known.sigma / model.score.std).square()
        variance = noise + _LEAST_NOISE**2 * self._misfit(u) / counts
        self.weights = (1 / variance).nan_to_num(0, 0)
        expected = (self.weights * noise * counts).sum(1) / 2
        self.search = BatchedLBFGS(self._evaluate, u, expected)

    def estimates(self) -> Iterator[Tensor]:
        """The start states after each pass. A case whose solver blows up keeps its estimate."""
        while True:
            with torch.inference_mode(False), torch.no_grad():
                for _ in range(ITERATIONS):
                    self.search.step()
                x = self._start(self.search.u)
                solved = self.search.cost.isfinite()
            yield torch.where(solved, x, self.estimate)

    def _start(self, u: Tensor) -> Tensor:
        model, d = self.model, self.model.description
        z = model.blanked(self.z + coloured(u, model.error_spectrum))
        z = self.step.physics.project(z) if d.project else z
        return model.blanked(self.step.run_physics(z, d.lead * d.stride))

    def _misfit(self, u: Tensor) -> Tensor:
        """‖H F(x) − y‖² (cases, channels), in units of the data's variance."""
        states = self.step.run_through(self._start(u), self.model.measured_frames)
        r = self._by_channel(torch.where(self.values.isnan(), 0, states - self.values))
        return (r / per_channel(self.model.score.std, r)).square().sum(2)

    @torch.enable_grad()
    def _evaluate(self, u: Tensor) -> tuple[Tensor, Tensor]:
        u = u.detach().requires_grad_()
        cost = ((self.weights * self._misfit(u)).sum(1) + u.square().flatten(1).sum(1)) / 2
        return cost.detach(), torch.autograd.grad(cost.sum(), u)[0]

    @staticmethod
    def _by_channel(values: Tensor) -> Tensor:
        """From (cases, frames, channels, *grid) to (cases, channels, all else)."""
        return values.movedim(1, 2).flatten(2)
