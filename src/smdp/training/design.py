"""The choices that a model is built from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from smdp.data.splits import Splits
from smdp.model.description import FLOW, check_update
from smdp.model.storage import NetMaker
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.errors import SmdpError, require_count
from smdp.training.datamodule import AUTO


@dataclass(frozen=True)
class Design:
    """How a model is built. `Description` explains what is not listed here.

    `Plan.sized` chooses each net that is AUTO.

    Attributes:
        net, surrogate: make the score net, and the net of learned reverse physics.
        learned: the other arguments of the `Surrogate`.
        observation: None is the whole end state. An `Observation` needs a net to `fill` in.
        unknown: the parameters to infer. They, or another operator, make the model a flow.
        correction, deviations: make the nets of the later passes, and of the learned noise.
        stride: None is the whole span.
        normalize: the nets see channels of zero mean and unit variance.
        output_scale: s = output_scale × net. None sizes it like the error of the physics.
        start_from: a stored model with the same nets, whose weights and scales it takes.
        skipped: those of "physics", "fill" and "score" whose stage has 0 steps.
    """

    net: NetMaker
    surrogate: NetMaker | None = AUTO
    learned: Mapping[str, Any] = field(default_factory=dict)
    update: str = "joint"
    sees_before: bool = False
    context_channels: int | None = None
    log_channels: list[int] = field(default_factory=list)
    project: bool = False
    stride: int | None = 1
    normalize: bool = True
    output_scale: float | None = None
    time_unit: float | None = None
    start_from: str | None = None
    observation: Observation | ObservationOperator | None = None
    unknown: Sequence[str] = ()
    fill: NetMaker | None = AUTO
    correction: NetMaker | None = AUTO
    deviations: NetMaker | None = AUTO
    mirrors: bool = False
    lead: int = 0
    skipped: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_update(self.update)
        if isinstance(self.unknown, str) or not isinstance(self.unknown, Sequence):
            raise SmdpError(f"unknown must be a list of names, not {self.unknown!r}.")

    @property
    def flows(self) -> bool:
        """Whether the model samples by flow matching, because reverse steps cannot serve it."""
        other = isinstance(self.observation, ObservationOperator)
        return other or bool(self.unknown) or self.update == FLOW

    def stride_in(self, splits: Splits) -> int:
        stride = splits.span if self.stride is None else require_count("model.stride", self.stride)
        if stride % splits.every:
            raise SmdpError(
                f"model.stride={stride} needs frames that the data does not keep. Set "
                f"dataset.every, which is {splits.every}, to a divisor of it."
            )
        if splits.span % stride:
            raise SmdpError(f"model.stride={stride} must divide the {splits.span} frames.")
        return stride
