"""The flat description of formats 1 to 4, which released programs make and read."""

from collections.abc import Mapping
from dataclasses import MISSING, field, fields, make_dataclass
from typing import Any

from smdp.model.translation import FLOW, LEARNED, main_net
from smdp.problem.layout import Layout

_POSITIONAL = ("physics", "net", "state_shape", "dt", "span")
# `translation.py` says which setting of which part each of these has become.
_DEFAULTS: dict[str, Any] = {
    "update": "joint",
    "sees_before": False,
    "context_channels": None,
    "log_channels": [],
    "time_unit": 1.0,
    "project": False,
    "observation": None,
    "fill": None,
    "correction": None,
    "deviations": None,
    "surrogate": None,
    "mirrors": False,
    "lead": 0,
    "probes": False,
    "local_noise": False,
    "regressed": 0,
    "C": {"ode": 1.0, "sde": 1.0},
    "noise": "plain",
    "diffusion": 0.0,
    "passes": 1,
    "pass_errors": [],
    "correct": False,
    "inflation": 1.0,
    "references": {},
    "recipe": {},
}


def layout_of(values: Mapping[str, Any]) -> Layout:
    return Layout(**{f.name: values[f.name] for f in fields(Layout) if f.name in values})


def _optional(name: str, default: Any, factory: Any = MISSING) -> tuple[str, Any, Any]:
    if isinstance(default, list | dict):
        default, factory = MISSING, default.copy
    shown = name not in ("references", "recipe")
    return name, Any, field(default=default, default_factory=factory, repr=shown)


_Flat: Any = make_dataclass(
    "_Flat",
    [
        *_POSITIONAL,
        _optional("stride", 1),
        *(
            _optional(f.name, f.default, f.default_factory)
            for f in fields(Layout)
            if f.name not in _POSITIONAL
        ),
        *(_optional(name, default) for name, default in _DEFAULTS.items()),
    ],
    frozen=True,
)


class Description(_Flat):
    """`Model` takes one, and `Model.description` gives one. To change a model, set its parts."""

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Description":
        """The nearest to what `Model.stored` gives."""
        parts = stored["parts"]
        estimator = parts["estimator"]
        samplers = parts["samplers"]
        values = {"update": FLOW, "stride": stored["span"]} | estimator | dict(stored)
        surrogate = estimator.get("surrogate_net")
        values |= {
            "net": main_net(stored),
            "fill": estimator.get("analysis_net"),
            "correction": estimator.get("iteration_net"),
            "deviations": samplers.get(LEARNED, {}).get("net") if "net" in estimator else None,
            "surrogate": surrogate and {"net": surrogate},
            "probes": estimator.get("perturbs", False),
            "regressed": estimator.get("readings", 0),
            "local_noise": samplers.get("fitted", {}).get("local", False),
            "diffusion": samplers.get("plain", {}).get("diffusion", 0.0),
            "noise": parts["sampler_name"],
            "correct": parts["corrects_by_default"],
            "inflation": (parts["correction"] or {}).get("inflation", 1.0),
            "references": parts["check"]["references"],
        }
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})

    @property
    def layout(self) -> Layout:
        return layout_of(vars(self))

    @property
    def reverse_steps(self) -> int:
        return self.span // self.stride

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A description is a copy, so setting {name} would not change its model. Pass it to "
            "invert, or set it on model.estimator."
        )

    def __getattr__(self, name: str) -> Any:
        if name in ("reverse", "parts", "defaults"):  # the groups in which format 4 had them
            return self
        if isinstance(vars(Layout).get(name), property):
            return getattr(self.layout, name)
        raise AttributeError(f"A description has no {name!r}.")
