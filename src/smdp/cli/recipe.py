"""From the settings of a run to the library's objects. The files in conf/ say what each means."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from smdp.data.splits import Splits
from smdp.evaluation.bench import Protocol
from smdp.evaluation.methods import check_protocol, needing_solver
from smdp.evaluation.scorecard import Measure
from smdp.method.losses import MultiStep, Objective
from smdp.method.physics import Physics
from smdp.method.surrogate import Surrogate
from smdp.metrics import EnsembleMetric
from smdp.model.description import NOISES
from smdp.model.file import read_model
from smdp.model.inversion import METHODS
from smdp.model.storage import NetMaker, find
from smdp.problem.observation import Observation
from smdp.support.console import say
from smdp.support.errors import (
    SmdpError,
    refuse_unknown,
    require_count,
    require_number,
    unknown_name,
)
from smdp.support.specs import Spec, build, describe, locate, renamed
from smdp.training.datamodule import AUTO, WindowData
from smdp.training.defaults import PASSES
from smdp.training.design import Design
from smdp.training.optimizers import OptimizerSettings
from smdp.training.schedule import GrowingWindow, Schedule
from smdp.training.sizing import Sizes
from smdp.training.stage import Stage
from smdp.training.tuning import Calibration, Validation

Settings = dict[str, Any]

# A resumed run may change its schedule and how it is scored, but not what it learns, or from what.
_FIXED = ("seed", "dataset", "solver", "model", "surrogate", "objective", "optimizer", "windows")
_SIDES = ("observation", "fill", "finish")  # The first release's recipes have none of them.
_SECTIONS = (
    *_FIXED,
    *_SIDES,
    "name",
    "curriculum",
    "inference",
    "validation",
    "calibration",
    "evaluation",
)


@dataclass(frozen=True)
class Recipe:
    """All that determines a trained model and its evaluation. A model file stores `settings`."""

    settings: Settings

    def __getitem__(self, key: str) -> Any:
        return self.settings.get(key)

    @property
    def learned(self) -> bool:
        return is_learned(self["solver"])

    @property
    def lead(self) -> int:
        return (self["finish"] or {}).get("lead", 0)

    @property
    def unrolled_passes(self) -> int:
        """Those that the finishing stage trains."""
        return 1 if self.lead or self.learned else self["finish"]["passes"]

    def check(self) -> None:
        """Raise for the faults that show without the data, which may take long to make."""
        refuse_unknown(self.settings, _SECTIONS)
        refuse_unknown(
            self["windows"],
            ("early_share", "mirror", "symmetry", "shifts", "time_jitter"),
            "windows.",
        )
        known = ("net", "curriculum", "simultaneous", "objective")
        refuse_unknown(self["surrogate"] or (), known, "surrogate.")
        require_count("seed", self["seed"], minimum=0)
        check_protocol(protocol := self.protocol())
        self.validation(), self.calibration()
        if start := self.design().start_from:
            find(str(start))
        refuse_unknown(self["fill"], ("net", "curriculum"), "fill.")
        self._check_finish()
        if not (plan := self._plan(not self.observation().whole)):
            raise SmdpError("Every stage has 0 steps, so there is nothing to train.")
        losses = [self._loss(loss) for _, loss, _ in plan]
        for (trains, *_), loss in zip(plan, losses, strict=True):
            if trains in ("fill", "finish") and not isinstance(loss, MultiStep):
                raise SmdpError("observation= and finish.* need objective=multi_step or one_step.")
        forward = ["objective.resimulation or .bidirectional" for x in losses if x.runs_forward]
        forward += ["finish.passes"] * (self["finish"]["passes"] > PASSES)
        forward += ["finish.lead"] * bool(self.lead)
        for name in forward + needing_solver(protocol) if self.learned else ():
            raise SmdpError(
                f"{name} needs a forward solver, and this recipe learns its physics, backward "
                "only. Turn it off, or set solver._target_=your.module.Class."
            )

    def _check_finish(self) -> None:
        keys = ("passes", "mirror", "lead", "pass_net", "sampler_net", "curriculum")
        refuse_unknown(finish := self["finish"], keys, "finish.")
        require_count("finish.lead", self.lead, minimum=0)
        require_count("finish.passes", finish["passes"])
        if finish["passes"] == 1 and (finish["mirror"] not in (False, AUTO) or self.lead):
            raise SmdpError(
                "finish.mirror and finish.lead change the passes after the first, and "
                "finish.passes is 1. Turn them off, or raise it."
            )
        if self.lead and finish["pass_net"] != AUTO:
            raise SmdpError("The passes of finish.lead have no net. Set finish.pass_net=auto.")

    def fill_in(self, data: WindowData, resumed: Settings | None = None) -> None:
        """Replace every `auto` by the choice of `smdp.fit`, and print it.

        The score net keeps the widths of the weights that it goes on from: those of the
        `resumed` recipe, or of `model.start_from`.
        """
        observed = self._observed(data.splits)
        _choose(self["finish"], "finish", mirror=lambda: self._can_mirror(data.splits))
        # The net that fills in is needed even where its stage is left out.
        sides = ["fill"] * observed + ["finish"] * self._finishes(observed)
        if repr(AUTO) not in repr([self[key] for key in (*_FIXED[3:], "curriculum", *sides)]):
            return  # Sizing would make the data before the stages are checked.
        sizes = Sizes(data, self.learned, self["model"]["stride"], observed)
        length = self["curriculum"].get("steps")  # If given, it holds for the other stages too.
        _choose(self["windows"], "windows", shifts=lambda: data.shifts)
        _choose(self["objective"], "objective", drift=sizes.drift)
        if self.learned and (surrogate := self["surrogate"]):
            _choose(surrogate, "surrogate", net=lambda: describe(sizes.surrogate()))
            _choose(surrogate["curriculum"], "surrogate.curriculum", **sizes.curriculum("physics"))
        score_net = partial(self._with_stored_widths, describe(sizes.net()), resumed)
        _choose(self["model"], "model", net=score_net, bfloat16=sizes.bfloat16)
        _choose(self["curriculum"], "curriculum", **sizes.curriculum("score"))
        for side in sides:
            net, small = (lambda: describe(sizes.net())), (lambda: describe(sizes.finishing_net()))
            pass_net = {} if self.lead else {"pass_net": small}
            _choose(self[side], side, net=net, sampler_net=small, **pass_net)
            curriculum = self[side]["curriculum"]
            curriculum["steps"] = AUTO if curriculum["steps"] is None else curriculum["steps"]
            given = {} if length in (None, 0, AUTO) else {"steps": length}
            _choose(curriculum, f"{side}.curriculum", **sizes.curriculum(side) | given)

    def _can_mirror(self, splits: Splits) -> bool:
        solver = locate(self["solver"]["_target_"])
        has_mirror = getattr(solver, "mirror", Physics.mirror) is not Physics.mirror
        plain = splits.land is None and not (splits.parameters or self.observation().interval)
        wanted = self["windows"]["mirror"] and self["finish"]["passes"] > 1
        return bool(wanted and has_mirror and plain and not self.learned)

    def _with_stored_widths(self, net: Spec, resumed: Settings | None) -> Spec:
        start = self["model"]["start_from"]
        if resumed:
            stored = renamed(resumed["model"]["net"])
        else:
            stored = read_model(find(str(start)))[0].net if start else net
        widths = stored.get("widths", ()) if stored["_target_"] == net["_target_"] else ()
        return net | {"widths": widths} if len(widths) == len(net["widths"]) else net

    def observation(self) -> Observation:
        return section(Observation, self["observation"] or {}, "observation.")

    def _observed(self, splits: Splits) -> bool:
        return splits.clouds or not self.observation().whole

    def design(self, data: WindowData | None = None) -> Design:
        """Without the data, it is that of the reverse step alone."""
        settings = _without(self["model"], "bfloat16") | {"net": _maker(self["model"]["net"])}
        if self.learned and self["surrogate"]:
            settings |= {"surrogate": _maker(self["surrogate"]["net"]), "learned": self["solver"]}
        design = section(Design, settings, "model.")
        if data is None:
            return design
        if observation := data.observed_by(self.observation()):
            design = replace(design, observation=observation, fill=_maker(self["fill"]["net"]))
        finish = self["finish"]
        design = replace(design, mirrors=finish["mirror"], lead=self.lead)
        if not self._finishes(bool(observation)):
            return design
        correction = _maker(finish["pass_net"]) if self.unrolled_passes > 1 else None
        return replace(design, correction=correction, deviations=_maker(finish["sampler_net"]))

    def described(self) -> Settings:
        """What else goes into the model's description."""
        return {
            "diffusion": self._loss(self._reverse_plan()[0][1]).noise,
            "C": {method: values[0] for method, values in self.calibration().C.items()},
            "local_noise": self["calibration"]["local"],
            "recipe": self.settings,
        }

    def stages(self, splits: Splits) -> list[Stage]:
        states = splits.span // self.design().stride_in(splits) + 1
        return [
            Stage(
                trains,
                self._loss(loss),
                build(curriculum, Schedule, cases=splits.train_cases, states=states),
                section(OptimizerSettings, self["optimizer"], "optimizer."),
                self["seed"],
                bfloat16=self["model"]["bfloat16"],
                passes=self.unrolled_passes if trains == "finish" else 1,
                fill_rate=self._fill_rate(curriculum) if trains in ("score", "both") else 1.0,
            )
            for trains, loss, curriculum in self._plan(self._observed(splits))
        ]

    def _fill_rate(self, curriculum: Spec) -> float:
        """A rate that suits the score net may wreck the net that fills in."""
        own, rate = self["fill"]["curriculum"]["lr"], curriculum.get("lr", 0)
        return own / rate if rate > own else 1.0

    def _plan(self, observed: bool) -> list[tuple[str, Spec, Spec]]:
        """The stages. One of 0 steps is left out, if `model.start_from` has its nets."""
        *physics, score = self._reverse_plan()
        fill, finish = (
            (
                side,
                self["objective"],
                describe(GrowingWindow) | {"S_max": 2} | self[side]["curriculum"],
            )
            for side in ("fill", "finish")
        )
        steps, unrolls = finish[2]["steps"], isinstance(self._loss(self["objective"]), MultiStep)
        finishes = observed if steps is None else unrolls if steps == AUTO else steps != 0
        plan = [*physics, *[fill] * observed, score, *[finish] * finishes]
        return [s for s in plan if s[2].get("steps") != 0 or not self["model"]["start_from"]]

    def _finishes(self, observed: bool) -> bool:
        return self._plan(observed)[-1][0] == "finish"

    def _reverse_plan(self) -> list[tuple[str, Spec, Spec]]:
        """The score net alone; or, where the physics is learned, first that and then the score."""
        plan, surrogate = [("score", self["objective"], self["curriculum"])], self["surrogate"]
        if not (self.learned and self["model"]["update"] in ("joint", "separate")):
            return plan
        if surrogate is None:
            raise SmdpError("Learned physics needs a net and a curriculum: add surrogate=fno.")
        first = (self["objective"] | surrogate.get("objective", {}), surrogate["curriculum"])
        return [("both", *first)] if surrogate["simultaneous"] else [("physics", *first), *plan]

    def _loss(self, spec: Spec) -> Objective:
        return build({k: v for k, v in spec.items() if k != "C" and v != AUTO}, Objective)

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
        settings |= {"most_passes": self["finish"]["passes"]} if self.lead else {}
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

    def require_same(self, stored: Settings, path: Path) -> None:
        stored = {"observation": asdict(Observation())} | stored
        for key in [key for key in (*_FIXED, *_SIDES) if key in stored]:
            for name, old, new in _differences(renamed(stored.get(key)), renamed(self[key]), key):
                raise SmdpError(
                    f"{path} was trained with {name}={old}, and this command has {name}={new}. "
                    "Resume with the experiment and the overrides that the run began with."
                )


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


def _maker(net: Any) -> NetMaker:
    return net if net == AUTO else partial(locate(net["_target_"]), **_without(net, "_target_"))


def _measure(spec: Spec) -> Measure:
    metric = build(_without(spec, "simulated", "probe"), EnsembleMetric)
    return Measure(metric, spec.get("simulated", False), spec.get("probe"))


def _without(settings: Settings, *keys: str) -> Settings:
    return {key: value for key, value in settings.items() if key not in keys}


def _choose(settings: Settings, prefix: str, **choices: Any) -> None:
    """A choice that is costly comes as a function."""
    chosen = {k: v() if callable(v) else v for k, v in choices.items() if settings.get(k) == AUTO}
    settings.update(chosen)
    if chosen:
        say("Chose " + ", ".join(f"{prefix}.{key}={value}" for key, value in chosen.items()))


def _differences(old: Any, new: Any, name: str) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in (old.keys() & new.keys()) - {"curriculum"}:
            yield from _differences(old[key], new[key], f"{name}.{key}")
    elif old != new:
        yield name, old, new
