"""A model's trained parts, and the steps of inference that they make."""

import math

import torch
from torch import Tensor, nn

from smdp.inference.analysis import Analyse, AnalysisNet
from smdp.inference.fitted_noise import FittedNoise
from smdp.inference.flow import Flow
from smdp.inference.going_back import ReverseODE
from smdp.inference.importance import MOST_UNKNOWNS
from smdp.inference.outer_iterations import IterationNet, OuterIterations
from smdp.inference.posterior_samplers import FieldSampler, FlowSampler, PosteriorSampler
from smdp.inference.sampling import Sampling
from smdp.inference.variational import FourDVar
from smdp.method.physics import Physics
from smdp.method.step import ReverseStep
from smdp.model.description import DIFFUSION_PRIOR, FLOW, Description
from smdp.nets.scaled import ScaledNet
from smdp.problem.covariance import Covariance
from smdp.problem.dynamics import Dynamics
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.problem import Problem
from smdp.problem.space import StateSpace
from smdp.support.errors import SmdpError
from smdp.support.specs import LIVE, Spec, build


class Components(nn.Module):
    """`physics`, `net` and `observation` stand in for the description's specs.

    The names of the attributes are the keys of a model file's tensors.

    Attributes:
        score, fill, correction, deviations: the nets of the reverse step, of the analysis, of the
            outer iterations and of the posterior sampler. All but the first may be None.
        flow: if given, it replaces all steps before the correction, and `score` is its net.
        surrogate: learned reverse physics, if `physics` is a solver that cannot run backward.
        middle, half_range, blank, land: as in `StateSpace`.
        vanishes: (channels,), true for a channel that was all zeros in some training state.
        error_spectrum: (channels, *modes), the amplitudes of the first guess's error, for 4D-Var.
    """

    middle: Tensor
    half_range: Tensor
    blank: Tensor
    land: Tensor
    vanishes: Tensor
    error_spectrum: Tensor
    surrogate: Physics | None

    def __init__(
        self,
        description: Description,
        trust_code: bool = True,
        *,
        physics: Physics | None = None,
        net: nn.Module | None = None,
        observation: ObservationOperator | None = None,
    ) -> None:
        super().__init__()
        self.description = description
        layout, reverse, parts = description.layout, description.reverse, description.parts
        if physics is None:
            physics = build(description.physics, Physics, trust_code=trust_code)
        self.physics, self.operator = (
            physics,
            settled_operator(parts.observation, layout, observation),
        )
        learned = parts.surrogate
        self.surrogate = build(learned, Physics, trust_code=trust_code) if learned else None

        def scaled(spec: Spec, given: nn.Module | None = None, time_unit: float = 1.0) -> ScaledNet:
            made = build(spec, nn.Module, trust_code=trust_code) if given is None else given
            seen = (reverse.context_channels, reverse.log_channels)
            return ScaledNet(made, layout.channels, time_unit, *seen)

        self.score = scaled(description.net, net, reverse.time_unit)
        self.noise = FittedNoise(description.reverse_steps, layout.state_shape, parts.local_noise)
        self.fill = AnalysisNet(scaled(parts.fill), self.grid_operator) if parts.fill else None
        self.flow = Flow(self.operator, parts.regressed) if reverse.update == FLOW else None
        self.correction = IterationNet(scaled(parts.correction)) if parts.correction else None
        self.deviations: PosteriorSampler | None = None
        if parts.deviations and layout.grid:
            self.deviations = FieldSampler(scaled(parts.deviations), layout.grid, parts.probes)
        elif parts.deviations:
            self.deviations = FlowSampler(scaled(parts.deviations))
        if parts.lead:
            self.register_buffer("error_spectrum", torch.zeros_like(self.noise.power[0]))
        self.register_buffer("middle", torch.zeros(layout.channels))
        self.register_buffer("half_range", torch.full((layout.channels,), math.inf))
        self.register_buffer("vanishes", torch.zeros(layout.channels, dtype=torch.bool))
        for name in ("blank", "land"):
            self.register_buffer(name, torch.zeros(layout.state_shape, dtype=torch.bool))
        for part in self.scaled_nets() if layout.context_shape else ():
            part.expect_context((layout.context_shape or [0])[0])

    def scaled_nets(self) -> list[ScaledNet]:
        return [module for module in self.modules() if isinstance(module, ScaledNet)]

    @property
    def layout(self) -> Layout:
        return self.description.layout

    @property
    def device(self) -> torch.device:
        return self.middle.device

    @property
    def dtype(self) -> torch.dtype:
        if self.middle.dtype not in (torch.float32, torch.float64):
            raise SmdpError(
                f"A model computes in float32 or float64, not {self.middle.dtype}, which has too "
                "few digits for its scales and its solver. Load it again, without converting it."
            )
        return self.middle.dtype

    @property
    def diffusion(self) -> float:
        """g of the plain noise: the system's own, or else that of the training noise."""
        return self.physics.diffusion or self.description.defaults.diffusion

    @property
    def corrects(self) -> bool:
        """Whether its net is a correction of reverse steps, so that `invert` can use it."""
        return self.description.reverse.update != DIFFUSION_PRIOR

    @property
    def has_learned_noise(self) -> bool:
        """Whether the posterior sampler is trained: its stage begins by giving it a size."""
        return self.deviations is not None and bool(self.deviations.net.scale.any())

    @property
    def grid_operator(self) -> GridOperator:
        """The operator of a model with reverse steps, which always measures on the grid."""
        assert isinstance(self.operator, GridOperator)
        return self.operator

    @property
    def reverse_physics(self) -> Physics:
        return self.physics if self.surrogate is None else self.surrogate

    @property
    def can_correct(self) -> bool:
        """A deterministic solver is needed: process noise leaves a misfit that no x can remove."""
        return self.physics.has_forward and not self.physics.diffusion

    @property
    def weighs_samples(self) -> bool:
        """Whether its correction is importance sampling, which suits a few noisy unknowns."""
        layout = self.layout
        few = not layout.grid and layout.channels + len(layout.unknown) <= MOST_UNKNOWNS
        noisy = bool(self.operator.sigma_bounds[1].all())
        return self.flow is not None and self.can_correct and few and noisy

    def require_gradients(self, what: str) -> None:
        self.require_forward(what)
        if not self.physics.differentiable:
            raise SmdpError(
                f"{what} needs the solver's gradients, and a Simulator gives none. To fit samples "
                'to the data without them, pass method="sde" and correct=True.'
            )

    def require_forward(self, what: str) -> None:
        if not self.physics.has_forward:
            raise SmdpError(
                f"{what} needs a forward solver, and this model's physics was learned from data, "
                "backward only. Train with solver._target_=your.module.Class to have one."
            )

    @property
    def space(self) -> StateSpace:
        land, blank = self.layout.land, self.layout.blanks
        sizes = (self.score.mean, self.score.std, self.middle, self.half_range)
        return StateSpace(*sizes, self.land if land else None, self.blank if blank else None)

    def dynamics(self, context: Tensor | None) -> Dynamics:
        """For the batch with this context, as the nets see it."""
        project = self.description.reverse.project
        return Dynamics(self.physics, self.layout, self.space, context, project, self.surrogate)

    def posed(self, measurement: Measurement, context: Tensor | None) -> Problem:
        """The problem of a measurement that needs no checks."""
        return Problem(self.dynamics(context), self.operator, measurement, self.layout.span)

    def reverse_step(
        self, context: Tensor | None, corrected: bool = True, hints: Tensor | None = None
    ) -> ReverseStep:
        return self.ode(corrected=corrected).reverse_step(self.dynamics(context), hints)

    def analyse(self) -> Analyse:
        return Analyse(self.fill)

    def ode(self, C: float | None = None, corrected: bool = True) -> ReverseODE:
        d = self.description
        return ReverseODE(
            self.score if corrected else None,
            d.reverse.update,
            d.reverse.sees_before,
            d.reverse.stride,
            d.defaults.C["ode"] if C is None else C,
            d.parts.mirrors,
        )

    def outer_iterations(
        self, ode: ReverseODE, passes: int = 2, validated: int = 2
    ) -> OuterIterations:
        return OuterIterations(ode, self.fill, self.correction, passes, validated)

    def later_passes(
        self, ode: ReverseODE, passes: int, validated: int | None = None
    ) -> OuterIterations | FourDVar:
        """The step that improves the first guess with the forward solver."""
        if lead := self.description.parts.lead:
            covariance = Covariance.of_amplitude(self.noise.modes, self.error_spectrum)
            return FourDVar(ode, covariance, lead, passes)
        # Validation has tried a second pass on every model that is trained for one.
        return self.outer_iterations(
            ode, passes, validated or max(2, self.description.defaults.passes)
        )

    def sampling(self, ode: ReverseODE, members: int = 1, inflation: float = 1.0) -> Sampling:
        assert self.deviations is not None
        analysis_net = self.fill if self.description.parts.probes else None
        return Sampling(self.deviations, ode, analysis_net, members, inflation)


def settled_operator(
    spec: Spec | None, layout: Layout, given: ObservationOperator | None = None
) -> ObservationOperator:
    """The operator that a description stores, or the live object that stands in for it."""
    if spec is None or "_target_" not in spec:
        return GridOperator(spec, layout)
    if given is None and LIVE in spec:
        raise SmdpError(
            f"It cannot rebuild {spec['_target_']}. Hand it over, as in smdp.load(..., "
            "observation=), with what smdp.fit got."
        )
    return (given or build(spec, ObservationOperator)).settle(layout)
