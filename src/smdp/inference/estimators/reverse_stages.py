"""The stages that train reverse steps: learned physics, the analysis, the score net, and more."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from smdp.inference.data import Cases, Data
from smdp.inference.estimators.analysis import Analyse, analysed
from smdp.inference.stage import Batches, Invert, Stage
from smdp.method.losses import MultiStep, Objective, mse
from smdp.method.window import Window
from smdp.nets.scaled import ScaledNet, by_channel
from smdp.nets.transport_fno import TransportFNO
from smdp.problem.problem import Problem

_SCALE_CASES = 16
_SCALE_STEPS = 8
_SHRINKING = (1 / 2, 1 / 2, 1 / 256)  # one after the other; powers of 2 are undone exactly
_PARAMETER_WEIGHT = 0.25  # of the parameters' error, where that of kriging has 1


def scaled_nets(module: nn.Module) -> list[ScaledNet]:
    return [net for net in module.modules() if isinstance(net, ScaledNet)]


def stages_of(estimator: Any, data: Data) -> list[Stage]:
    learned = estimator.surrogate is not None or not data.physics.has_forward
    learned = learned and estimator.update in ("joint", "separate")
    stages: list[Stage] = []
    if learned and not estimator.simultaneous:
        stages.append(PhysicsStage(estimator, data))
    if estimator.analysis is not None:
        stages.append(AnalysisStage(estimator))
    together = learned and estimator.simultaneous
    stages.append(JointStage(estimator, data) if together else ScoreStage(estimator, data))
    return stages


class _WindowStage(Stage):
    """The objective, unrolled from the analysis or from a window's last state."""

    unrolls = True
    corrected = True

    def __init__(self, estimator: Any, data: Data) -> None:
        self.estimator = estimator
        self.reverse_physics = estimator.surrogate or data.physics

    def prepare(self, data: Data, objective: Objective, seed_of: Callable[[int], int]) -> None:
        super().prepare(data, objective, seed_of)
        score = self.estimator.score
        nets = [net for module in self.modules() for net in scaled_nets(module)]
        # The score net comes first, so that it is sized before the physics has any output.
        for net in sorted(nets, key=lambda net: net is not score):
            if self.estimator.inverts and not net.scale.any():
                self._fit_scale(net)

    def batch(self, batches: Batches, S: int) -> Window:
        if self.corrected and self.estimator.analysis is not None:
            return batches.measured()
        if self.objective.starts_only:
            return batches.starts()
        return batches.windows(self.objective.states_needed(S))

    def loss(self, batch: Window, S: int) -> Tensor:
        data = self.data
        net = self.estimator.analysis
        begin = data.space.completed(batch.states[:, -1])
        dynamics = data.dynamics(batch.context)
        hints = None
        loss: Tensor | float = 0.0
        if batch.measurement is not None:
            problem = data.posed(batch.measurement, batch.context)
            (begin, hints, _), scores = net(problem)
            loss = _parameter_loss(net, problem, scores)
            dynamics = dynamics.given(problem.unknowns.values(scores.detach()))
        elif data.clouds and net is not None:
            begin = net.interpolate(begin)
        step = self.estimator.ode(corrected=self.corrected).reverse_step(dynamics, hints)
        batch = batch._replace(begin=begin, context=dynamics.context)
        return loss + self.objective.loss(data.compiled(step), batch, S, data.space.std)

    @torch.no_grad()
    def _fit_scale(self, net: ScaledNet) -> None:
        """Size the output of `net`, as yet untrained, like the error that it has to correct."""
        estimator = self.estimator
        layout = self.data.operator.layout
        if isinstance(net.net, TransportFNO):  # Its output is in the units of its input.
            net.scale.copy_(net.std.nan_to_num(posinf=0) / layout.dt)
            return
        ode = estimator.ode(corrected=net is estimator.score)
        from_analysis = estimator.analysis is not None and net is estimator.score
        squares = []
        for cases in self.data.cases("train", _SCALE_CASES, estimator.stride):
            states = cases.states
            last = cases.states.shape[1] - 1
            analysis, _ = analysed(cases.after([Analyse(estimator.analysis)]))
            step = ode.reverse_step(cases.problem.dynamics, analysis.hints)
            for later in range(1, last + 1, max(1, (last + 1) // _SCALE_STEPS)):
                time = layout.start_time + later * estimator.stride * layout.dt
                t = states.new_full((len(states),), time)
                x = self.data.space.completed(states[:, later], gaps=self.data.clouds)
                x = analysis.end if from_analysis and later == last else x
                error = (step(x, t, estimator.stride) - states[:, later - 1]).cpu().double()
                error = error.masked_fill(states[:, later - 1].isnan().cpu(), 0)
                squares.append(by_channel(error).square().mean(1))
        size = torch.stack(squares).mean(0).sqrt().to(net.std)
        # Unstable reverse physics must not inflate the scale, nor exact physics shrink it away.
        size = size.nan_to_num(torch.inf).clamp(1e-4 * net.std, 10 * net.std).nan_to_num(posinf=0)
        net.scale.copy_(size / (estimator.stride * layout.dt))


class PhysicsStage(_WindowStage):
    """Learned reverse physics, with the score at zero."""

    name = "physics"
    curriculum = "physics"
    corrected = False

    def modules(self) -> list[nn.Module]:
        return [self.reverse_physics]

    def answer(self, cases: Cases, invert: Invert) -> tuple[Tensor, Tensor]:
        return invert("physics_only", 1), cases.start

    def conclude(self, cost: float, validate: Callable[[], float]) -> None:
        """Turn down physics that has learned a short record by heart, while the cost falls.

        At a factor near 0 it copies the state, and leaves the work to the score net.
        """
        scales = [net.scale for net in scaled_nets(self.reverse_physics)]
        for factor in _SHRINKING:
            for scale in scales:
                scale *= factor
            before = cost
            cost = validate()
            if not cost < before:
                for scale in scales:
                    scale /= factor
                return


class ScoreStage(_WindowStage):
    """The score net. The net of the analysis goes on training with it."""

    name = "score"
    draws = True

    def modules(self) -> list[nn.Module]:
        return [m for m in (self.estimator.score, self.estimator.analysis) if m is not None]

    def answer(self, cases: Cases, invert: Invert) -> tuple[Tensor, Tensor]:
        return invert(None, 1), cases.start

    def inherited(self) -> tuple[str, nn.Module] | None:
        """A learning rate that suits the score net may wreck that of the analysis."""
        analysis = self.estimator.analysis
        return None if analysis is None else (AnalysisStage.curriculum, analysis)


class JointStage(ScoreStage):
    """Learned physics and the score net at once."""

    name = "both"
    curriculum = "physics"

    def modules(self) -> list[nn.Module]:
        return [self.reverse_physics, *super().modules()]


class AnalysisStage(Stage):
    """‖e − the true end state‖², weighted like the errors of the reverse steps."""

    name = "fill"
    curriculum = "fill"
    keeps_best = False
    most_validations = 5

    def __init__(self, estimator: Any) -> None:
        self.net = estimator.analysis

    def modules(self) -> list[nn.Module]:
        return [self.net]

    def loss(self, batch: Window, S: int) -> Tensor:
        assert isinstance(self.objective, MultiStep)
        problem = self.data.posed(batch.measurement, batch.context)
        analysis, scores = self.net(problem)
        errors = mse(analysis.end, batch.states[:, -1], self.data.space.std)
        return self.objective.reduce(errors) + _parameter_loss(self.net, problem, scores)

    def answer(self, cases: Cases, invert: Invert) -> tuple[Tensor, Tensor]:
        return cases.after([Analyse(self.net)]).states, cases.states[:, -1]


def _parameter_loss(net: Any, problem: Problem, scores: Tensor) -> Tensor | float:
    """The error of the scores is mostly beyond mending, and must not drown that of the states."""
    if not problem.unknowns.names:
        return 0.0
    weight = _PARAMETER_WEIGHT * (net.net.scale / net.net.std).square().mean().clamp(min=0.01)
    errors = scores - problem.unknowns.scores(problem.parameters, scores)
    return weight * problem.unknowns.means(errors.square()).mean()
