"""From the settings of a run to the library's objects. The files in conf/ say what each means."""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from smdp.evaluation.bench import Protocol
from smdp.evaluation.methods import check_protocol, needing_solver
from smdp.evaluation.scorecard import measure_of
from smdp.inference.builder import AUTO, NetMaker
from smdp.inference.data import Calibration
from smdp.method.losses import MultiStep
from smdp.method.physics import Physics
from smdp.method.surrogate import Surrogate
from smdp.model.arguments import METHODS
from smdp.model.storage import find
from smdp.model.translation import FLOW, LEARNED, NOISES, correction_of
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.defaults import PASSES
from smdp.support.errors import (
    SmdpError,
    refuse_unknown,
    require_count,
    require_number,
    unknown_name,
)
from smdp.support.specs import Spec, build, describe, locate
from smdp.training.curricula import CONFIG_KEYS, Curricula
from smdp.training.datamodule import WindowData
from smdp.training.optimizers import OptimizerSettings
from smdp.training.schedule import GrowingWindow
from smdp.training.validation import Validation

Settings = dict[str, Any]

# A resumed run may change its schedule and how it is scored, but not what it learns, or from what.
FIXED = (
    *("seed", "dataset", "solver", "observation", "unknown", "windows"),
    *("model", "surrogate", "fill", "finish", "objective", "optimizer"),
)
_SECTIONS = (
    *FIXED,
    *("name", "curriculum", "compile", "inference", "validation"),
    *("calibration", "correct", "evaluation"),
)
_KEYS = {
    "model": (
        *("estimator", "sampler", "net", "update", "sees_before", "stride", "normalize"),
        *("context_channels", "log_channels", "project", "output_scale", "time_unit"),
        *("bfloat16", "start_from"),
    ),
    "windows": ("early_share", "mirror", "symmetry", "shifts", "time_jitter"),
    "surrogate": ("net", "curriculum", "simultaneous", "objective"),
    "fill": ("net", "curriculum"),
    "finish": ("passes", "share", "mirror", "lead", "pass_net", "sampler_net", "curriculum"),
}
# Where the config has each net, by its released name.
NETS = {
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
        self.validation()
        correction_of(self["correct"])
        self._check_finish()
        if start := self["model.start_from"]:
            find(str(start))
        if self.without_net:
            return
        observation = self.observation()
        curricula = self.curricula(not observation.whole)
        if not any(curricula.schedules[name].get("steps") != 0 for name in self._used(curricula)):
            raise SmdpError("Every stage has 0 steps, so there is nothing to train.")
        if (
            self.calibration().noise == LEARNED
            and not self._finishes(curricula)
            and self._picks_cells
        ):
            raise SmdpError("calibration.noise=learned needs finish.curriculum.steps above 0.")
        if not self._picks_cells:
            return  # Whether it has reverse steps depends on the data.
        if not isinstance(curricula.loss("fill"), MultiStep) and (
            self._finishes(curricula) or not observation.whole
        ):
            raise SmdpError("observation= and finish.* need objective=multi_step or one_step.")
        forward = needing_solver(protocol)
        if any(curricula.loss(name).runs_forward for name in self._used(curricula)):
            forward.insert(0, "objective.resimulation or .bidirectional")
        if self["finish.passes"] > PASSES:
            forward.insert(0, "finish.passes")
        if self["finish.lead"]:
            forward.insert(0, "finish.lead")
        for name in forward if self.learned else ():
            raise SmdpError(
                f"{name} needs a forward solver, and this recipe learns its physics, backward "
                "only. Turn it off, or set solver._target_=your.module.Class."
            )

    @property
    def without_net(self) -> bool:
        return self["model.estimator"] == "none"

    @property
    def _picks_cells(self) -> bool:
        """Whether it has reverse steps whatever the data is."""
        plain = "_target_" not in (self["observation"] or ()) and not self["unknown"]
        reverse = self["model.estimator"] in (None, AUTO, "reverse_steps")
        return plain and reverse and self["model.update"] != FLOW

    def _used(self, curricula: Curricula) -> list[str]:
        """The curricula that some stage may follow."""
        reversible = getattr(locate(self["solver._target_"]), "reversible", True)
        used = {
            "physics": (self.learned or not reversible) and "physics" in curricula.schedules,
            "fill": not self.observation().whole,
            "score": True,
            "finish": self._finishes(curricula),
        }
        return [name for name in used if used[name]]

    def _finishes(self, curricula: Curricula) -> bool:
        """Whether reverse steps would get their second stage."""
        asked = self["finish.curriculum.steps"] not in (None, AUTO)
        suits = asked or isinstance(curricula.loss("finish"), MultiStep)
        return suits and curricula.schedules["finish"]["steps"] != 0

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

    def curricula(self, observed: bool) -> Curricula:
        """`observed` says whether the model sees less than whole end states."""
        schedules = {name: self[key] for name, key in CONFIG_KEYS.items() if self[key]}
        length = schedules["score"].get("steps")
        shares = {"fill": 1, "finish": require_number("finish.share", self["finish.share"])}
        for side, share in shares.items():
            spec = schedules[side] = describe(GrowingWindow) | {"S_max": 2} | schedules[side]
            if spec["steps"] is None:
                spec["steps"] = AUTO if observed or self["unknown"] else 0
            # A length that is given for the score net holds for the stages around it too.
            if spec["steps"] == AUTO and length not in (None, 0, AUTO):
                spec["steps"] = math.ceil(share * require_count("curriculum.steps", length))
        return Curricula(
            schedules,
            _without(self["objective"], "C"),
            section(OptimizerSettings, self["optimizer"], "optimizer."),
            self["seed"],
            objectives={"physics": self["surrogate.objective"] or {}},
            bfloat16=self["model.bfloat16"],
            compiles=bool(self["compile"]),
        )

    def keys(self, curricula: Curricula, data: WindowData, physics: Physics | None) -> Settings:
        """The settings for `new_model`."""
        keys = _without(self["model"], "bfloat16")
        keys |= {name: _maker(self[key]) for name, key in NETS.items()}
        learns = "physics" in curricula.schedules and self["model.update"] in ("joint", "separate")
        learns = learns and (physics is None or not physics.reversible)
        mirrors = self["finish.mirror"]
        return keys | {
            "learned": self["solver"],
            "simultaneous": bool(self["surrogate.simultaneous"]),
            "finishes": self._finishes(curricula),
            "trained_passes": self["finish.passes"],
            "mirrors": self._can_mirror(data, physics) if mirrors == AUTO else mirrors,
            "lead": self["finish.lead"],
            "diffusion": curricula.loss("physics" if learns else "score").noise,
            "C": {"ode": 1.0, "sde": 1.0} | {m: Cs[0] for m, Cs in self.calibration().C.items()},
            "local_noise": self["calibration.local"],
            "calibrated_noise": self["calibration.noise"],
            "recipe": self.settings,
        }

    def _can_mirror(self, data: WindowData, physics: Physics | None) -> bool:
        has_mirror = physics is not None and type(physics).mirror is not Physics.mirror
        plain = data.splits.land is None and not data.splits.parameters
        at_the_end = self._picks_cells and not self["observation.interval"]
        wanted = data.augmentation.get("mirror") and self["finish.passes"] > 1
        return bool(wanted and has_mirror and plain and at_the_end)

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
        if settings.get("noise", AUTO) not in (AUTO, *NOISES):
            raise unknown_name("calibration.noise", settings["noise"], (AUTO, *NOISES))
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
        settings["metrics"] = {name: measure_of(spec) for name, spec in settings["metrics"].items()}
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


def _without(settings: Settings, *keys: str) -> Settings:
    return {key: value for key, value in settings.items() if key not in keys}
