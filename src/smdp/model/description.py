"""Everything that defines a model apart from its weights. A model file stores it as JSON."""

from dataclasses import dataclass, field, fields, make_dataclass
from typing import TYPE_CHECKING, Any

from smdp.method.step import UPDATES
from smdp.problem.layout import Layout
from smdp.support.errors import SmdpError, require_count, unknown_name
from smdp.support.specs import Spec

NOISES = ("plain", "fitted", "learned", "dropout")
DIFFUSION_PRIOR = "diffusion_prior"  # The "update" of the DPS baseline, whose net makes no step.
FLOW = "flow"  # That of a model whose net is a `Flow`, and which has no reverse steps.


def check_update(update: str) -> None:
    if update not in (valid := [*UPDATES, DIFFUSION_PRIOR, FLOW]):
        raise unknown_name("update", update, valid)


@dataclass
class ReverseSettings:
    """The reverse step, and what its net sees.

    Attributes:
        update, sees_before: as in `ReverseStep`.
        stride: the frames that one reverse step spans, with one call of the net.
        context_channels: how many channels of the context the nets see. None is all.
        log_channels: the channels that the nets also see on a log-like scale.
        time_unit: the net sees t / time_unit.
        project: whether an answer ends with `Physics.project`.
    """

    update: str = "joint"
    sees_before: bool = False
    stride: int = 1
    context_channels: int | None = None
    log_channels: list[int] = field(default_factory=list)
    time_unit: float = 1.0
    project: bool = False


@dataclass
class Parts:
    """What a model has besides the reverse step.

    Attributes:
        observation: the settled `Observation`, or the spec of another operator. None is the whole
            end state, without noise.
        surrogate: the spec of learned reverse physics, beside a solver that cannot run backward.
        regressed: the readings from which a flow takes a linear estimate; see `Gridding`.
        fill, correction, deviations: the nets of the analysis, of the outer iterations and of
            the posterior sampler.
        mirrors: whether outer iterations average over the mirror image.
        lead: the spin-up of 4D-Var, in reverse steps. With 0, outer iterations take its place.
        probes: whether the posterior sampler follows the places of the measured points.
        local_noise: whether the fitted noise follows the state; see `FittedNoise`.
    """

    observation: dict[str, Any] | None = None
    fill: Spec | None = None
    correction: Spec | None = None
    deviations: Spec | None = None
    mirrors: bool = False
    lead: int = 0
    probes: bool = False
    local_noise: bool = False
    surrogate: Spec | None = None
    regressed: int = 0


@dataclass
class Defaults:
    """The arguments of `invert` that were chosen on validation cases.

    Attributes:
        C: the factor on the net's correction, for each of "ode" and "sde".
        noise: that of "sde": "plain", "fitted", "learned" or "dropout".
        diffusion: g of the plain noise, for physics that has none of its own.
        passes: their number. `pass_errors` has the validation error after each.
        correct, inflation: whether samples are corrected through the solver, and how much they
            are inflated before that.
        references: the `Reference` of the check for each method.
    """

    C: dict[str, float] = field(default_factory=lambda: {"ode": 1.0, "sde": 1.0})
    noise: str = "plain"
    diffusion: float = 0.0
    passes: int = 1
    pass_errors: list[float] = field(default_factory=list)
    correct: bool = False
    inflation: float = 1.0
    references: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)


_GROUPS = {"layout": Layout, "reverse": ReverseSettings, "parts": Parts, "defaults": Defaults}
_GROUP_OF = {entry.name: name for name, group in _GROUPS.items() for entry in fields(group)}
if TYPE_CHECKING:

    @dataclass(init=False)
    class _Flat: ...

else:
    # With this base, `dataclasses.asdict` and `replace` see each value under its own name.
    _Flat = make_dataclass("_Flat", ["physics", "net", *_GROUP_OF, "recipe"], init=False)


class Description(_Flat):
    """Four groups of plain values. Files, and released programs, name a value without its group.

    Attributes:
        physics, net: the specs of the system and of the score net.
        recipe: the config of the command that trained the model. Only commands read it.
    """

    layout: Layout
    reverse: ReverseSettings
    parts: Parts
    defaults: Defaults

    def __init__(
        self,
        physics: Spec,
        net: Spec,
        state_shape: list[int],
        dt: float,
        span: int,
        stride: int = 1,
        *,
        recipe: dict[str, Any] | None = None,
        **values: Any,
    ) -> None:
        self.physics, self.net, self.recipe = physics, net, recipe or {}
        values |= {"state_shape": state_shape, "dt": dt, "span": span, "stride": stride}
        if unknown := values.keys() - _GROUP_OF.keys():
            raise TypeError(f"A description has no {', '.join(sorted(unknown))}.")
        for name, group in _GROUPS.items():
            setattr(self, name, group(**{k: v for k, v in values.items() if _GROUP_OF[k] == name}))
        self._check()

    @property
    def reverse_steps(self) -> int:
        return self.layout.span // self.reverse.stride

    def _check(self) -> None:
        layout, stride = self.layout, require_count("stride", self.reverse.stride)
        require_count("lead", self.parts.lead, minimum=0)
        check_update(self.reverse.update)
        if self.defaults.noise not in NOISES:
            raise unknown_name("noise", self.defaults.noise, NOISES)
        if not set(self.reverse.log_channels) <= set(range(layout.channels)):
            raise SmdpError(f"model.log_channels must lie from 0 to {layout.channels - 1}.")
        if layout.span % stride:
            raise SmdpError(
                f"model.stride={stride} must divide the {layout.span} frames from the initial "
                "state to the end state."
            )

    if not TYPE_CHECKING:  # so that mypy refuses a name without its group

        def __getattr__(self, name: str) -> Any:
            if name not in _GROUP_OF and not isinstance(vars(Layout).get(name), property):
                raise AttributeError(f"A description has no {name!r}.")
            return getattr(getattr(self, _GROUP_OF.get(name, "layout")), name)

        def __setattr__(self, name: str, value: Any) -> None:
            object.__setattr__(
                getattr(self, _GROUP_OF[name]) if name in _GROUP_OF else self, name, value
            )

    def __repr__(self) -> str:
        return f"Description({self.layout}, {self.reverse}, {self.parts}, {self.defaults})"
