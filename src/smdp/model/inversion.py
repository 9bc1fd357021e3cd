"""One inversion: fill in, go back, pass again, sample and refine."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from smdp.inference.analysis import Known
from smdp.inference.noise import blurred
from smdp.inference.outer_iterations import Estimator
from smdp.inference.refinement import Simulator, refine
from smdp.method.samplers import Calibrated, EulerMaruyama, Sampler, Scattered
from smdp.method.step import ReverseStep
from smdp.model.description import NOISES, Description
from smdp.problem.observation import Measurement
from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError, require_count, unknown_name

if TYPE_CHECKING:
    from smdp.model.model import Model

METHODS = ("ode", "sde", "physics_only")

_VALUES_PER_BATCH = 2**18
_LEAST_LEEWAY = 0.1


@dataclass(frozen=True)
class Request:
    """The arguments of `Model.invert`, checked, and with the model's defaults filled in."""

    method: str
    frames: int
    C: float
    noise: str | None
    passes: int

    @classmethod
    def of(
        cls,
        model: "Model",
        method: str,
        steps: int | None,
        C: float | None,
        noise: str | None,
        passes: int | None,
    ) -> "Request":
        d, frames = model.description, _frames(model.description, steps)
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if not model.corrects and method != "physics_only":
            raise SmdpError(f"A {type(model).__name__} cannot invert. Run it with smdp.evaluate.")
        if noise is None:
            noise = "fitted" if d.noise == "learned" and frames != d.span else d.noise
        if noise not in NOISES:
            raise unknown_name("noise", noise, NOISES)
        noise = noise if method == "sde" else None
        whole = frames == d.span and method != "physics_only"
        passes = require_count("passes", passes) if passes is not None else d.passes if whole else 1
        if passes > 1:
            model.require_forward("passes")
        if not whole and (passes > 1 or noise == "learned"):
            raise SmdpError(
                "Further passes and the learned noise need the net, and all of the "
                f"{d.span} frames. Leave them out."
            )
        if noise == "fitted" and not model.noise.power.any():
            raise SmdpError("This model has no fitted noise. Choose the plain noise.")
        if noise == "learned" and not model.has_learned_noise:
            raise SmdpError(
                "This model has no learned noise. Train with finish.curriculum.steps=auto."
            )
        C = d.C.get("ode" if noise == "learned" else method, 1.0) if C is None else C
        if isinstance(C, str) or not math.isfinite(C):
            raise SmdpError(f"C must be a finite number, not {C!r}.")
        return cls(method, frames, float(C), noise, passes)


def batches(rows: Tensor, model: "Model") -> tuple[Tensor, ...]:
    return rows.split(max(1, _VALUES_PER_BATCH // math.prod(model.description.state_shape)))


def filled_in(model: "Model", measurement: Measurement, context: Tensor | None) -> Known:
    """`Model.known`, a batch at a time."""
    if model.fill is None:
        return model.known(measurement, context)
    parts = [
        model.known(
            Measurement(*(x[i] for x in measurement)), None if context is None else context[i]
        )
        for i in batches(torch.arange(len(measurement.values), device=model.device), model)
    ]
    return Known(*(None if xs[0] is None else torch.cat(xs) for xs in zip(*parts, strict=True)))  # type: ignore[arg-type]


def paths(
    model: "Model",
    known: Known,
    request: Request,
    draws: int,
    generator: torch.Generator,
    trajectory: bool,
    progress: bool,
) -> Tensor:
    """(cases × draws, states, channels, *grid): the way back, or only the start state."""
    d, cases = model.description, torch.arange(len(known.end), device=model.device)
    finishes, results = request.passes > 1 or request.noise == "learned", []
    from_estimate = finishes and request.noise in (None, "learned")
    bar = progress_bar(request.method, len(cases) * (draws + finishes), progress)
    with bar, _mode(model, request.noise == "dropout", generator):
        if finishes:
            first, last = torch.empty_like(known.end), torch.empty_like(known.end)
            for rows in batches(cases, model):
                C = request.C if from_estimate else d.C["ode"]
                estimates = list(
                    islice(Estimator(model, known.take(rows), C).estimates(), request.passes)
                )
                first[rows], last[rows] = estimates[0], estimates[-1]
                bar.update(len(rows))
        for rows in batches(cases.repeat_interleave(draws), model):
            batch = known.take(rows)
            sampler, kept = _sampler(model, batch, request, generator), [batch.end]
            count = request.frames // d.stride if trajectory or not from_estimate else 0
            for state in sampler.path(batch.end, d.end_time, count):
                kept = [*kept, state] if trajectory else [state]
            x = kept[-1]
            if finishes:  # The later passes move all of a case's samples alike.
                x = last[rows] if from_estimate else x + (last[rows] - first[rows])
            if request.noise == "learned" and model.deviations:
                estimator = Estimator(model, batch, request.C)
                estimator.first = first[rows]
                deviation = model.deviations(x, batch, generator, estimator.probe(generator))
                x = x + widening(d, request.passes) * deviation
            x = model.blanked(x) if finishes else x
            # Earlier states stay as they are, because the net was trained on such states.
            projects = d.project and request.method != "physics_only"
            kept[-1] = sampler.step.physics.project(x) if projects else x
            results.append(torch.stack(kept, dim=1))
            bar.update(len(rows))
    return torch.cat(results)


def refined(
    model: "Model", x: Tensor, known: Known, frames: int, steps: int, progress: bool
) -> Tensor:
    """x, a row for each of `known`, after `steps` of L-BFGS on the measured values."""
    d = model.description
    reached = [f - (d.span - frames) for f in model.measured_frames if f >= d.span - frames]

    @lru_cache(maxsize=1)
    def step(row: int) -> ReverseStep:
        return model.reverse_step(None if known.context is None else known.context[[row]].clone())

    def forward(row: int) -> Simulator:
        return lambda start: step(row).run_through(start, reached).movedim(1, 2)

    @lru_cache(maxsize=1)
    def leeway(row: int) -> Tensor | float:
        rows = torch.tensor([row], device=x.device)
        return _leeway(model, x[rows], known.take(rows)) if frames == d.span else 1.0

    def move(row: int, start: Tensor, change: Tensor) -> Tensor:
        physics, change = step(row).physics, change * leeway(row)
        moved = physics.project(start + change) if d.project else start + physics.constrain(change)
        return model.blanked(moved)

    target = known.values[:, -len(reached) :].movedim(1, 2)
    return refine(x, target, forward, steps, progress, known.sigma, move)


@torch.no_grad()
def _leeway(model: "Model", x: Tensor, known: Known) -> Tensor | float:
    """The learned noise's size in each cell of one case, over that in its whole channel.

    Scaled by it, a search first moves the cells that are in doubt, and converges sooner.
    """
    if x.ndim == 2 or not model.has_learned_noise:
        return 1.0
    assert model.deviations is not None
    generator = torch.Generator(x.device).manual_seed(0)
    draws = torch.cat([model.deviations.draw(x, known, generator, None) for _ in range(4)])
    variance = blurred(draws.var(0, keepdim=True))
    share = variance / variance.mean(tuple(range(2, x.ndim)), keepdim=True)
    return (share.nan_to_num(1, 1) + _LEAST_LEEWAY).sqrt()


def widening(d: Description, passes: int) -> float:
    """The learned noise fits the default number of passes. Another has another error."""
    errors = d.pass_errors or [1.0]
    return errors[min(passes, len(errors)) - 1] / errors[min(d.passes, len(errors)) - 1]


def _sampler(model: "Model", known: Known, request: Request, generator: torch.Generator) -> Sampler:
    step = model.reverse_step(known.context, request.method != "physics_only", known.hints)
    stride, C = model.description.stride, request.C
    if request.noise == "fitted":
        return (Scattered if model.fill else Calibrated)(step, stride, C, generator, model.noise)
    if request.noise == "plain":
        return EulerMaruyama(step, stride, C, generator, model.diffusion)
    return Sampler(step, stride, C)


def _frames(d: Description, steps: int | None) -> int:
    frames = d.span if steps is None else require_count("steps", steps)
    if frames % d.stride:
        valid = range(d.stride, min(d.span, 8 * d.stride) + 1, d.stride)
        more = ", …" if d.timeless or valid[-1] < d.span else ""
        raise SmdpError(
            f"This model goes back {d.stride} frames at a time, so steps={frames} is out of "
            f"reach. Choose one of: {', '.join(map(str, valid))}{more}."
        )
    if frames > d.span and not d.timeless:
        raise SmdpError(f"steps={frames} goes back beyond the {d.span} frames this model knows.")
    return frames


@contextmanager
def _mode(model: "Model", dropout: bool, generator: torch.Generator) -> Iterator[None]:
    """Evaluation mode; or, for dropout, training mode with the global generator seeded."""
    was_training = model.training
    # Switching every layer twice takes a twentieth of a small inversion.
    if switch := any(module.training != dropout for module in model.modules()):
        model.train(dropout)
    try:
        with torch.random.fork_rng(enabled=dropout):
            if dropout:
                torch.manual_seed(generator.initial_seed())
            yield
    finally:
        if switch:
            model.train(was_training)
