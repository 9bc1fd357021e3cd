"""What a part may use of the data, to size, train and calibrate itself."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from smdp.inference.base import Step, run
from smdp.method.physics import Physics
from smdp.method.step import ReverseStep
from smdp.problem.dynamics import Dynamics
from smdp.problem.ensemble import Ensemble
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.problem import Problem
from smdp.problem.solver_runs import RunBudget
from smdp.problem.space import StateSpace
from smdp.support import defaults
from smdp.support.errors import require_count


@dataclass(frozen=True)
class Cases:
    """A batch of problems with their answers.

    Attributes:
        problem: its context holds the true parameters, which no step may read.
        states: the truth, (cases, time, channels, *grid) from the start to the end. Gaps are NaN.
        sigma: the true noise, where the problem has only a guess at an unknown one.
    """

    problem: Problem
    states: Tensor
    sigma: Tensor | None = None

    @property
    def start(self) -> Tensor:
        return self.states[:, 0]

    @property
    def scores(self) -> Tensor:
        """The normal scores of the true parameters, (cases, unknown parameters)."""
        return self.problem.unknowns.scores(self.problem.parameters, self.start)

    def take(self, rows: Tensor) -> "Cases":
        sigma = None if self.sigma is None else self.sigma[rows]
        return Cases(self.problem.take(rows), self.states[rows], sigma)

    def with_true_noise(self) -> "Cases":
        if self.sigma is None:
            return self
        measurement = self.problem.measurement._replace(sigma=self.sigma)
        return replace(self, problem=replace(self.problem, measurement=measurement))

    @torch.no_grad()
    def after(
        self, steps: Sequence[Step], ensemble: Ensemble | None = None, seed: int = 0
    ) -> Ensemble:
        """The result of these steps."""
        rng = torch.Generator(self.states.device).manual_seed(seed)
        return run(steps, self.problem, ensemble, rng)


class Data(Protocol):
    """The training and validation cases, on the model's device.

    Attributes:
        clouds: whether the states have gaps other than land.
        budget: counts the solver's runs on the problems of `cases`.
    """

    operator: ObservationOperator
    physics: Physics
    clouds: bool
    budget: RunBudget

    @property
    def space(self) -> StateSpace: ...

    def count(self, split: str, most: int | None = None) -> int:
        """The cases that "train" or "validation" has, up to `most`."""

    def trajectories(
        self, split: str, most: int, frames: Sequence[int]
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Batches of states (cases, frames, channels, *grid), with their context."""

    def cases(
        self, split: str, most: int, stride: int | None = None, repeat: int = 0
    ) -> list[Cases]:
        """Measured cases, whose states are `stride` frames apart. A `repeat` measures anew."""

    def dynamics(self, context: Tensor | None) -> Dynamics: ...

    def posed(self, measurement: Measurement, context: Tensor | None) -> Problem: ...

    def compiled(self, step: ReverseStep) -> ReverseStep:
        """The step as training is to run it."""

    def cost(self, method: str, **options: Any) -> float:
        """The validation metric of `invert` with these arguments. Lower is better."""

    def costs(self, batches: Sequence[Cases], estimates: Sequence[Tensor]) -> tuple[float, float]:
        """The same for an estimate of each batch, and their mean squared error."""


@dataclass(frozen=True)
class Calibration:
    """How a trained model's defaults are chosen.

    Attributes:
        C: for each method, the values among which validation chooses.
        noise: the default sampler. With "auto", the samplers compete on a joint score.
        cases: on how many a sampler's spread is fitted.
        rounds, rollout_cases: of rescaling the SDE's noise until the spread matches the error.
        most_passes: that validation may choose.
        correct_cases: on how many the corrections are tried. With 0, correcting stays off.
        check_cases: on how many the check is calibrated. With 0, results have no p-value.
        runs: the trial of the corrections stops before calibration exceeds so many solver runs.
        validation_cases: on how many the passes and the sampler are chosen.
    """

    C: Mapping[str, Sequence[float]] = field(default_factory=lambda: {"ode": defaults.C_FOR_ODE})
    noise: str = "auto"
    cases: int = defaults.VALIDATION_CASES
    rounds: int = defaults.CALIBRATION_ROUNDS
    rollout_cases: int = defaults.VALIDATION_CASES
    most_passes: int = 6
    correct_cases: int = defaults.CORRECT_CASES
    check_cases: int = defaults.CHECK_CASES
    runs: int = defaults.CALIBRATION_RUNS
    validation_cases: int = defaults.VALIDATION_CASES

    def __post_init__(self) -> None:
        require_count("calibration.cases", self.cases)
        require_count("calibration.rounds", self.rounds, minimum=0)
        require_count("calibration.rollout_cases", self.rollout_cases)
        require_count("calibration.correct_cases", self.correct_cases, minimum=0)
        require_count("calibration.check_cases", self.check_cases, minimum=0)
        require_count("calibration.runs", self.runs, minimum=0)
