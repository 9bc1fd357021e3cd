"""How the stages train, for `smdp.fit` and for the commands alike."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from torch import nn

from smdp.inference.builder import AUTO
from smdp.inference.stage import Stage
from smdp.method.losses import MultiStep, Objective
from smdp.support import defaults
from smdp.support.errors import SmdpError, warn
from smdp.support.specs import Spec, build, describe
from smdp.training.optimizers import OptimizerSettings
from smdp.training.schedule import GrowingWindow, Schedule
from smdp.training.sizing import Sizes
from smdp.training.stage import ScheduledStage

# Where a config has each curriculum.
CONFIG_KEYS = {
    "physics": "surrogate.curriculum",
    "fill": "fill.curriculum",
    "score": "curriculum",
    "finish": "finish.curriculum",
}


@dataclass(frozen=True)
class Curricula:
    """
    Attributes:
        schedules: the spec of a `Schedule` for each `Stage.curriculum`. A stage without one, or of
            0 steps, is left out.
        objective: the spec of the loss. `objectives` has what differs under a curriculum.
    """

    schedules: Mapping[str, Spec]
    objective: Spec
    optimizer: OptimizerSettings
    seed: int
    objectives: Mapping[str, Spec] = field(default_factory=dict)
    bfloat16: bool = AUTO
    compiles: bool = False

    def loss(self, curriculum: str) -> Objective:
        spec = self.objective | self.objectives.get(curriculum, {})
        return build({key: value for key, value in spec.items() if value != AUTO}, Objective)

    def runs(self, stage: Stage) -> bool:
        return self.schedules.get(stage.curriculum, {"steps": 0}).get("steps") != 0

    def sized(self, stages: Sequence[Stage], sizes: Sizes) -> Self:
        """With every AUTO that these stages need replaced by a choice from the data."""
        schedules = {name: dict(spec) for name, spec in self.schedules.items()}
        for stage in filter(self.runs, stages):
            spec = schedules[stage.curriculum]
            spec |= {key: sizes.curriculum(stage.name)[key] for key in spec if spec[key] == AUTO}
        drift = {"drift": sizes.drift} if self.objective.get("drift") == AUTO else {}
        bfloat16 = sizes.bfloat16 if self.bfloat16 == AUTO else self.bfloat16
        return replace(
            self, schedules=schedules, objective=self.objective | drift, bfloat16=bfloat16
        )

    def scheduled(self, stages: Sequence[Stage], sizes: Sizes) -> list[ScheduledStage]:
        """Those that run, once the curricula are `sized`."""
        splits = sizes.data.splits
        running = list(filter(self.runs, stages))
        if self.compiles and not any(stage.unrolls for stage in running):
            warn("compile has no effect: it compiles reverse steps, and no stage trains any.")
        scheduled = []
        for stage in running:
            states = sizes.states if stage.unrolls else splits.span + 1
            spec = self.schedules[stage.curriculum]
            scheduled.append(
                ScheduledStage(
                    stage,
                    self.loss(stage.curriculum),
                    build(spec, Schedule, cases=splits.train_cases, states=states),
                    self.optimizer,
                    self.seed,
                    bfloat16=self.bfloat16,
                    inherited_rate=self._inherited_rate(stage),
                    compiles=self.compiles,
                )
            )
        return scheduled

    def refuse_untrained(self, stages: Sequence[Stage], adopted: Collection[nn.Parameter]) -> None:
        """Raise for a stage of 0 steps whose nets have not got their weights from another model."""
        running = [module for stage in stages if self.runs(stage) for module in stage.modules()]
        known = {id(weight) for weight in adopted}
        for stage in stages:
            weights = {id(weight) for module in stage.modules() for weight in module.parameters()}
            if self.runs(stage) or stage.curriculum not in self.schedules or weights <= known:
                continue
            message = (
                f"{CONFIG_KEYS[stage.curriculum]}.steps=0 skips the stage of a net that has no "
                "weights yet. Raise it, or set model.start_from to a model with the same net, grid "
                "and observation."
            )
            if not all(module in running for module in stage.modules()):
                raise SmdpError(message)
            warnings.warn(f"{message} It now trains only beside the score net.", stacklevel=2)

    def _inherited_rate(self, stage: Stage) -> float:
        earlier, _ = stage.inherited() or ("", None)
        if earlier not in self.schedules:
            return 1.0
        own = self.schedules[earlier]["lr"]
        rate = self.schedules[stage.curriculum].get("lr", 0)
        return own / rate if rate > own else 1.0


def default_curricula(seed: int, steps: int | None = None, compiles: bool = False) -> Curricula:
    """Those of `smdp.fit`, which `experiment=custom` spells out. `steps` is for each stage."""
    window = describe(GrowingWindow) | {"S_max": AUTO, "batch_size": AUTO}
    window |= {"steps": AUTO if steps is None else steps}
    side = window | {"S_max": 2, "lr": defaults.SIDE_LR}
    return Curricula(
        {
            "physics": window | {"lr": defaults.SURROGATE_LR, "grow": defaults.SURROGATE_GROW},
            "fill": side,
            "score": window | {"lr": AUTO, "grow": defaults.GROW},
            "finish": side,
        },
        describe(MultiStep) | {"drift": AUTO, "balance": defaults.BALANCE},
        OptimizerSettings("muon", defaults.WEIGHT_DECAY, defaults.EPS),
        seed,
        # An untrained surrogate that is unrolled far learns to blur.
        objectives={"physics": {"drift": 0}},
        compiles=compiles,
    )
