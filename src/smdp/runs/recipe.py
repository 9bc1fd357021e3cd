"""The settings of a run, as plain typed values. The files in conf/ say what each one means."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

from smdp.errors import SmdpError, refuse_unknown, require_count, require_number, unknown_name
from smdp.inference.description import NOISES
from smdp.inference.model import METHODS
from smdp.specs import Spec
from smdp.training.optimizers import OptimizerSettings


@dataclass
class ModelSettings:
    net: Any
    update: str = "joint"
    sees_before: bool = False
    context_channels: int | None = None
    log_channels: list[int] = field(default_factory=list)
    project: bool = False
    stride: int | None = 1
    normalize: bool = True
    output_scale: float | None = None
    time_unit: float | None = None
    bfloat16: bool = False
    start_from: str | None = None


@dataclass
class SurrogateSettings:
    net: Any
    curriculum: Spec
    simultaneous: bool = False
    objective: dict[str, Any] = field(default_factory=dict)


@dataclass
class InferenceSettings:
    method: str = "ode"
    C: float | None = None
    noise: str | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown_name("inference.method", self.method, METHODS)
        if self.noise not in (None, *NOISES):
            raise unknown_name("inference.noise", self.noise, NOISES)
        if self.C is not None:
            require_number("inference.C", self.C, low=-math.inf)


@dataclass
class ValidationSettings:
    metric: str
    cases: int = 32
    count: int = 10
    keep_best: bool = True

    def __post_init__(self) -> None:
        require_count("validation.cases", self.cases)
        require_count("validation.count", self.count, minimum=0)


@dataclass
class CalibrationSettings:
    noise: str = "auto"
    cases: int = 256
    local: bool = False
    rounds: int = 0
    rollout_cases: int = 32

    def __post_init__(self) -> None:
        if self.noise not in ("auto", *NOISES):
            raise unknown_name("calibration.noise", self.noise, ("auto", *NOISES))
        require_count("calibration.cases", self.cases)
        require_count("calibration.rounds", self.rounds, minimum=0)
        require_count("calibration.rollout_cases", self.rollout_cases)


@dataclass
class EvaluationSettings:
    methods: list[str]
    metrics: dict[str, Spec]
    samples: int = 8
    cases: int | None = None
    seed: int = 0
    refine: int = 0
    timing: bool = False
    lbfgs_steps: int = 10
    dps: dict[str, Any] = field(default_factory=dict)
    langevin: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.methods, list) or not self.methods:
            raise SmdpError(f"methods must be a list, as in 'methods=[ode]', not {self.methods!r}.")
        require_count("samples", self.samples)
        require_count("refine", self.refine, minimum=0)
        require_count("seed", self.seed, minimum=0)
        refuse_unknown(self.dps, ("steps", "step_size"), "evaluation.dps.")
        refuse_unknown(self.langevin, ("steps", "epsilon"), "evaluation.langevin.")
        if self.cases is not None:
            require_count("cases", self.cases)


@dataclass
class Recipe:
    """All that determines a trained model and its evaluation. A model file stores it."""

    name: str
    seed: int
    dataset: dict[str, Any]
    solver: Spec
    model: ModelSettings
    objective: Spec
    curriculum: Spec
    optimizer: OptimizerSettings
    inference: InferenceSettings
    validation: ValidationSettings
    calibration: CalibrationSettings
    evaluation: EvaluationSettings
    windows: dict[str, Any] = field(default_factory=dict)
    surrogate: SurrogateSettings | None = None

    def __post_init__(self) -> None:
        require_count("seed", self.seed, minimum=0)
        refuse_unknown(self.objective["C"], ("ode", "sde"), "objective.C.")
        if self.validation.metric not in self.evaluation.metrics:
            raise unknown_name("validation.metric", self.validation.metric, self.evaluation.metrics)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> Self:
        sections: dict[str, type] = {
            "model": ModelSettings,
            "surrogate": SurrogateSettings,
            "optimizer": OptimizerSettings,
            "inference": InferenceSettings,
            "validation": ValidationSettings,
            "calibration": CalibrationSettings,
            "evaluation": EvaluationSettings,
        }
        typed = {
            name: section(kind, values[name], f"{name}.")
            for name, kind in sections.items()
            if values.get(name) is not None
        }
        return section(cls, values | typed, "")

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def section(kind: Any, values: dict[str, Any], prefix: str) -> Any:
    """The dataclass `kind` with these values."""
    refuse_unknown(values, [f.name for f in fields(kind)], prefix)
    try:
        return kind(**values)
    except TypeError as error:
        raise SmdpError(f"The settings {prefix}* are incomplete: {error}.") from error
