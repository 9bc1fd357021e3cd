"""What a correction is."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Generator

from smdp.inference.base import Step
from smdp.inference.data import Data
from smdp.inference.noise_level import NoiseLevel
from smdp.inference.part import Arguments, spec_of
from smdp.inference.samplers.base import Sampler
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import require_number
from smdp.support.specs import Spec


class Correction:
    """A step that makes samples fit the measurement. A dataclass, whose fields a model stores.

    Attributes:
        name: by which `correct=` and messages know it.
        sound: whether it works under the fitted prior, and takes the samples only as a beginning.
    """

    name: ClassVar[str]
    sound: ClassVar[bool] = True

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        raise NotImplementedError

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot serve this problem, if it cannot."""
        return None

    def runs(self, problem: Problem, members: int) -> float:
        """About how many runs of the solver one case costs."""
        raise NotImplementedError

    def steps(self, sampler: Sampler, arguments: Arguments) -> list[Step]:
        """Those that correct this sampler's members."""
        return [self]

    def spec(self) -> Spec:
        return spec_of(self)


@dataclass(frozen=True)
class _UntilEnd:
    """A sampler's step, which does not get the readings after the end."""

    step: Any

    def drawing(self, members: int) -> "_UntilEnd":
        return _UntilEnd(self.step.drawing(members))

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return self.step(problem.until_end(), ensemble, rng)


@dataclass(frozen=True)
class Heuristic(Correction):
    """A correction that takes the net's samples for its prior, and so uses the data twice.

    That narrows the spread, which the inflation widens again, on average over the cells.

    Attributes:
        draw, spin_up: the sampler's step and the estimator's 4D-Var, which `steps` supplies.
    """

    sound = False

    inflation: float = 1.0
    draw: Any = field(default=None, repr=False, compare=False, kw_only=True)
    spin_up: Any = field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        require_number("inflation", self.inflation)

    def fitted(self, data: Data) -> "Heuristic":
        """With the settings that it takes from the training data."""
        return self

    def refusal(self, problem: Problem) -> str | None:
        if not problem.likelihood.gaussian:
            return "the noise is not Gaussian; SMC takes any likelihood"
        if problem.unknowns.fields:
            return "it takes no unknown field; RML, ESMDA and SMC do"
        return None

    def steps(self, sampler: Sampler, arguments: Arguments) -> list[Step]:
        draw = _UntilEnd(sampler.step(replace(arguments, trajectory=False)))
        bound = replace(self, draw=draw, spin_up=sampler.estimator.spin_up(arguments))
        return [bound, NoiseLevel()] if SIGMA in sampler.layout.unknown else [bound]
