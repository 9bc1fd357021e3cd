"""The nets and the stages of a training run, for `smdp.fit` and for the commands alike."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

from smdp.data.splits import Splits
from smdp.method.losses import MultiStep, Objective
from smdp.method.physics import Physics
from smdp.model.storage import NetMaker
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.errors import SmdpError
from smdp.support.specs import Spec, build, describe
from smdp.training import defaults
from smdp.training.datamodule import AUTO, WindowData
from smdp.training.design import Design
from smdp.training.optimizers import OptimizerSettings
from smdp.training.schedule import GrowingWindow, Schedule
from smdp.training.sizing import Sizes
from smdp.training.stage import Stage


@dataclass(frozen=True)
class Plan:
    """What a run trains, and for how long. `sized` replaces every AUTO by a choice from the data.

    Attributes:
        learned: whether the reverse physics is learned too.
        solves: whether there is a forward solver.
        design: the nets. `sized` drops those that this run has no use for.
        curricula: the spec of a `Schedule` for each of "physics", "fill", "score" and "finish",
            which train in this order. A stage without one, or of 0 steps, is left out.
        objective: the spec of the loss. `physics_objective` has what differs for learned physics.
        simultaneous: whether learned physics and the score net share one stage.
        finish_share: of the score net's steps, for a last stage whose length is AUTO.
        passes: the outer iterations that the last stage unrolls, given a forward solver.
    """

    learned: bool
    solves: bool
    design: Design
    curricula: Mapping[str, Spec]
    objective: Spec
    optimizer: OptimizerSettings
    seed: int
    physics_objective: Spec = field(default_factory=dict)
    simultaneous: bool = False
    passes: int = defaults.PASSES
    bfloat16: bool = AUTO
    finish_share: float = 1.0

    @property
    def learns(self) -> bool:
        """Whether the reverse step uses learned physics, which a stage then has to train."""
        return (
            self.learned and self.design.update in ("joint", "separate") and not self.design.flows
        )

    @property
    def parts(self) -> list[str]:
        """What each stage trains, in order; see `Stage.trains`."""
        if self.design.flows:
            return ["flow"] * (self.curricula["score"].get("steps") != 0)
        if self.learns and "physics" not in self.curricula:
            raise SmdpError("Learned physics needs a net and a curriculum: add surrogate=fno.")
        steps = {part: curriculum.get("steps") for part, curriculum in self.curricula.items()}
        unrolls = isinstance(self.loss("finish"), MultiStep)
        wanted = {
            "physics": self.learns and not self.simultaneous,
            "fill": self.design.observation is not None,
            "both": self.learns and self.simultaneous,
            "score": not (self.learns and self.simultaneous),
            "finish": unrolls or steps.get("finish") != AUTO,
        }
        return [part for part in wanted if wanted[part] and steps.get(_source(part), 0) != 0]

    @property
    def unrolled_passes(self) -> int:
        return 1 if self.design.lead or not self.solves else self.passes

    def loss(self, part: str) -> Objective:
        spec = self.objective | (self.physics_objective if _source(part) == "physics" else {})
        return build({key: value for key, value in spec.items() if value != AUTO}, Objective)

    def sized(self, data: WindowData, physics: Physics | None) -> Self:
        design, parts = self.design, self.parts
        observed = design.observation is not None and not design.flows
        finishes = "finish" in parts
        # Only on demand, because the sizes need the data, which may take long to generate.
        sizes = cache(partial(Sizes, data, self.learned, design.stride, observed))

        def net(given: Any, used: bool, choose: Callable[[Sizes], NetMaker]) -> Any:
            return None if not used else choose(sizes()) if given == AUTO else given

        corrects = finishes and self.unrolled_passes > 1
        needed = {"physics": self.learns, "fill": observed, "score": True}
        staged = {*parts, *(("physics", "score") if {"both", "flow"} & {*parts} else ())}
        design = replace(
            design,
            net=net(
                design.net,
                True,
                Sizes.flow_net
                if design.flows
                else lambda sizes: sizes.score_net(design.start_from),
            ),
            surrogate=net(design.surrogate, self.learned and not design.flows, Sizes.surrogate),
            fill=net(design.fill, observed, Sizes.net),
            correction=net(design.correction, corrects, Sizes.finishing_net),
            deviations=net(design.deviations, finishes, Sizes.finishing_net),
            skipped=[p for p in needed if needed[p] and p in self.curricula and p not in staged],
            mirrors=self._can_mirror(data, physics) if design.mirrors == AUTO else design.mirrors,
        )
        curricula = {part: dict(spec) for part, spec in self.curricula.items()}
        length: Any = curricula["score"].get("steps")
        for stage in parts:
            part, share = _source(stage), self.finish_share if stage == "finish" else 1
            for key in [key for key, value in curricula[part].items() if value == AUTO]:
                # A length that is given for the score net holds for the stages around it too.
                follows = key == "steps" and part != "physics" and length not in (None, 0, AUTO)
                kind = "flow" if stage == "flow" else part
                curricula[part][key] = (
                    math.ceil(share * length) if follows else sizes().curriculum(kind)[key]
                )
        drift = {"drift": sizes().drift} if self.objective.get("drift") == AUTO else {}
        return replace(
            self,
            design=design,
            curricula=curricula,
            objective=self.objective | drift,
            bfloat16=sizes().bfloat16 if self.bfloat16 == AUTO else self.bfloat16,
        )

    def stages(self, splits: Splits) -> list[Stage]:
        """Those of a plan that is `sized`."""
        shape: dict[str, Any] = {
            "cases": splits.train_cases,
            "states": splits.span // self.design.stride_in(splits) + 1,
        }
        return [
            Stage(
                part,
                self.loss(part),
                build(self.curricula[_source(part)], Schedule, **shape),
                self.optimizer,
                self.seed,
                bfloat16=self.bfloat16,
                passes=self.unrolled_passes if part == "finish" else 1,
                fill_rate=self._fill_rate(part),
            )
            for part in self.parts
        ]

    def _fill_rate(self, part: str) -> float:
        """A learning rate that suits the score net may wreck the net that fills in."""
        if part not in ("score", "both") or "fill" not in self.curricula:
            return 1.0
        own, rate = self.curricula["fill"]["lr"], self.curricula[_source(part)].get("lr", 0)
        return own / rate if rate > own else 1.0

    def _can_mirror(self, data: WindowData, physics: Physics | None) -> bool:
        splits, observation = data.splits, self.design.observation or Observation()
        if self.design.flows or not isinstance(observation, Observation):
            return False
        has_mirror = physics is not None and type(physics).mirror is not Physics.mirror
        plain = splits.land is None and not (splits.parameters or observation.interval)
        return bool(data.augmentation.get("mirror") and self.passes > 1 and has_mirror and plain)


def default_plan(
    physics: Physics | None,
    net: NetMaker | None,
    observation: Observation | ObservationOperator | None,
    seed: int,
    steps: int | None = None,
    unknown: Sequence[str] = (),
) -> Plan:
    """The plan of `smdp.fit`, which `experiment=custom` spells out. `steps` is for each stage."""
    window = describe(GrowingWindow) | {"S_max": AUTO, "batch_size": AUTO}
    window |= {"steps": AUTO if steps is None else steps}
    side = window | {"S_max": 2, "lr": defaults.SIDE_LR}
    design = Design(
        net or AUTO,
        update=defaults.UPDATE,
        sees_before=defaults.SEES_BEFORE,
        observation=observation,
        unknown=unknown,
    )
    return Plan(
        not getattr(physics, "reversible", False),
        getattr(physics, "has_forward", False),
        design,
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
        physics_objective={"drift": 0},
    )


def _source(part: str) -> str:
    """The part whose settings a stage has. A flow's net takes the place of the score net."""
    return {"both": "physics", "flow": "score"}.get(part, part)
