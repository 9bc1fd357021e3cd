"""What an estimator is, and what it tells a sampler."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from smdp.inference.base import Batched, Step
from smdp.inference.builder import Builder
from smdp.inference.part import Arguments, Part
from smdp.inference.stage import Stage
from smdp.method.surrogate import NoSolver
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.errors import SmdpError, require_count
from smdp.support.specs import Spec, describe

MOST_FRAMES = 10**7  # More would take hours for the smallest system.


class Evidence(NamedTuple):
    """What a sampler's net sees of a batch of cases.

    Attributes:
        problem: with the estimates of the unknown parameters in place of their true values.
        x: the estimate of the initial states, (cases, channels, *grid).
        scores: that of the unknown parameters' normal scores, (cases, parameters).
        states: fields in the state's units, of which x is the first.
        hints: further channels, of unit size.
    """

    problem: Problem
    x: Tensor
    scores: Tensor
    states: list[Tensor]
    hints: list[Tensor]

    def take(self, rows: Tensor) -> "Evidence":
        states = [x[rows] for x in self.states]
        hints = [x[rows] for x in self.hints]
        return Evidence(self.problem.take(rows), self.x[rows], self.scores[rows], states, hints)


class Estimator(Part):
    """From a measurement to one estimate. A subclass writes `forward`.

    Example:
        >>> import smdp
        >>> class Persistence(smdp.Estimator):
        ...     def forward(self, problem, ensemble, rng):
        ...         return smdp.Ensemble(problem.measurement.values[None, :, -1])

    Attributes:
        stride: the frames that it goes back at a time.
        has_net: whether it has the model's main net. If not, that is the sampler's.
        inverts: false for a net that only a baseline can use.
        final: whether its answer is the model's estimate. If not, the sampler's mean is.
        averages: above 0, the model's estimate is the mean of so many corrected samples.
        perturbs: whether it has a `perturbation`.
    """

    stride: Any = None
    has_net = False
    inverts = True
    final = True
    averages = 0
    perturbs = False

    def forward(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """An ensemble of one for a batch of cases, with any parameters that it estimates."""
        raise NotImplementedError

    def stand_in(self, builder: Builder, settings: Spec) -> Spec:
        """The spec of the physics, for a model without a solver. `settings` are for learned one."""
        return describe(NoSolver())

    def build(self, builder: Builder) -> None:
        super().build(builder)
        span = self.layout.span
        self.stride = span if self.stride is None else require_count("model.stride", self.stride)
        if span % self.stride:
            raise SmdpError(
                f"model.stride={self.stride} must divide the {span} frames from the initial "
                "state to the end state."
            )

    def frames_back(self, steps: int | None) -> int:
        """The frames that `steps` asks to go back, if this estimator can."""
        span = self.layout.span
        frames = span if steps is None else require_count("steps", steps, maximum=MOST_FRAMES)
        if frames % self.stride:
            valid = range(self.stride, min(span, 8 * self.stride) + 1, self.stride)
            more = ", …" if self.layout.timeless or valid[-1] < span else ""
            raise SmdpError(
                f"This model goes back {self.stride} frames at a time, so steps={frames} is out "
                f"of reach. Choose one of: {', '.join(map(str, valid))}{more}."
            )
        if frames > span and not self.layout.timeless:
            raise SmdpError(f"steps={frames} goes back beyond the {span} frames this model knows.")
        return frames

    def steps(self, arguments: Arguments) -> list[Step]:
        """Those that lead to the estimate. It refuses the arguments that it cannot honour."""
        given = {
            "C": arguments.C is not None,
            "passes": arguments.passes not in (None, 1),
            "physics_only": arguments.physics_only,
            "steps": arguments.frames is not None,
        }
        for name in filter(given.get, given):
            raise SmdpError(
                f"This model has no reverse steps, so {name} does not apply. Leave it out."
            )
        if arguments.trajectory:
            raise SmdpError(
                "This model has no reverse steps. Use forecast(result, 0) for the paths."
            )
        return [Batched(self)]

    def evidence_channels(self) -> tuple[int, int]:
        """The number of `Evidence.states`, and the channels of its hints."""
        return 1, 0

    def evidence(self, problem: Problem, ensemble: Ensemble) -> Evidence:
        """For an ensemble of one that `steps` have made."""
        x = problem.dynamics.known(ensemble.states[0])
        unknowns = problem.unknowns
        scores = x.new_zeros(len(x), unknowns.size)
        if all(name in ensemble.parameters for name in unknowns.names):
            estimates = {name: values[0] for name, values in ensemble.parameters.items()}
            scores = unknowns.scores(estimates, x)
        return Evidence(problem.given(unknowns.values(scores)), x, scores, [x], [])

    def perturbation(
        self, problem: Problem, ensemble: Ensemble, rng: Generator, C: float | None = None
    ) -> Tensor | None:
        """A random change of the estimate that shows what the measurement leaves open."""
        return None

    def excess_error(self, arguments: Arguments) -> float:
        """The estimate's usual error with these arguments, over that with the defaults."""
        return 1.0

    def extend(self, stage: Any) -> Stage:
        """The stage of a sampler, with whatever the estimator trains in it too."""
        return stage

    def spin_up(self, arguments: Arguments) -> Any:
        """The `FourDVar` whose earlier state a correction should fit, if there is one."""
        return None

    def trained_points(self) -> Tensor | None:
        """The fewest and the most measured values of a training case, if it has counted them."""
        return None

    def left_out(self, problem: Problem) -> tuple[Tensor, Tensor] | None:
        """For one case: each reading minus what the others predict, and the std of that."""
        return None

    def whole_end(self, problem: Problem) -> Tensor | None:
        """Its best guess at the whole end states, if it makes one."""
        return None

    @torch.no_grad()
    def estimate(self, problem: Problem) -> Ensemble:
        """The estimate of a training batch."""
        rng = torch.Generator(problem.measurement.values.device).manual_seed(0)
        return self(problem, Ensemble.of_mean(problem), rng)
