"""What a model is made of: the system, the instrument, the ranges of the data, and the parts."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from smdp.inference.base import NEEDS_SOLVER
from smdp.inference.builder import Builder, NetMaker, require_rebuildable
from smdp.inference.samplers.base import Sampler
from smdp.method.physics import Physics
from smdp.model.description import Description, layout_of
from smdp.model.parts import Parts
from smdp.model.translation import released_parts
from smdp.nets.scaled import ScaledNet
from smdp.problem.declared_noise import likelihood_of
from smdp.problem.dynamics import Dynamics
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout
from smdp.problem.observation import Observation
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.prior import Prior
from smdp.problem.problem import Problem
from smdp.problem.space import StateSpace
from smdp.problem.unknowns import Unknowns
from smdp.support.errors import SmdpError
from smdp.support.specs import LIVE, Spec, build

_PRIOR = "prior."


class ModelBase(nn.Module):
    """It is made from what `stored` returns, in which "parts" may also be `Parts` themselves.

    `physics`, `net` and `observation` stand in for their specs. `for_training` are further
    arguments of the `Builder`. The names of the attributes are the keys of a model file's tensors.

    Attributes:
        estimator, samplers, sampler_name, correction, corrects_by_default, check: as in `Parts`.
        prior: fitted to the training data. None without a solver, and in formats 1 to 4.
        replay: a few cases, by which `load` and `resume` recognise the solver and the operator.
        recipe: the config of the command that trained the model. Only commands read it.
        mean, std, middle, half_range, blank, land, start: as in `StateSpace`.
        vanishes: (channels,), true for a channel that was all zeros in some training state.
    """

    def __init__(
        self,
        description: Mapping[str, Any] | Description,
        trust_code: bool = True,
        *,
        physics: Physics | None = None,
        net: NetMaker | nn.Module | None = None,
        observation: Observation | ObservationOperator | None = None,
        **for_training: Any,
    ) -> None:
        super().__init__()
        stored: Any = asdict(description) if isinstance(description, Description) else description
        self.layout = layout = layout_of(stored)
        keys = ("physics", "observation", "project", "context_channels", "log_channels")
        self.settings = {key: stored[key] for key in keys}
        self.recipe: dict[str, Any] = stored["recipe"]
        if not set(stored["log_channels"]) <= set(range(layout.channels)):
            raise SmdpError(f"model.log_channels must lie from 0 to {layout.channels - 1}.")

        if physics is None:
            require_rebuildable(stored["physics"], "physics")
            physics = build(stored["physics"], Physics, trust_code=trust_code)
        self.physics = physics
        self.operator = settled_operator(stored["observation"], layout, observation, trust_code)
        self.unknowns = Unknowns(layout.unknown, layout.integers, layout.fields, layout.grid)

        parts = stored.get("parts") or released_parts(stored, physics, self.operator)
        parts = parts if isinstance(parts, Parts) else Parts.restored(parts, trust_code)
        seen = (stored["context_channels"], stored["log_channels"])
        self._build(parts, Builder(self.operator, physics, *seen, trust_code, net, **for_training))
        self.operator.has_nets = not self.estimator.averages
        self.prior: Prior | None = None
        self.replay: dict[str, Tensor] = {}

        self.mean = nn.Buffer(torch.zeros(layout.channels))
        self.std = nn.Buffer(torch.ones(layout.channels))
        self.middle = nn.Buffer(torch.zeros(layout.channels))
        self.half_range = nn.Buffer(torch.full((layout.channels,), math.inf))
        self.vanishes = nn.Buffer(torch.zeros(layout.channels, dtype=torch.bool))
        self.blank = nn.Buffer(torch.zeros(layout.state_shape, dtype=torch.bool))
        self.land = nn.Buffer(torch.zeros(layout.state_shape, dtype=torch.bool))
        if layout.known_start:
            self.start = nn.Buffer(torch.zeros(layout.state_shape))
        for part in self.scaled_nets() if layout.context_shape else ():
            part.expect_context(layout.context_channels)

    def _build(self, parts: Parts, builder: Builder) -> None:
        self.estimator = parts.estimator
        self.estimator.build(builder)
        for sampler in parts.samplers.values():
            sampler.attach(self.estimator)
            sampler.build(builder)
        self.samplers: Any = nn.ModuleDict(parts.samplers)
        self.sampler_name = parts.sampler_name
        self.correction = parts.correction
        self.corrects_by_default = parts.corrects_by_default
        self.check = parts.check

    def stored(self) -> dict[str, Any]:
        """Everything but the tensors, as the plain values that a file stores."""
        defaults = (self.sampler_name, self.correction, self.corrects_by_default, self.check)
        parts = Parts(self.estimator, dict(self.samplers), *defaults)
        others = copy.deepcopy(self.settings | {"recipe": self.recipe})
        return asdict(self.layout) | others | {"parts": parts.stored()}

    def adopt_defaults(self, stored: Mapping[str, Any]) -> None:
        """Take what calibration has chosen for a copy of this model in another process."""
        parts = Parts.restored(stored["parts"], trust_code=True)
        pairs = [(self.samplers[name], sampler) for name, sampler in parts.samplers.items()]
        for own, calibrated in [(self.estimator, parts.estimator), *pairs]:
            vars(own).update({k: v for k, v in calibrated.spec().items() if k != "_target_"})
        self.sampler_name = parts.sampler_name
        self.correction = parts.correction
        self.corrects_by_default = parts.corrects_by_default
        self.check = parts.check

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """The shapes of a prior follow from the data, so it is made from its tensors."""
        start = prefix + _PRIOR
        own = {n.removeprefix(start): x for n, x in state_dict.items() if n.startswith(start)}
        self.prior = Prior.restored(own, self.layout).to(self.middle) if own else None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def scaled_nets(self) -> list[ScaledNet]:
        return [module for module in self.modules() if isinstance(module, ScaledNet)]

    @property
    def sampler(self) -> Sampler:
        """The default."""
        return self.samplers[self.sampler_name]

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
    def can_correct(self) -> bool:
        """A deterministic solver is needed: process noise leaves a misfit that no x can remove."""
        return self.physics.has_forward and not self.physics.diffusion

    def require_gradients(self, what: str) -> None:
        self.require_forward(what)
        if not self.physics.differentiable:
            raise SmdpError(
                f"{what} needs the solver's gradients, and a Simulator gives none. To fit samples "
                'to the data without them, pass method="sde" and correct=True.'
            )

    def require_forward(self, what: str) -> None:
        if not self.physics.has_forward:
            raise SmdpError(f"{what} {NEEDS_SOLVER}")

    @property
    def space(self) -> StateSpace:
        land = self.land if self.layout.land else None
        blank = self.blank if self.layout.blanks else None
        start = self.start if self.layout.known_start else None
        return StateSpace(self.mean, self.std, self.middle, self.half_range, land, blank, start)

    def dynamics(self, context: Tensor | None) -> Dynamics:
        """For the batch with this context, as the nets see it."""
        return Dynamics(self.physics, self.layout, self.space, context, self.settings["project"])

    def posed(self, measurement: Measurement, context: Tensor | None) -> Problem:
        """The problem of a measurement that needs no checks."""
        dynamics = self.dynamics(context)
        span = self.layout.span
        return Problem(dynamics, self.operator, measurement, span, self.prior, self.unknowns)


def settled_operator(
    spec: Spec | None,
    layout: Layout,
    given: Observation | ObservationOperator | None = None,
    trust_code: bool = True,
) -> ObservationOperator:
    """The operator that a description stores, or the live object that stands in for it."""
    if spec is None or "_target_" not in spec:
        function = _likelihood(spec or {}, given, trust_code)
        return GridOperator(spec, layout, likelihood_of(function))
    if not isinstance(given, ObservationOperator):
        require_rebuildable(spec, "observation")
        given = build(spec, ObservationOperator, trust_code=trust_code)
    return given.settle(layout)


def _likelihood(spec: Spec, given: Any, trust_code: bool) -> Any:
    """That of an `Observation`: the function that is handed over, or else its stored name."""
    if isinstance(given, Observation):
        return given.likelihood
    fix = "Hand over the Observation that smdp.fit got, as in smdp.load(..., observation=)."
    if LIVE in spec:
        raise SmdpError(f"It cannot rebuild the likelihood. {fix}")
    if (name := spec.get("likelihood")) and not trust_code:
        raise SmdpError(
            f"It names code from outside smdp, {name!r}. {fix} Or, if you trust its author, pass "
            "trust_code=True."
        )
    return name
