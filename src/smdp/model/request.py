"""From the arguments of `invert` to its list of steps."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

from smdp.inference.base import Step
from smdp.inference.going_back import ReverseSDE
from smdp.model.components import Components
from smdp.model.description import NOISES, Description
from smdp.support.errors import SmdpError, require_count, unknown_name

METHODS = ("ode", "sde", "physics_only")
MOST_FRAMES = 10**7  # More would take hours for the smallest system.


@dataclass(frozen=True)
class Request:
    """The arguments of `Model.invert`, checked, and with the model's defaults filled in."""

    method: str
    frames: int
    C: float
    noise: str | None
    passes: int

    def steps(self, model: Components, members: int, keeps_path: bool = False) -> list[Step]:
        """Those that lead from a measurement to an estimate, or to `members` samples."""
        ode = replace(model.ode(self.C, self.method != "physics_only"), keeps_path=keeps_path)
        solves_sde = self.noise not in (None, "learned")
        estimate = model.ode() if solves_sde else ode

        steps: list[Step] = [model.analyse()]
        if self.passes > 1 or not solves_sde:
            steps.append(estimate)
        if self.passes > 1:
            steps.append(model.later_passes(estimate, self.passes))
        if self.noise == "learned":
            steps.append(model.sampling(ode, members, self._inflation(model.description)))
        elif solves_sde:
            white = model.diffusion if self.noise == "plain" else None
            noise = model.noise if self.noise == "fitted" else white
            steps.append(ReverseSDE(ode, noise, members, at_once=model.fill is not None))
        return steps

    @classmethod
    def of(
        cls,
        model: Components,
        method: str,
        steps: int | None = None,
        C: float | None = None,
        noise: str | None = None,
        passes: int | None = None,
    ) -> Self:
        defaults, frames = model.description.defaults, frames_back(model.description, steps)
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if not model.corrects and method != "physics_only":
            raise SmdpError("A diffusion prior cannot invert. Run it with smdp.evaluate.")
        whole = frames == model.layout.span and method != "physics_only"
        if noise is None:
            noise = "fitted" if defaults.noise == "learned" and not whole else defaults.noise
        if noise not in NOISES:
            raise unknown_name("noise", noise, NOISES)
        noise = noise if method == "sde" else None
        usual = defaults.passes if whole else 1
        if (passes := usual if passes is None else require_count("passes", passes)) > 1:
            model.require_forward("passes")
        if not whole and (passes > 1 or noise == "learned"):
            raise SmdpError(
                "Further passes and the learned noise need the net, and all of the "
                f"{model.layout.span} frames. Leave them out."
            )
        if noise == "fitted" and not model.noise.power.any():
            raise SmdpError("This model has no fitted noise. Choose the plain noise.")
        if noise == "learned" and not model.has_learned_noise:
            raise SmdpError(
                "This model has no learned noise. Train with finish.curriculum.steps=auto."
            )
        C = defaults.C.get("ode" if noise == "learned" else method, 1.0) if C is None else C
        if not (isinstance(C, Real) or getattr(C, "ndim", None) == 0) or not math.isfinite(C):
            raise SmdpError(f"C must be a finite number, not {C!r}.")
        return cls(method, frames, float(C), noise, passes)

    def _inflation(self, description: Description) -> float:
        """The sampler fits the error of the default number of passes. Fewer leave a larger one."""
        errors, usual = description.defaults.pass_errors or [1.0], description.defaults.passes
        return errors[min(self.passes, len(errors)) - 1] / errors[min(usual, len(errors)) - 1]


def frames_back(description: Description, steps: int | None) -> int:
    """The frames that `steps` asks to go back, if this model can."""
    span, stride = description.layout.span, description.reverse.stride
    frames = span if steps is None else require_count("steps", steps, maximum=MOST_FRAMES)
    if frames % stride:
        valid = range(stride, min(span, 8 * stride) + 1, stride)
        more = ", …" if description.layout.timeless or valid[-1] < span else ""
        raise SmdpError(
            f"This model goes back {stride} frames at a time, so steps={frames} is out of "
            f"reach. Choose one of: {', '.join(map(str, valid))}{more}."
        )
    if frames > span and not description.layout.timeless:
        raise SmdpError(f"steps={frames} goes back beyond the {span} frames this model knows.")
    return frames
