"""From the arguments of `invert` to its list of steps."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

from smdp.inference.base import BatchedStep, Step
from smdp.inference.correction import VariationalCorrection
from smdp.inference.flow import FlowMatching
from smdp.inference.going_back import ReverseSDE
from smdp.inference.importance import ImportanceSampling
from smdp.inference.kalman import KalmanCorrection
from smdp.inference.noise_level import NoiseLevel
from smdp.inference.variational import FourDVar
from smdp.model.components import Components
from smdp.model.description import NOISES, Description
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA, Unknowns
from smdp.support.errors import SmdpError, require_count, unknown_name, warn

METHODS = ("ode", "sde", "physics_only")
MOST_FRAMES = 10**7  # More would take hours for the smallest system.
_GIBBS_ROUNDS = 3


@dataclass(frozen=True)
class Request:
    """The arguments of `Model.invert`, checked, and with the model's defaults filled in."""

    method: str
    frames: int
    C: float
    noise: str | None
    passes: int
    correct: bool = False

    def steps(self, model: Components, members: int, keeps_path: bool = False) -> list[Step]:
        """Those that lead from a measurement to an estimate, or to `members` samples."""
        if model.flow is not None:
            return self._flow_steps(model, members)
        ode = replace(model.ode(self.C, self.method != "physics_only"), keeps_path=keeps_path)
        solves_sde = self.noise not in (None, "learned")
        estimate = model.ode() if solves_sde else ode

        steps: list[Step] = [model.analyse()]
        if self.passes > 1 or self.correct or not solves_sde:
            steps.append(estimate)
        if self.passes > 1:
            steps.append(model.later_passes(estimate, self.passes))
        if self.method == "sde":
            steps.append(self._sampler(model, members, keeps_path))
        return steps

    def correction(self, model: Components, members: int) -> list[Step]:
        """Those that then make the samples fit the measurement."""
        sampler, inflation = self._sampler(model, members), model.description.defaults.inflation
        if model.weighs_samples:
            return [ImportanceSampling(sampler)]
        unknowns = Unknowns([]) if model.flow is None else model.flow.unknowns
        levels = [NoiseLevel()] * (SIGMA in model.layout.unknown)
        if not model.physics.differentiable:
            return [KalmanCorrection(sampler, unknowns, inflation), *levels]
        later = model.later_passes(model.ode(), self.passes)
        spin_up = later if isinstance(later, FourDVar) else None
        return [VariationalCorrection(sampler, unknowns, inflation, spin_up), *levels]

    def warn_of_unused_sigma(self, problem: Problem, refines: bool) -> None:
        heeded = refines or self.correct or not problem.operator.whole
        if not heeded and problem.measurement.sigma.any():
            warn("This model was trained without noise, so only refine= heeds sigma.")

    def warn_of_zero_noise(self, members: int, found: Ensemble) -> None:
        if members > 1 and not self.correct and found.states[0].equal(found.states[1]):
            warn(
                f"The {self.noise} noise is zero for this model, so the samples are copies and "
                "their std is 0. Train with calibration.noise=fitted, or call the ReverseModule's "
                "calibrate(data)."
            )

    def _sampler(self, model: Components, members: int, keeps_path: bool = False) -> BatchedStep:
        if model.flow is not None:
            return FlowMatching(model.flow, model.score, members)
        ode = replace(model.ode(self.C), keeps_path=keeps_path)
        if self.noise == "learned":
            return model.sampling(ode, members, self._inflation(model.description))
        white = model.diffusion if self.noise == "plain" else None
        noise = model.noise if self.noise == "fitted" else white
        shifts = self.passes > 1
        return ReverseSDE(ode, noise, members, at_once=model.fill is not None, shifts=shifts)

    def _flow_steps(self, model: Components, members: int) -> list[Step]:
        assert model.flow is not None
        mean = FlowMatching(model.flow, model.score)
        last = self._sampler(model, members) if self.method == "sde" else mean
        if SIGMA not in model.layout.unknown:
            return [mean, last] if self.method == "sde" else [mean]
        # Gibbs sampling: the state given the noise level, and the level given the state.
        return [mean, *[NoiseLevel(), last] * _GIBBS_ROUNDS, NoiseLevel()]

    @classmethod
    def of(
        cls,
        model: Components,
        method: str,
        steps: int | None = None,
        C: float | None = None,
        noise: str | None = None,
        passes: int | None = None,
        correct: bool | None = None,
        samples: int = 1,
        trajectory: bool = False,
    ) -> Self:
        if method != "sde" and (samples > 1 or noise):
            warn(
                f'method="{method}" draws no noise, so its samples are copies and their std is 0. '
                'For posterior samples, pass method="sde" (inference=sde in a command).'
            )
        defaults, frames = model.description.defaults, frames_back(model.description, steps)
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if not model.corrects and method != "physics_only":
            raise SmdpError("A diffusion prior cannot invert. Run it with smdp.evaluate.")
        whole = frames == model.layout.span and method != "physics_only"
        if correct is None and model.flow is None and noise not in (None, defaults.noise):
            correct = False  # The correction and its inflation were validated for that noise only.
        correct = _corrects(model, method == "sde" and whole, correct)
        if model.flow is not None:
            _refuse_reverse_settings(method, whole, C, noise, passes, trajectory)
            return cls(method, frames, 1.0, "learned" if method == "sde" else None, 1, correct)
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
        return cls(method, frames, float(C), noise, passes, correct)

    def _inflation(self, description: Description) -> float:
        """The sampler fits the error of the default number of passes. Fewer leave a larger one."""
        errors, usual = description.defaults.pass_errors or [1.0], description.defaults.passes
        return errors[min(self.passes, len(errors)) - 1] / errors[min(usual, len(errors)) - 1]


def _corrects(model: Components, possible: bool, asked: bool | None) -> bool:
    if asked not in (None, True, False):
        raise SmdpError(f"correct must be True, False or None, not {asked!r}.")
    if asked:
        model.require_forward("correct")
        if not possible:
            raise SmdpError('correct needs method="sde", and the whole span. Or use refine=.')
        if not model.can_correct:
            raise SmdpError(
                "correct needs a deterministic system. This one's process noise leaves a misfit "
                "that no initial state should remove."
            )
    usual = model.description.defaults.correct and possible and model.can_correct
    return bool(usual if asked is None else asked)


def _refuse_reverse_settings(
    method: str, whole: bool, C: float | None, noise: str | None, passes: int | None, path: bool
) -> None:
    given = {"C": C is not None, "noise": noise not in (None, "learned")}
    given |= {
        "passes": passes not in (None, 1),
        "physics_only" if method == "physics_only" else "steps": not whole,
    }
    if names := [name for name in given if given[name]]:
        raise SmdpError(
            f"This model samples by flow matching and has no reverse steps, so {names[0]} does "
            "not apply. Leave it out."
        )
    if path:
        raise SmdpError("This model has no reverse steps. Use forecast(result, 0) for the paths.")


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
