"""Outer iterations: run the estimate forward, and carry what it misses back to the start."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count, islice
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from smdp.inference.base import BatchedStep
from smdp.inference.estimators.analysis import Analysis, AnalysisNet, analysed
from smdp.inference.estimators.going_back import ReverseODE
from smdp.nets.scaled import ScaledNet, by_channel, per_channel
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.errors import warn

_UNTRAINED_GAIN = 0.5
_LARGEST = 30.0  # A net's inputs, in their usual sizes. A solver that blows up gives any size.


class Innovation(NamedTuple):
    """What the forward solver F says of an estimate x.

    Attributes:
        misfit: e − F(x), where e is F(x), moved until it fits the measurement.
        change: B(e) − B(F(x)): the misfit, carried back to the start by the reverse steps B.
    """

    x: Tensor
    misfit: Tensor
    change: Tensor


class IterationNet(nn.Module):
    """x ← x + α (B(e) − B(F(x))) + net, with a learned α for each channel."""

    misfit_size: Tensor

    def __init__(self, net: ScaledNet) -> None:
        super().__init__()
        self.net = net
        self.gain = nn.Parameter(torch.full_like(net.mean, _UNTRAINED_GAIN))
        self.register_buffer("misfit_size", torch.ones_like(net.mean))

    def forward(self, innovation: Innovation, analysis: Analysis, context: Tensor | None) -> Tensor:
        x, misfit, change = innovation
        sized = (misfit / per_channel(self.misfit_size, x), self.net.relative(change))
        extras = [*(v.clamp(-_LARGEST, _LARGEST) for v in sized), *analysis.extras]
        learned = self.net([x, analysis.end], x.new_zeros(len(x)), context, extras)
        return x + per_channel(self.gain, x) * change + learned

    @torch.no_grad()
    def fit_sizes(self, innovation: Innovation, errors: Tensor) -> None:
        """From the innovations of some estimates, and their errors with NaN at gaps."""
        net = self.net
        net.fit_scale(errors)
        unit = net.std.nan_to_num(posinf=1)
        misfit = innovation.misfit / per_channel(unit, errors)
        typical = by_channel(misfit.square()).nanmean(1).sqrt()
        self.misfit_size.copy_(typical.nan_to_num(1, 1).clamp(min=1e-6) * unit)
        change = by_channel(net.relative(innovation.change))
        best = (change * by_channel(net.relative(errors))).nanmean(1) / change.square().nanmean(1)
        self.gain.copy_(best.nan_to_num(0, 0, 0).clamp(0, 2))


class _Iterate(NamedTuple):
    """An estimate x with its states F(x), its residual and the size of that."""

    x: Tensor
    states: Tensor
    residual: Tensor
    misfit: Tensor

    def where(self, chosen: Tensor, other: "_Iterate") -> "_Iterate":
        pairs = zip(self, other, strict=True)
        return _Iterate(*(a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


@dataclass(frozen=True)
class OuterIterations(BatchedStep):
    """Improves the estimate without any gradient of the solver.

    The iteration need not converge, so each case is watched, by a heuristic. It has run away, and
    returns to its best iterate, if its misfit has grown `runaway` times and its estimate has moved
    by as many times the usual error. A rise of the misfit alone can go with a smaller error, so it
    is accepted in the iterations that validation has tried. Beyond those, a case goes on only for
    as long as its misfit falls and is above the noise.

    Attributes:
        passes: the iterates to make, of which the first is the estimate of the reverse steps.
        validated: how many of them validation has found to be good.
        usual_error: of the first iterate, in each channel or in all. Zero where it is not known.
    """

    ode: ReverseODE
    analysis_net: AnalysisNet | None
    net: IterationNet | None
    passes: int
    validated: int
    runaway: float
    usual_error: Tensor = field(compare=False)

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        iterates = islice(self._iterates(problem, ensemble), self.passes - 1)
        last, ran_away, stopped = deque(iterates, maxlen=1).pop()
        if cases := int(ran_away.sum()):
            warn(
                f"The outer iterations ran away in {cases} of {len(problem)} cases, which keep "
                "their best iterate. Noise that sigma= does not declare, rounding, or a state "
                "unlike the training data can cause that. Their misfit says how well they fit."
            )
        if cases := int((stopped & ~ran_away).sum()):
            warn(f"{cases} of {len(problem)} cases stopped improving before pass {self.passes}.")
        return replace(ensemble, states=last.x[None], residuals=last.residual[None])

    def estimates(self, problem: Problem, ensemble: Ensemble) -> Iterator[Tensor]:
        """The estimate after the second pass, the third, and so on."""
        return (iterate.x for iterate, *_ in self._iterates(problem, ensemble))

    def innovation(
        self, problem: Problem, analysis: Analysis, background: Tensor, x: Tensor, states: Tensor
    ) -> Innovation:
        """For an estimate x with `states` = F(x). `background` is B of the analysis."""
        # Where the solver has blown up, the analysis stands in, so that nothing changes.
        failed = problem.space.diverged(states[:, -1]).view(-1, *[1] * x.ndim)
        states = torch.where(failed, analysis.end[:, None], states)
        states = problem.space.blanked(states.flatten(0, 1)).view_as(states)
        end = states[:, -1]
        fitted = analysis.end
        if self.analysis_net is not None:
            fitted = self.analysis_net.update(problem, states)
            background = self.ode.averaged(problem, analysis._replace(end=fitted))
        change = background - self.ode.averaged(problem, analysis._replace(end=end))
        return Innovation(x, fitted - end, change.nan_to_num(0, 0, 0))

    def updated(self, problem: Problem, analysis: Analysis, innovation: Innovation) -> Tensor:
        if self.net is None:
            return problem.dynamics.constrained(innovation.x + _UNTRAINED_GAIN * innovation.change)
        return problem.dynamics.constrained(
            self.net(innovation, analysis, problem.dynamics.context)
        )

    def _iterates(
        self, problem: Problem, ensemble: Ensemble
    ) -> Iterator[tuple[_Iterate, Tensor, Tensor]]:
        """Each iterate after the first, with the cases that have run away, and all that stopped."""
        analysis, first_guess = analysed(ensemble)
        background = self.ode.averaged(problem, analysis, first_guess)
        best = latest = _simulated(problem, background)
        ran_away = stopped = torch.zeros_like(best.misfit, dtype=torch.bool)
        noise = problem.operator.noise(problem.measurement) * problem.measured
        noise = problem.rms(problem.damped(noise))
        for number in count(2):
            innovation = self.innovation(problem, analysis, background, latest.x, latest.states)
            new = _simulated(problem, self.updated(problem, analysis, innovation))
            ran_away = ran_away | (~stopped & self._runs_away(new, best))
            stopped = stopped | ran_away
            if number > self.validated:
                stopped = stopped | ~(new.misfit < latest.misfit) | (latest.misfit <= noise)
            latest = best.where(ran_away, latest.where(stopped, new))
            best = latest.where(latest.misfit < best.misfit, best)
            yield latest, ran_away, stopped
            if number > self.validated and stopped.all():
                return

    def _runs_away(self, new: _Iterate, best: _Iterate) -> Tensor:
        unit = per_channel(self.usual_error, new.x)
        moved = ((new.x - best.x) / unit).nan_to_num(0).square().flatten(1).mean(1).sqrt()
        worse = new.misfit > self.runaway * best.misfit
        return ~new.misfit.isfinite() | (worse & (moved > self.runaway))


def _simulated(problem: Problem, x: Tensor) -> _Iterate:
    states = problem.rollout(x)
    residual = problem.residual(x, states)
    return _Iterate(x, states, residual, problem.rms(problem.damped(residual)))
