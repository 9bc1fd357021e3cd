"""The inverse problem: find the initial state x, given y = H F(x) + σ ε."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from smdp.problem.dynamics import Dynamics
from smdp.problem.likelihood import Likelihood
from smdp.problem.operator import SLACK, Measurement, ObservationOperator
from smdp.problem.solver_runs import SolverRuns
from smdp.problem.space import StateSpace
from smdp.problem.unknowns import SIGMA, Unknowns
from smdp.support.errors import SmdpError

_NO_UNKNOWNS = Unknowns([])
_MOST_EXTRAPOLATION = 10.0  # times the largest noise of training


@dataclass(frozen=True)
class Problem:
    """A batch of cases. Its methods take one state x (cases, channels, *grid) for each.

    `Model.problem` makes one from a measurement.

    Attributes:
        dynamics: the forward model F, with each case's context.
        operator: H. Its frames go on after the end, if the readings do.
        measurement: y and σ.
        span: the frames from x to the end state.
        prior: the `Prior` of x and of the unknown parameters, if the model has one.
        unknowns: the normal scores of the unknown parameters.
        runs: counts the runs of the solver, if given.
        names: those of the cases, if the measurement gave them any.
        trained: the operator that the nets know, if there are readings after the end.

    Example:
        >>> import smdp, torch
        >>> model, x = smdp.load("pretrained:toy"), torch.tensor([[1.0]])
        >>> float(model.problem(model.simulate(x)).misfit(x))
        0.0

    F has no process noise, so the true state of a stochastic system leaves a residual.
    """

    dynamics: Dynamics
    operator: ObservationOperator
    measurement: Measurement
    span: int
    prior: Any = None  # a `Prior`; a correction refuses a problem without one
    unknowns: Unknowns = _NO_UNKNOWNS
    runs: SolverRuns | None = None
    names: tuple[str, ...] = ()
    trained: ObservationOperator | None = None

    def __len__(self) -> int:
        return len(self.measurement.values)

    def name_of(self, case: int) -> str:
        """How a message names a case: by its name, or else by its index."""
        return self.names[case] if self.names else str(case)

    def take(self, rows: Tensor) -> Self:
        """These cases, which may repeat. They lose their names, as `rows` may be on a device."""
        measurement = self.measurement.map(lambda x: x[rows])
        runs = None if self.runs is None else self.runs.take(rows)
        dynamics = self.dynamics.take(rows)
        return replace(self, dynamics=dynamics, measurement=measurement, runs=runs, names=())

    def reaching(self) -> Self:
        """With an operator that also reads the frames after the end, if the measurement has any."""
        operator = self.operator.reaching(self.measurement)
        if operator is self.operator:
            return self
        return replace(self, operator=operator, trained=self.operator)

    def until_end(self) -> Self:
        """Without the readings after the end: the problem that a net can take."""
        if self.trained is None:
            return self
        measurement = self.trained.until_end(self.measurement)
        return replace(self, operator=self.trained, measurement=measurement, trained=None)

    def given(self, parameters: Mapping[str, Tensor]) -> Self:
        """With these values of unknown parameters: (cases,), or for "sigma" (cases, channels)."""
        if not parameters:
            return self
        measurement, physical = self.measurement, dict(parameters)
        if (levels := physical.pop(SIGMA, None)) is not None:
            sigma = levels.gather(1, self.operator.channel_of(measurement))
            measurement = measurement._replace(sigma=sigma)
        return replace(self, dynamics=self.dynamics.given(physical), measurement=measurement)

    def decode(self, u: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The prior's states and parameters for u (cases, prior.size), given what is known."""
        return self.prior.decode(u, self.dynamics.context)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Each case's parameters (cases,), as its context holds them."""
        return self.dynamics.parameters

    @property
    def space(self) -> StateSpace:
        return self.dynamics.space

    @cached_property
    def frames(self) -> list[int]:
        """Those that the operator reads, counted from x. A negative one lies before x."""
        return [f + self.span - self.dynamics.layout.span for f in self.operator.frames]

    @cached_property
    def measured(self) -> Tensor:
        """True for each reading that x can explain, laid out like y."""
        measured = ~self.measurement.values.isnan()
        if before := sum(frame < 0 for frame in self.frames):
            measured &= self.operator.frame_of(self.measurement) >= before
        return measured

    @cached_property
    def counts(self) -> Tensor:
        """The readings in each group of equal noise, (cases, groups)."""
        return self.operator.grouped(self.measured).sum(2)

    @property
    def noisy(self) -> Tensor:
        """(cases,), true where every reading has noise."""
        noisy = ((self.measurement.sigma > 0) | (self.counts == 0)).all(1)
        return noisy | (not self.likelihood.gaussian)

    @property
    def likelihood(self) -> Likelihood:
        return self.operator.likelihood

    def rollout(self, x: Tensor) -> Tensor:
        """F(x): the states (cases, frames, channels, *grid) at the frames that H reads."""
        self._count(x, max(self.frames))
        frames = [max(0, frame) for frame in self.frames]
        distinct = sorted(set(frames))
        states = self.dynamics.rollout(x, distinct)
        return states if distinct == frames else states[:, [distinct.index(f) for f in frames]]

    def advance(self, x: Tensor, frames: int) -> Tensor:
        """The states that many frames after x."""
        self._count(x, frames)
        return self.dynamics.advance(x, frames)

    def predict(self, x: Tensor, states: Tensor | None = None) -> Tensor:
        """H F(x), laid out like y. `states` is F(x), where the caller has it already.

        A run that is NaN anywhere but on land has failed, and all its readings are NaN.
        """
        states = self.rollout(x) if states is None else states
        predicted = self.operator.predict(self.space.without_land(states), self.measurement.places)
        if predicted.shape != self.measured.shape:
            raise SmdpError(
                f"The solver and the observation give the shape {tuple(predicted.shape)}, and the "
                f"measurement has {tuple(self.measured.shape)}. They must be equal."
            )
        gaps = states.isnan() if self.space.land is None else states.isnan() & ~self.space.land
        failed = gaps.flatten(1).any(1).view(-1, *[1] * (predicted.ndim - 1))
        return predicted.masked_fill(failed, torch.nan)

    def residual(self, x: Tensor, states: Tensor | None = None) -> Tensor:
        """y − H F(x), laid out like y, and zero where nothing was measured."""
        return torch.where(self.measured, self.measurement.values - self.predict(x, states), 0)

    def log_likelihood(self, x: Tensor) -> Tensor:
        """log p(y | x), (cases,)."""
        return self.likelihood.log_prob_given(self, self.predict(x))

    def misfit(self, x: Tensor) -> Tensor:
        """The root mean square of `standardised`, (cases,). A true state has about 1."""
        return self.rms(self.standardised(self.residual(x)))

    def fits_poorly(self, misfit: Tensor, tolerated: float) -> Tensor:
        """Which misfits (cases,) exceed `tolerated` by more than chance. It needs noise to tell.

        The misfit of a true state is 1 ± 1/√(2n) for n readings.
        """
        return self.noisy & (misfit > tolerated + 3 / (2 * self.counts.sum(1)).sqrt())

    def standardised(self, residual: Tensor) -> Tensor:
        """The residual as standard normal numbers, such as r / σ. Without noise, it is r."""
        return self.likelihood.whiten(self, residual)

    def relative(self, residual: Tensor) -> Tensor:
        """The residual as (cases, groups, readings), over the usual size of such readings."""
        return self.operator.grouped(residual) / self.unit[..., None]

    @cached_property
    def unit(self) -> Tensor:
        return self.operator.unit(self.measurement, self.space.std)

    @cached_property
    def damping(self) -> Tensor:
        """(cases, groups): 1, but less for readings far noisier than training's and the others'.

        A net has never seen such noise, and would take it for signal. Times this factor, the noise
        is no larger than the most that the net knows.
        """
        sigma = self.measurement.sigma
        if self.operator.whole:
            return torch.ones_like(sigma)
        highest = self.operator.highest_sigma(self.measurement)
        ratio = (sigma / highest).where(highest > 0, 1)
        least = ratio.where(self.counts > 0, torch.inf).amin(1, keepdim=True)
        bound = ((1 + SLACK) * least).clamp(1 + SLACK, _MOST_EXTRAPOLATION)
        return (bound / ratio).clamp(max=1)

    def damped(self, residual: Tensor) -> Tensor:
        """`relative`, without the noise that `damping` takes out."""
        return self.relative(residual) * self.damping[..., None]

    def rms(self, residual: Tensor) -> Tensor:
        """The root mean square over each case's readings."""
        return residual.flatten(1).norm(dim=1) / self.counts.sum(1).sqrt()

    def _count(self, x: Tensor, frames: int) -> None:
        if self.runs is None:
            return
        context = self.dynamics.context
        tracked = x.requires_grad or (context is not None and context.requires_grad)
        cost = 2 if tracked and torch.is_grad_enabled() else 1
        self.runs.add(cost * len(x) * max(0, frames) / self.span)
