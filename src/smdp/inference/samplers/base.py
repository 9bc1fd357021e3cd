"""What a sampler is."""

from collections.abc import Callable
from dataclasses import replace

from torch import Generator, Tensor

from smdp.inference.base import Batched, BatchedStep, Chain, Step
from smdp.inference.estimators.base import Estimator
from smdp.inference.noise_level import NoiseLevel
from smdp.inference.part import Arguments, Part
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError

_GIBBS_ROUNDS = 3


class Sampler(Part):
    """From an estimate to samples. A subclass writes `forward`.

    Example:
        >>> import smdp, torch
        >>> class Jitter(smdp.Sampler):
        ...     def forward(self, problem, ensemble, rng):
        ...         white = torch.randn(ensemble.states.shape, generator=rng, device=rng.device)
        ...         return ensemble.moved(ensemble.states + 0.1 * white)

    Attributes:
        estimator: the model's.
        competes: whether calibration may make it the default without being asked to.
        needs_whole_span: whether it knows only the initial state, and no state after it.
        dropout: whether the nets keep their dropout while it draws.
        informed: whether its samples have seen the measurement.
        local_spread: if it has one, gives the spread in each cell over that in all cells.
    """

    estimator: Estimator
    competes = True
    needs_whole_span = True
    dropout = False
    informed = True
    local_spread: Callable[[Problem, Ensemble], Tensor] | None = None

    def forward(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """One sample for each estimate of a batch, as an ensemble of one."""
        raise NotImplementedError

    def mean(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """The mean of its samples, which improves on an estimate that is not `final`."""
        return ensemble

    def attach(self, estimator: Estimator) -> None:
        vars(self)["estimator"] = estimator  # It is not a submodule: the model holds it.

    @property
    def ready(self) -> bool:
        """Whether it has been trained or fitted."""
        return True

    def widen(self, factor: float) -> None:
        """Multiply its spread, if it has a fitted one."""

    def step(self, arguments: Arguments) -> BatchedStep:
        """The step that draws the members around an estimate."""
        return Batched(self, arguments.members)

    def estimating(self, arguments: Arguments) -> list[Step]:
        """The steps that lead to the model's estimate."""
        steps = self._to_the_mean(arguments)
        return self._with_noise_level(steps, Batched(Chain(steps)))

    def sampling(self, arguments: Arguments) -> list[Step]:
        """The steps that lead to the samples."""
        if not arguments.whole and self.needs_whole_span:
            self.estimator.steps(arguments)  # Its own refusal is the more precise.
            raise SmdpError(
                f"The samples of {self} need all of the {self.layout.span} frames. Leave steps "
                "or noise out."
            )
        steps = self._to_the_mean(arguments)
        if SIGMA not in self.layout.unknown:
            return [*steps, self.step(arguments)]
        one = self.step(replace(arguments, members=1))
        again = Batched(Chain([*self.estimator.steps(arguments), one]), arguments.members)
        return self._with_noise_level(steps, again)

    def _to_the_mean(self, arguments: Arguments) -> list[Step]:
        steps = self.estimator.steps(arguments)
        return steps if self.estimator.final else [*steps, Batched(self.mean)]

    def _with_noise_level(self, first: list[Step], again: Step) -> list[Step]:
        """Gibbs sampling, where σ is unknown: the state given σ, and σ given the state."""
        if SIGMA not in self.layout.unknown:
            return first
        rounds: list[Step] = [NoiseLevel(), again]
        return [*first, *rounds * _GIBBS_ROUNDS, NoiseLevel()]
