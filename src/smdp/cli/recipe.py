"""From the settings of a run to the library's objects. The files in conf/ say what each means."""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from smdp.evaluation.bench import Protocol
from smdp.evaluation.methods import check_protocol, needing_solver
from smdp.evaluation.scorecard import Measure
from smdp.method.losses import MultiStep
from smdp.method.surrogate import Surrogate
from smdp.metrics import EnsembleMetric
from smdp.model.description import NOISES
from smdp.model.request import METHODS
from smdp.model.storage import NetMaker, find
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.console import say
from smdp.support.errors import (
    SmdpError,
    refuse_unknown,
    require_count,
    require_number,
    unknown_name,
)
from smdp.support.specs import Spec, build, describe, locate
from smdp.training.datamodule import AUTO, WindowData
from smdp.training.defaults import PASSES
from smdp.training.design import Design
from smdp.training.optimizers import OptimizerSettings
from smdp.training.plan import Plan
from smdp.training.schedule import GrowingWindow
from smdp.training.tuning import Calibration, Validation

Settings = dict[str, Any]

# A resumed run may change its schedule and how it is scored, but not what it learns, or from what.
FIXED = (
    *("seed", "dataset", "solver", "observation", "unknown", "windows"),
    *("model", "surrogate", "fill", "finish", "objective", "optimizer"),
)
_SECTIONS = (*FIXED, "name", "curriculum", "inference", "validation", "calibration", "evaluation")
_KEYS = {
    "windows": ("early_share", "mirror", "symmetry", "shifts", "time_jitter"),
    "surrogate": ("net", "curriculum", "simultaneous", "objective"),
    "fill": ("net", "curriculum"),
    "finish": ("passes", "share", "mirror", "lead", "pass_net", "sampler_net", "curriculum"),
}
# Where the config has each of a plan's curricula, and each of its design's nets.
CURRICULA = {
    "physics": "surrogate.curriculum",
    "fill": "fill.curriculum",
    "score": "curriculum",
    "finish": "finish.curriculum",
}
_NETS = {
    "net": "model.net",
    "surrogate": "surrogate.net",
    "fill": "fill.net",
    "correction": "finish.pass_net",
    "deviations": "finish.sampler_net",
}


@dataclass(frozen=True)
class Recipe:
    """All that determines a trained model and its evaluation. A model file stores `settings`."""

    settings: Settings

    def __getitem__(self, key: str) -> Any:
        """The setting with a dotted name. None if it, or a section on its way, is absent."""
        found: Any = self.settings
        for name in key.split("."):
            found = found.get(name) if isinstance(found, dict) else None
        return found

    @property
    def learned(self) -> bool:
        return is_learned(self["solver"])

    def check(self) -> None:
        """Raise for the faults that show without the data, which may take long to make."""
        refuse_unknown(self.settings, _SECTIONS)
        for name, keys in _KEYS.items():
            refuse_unknown(self[name] or (), keys, f"{name}.")
        require_count("seed", self["seed"], minimum=0)
        check_protocol(protocol := self.protocol())
        self.validation(), self.calibration()
        self._check_finish()
        plan = self.plan(None if self.observation().whole else self.observation())
        if start := plan.design.start_from:
            find(str(start))
        if not plan.parts:
            raise SmdpError("Every stage has 0 steps, so there is nothing to train.")
        if {"fill", "finish"} & {*plan.parts} and not isinstance(plan.loss("fill"), MultiStep):
            raise SmdpError("observation= and finish.* need objective=multi_step or one_step.")
        losses = map(plan.loss, plan.parts)
        forward = ["objective.resimulation or .bidirectional" for x in losses if x.runs_forward]
        forward += ["finish.passes"] * (plan.passes > PASSES)
        forward += ["finish.lead"] * bool(plan.design.lead)
        for name in forward + needing_solver(protocol) if self.learned else ():
            raise SmdpError(
                f"{name} needs a forward solver, and this recipe learns its physics, backward "
                "only. Turn it off, or set solver._target_=your.module.Class."
            )

    def _check_finish(self) -> None:
        lead = require_count("finish.lead", self["finish.lead"], minimum=0)
        passes = require_count("finish.passes", self["finish.passes"])
        if passes == 1 and (self["finish.mirror"] not in (False, AUTO) or lead):
            raise SmdpError(
                "finish.mirror and finish.lead change the passes after the first, and "
                "finish.passes is 1. Turn them off, or raise it."
            )
        if lead and self["finish.pass_net"] != AUTO:
            raise SmdpError("The passes of finish.lead have no net. Set finish.pass_net=auto.")

    def observation(self) -> Observation | ObservationOperator:
        if "_target_" in (self["observation"] or ()):
            return build(self["observation"], ObservationOperator)
        return section(Observation, self["observation"] or {}, "observation.")

    def plan(self, observation: Observation | ObservationOperator | None) -> Plan:
        """`observation` is None where the model is to see whole end states."""
        curricula = {part: self[key] for part, key in CURRICULA.items() if self[key]}
        for side in ("fill", "finish"):
            curricula[side] = describe(GrowingWindow) | {"S_max": 2} | curricula[side]
            if curricula[side]["steps"] is None:
                curricula[side]["steps"] = 0 if observation is None else AUTO
        design = _without(self["model"], "bfloat16")
        design |= {name: _maker(self[key]) for name, key in _NETS.items()}
        design |= {"learned": self["solver"], "observation": observation}
        design |= {"unknown": self["unknown"] or ()}
        design |= {"mirrors": self["finish.mirror"], "lead": self["finish.lead"]}
        return Plan(
            self.learned or not getattr(locate(self["solver._target_"]), "reversible", True),
            not self.learned,
            section(Design, design, "model."),
            curricula,
            _without(self["objective"], "C"),
            section(OptimizerSettings, self["optimizer"], "optimizer."),
            self["seed"],
            physics_objective=self["surrogate.objective"] or {},
            simultaneous=bool(self["surrogate.simultaneous"]),
            passes=self["finish.passes"],
            bfloat16=self["model.bfloat16"],
            finish_share=require_number("finish.share", self["finish.share"]),
        )

    def record(self, plan: Plan, data: WindowData) -> None:
        """Replace every `auto` by what the sized `plan` has chosen, and print it."""
        nets = {key: getattr(plan.design, name) for name, key in _NETS.items()}
        values: Settings = {key: describe(net) for key, net in nets.items() if net}
        values |= {"windows.shifts": data.shifts} if self["windows.shifts"] == AUTO else {}
        values |= {"objective.drift": plan.objective.get("drift")}
        values |= {"model.bfloat16": plan.bfloat16, "finish.mirror": plan.design.mirrors}
        for part, curriculum in plan.curricula.items():
            values |= {f"{CURRICULA[part]}.{key}": value for key, value in curriculum.items()}
        for name, value in values.items():
            prefix, _, key = name.rpartition(".")
            unset = self[name] == AUTO or (self[name] is None and key == "steps" and value)
            if unset and value != AUTO:
                self[prefix][key] = value
                say(f"Chose {name}={value}")

    def described(self, plan: Plan) -> Settings:
        """What else goes into the model's description."""
        return {
            "diffusion": plan.loss("physics" if plan.learns else "score").noise,
            "C": {method: values[0] for method, values in self.calibration().C.items()},
            "local_noise": self["calibration.local"],
            "recipe": self.settings,
        }

    def validation(self) -> Validation:
        settings, measures = self["validation"], self.protocol().metrics
        if settings["metric"] not in measures:
            raise unknown_name("validation.metric", settings["metric"], measures)
        refuse_unknown(settings, ("metric", "cases", "count", "keep_best"), "validation.")
        chosen = {"measure": measures[settings["metric"]], "method": self["inference"]["method"]}
        return section(Validation, settings | chosen, "validation.")

    def calibration(self) -> Calibration:
        refuse_unknown(Cs := dict(self["objective"]["C"]), ("ode", "sde"), "objective.C.")
        if (inference := self["inference"])["C"] is not None and inference["method"] in Cs:
            Cs[inference["method"]] = inference["C"]
        lists = {m: [float(C) for C in (v if isinstance(v, list) else [v])] for m, v in Cs.items()}
        settings = _without(self["calibration"], "local") | {"C": lists}
        settings |= {"most_passes": self["finish.passes"]} if self["finish.lead"] else {}
        return section(Calibration, settings, "calibration.")

    def protocol(self) -> Protocol:
        refuse_unknown(inference := self["inference"], ("method", "C", "noise"), "inference.")
        if inference["method"] not in METHODS:
            raise unknown_name("inference.method", inference["method"], METHODS)
        if inference["noise"] not in (None, *NOISES):
            raise unknown_name("inference.noise", inference["noise"], NOISES)
        if inference["C"] is not None:
            require_number("inference.C", inference["C"], low=-math.inf)
        own = {f.name for f in fields(Protocol)} - {"inference", "options"}
        settings = {key: value for key, value in self["evaluation"].items() if key in own}
        settings["metrics"] = {name: _measure(spec) for name, spec in settings["metrics"].items()}
        return Protocol(**settings, inference=inference, options=_without(self["evaluation"], *own))


def is_learned(solver: Spec) -> bool:
    target = locate(solver["_target_"])
    return isinstance(target, type) and issubclass(target, Surrogate)


def section(kind: Any, values: Settings, prefix: str) -> Any:
    """The dataclass `kind` with these values."""
    refuse_unknown(values, [f.name for f in fields(kind)], prefix)
    try:
        return kind(**values)
    except TypeError as error:
        raise SmdpError(f"The settings {prefix}* are incomplete: {error}.") from error


def _maker(net: Any) -> NetMaker | None:
    if net in (AUTO, None):
        return net
    return partial(locate(net["_target_"]), **_without(net, "_target_"))


def _measure(spec: Spec) -> Measure:
    metric = build(_without(spec, "simulated", "probe"), EnsembleMetric)
    return Measure(metric, spec.get("simulated", False), spec.get("probe"))


def _without(settings: Settings, *keys: str) -> Settings:
    return {key: value for key, value in settings.items() if key not in keys}
