"""What estimators and samplers have in common: settings, nets, stages and a calibration."""

import copy
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

from torch import nn

from smdp.inference.builder import Builder
from smdp.inference.data import Calibration, Data
from smdp.inference.stage import Stage
from smdp.support.errors import SmdpError
from smdp.support.specs import Spec, locate, refuse_foreign_code

T = TypeVar("T")


@dataclass(frozen=True)
class Arguments:
    """Those of `Model.invert` that the parts honour or refuse. None is the part's default.

    Attributes:
        frames: to go back, where that is not the whole span.
        members: to draw.
        corrected: whether a correction follows, which may need the estimate.
    """

    frames: int | None = None
    C: float | None = None
    passes: int | None = None
    trajectory: bool = False
    physics_only: bool = False
    members: int = 1
    corrected: bool = False

    @property
    def whole(self) -> bool:
        """Whether they ask for the problem that the nets were trained on."""
        return self.frames is None and not self.physics_only


@dataclass(eq=False, repr=False)
class Part(nn.Module):
    """A step, `part(problem, ensemble, rng) → ensemble`, with its settings and its nets.

    The fields of a subclass that is a `@dataclass(eq=False)` are its settings. A model file stores
    them, so they are plain values.

    Attributes:
        title: how `fit` and a model name it.
    """

    title: ClassVar[str] = ""

    def __post_init__(self) -> None:
        super().__init__()

    def build(self, builder: Builder) -> None:
        """Make the nets and the buffers."""
        self.layout = builder.layout

    def fit(self, data: Data) -> None:
        """Take constants from the training cases, before any stage has run."""

    def stages(self, data: Data) -> list[Stage]:
        """Those that train it, in order."""
        return []

    def calibrate(self, data: Data, settings: Calibration) -> None:
        """Choose its defaults on validation cases, once all stages have run."""

    def adopts(self, stored: Spec, same_problem: bool) -> list[str]:
        """The prefixes of the tensors that it takes from a stored part, for fine-tuning.

        `same_problem` says whether that part had the same grid and the same observation.
        """
        return [""]

    def spec(self) -> Spec:
        return spec_of(self)

    def __str__(self) -> str:
        return self.title or type(self).__name__


def spec_of(part: Any) -> Spec:
    """The class and the settings of a dataclass. A field without `repr` is no setting."""
    name = f"{type(part).__module__}.{type(part).__qualname__}"
    settings = {f.name: getattr(part, f.name) for f in fields(part) if f.repr}
    return {"_target_": name} | copy.deepcopy(settings)


def rebuilt(spec: Spec, base: type[T], trust_code: bool) -> T:
    """The inverse of `spec_of`. The nets among the settings stay specs."""
    name = spec["_target_"]
    if not trust_code:
        refuse_foreign_code({"_target_": name})
    kind = locate(name)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise SmdpError(f"{name!r} is not a subclass of smdp's {base.__name__}.")
    settings = {key: value for key, value in spec.items() if key != "_target_"}
    try:
        return kind(**copy.deepcopy(settings))
    except TypeError as error:
        raise SmdpError(f"Cannot build {name}: {error}.") from error
