"""Everything that defines a model apart from its weights."""

from dataclasses import dataclass, field
from typing import Any

from smdp.method.step import UPDATES
from smdp.support.errors import SmdpError, require_count, unknown_name
from smdp.support.moved import MODEL_CLASSES
from smdp.support.specs import Spec

NOISES = ("plain", "fitted", "learned", "dropout")


def check_update(update: str) -> None:
    if update not in (valid := [*UPDATES, *MODEL_CLASSES]):
        raise unknown_name("update", update, valid)


@dataclass
class Description:
    """Plain values only: a model file stores them as JSON.

    Attributes:
        physics, net: the specs of the system and of the score net.
        dt: the time from one frame to the next.
        span: the frames from the start state to the end state.
        stride: the frames that one reverse step spans, with one call of the net.
        substeps: the solver steps in a frame.
        update: how a reverse step combines the physics and the net; see `ReverseStep`.
        sees_before: whether the net also sees the state before the physics.
        context_channels: how many channels of the context the score net sees. None is all.
        log_channels: the channels that the score net also sees on a log-like scale.
        project: whether a corrected estimate ends with `Physics.project`.
        blanks: whether some values hold nothing to recover; `Model.blank` says which.
        time_unit: the net sees t / time_unit.
        timeless: the nets see no time, so the model goes back any number of frames.
        diffusion: g of the plain sampler, for physics that has none of its own.
        C: the factor on the correction, for each of "ode" and "sde".
        noise: the default noise of "sde": "plain", "fitted", "learned" or "dropout".
        local_noise: whether the fitted noise follows the state; see `FittedNoise`.
        observation: the settled `Observation`. None is the whole end state, without noise.
        fill, correction, deviations: the specs of the nets that fill in, pass again and sample.
        passes: the default number. `pass_errors` has the validation error after each.
        mirrors: whether later passes average over the mirror image.
        lead: the reverse steps before the start at which later passes fit a state; see
            `Assimilation`. With 0, they carry the misfit back instead.
        probes: whether the learned noise follows the places of the measured points.
        periodic: for each grid axis, whether it wraps around.
        land: whether some cells are missing at all times; `Model.land` says which.
        parameters: the training range of each number that a case comes with, by name. The context
            that the nets see is the user's, then a channel for each of these, then the land.
        context_names, coordinates: those of the training file, by which input files are read.
        labels: the training data's dimensions, coordinates and units, with which labelled inputs
            are compared; see `smdp.labels`.
        recipe: the config of the command that trained the model. Only commands read it.
    """

    physics: Spec
    net: Spec
    state_shape: list[int]
    dt: float
    span: int
    stride: int = 1
    substeps: int = 1
    start_time: float = 0.0
    context_shape: list[int] | None = None
    channel_names: list[str] | None = None
    update: str = "joint"
    sees_before: bool = False
    context_channels: int | None = None
    log_channels: list[int] = field(default_factory=list)
    project: bool = False
    blanks: bool = False
    time_unit: float = 1.0
    timeless: bool = False
    diffusion: float = 0.0
    C: dict[str, float] = field(default_factory=lambda: {"ode": 1.0, "sde": 1.0})
    noise: str = "plain"
    local_noise: bool = False
    observation: dict[str, Any] | None = None
    fill: Spec | None = None
    correction: Spec | None = None
    deviations: Spec | None = None
    passes: int = 1
    pass_errors: list[float] = field(default_factory=list)
    mirrors: bool = False
    probes: bool = False
    periodic: list[bool] = field(default_factory=list)
    land: bool = False
    parameters: dict[str, list[float]] = field(default_factory=dict)
    context_names: list[str] | None = None
    coordinates: dict[str, list[float]] | None = None
    recipe: dict[str, Any] = field(default_factory=dict)
    lead: int = 0
    labels: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("span", "stride", "substeps"):
            require_count(name, getattr(self, name))
        require_count("lead", self.lead, minimum=0)
        check_update(self.update)
        if self.noise not in NOISES:
            raise unknown_name("noise", self.noise, NOISES)
        if not set(self.log_channels) <= set(range(self.state_shape[0])):
            raise SmdpError(f"model.log_channels must lie from 0 to {self.state_shape[0] - 1}.")
        if self.span % self.stride:
            raise SmdpError(
                f"model.stride={self.stride} must divide the {self.span} frames from the start "
                "state to the end state."
            )

    @property
    def end_time(self) -> float:
        return self.start_time + self.span * self.dt

    @property
    def reverse_steps(self) -> int:
        return self.span // self.stride

    @property
    def given_context(self) -> int:
        """The channels of the context that the user passes."""
        return (self.context_shape or [0])[0] - len(self.parameters) - self.land
