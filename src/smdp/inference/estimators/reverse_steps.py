"""The paper's estimator, with what a partial measurement needs before and after it."""

import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import torch
from torch import Generator, Tensor, nn

from smdp.inference.base import NEEDS_SOLVER, Step, run
from smdp.inference.builder import AUTO, Builder
from smdp.inference.data import Calibration, Data
from smdp.inference.estimators import reverse_calibration, reverse_stages
from smdp.inference.estimators.adjoint_analysis import AdjointAnalysis
from smdp.inference.estimators.analysis import Analyse, AnalysisNet, analysed
from smdp.inference.estimators.base import Estimator, Evidence
from smdp.inference.estimators.cell_analysis import CellAnalysis
from smdp.inference.estimators.going_back import ReverseODE
from smdp.inference.estimators.outer_iterations import IterationNet, OuterIterations
from smdp.inference.estimators.second_stage import SecondStage
from smdp.inference.estimators.superposition import fit_superposition
from smdp.inference.estimators.variational import FourDVar
from smdp.inference.part import Arguments
from smdp.inference.stage import Stage
from smdp.method.physics import Physics
from smdp.method.step import UPDATES
from smdp.method.surrogate import Surrogate
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.operator import ObservationOperator
from smdp.problem.problem import Problem
from smdp.support.errors import SmdpError, require_count, unknown_name
from smdp.support.specs import Spec, build, describe

DIFFUSION_PRIOR = "diffusion_prior"  # The "update" of the DPS baseline, whose net makes no step.


@dataclass(eq=False, repr=False)
class ReverseSteps(Estimator):
    """Analysis, reverse steps x ← R(x) + C Δt s(x, t), and then outer iterations or 4D-Var.

    Unknown parameters are estimated with the analysis, and the later steps use that estimate.

    Args:
        net: makes the score net s, a module of (x, t), from (in_channels, out_channels).
        update, sees_before: as in `ReverseStep`.
        stride: the frames that one reverse step spans. None is the whole span.
        lead: above 0, 4D-Var with so many reverse steps of spin-up replaces the outer iterations.
        mirrors: whether outer iterations average over the mirror image.
        surrogate_net, analysis_net, iteration_net: make the nets of learned reverse physics, of
            the analysis and of the outer iterations, where the model needs them.
        trained_passes: 1 + the outer iterations that training unrolls.
        simultaneous: whether learned physics and s train in one stage.
        normalize: whether s and learned physics see channels of zero mean and unit variance.
        time_unit: s sees t / time_unit. None is the end time.
        output_scale: s = output_scale × net. None sizes it like the error of the physics.
        perturbs: whether a sampler's spread follows the places of the readings.
        perturbed_share: of the analysis error, with which that is probed.
        lead_iterations, runaway: as in `FourDVar` and `OuterIterations`.
        C, passes, pass_errors: the defaults that calibration chooses, and each pass's error.
        superposes: whether the steps take the forced response apart. Training finds that out.

    Example:
        >>> import smdp
        >>> smdp.ReverseSteps(lead=2).lead  # for smdp.fit(estimator=)
        2
    """

    title = "reverse steps"
    has_net = True

    net: Any = AUTO
    update: str = "separate"
    sees_before: bool = True
    stride: Any = 1
    lead: int = 0
    mirrors: bool = False
    surrogate_net: Any = AUTO
    analysis_net: Any = AUTO
    iteration_net: Any = AUTO
    trained_passes: int = 2
    simultaneous: bool = False
    normalize: bool = True
    time_unit: Any = None
    output_scale: float | None = None
    perturbs: Any = AUTO
    perturbed_share: float = 0.25
    lead_iterations: int = 8
    runaway: float = 2.0
    C: dict[str, float] = field(default_factory=lambda: {"ode": 1.0, "sde": 1.0})
    passes: int = 1
    pass_errors: list[float] = field(default_factory=list)
    superposes: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.update not in (valid := [*UPDATES, DIFFUSION_PRIOR]):
            raise unknown_name("update", self.update, valid)
        require_count("lead", self.lead, minimum=0)
        self.sees_before = self.sees_before and self.update == "separate"
        self.extended = False  # whether a sampler's net is trained around it
        self.inverts = self.update != DIFFUSION_PRIOR

    def stand_in(self, builder: Builder, settings: Spec) -> Spec:
        net = self.surrogate_net
        if net is None:
            raise SmdpError("Learned physics needs a net and a curriculum: add surrogate=fno.")
        channels = builder.layout.channels
        inputs = channels + builder.layout.context_over(1)
        net = builder.sized(net, "surrogate", inputs, channels, time=False)
        sizes = {"channels": channels, "net": net, "dt": builder.layout.dt}
        return describe(Surrogate) | settings | sizes

    def build(self, builder: Builder) -> None:
        super().build(builder)
        layout = self.layout
        operator = builder.operator
        physics = builder.physics
        assert physics is not None
        self.has_solver = physics.has_forward
        self.time_unit = self.time_unit or layout.end_time
        self._build_surrogate(builder, physics)

        kind = CellAnalysis if operator.reads_cells else AdjointAnalysis
        analyses = not operator.whole or bool(layout.inferred)
        hints, marks = kind.channels(operator) if analyses else (0, 0)
        self.extra_channels = hints + marks
        if self.perturbs == AUTO:
            self.perturbs = bool(layout.grid) and (operator.scattered or builder.clouds)
        state = builder.state_channels
        channels = layout.channels
        inputs = state * (1 + self.sees_before) + hints
        seen = min(builder.seen_context, layout.context_over(self.stride + 1))
        self.net, self.score = replace(builder, context_channels=seen or None).net(
            self.net, "score", inputs, channels, not layout.timeless, True, self.time_unit
        )
        self.score.normalizes = self.normalize

        self.analysis: AnalysisNet | None = None
        if analyses:
            inputs = state + marks + self.extra_channels
            outputs = channels + len(layout.inferred)
            self.analysis_net, net = builder.net(self.analysis_net, "analysis", inputs, outputs)
            self.analysis = kind(net, operator)
        else:
            self.analysis_net = None

        self.iteration: IterationNet | None = None
        if self.iteration_net is not None and self.unrolled_passes > 1:
            inputs = 2 * (state + channels) + self.extra_channels
            self.iteration_net, net = builder.net(
                self.iteration_net, "second_stage", inputs, channels
            )
            self.iteration = IterationNet(net)
        else:
            self.iteration_net = None

        if self.lead:  # The amplitudes of the first guess's error, for 4D-Var.
            modes = Modes.wrapped(layout.grid)
            self.error_spectrum = nn.Buffer(torch.zeros(channels, *modes.shape))

    def _build_surrogate(self, builder: Builder, physics: Physics) -> None:
        """Without a solver, the learned physics is the model's `physics` itself."""
        self.surrogate: Physics | None = None
        if physics.has_forward and not physics.reversible:
            spec = self.stand_in(builder, {})
            self.surrogate_net = spec["net"]
            self.surrogate = build(spec, Physics, trust_code=builder.trust_code)
        else:
            self.surrogate_net = None
        for net in reverse_stages.scaled_nets(self.surrogate or physics):
            net.normalizes = self.normalize

    @property
    def unrolled_passes(self) -> int:
        return self.trained_passes if self.has_solver and not self.lead else 1

    def forward(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return run(self.steps(Arguments()), problem, ensemble, rng)

    def steps(self, arguments: Arguments) -> list[Step]:
        if not (self.inverts or arguments.physics_only):
            raise SmdpError("A diffusion prior cannot invert. Run it with smdp.evaluate.")
        ode = self.ode(arguments.C, not arguments.physics_only, arguments.trajectory)
        steps: list[Step] = [Analyse(self.analysis), ode]
        if (passes := self.passes_for(arguments)) > 1:
            steps.append(self.later_passes(ode, passes))
        return steps

    def passes_for(self, arguments: Arguments) -> int:
        if arguments.passes is None:
            return self.passes if arguments.whole else 1
        passes = require_count("passes", arguments.passes)
        if passes > 1 and not self.has_solver:
            raise SmdpError(f"passes {NEEDS_SOLVER}")
        if passes > 1 and not arguments.whole:
            raise SmdpError(
                f"Further passes need the net, and all of the {self.layout.span} frames. Leave "
                "them out."
            )
        return passes

    def ode(self, C: Any = None, corrected: bool = True, keeps_path: bool = False) -> ReverseODE:
        """The reverse steps. Unless they are `corrected`, they are the reverse physics alone."""
        C = self.C["ode"] if C is None else C
        if not (isinstance(C, Real) or getattr(C, "ndim", None) == 0) or not math.isfinite(C):
            raise SmdpError(f"C must be a finite number, not {C!r}.")
        score = self.score if corrected else None
        settings = (self.update, self.sees_before, self.stride, float(C), self.mirrors)
        return ReverseODE(
            score, self.surrogate, *settings, keeps_path, self.superposes and corrected
        )

    def outer_iterations(self, ode: ReverseODE, passes: int, validated: int) -> OuterIterations:
        if self.iteration is not None:
            usual = self.iteration.net.scale
        else:
            usual = self.score.std.new_full((1,), (self.pass_errors or [0.0])[0])
        settings = (passes, validated, self.runaway, usual)
        return OuterIterations(ode, self.analysis, self.iteration, *settings)

    def later_passes(
        self, ode: ReverseODE, passes: int, validated: int | None = None
    ) -> OuterIterations | FourDVar:
        """The step that improves the first guess with the forward solver."""
        if self.lead:
            modes = Modes.wrapped(self.layout.grid)
            covariance = Covariance.of_amplitude(modes, self.error_spectrum)
            return FourDVar(ode, covariance, self.lead, passes, self.lead_iterations)
        # Validation has tried a second pass on every model that is trained for one.
        return self.outer_iterations(ode, passes, validated or max(2, self.passes))

    def spin_up(self, arguments: Arguments) -> Any:
        return self.later_passes(self.ode(), self.passes_for(arguments)) if self.lead else None

    def evidence_channels(self) -> tuple[int, int]:
        return 2, self.extra_channels

    def evidence(self, problem: Problem, ensemble: Ensemble) -> Evidence:
        analysis, _ = analysed(ensemble)
        given = super().evidence(problem, ensemble)
        return given._replace(states=[given.x, analysis.end], hints=analysis.extras)

    def perturbation(
        self, problem: Problem, ensemble: Ensemble, rng: Generator, C: float | None = None
    ) -> Tensor | None:
        """B(e + ε) − B(e), for a random error ε of the analysis e.

        It takes a share of ε, so that B sees states like those that it was trained on.
        """
        analysis, first_guess = analysed(ensemble)
        if not self.perturbs or self.analysis is None or first_guess is None:
            return None
        end = analysis.end + self.perturbed_share * self.analysis.draw_error(problem, rng)
        analysis = analysis._replace(end=problem.space.blanked(end))
        moved = self.ode(C).initial_state(problem, analysis)
        return ((moved - first_guess) / self.perturbed_share).nan_to_num(0, 0, 0)

    def excess_error(self, arguments: Arguments) -> float:
        errors = self.pass_errors or [1.0]
        asked = min(self.passes_for(arguments), len(errors))
        return errors[asked - 1] / errors[min(self.passes, len(errors)) - 1]

    def trained_points(self) -> Tensor | None:
        return None if self.analysis is None else self.analysis.points

    def left_out(self, problem: Problem) -> tuple[Tensor, Tensor] | None:
        return None if self.analysis is None else self.analysis.left_out(problem)

    def whole_end(self, problem: Problem) -> Tensor:
        return Analyse(self.analysis)(problem, Ensemble.of_mean(problem), Generator()).states[0]

    def fit(self, data: Data) -> None:
        physics = data.physics
        exact = physics.has_forward and physics.differentiable and not physics.diffusion
        if self.lead and not exact:
            raise SmdpError(
                "4D-Var (lead, or finish.lead) needs a differentiable solver without diffusion. "
                "Set it to 0."
            )
        if self.lead and self.layout.forced:
            raise SmdpError(
                "4D-Var (lead, or finish.lead) spins up before the initial state, so it takes no "
                "forcing, and no solver that reads the time. Set it to 0."
            )
        if self.mirrors:
            _require_mirror(data)
        if self.update in ("joint", "separate") and not self.score.log_channels:
            others = [] if self.iteration is None else [self.iteration.net]
            self.superposes = fit_superposition(data, self.score, others)
        for net in (self.score, *reverse_stages.scaled_nets(self.surrogate or data.physics)):
            # Zero is yet to be measured by the net's stage, once the stages before have trained.
            net.scale.fill_(self.output_scale or 0)
        if self.analysis is not None:
            self.analysis.fit(data)

    def stages(self, data: Data) -> list[Stage]:
        return reverse_stages.stages_of(self, data)

    def extend(self, stage: Any) -> Stage:
        self.extended = True
        return SecondStage(self, stage.sampler)

    def calibrate(self, data: Data, settings: Calibration) -> None:
        reverse_calibration.calibrate(self, data, settings)

    def adopts(self, stored: Spec, same_problem: bool) -> list[str]:
        prefixes = ["score.", "surrogate."]
        for name in ("analysis", "iteration"):
            own = getattr(self, f"{name}_net")
            if same_problem and own and own == stored.get(f"{name}_net"):
                prefixes.append(f"{name}.")
        return prefixes

    def __str__(self) -> str:
        return "reverse steps and 4D-Var" if self.lead else "reverse steps"


def can_mirror(operator: ObservationOperator) -> bool:
    """Whether the end state and the context are all that has to be mirrored."""
    layout = operator.layout
    plain = not (layout.land or layout.parameters or layout.forcing)
    return plain and operator.reads_cells and len(operator.frames) == 1


def _require_mirror(data: Data) -> None:
    physics = data.physics
    starts = next(data.trajectories("train", 1, [0]))[0][:, 0]
    possible = physics.has_forward and can_mirror(data.operator)
    if not (possible and torch.equal(physics.mirror(physics.mirror(starts)), starts)):
        raise SmdpError(
            "finish.mirror needs a solver, a mirror that undoes itself, and no land, "
            "parameters, forcing, stations or measurements along the way. Turn it off."
        )
