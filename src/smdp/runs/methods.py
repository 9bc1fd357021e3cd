"""Every method that can be evaluated, by name."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smdp.baselines import dps
from smdp.baselines.exact import ExactHeatPosterior
from smdp.baselines.lbfgs import lbfgs
from smdp.baselines.linear import LinearMap
from smdp.data.gaussian_fields import GaussianField
from smdp.data.starts import Starts
from smdp.errors import SmdpError, unknown_name
from smdp.inference.langevin import langevin
from smdp.inference.model import Model
from smdp.metrics.scorecard import Simulate
from smdp.nets.scaled import per_channel
from smdp.physics.heat import Heat
from smdp.runs.datasets import Data
from smdp.runs.recipe import Recipe
from smdp.specs import build

# (end states, context, seed) → samples (M, cases, channels, *grid)
Method = Callable[[Tensor, Tensor | None, int], Tensor]

_LINEAR_MAP_VALUES = 2**21


class NotApplicable(SmdpError):
    """A yardstick that this system lacks, as when a user's solver replaces a recipe's."""


@dataclass(frozen=True)
class Bench:
    """What a method may use. `samples` is the ensemble's size, for the methods that draw one."""

    model: Model
    recipe: Recipe
    data: Data
    samples: int


def simulator(model: Model) -> Simulate | None:
    """The forward solver without the checks of `simulate`: diverged samples must pass through."""
    if not model.physics.has_forward:
        return None
    return lambda x, context: model.reverse_step(context).run_physics(x, model.description.span)


def resolve(name: str, bench: Bench, rivals: Mapping[str, Model]) -> Method:
    """The method `name`. A rival is another model, which answers with its best estimate."""
    if name in rivals:
        rival = rivals[name]
        if rival.description.state_shape != bench.model.description.state_shape:
            raise SmdpError(f"The rival {name!r} was trained on states of another shape.")
        if rival.description.span != bench.model.description.span:
            raise SmdpError(f"The rival {name!r} goes back another number of frames.")
        if rival.description.update == "diffusion_prior":
            return _dps(replace(bench, model=rival))
        refine = bench.recipe.evaluation.refine
        return lambda end, context, _: rival.invert(end, context=context, refine=refine).samples
    check_names([name], rivals)
    return _METHODS[name](bench)


def check_names(names: list[str], rivals: Mapping[str, Any]) -> None:
    for name in names:
        if name not in (valid := [*_METHODS, "truth", *rivals]):
            error = unknown_name("method", name, valid)
            raise SmdpError(f"{error} Another model joins with +rivals.NAME=MODEL.")


def _inversion(bench: Bench, method: str, noise: str | None = None) -> Method:
    inference, refine = bench.recipe.inference, bench.recipe.evaluation.refine
    chosen = inference.method == method
    invert = partial(
        bench.model.invert,
        method=method,
        samples=bench.samples if method == "sde" else 1,
        C=inference.C if chosen else None,
        noise=noise or (inference.noise if chosen else None),
        refine=0 if method == "physics_only" else refine,
    )
    return lambda end, context, seed: invert(end, seed=seed, context=context).samples


def _langevin(bench: Bench, denoise: bool) -> Method:
    """The ODE's estimate, then Langevin dynamics at the start time with ∇log p = C s / g²."""
    model, description = bench.model, bench.model.description
    g = model.physics.diffusion or description.diffusion
    if not g:
        raise SmdpError("Langevin refinement needs a model trained with noise: objective.noise.")
    duration = description.stride * description.dt

    def run(end: Tensor, context: Tensor | None, seed: int) -> Tensor:
        t = end.new_full((len(end),), description.start_time + duration)
        views, factor = 1 + description.sees_before, description.C["sde"] / g**2
        x = langevin(
            model.invert(end, context=context).mean,
            lambda x: factor * model.score([x] * views, t, context),
            denoise=g**2 * duration if denoise else 0.0,
            generator=_generator(end, seed),
            **{"steps": 100} | bench.recipe.evaluation.langevin,
        )
        return x[None]

    return run


def _lbfgs(bench: Bench) -> Method:
    model, steps = bench.model, bench.recipe.evaluation.lbfgs_steps
    model.require_forward("L-BFGS")

    def run(end: Tensor, context: Tensor | None, seed: int) -> Tensor:
        forward = partial(model.forward_solver, context, model.description.span, 1)
        return lbfgs(end, forward, steps, progress=True)[None]

    return run


def _dps(bench: Bench) -> Method:
    prior, net = bench.model, bench.model.score
    if prior.description.update != "diffusion_prior":
        raise SmdpError(
            "DPS needs a diffusion prior. Train one with model=diffusion_prior "
            "objective=denoising, and name it with +rivals.dps=MODEL."
        )
    prior.require_forward("DPS")
    own = prior.description.recipe.get("evaluation", {}).get("dps", {})

    def run(end: Tensor, context: Tensor | None, seed: int) -> Tensor:
        step = prior.reverse_step(context)
        low, high = (
            net.normalize(per_channel(prior.middle + sign * prior.half_range, end)[None])
            for sign in (-1, 1)
        )
        x = dps.sample(
            lambda x, t: net.unscaled([x], t, context),
            lambda x: step.run_physics(net.denormalize(x), prior.description.span),
            end,
            bounds=(low, high),
            generator=_generator(end, seed),
            progress=True,
            **own | bench.recipe.evaluation.dps,
        )
        x = net.denormalize(x)
        return (step.physics.project(x) if prior.description.project else x)[None]

    return run


def _exact(bench: Bench, sample: bool) -> Method:
    dataset, heat = bench.recipe.dataset, bench.data.physics
    starts = build(dataset["starts"], Starts) if "starts" in dataset else None
    if not (type(heat) is Heat and isinstance(starts, GaussianField)):
        raise NotApplicable("The exact posterior is known only for heat with Gaussian starts.")
    prior = torch.as_tensor(starts.mode_variance())
    posterior = ExactHeatPosterior(heat, prior, dataset["frames"], dataset.get("substeps", 1))
    if sample:
        return lambda end, _, seed: posterior.sample(end, bench.samples, _generator(end, seed))
    return lambda end, *_: posterior.mean(end)[None]


def _linear(bench: Bench) -> Method:
    train = bench.data.splits.get("train")
    cases = max(32, min(2000, _LINEAR_MAP_VALUES // math.prod(train.shape[2:])))
    starts, ends, _ = zip(
        *bench.data.splits.end_points("train", cases, bench.model.middle), strict=True
    )
    linear_map = LinearMap(torch.cat(starts), torch.cat(ends))
    return lambda end, *_: linear_map(end)[None]


def _generator(like: Tensor, seed: int) -> torch.Generator:
    return torch.Generator(like.device).manual_seed(seed)


_METHODS: dict[str, Callable[[Bench], Method]] = {
    "ode": partial(_inversion, method="ode"),
    "sde": partial(_inversion, method="sde"),
    "euler_maruyama": partial(_inversion, method="sde", noise="plain"),
    "physics_only": partial(_inversion, method="physics_only"),
    "langevin": partial(_langevin, denoise=False),
    "langevin_denoised": partial(_langevin, denoise=True),
    "lbfgs": _lbfgs,
    "dps": _dps,
    "exact_mean": partial(_exact, sample=False),
    "exact_samples": partial(_exact, sample=True),
    "linear": _linear,
    "copy": lambda _: lambda end, *_: end[None],
}
