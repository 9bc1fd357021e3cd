"""A model's estimator, samplers, correction and check, and the form in which a file stores them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from smdp.inference.check import Check
from smdp.inference.corrections.base import Correction
from smdp.inference.estimators.base import Estimator
from smdp.inference.part import rebuilt
from smdp.inference.samplers.base import Sampler


@dataclass
class Parts:
    """
    Attributes:
        samplers: by the name that `invert(noise=)` takes.
        sampler_name: that of the default.
        correction: None for a model that has yet to choose one, or that can have none.
    """

    estimator: Estimator
    samplers: dict[str, Sampler]
    sampler_name: str
    correction: Correction | None = None
    corrects_by_default: bool = False
    check: Check = field(default_factory=Check)

    def stored(self) -> dict[str, Any]:
        return {
            "estimator": self.estimator.spec(),
            "samplers": {name: sampler.spec() for name, sampler in self.samplers.items()},
            "sampler_name": self.sampler_name,
            "correction": None if self.correction is None else self.correction.spec(),
            "corrects_by_default": self.corrects_by_default,
            "check": asdict(self.check),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], trust_code: bool) -> "Parts":
        samplers = stored["samplers"]
        correction = stored["correction"]
        return cls(
            rebuilt(stored["estimator"], Estimator, trust_code),
            {name: rebuilt(spec, Sampler, trust_code) for name, spec in samplers.items()},
            stored["sampler_name"],
            None if correction is None else rebuilt(correction, Correction, trust_code),
            stored["corrects_by_default"],
            Check(**stored["check"]),
        )
