"""The object that `smdp.load` returns."""

import copy
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from smdp.inference.analysis import Fill, Known
from smdp.inference.noise import FittedNoise
from smdp.inference.outer_iterations import Correction
from smdp.inference.posterior_samplers import Deviations, Flowed, Generated
from smdp.method.physics import Physics
from smdp.method.step import ReverseStep
from smdp.model.description import Description
from smdp.model.file import write_model
from smdp.model.given import checked_context, checked_measurement
from smdp.model.inversion import Request, filled_in, paths, refined
from smdp.model.result import Inversion
from smdp.model.unpacking import Parameters, unpacked
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.problem.kriging import Kriging
from smdp.problem.observation import Instrument, Measurement, Observation, on_time_axis
from smdp.support.errors import SmdpError, require_count
from smdp.support.inputs import check_batch
from smdp.support.memory import require_memory
from smdp.support.moved import MODEL_CLASSES
from smdp.support.specs import Spec, build, locate

_DIVERGED = 100.0  # half-widths of the training range, from its middle


class Model(nn.Module):
    """A system's physics with its learned correction: it runs backward, and forward.

    `smdp.fit` and `smdp.load` make one. `physics` and `net` stand in for the description's specs.

    Example:
        >>> import smdp, torch
        >>> model = smdp.load("pretrained:heat")
        >>> end = model.simulate(torch.arange(32.0).mul(torch.pi / 16).sin().expand(1, 1, 32, 32))
        >>> model.invert(end, method="sde", samples=4, seed=0).samples.shape
        torch.Size([4, 1, 1, 32, 32])

    It knows only states like those that it was trained on. Its spread does not widen for others.

    Attributes:
        middle, half_range: (channels,), the range of the training data.
        blank: (channels, *grid), true where the data holds nothing to recover.
        land: the same, where the data is missing at all times. It is NaN in results.
        vanishes: (channels,), true for a channel that was all zeros in some training state.
        error_spectrum: (channels, *modes), the amplitudes of one pass's error, given a `lead`.
        fill, correction, deviations: the parts that fill in, pass again and sample, or None.
        corrects: whether its net is a correction of reverse steps, so that `invert` can use it.
    """

    middle: Tensor
    half_range: Tensor
    blank: Tensor
    land: Tensor
    vanishes: Tensor
    error_spectrum: Tensor
    corrects = True
    step_class = ReverseStep

    def __new__(cls, description: Description | None = None, *_: Any, **__: Any) -> "Model":
        name = description and MODEL_CLASSES.get(description.update)
        return super().__new__(locate(name) if name else cls)

    def __init__(
        self,
        description: Description,
        trust_code: bool = True,
        *,
        physics: Physics | None = None,
        net: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.description = d = description
        channels, *grid = d.state_shape
        if physics is None:
            physics = build(description.physics, Physics, trust_code=trust_code)
        self.physics = physics

        def scaled(spec: Spec, given: nn.Module | None = None, time_unit: float = 1.0) -> ScaledNet:
            made = build(spec, nn.Module, trust_code=trust_code) if given is None else given
            return ScaledNet(made, channels, time_unit, d.context_channels, d.log_channels)

        self.score = scaled(d.net, net, d.time_unit)
        self.noise = FittedNoise(d.reverse_steps, d.state_shape, d.local_noise)
        self.fill: Fill | None = None
        if d.fill and d.observation:
            instrument = Instrument(d.observation, d.state_shape, d.span)
            self.fill = Fill(scaled(d.fill), instrument, Kriging(grid, d.periodic))
        self.correction = Correction(scaled(d.correction)) if d.correction else None
        self.deviations: Deviations | None = None
        if d.deviations:
            sampler = scaled(d.deviations)
            self.deviations = Generated(sampler, grid, d.probes) if grid else Flowed(sampler)
        if d.lead:
            self.register_buffer("error_spectrum", torch.zeros_like(self.noise.power[0]))
        self.register_buffer("middle", torch.zeros(channels))
        self.register_buffer("half_range", torch.full((channels,), math.inf))
        self.register_buffer("vanishes", torch.zeros(channels, dtype=torch.bool))
        for name in ("blank", "land"):
            self.register_buffer(name, torch.zeros(d.state_shape, dtype=torch.bool))
        for part in self.scaled_nets() if d.context_shape else ():
            part.expect_context((d.context_shape or [0])[0])

    def scaled_nets(self) -> list[ScaledNet]:
        return [module for module in self.modules() if isinstance(module, ScaledNet)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `smdp.load`. It holds tensors and names, and no code."""
        write_model(Path(path), self.description, self.state_dict(), self.physics.loose_tensors())

    @property
    def device(self) -> torch.device:
        return self.middle.device

    @property
    def dtype(self) -> torch.dtype:
        if self.middle.dtype not in (torch.float32, torch.float64):
            raise SmdpError(
                f"A model computes in float32 or float64, not {self.middle.dtype}, which has too "
                "few digits for its scales and its solver. Load it again, without converting it."
            )
        return self.middle.dtype

    @property
    def diffusion(self) -> float:
        """g of the plain sampler: the system's own, or else that of the training noise."""
        return self.physics.diffusion or self.description.diffusion

    @property
    def has_learned_noise(self) -> bool:
        """Whether `deviations` is trained: its stage begins by giving it a size."""
        return self.deviations is not None and bool(self.deviations.net.scale.any())

    @property
    def measured_frames(self) -> list[int]:
        return self.fill.instrument.frames if self.fill else [self.description.span]

    def reverse_step(
        self, context: Tensor | None, corrected: bool = True, hints: Tensor | None = None
    ) -> ReverseStep:
        """The reverse step for the batch with this context, as the nets see it."""
        d = self.description
        return self.step_class(
            self.bound_physics(context),
            self.score if corrected else None,
            d.dt,
            d.substeps,
            d.update,
            d.sees_before,
            self.blanked if corrected else self.completed,
            context,
            () if hints is None else (hints,),
        )

    def bound_physics(self, context: Tensor | None) -> Physics:
        """The physics for one batch. A solver gets the user's context, and the parameters apart."""
        d = self.description
        if context is None or not (self.physics.has_forward and (d.parameters or d.land)):
            return self.physics.with_context(context)
        physics, given = copy.copy(self.physics), d.given_context
        numbers = context[(slice(None), slice(given, None), *[slice(1)] * (context.ndim - 2))]
        physics.case_parameters = dict(zip(d.parameters, numbers.split(1, dim=1), strict=False))
        return physics.with_context(context[:, :given] if given else None)

    def known(self, measurement: Measurement, context: Tensor | None) -> Known:
        """A batch's measurement, with its end states filled in."""
        if self.fill is None:
            return Known(*measurement, context, self.completed(measurement.values[:, -1]))
        known = self.fill(measurement, context)
        return known._replace(end=self.blanked(known.end))

    def measure(self, states: Tensor, rng: np.random.Generator) -> Measurement:
        """Of states (cases, measured frames, channels, *grid)."""
        if self.fill is None:
            return Measurement(states, states.new_zeros(len(states), states.shape[2]))
        return self.fill.instrument(self.without_land(states), rng)

    def observe(
        self, states: ArrayLike | Tensor, seed: int | None = None, *, sigma: Any = None
    ) -> Tensor:
        """What the model's `Observation` records, with NaN wherever it measures nothing.

        End states (cases, channels, *grid) keep their shape. Trajectories (cases, span + 1,
        channels, *grid) keep theirs if it measures along the way, and else give their end.
        `sigma` replaces the model's noise, which may be a range from which each case draws.
        """
        d, frames = self.description, self.measured_frames
        x = unpacked(d, states, frames=d.span + 1, needs_context=False)[0].detach()
        along = x.ndim == len(d.state_shape) + 2 or len(frames) > 1
        check_batch(x, [d.span + 1] * along + d.state_shape, "array of states", gaps=True)
        rng = np.random.default_rng(_seed(seed))
        measure: Any = self.measure
        if sigma is not None:
            own = d.observation or Observation().settled(d.state_shape, d.span, None)
            noise = Observation(own["channels"], sigma=sigma).settled(d.state_shape, d.span, None)
            measure = Instrument({**own, "sigma": noise["sigma"]}, d.state_shape, d.span)
        values = measure(self.without_land(x[:, frames] if along else x[:, None]), rng).values
        return on_time_axis(values, frames)

    @torch.no_grad()
    def invert(
        self,
        end_state: ArrayLike | Tensor,
        method: str = "ode",
        samples: int = 1,
        seed: int | None = None,
        *,
        context: ArrayLike | Tensor | None = None,
        C: float | None = None,
        refine: int = 0,
        steps: int | None = None,
        noise: str | None = None,
        trajectory: bool = False,
        progress: bool = True,
        sigma: Any = None,
        passes: int | None = None,
        parameters: Parameters = None,
    ) -> Inversion:
        """Recover the start states of `end_state` (cases, channels, *grid).

        Args:
            end_state: an array, a tensor or an xarray object. A model with an `Observation` takes
                a measurement: NaN where there is none, and along the way (cases, span + 1, ...).
            method: "ode" for one best estimate, "sde" for posterior samples, or "physics_only".
            seed: makes the samples repeat. Without one, torch's global generator draws it.
            context: (cases, channels, *grid), for a model that was trained with one.
            C: the factor on the correction. The model stores a default for each method.
            refine: steps of L-BFGS through the forward solver that polish each sample.
            steps: the frames to go back, a multiple of the stride. The default is the whole span.
            noise: for "sde": "learned", "fitted", "plain" (Euler-Maruyama) or "dropout".
            trajectory: also return the state after every reverse step, as it was before `refine`.
            progress: show a bar, once the work has taken a few seconds.
            sigma: the measurement's noise: a number, (channels,) or (cases, channels or 1).
            passes: each after the first runs the estimate forward, and mends its misfit.
            parameters: by name, a number or one for each case, for a model that was trained so.
        """
        samples, refine = require_count("samples", samples), require_count("refine", refine, 0)
        if method != "sde" and (samples > 1 or noise):
            warnings.warn(
                f'method="{method}" draws no noise, so its samples are copies and their std is 0. '
                'For posterior samples, pass method="sde" (inference=sde in a command).',
                stacklevel=3,
            )
        d, request = self.description, Request.of(self, method, steps, C, noise, passes)
        if refine:
            self.require_forward("refine")
        frames = d.span + 1 if len(self.measured_frames) > 1 else 1
        given, context, parameters, labels = unpacked(
            d, end_state, context, parameters, frames=frames
        )
        y = given.detach().to(self.device, self.dtype)
        measurement = checked_measurement(self, y, sigma, bool(refine))
        contexts = checked_context(self, context, parameters, y)
        offsets = [*range(0, request.frames, d.stride), request.frames]
        require_memory(
            12 * samples * measurement.values[:, 0].numel() * (len(offsets) if trajectory else 1),
            f"{samples} samples of {len(y)} cases",
            "Ask for fewer samples or cases at a time.",
        )

        draws, generator = samples if method == "sde" else 1, torch.Generator(self.device)
        if method == "sde":
            generator.manual_seed(_seed(seed))
        known = filled_in(self, measurement, contexts)
        path = paths(self, known, request, draws, generator, trajectory, progress)
        starts = path[:, -1]
        if refine:
            rows = torch.arange(len(y), device=self.device).repeat_interleave(draws)
            starts = refined(self, starts, known.take(rows), request.frames, refine, progress)

        def by_sample(rows: Tensor) -> Tensor:
            rows = rows.unflatten(0, (len(y), draws)).transpose(0, 1)
            return rows.expand(samples, *rows.shape[1:]).contiguous().to(given.device)

        if draws > 1 and torch.equal(starts[::draws], starts[1::draws]):
            warnings.warn(
                f"The {request.noise} noise is zero for this model, so the samples are copies and "
                "their std is 0. Train with calibration.noise=fitted, or call the ReverseModule's "
                "calibrate(data).",
                stacklevel=3,
            )
        diverged = by_sample(self.diverged(starts))
        if count := int(diverged.sum()):
            warnings.warn(f"{count} of {diverged.numel()} samples diverged.", stacklevel=3)
        way = by_sample(self.without_land(path)) if trajectory else None
        times = d.end_time - d.dt * torch.tensor(offsets) if trajectory else None
        return Inversion(by_sample(self.without_land(starts)), diverged, way, times, labels)

    def simulate(
        self,
        start_state: ArrayLike | Tensor,
        context: ArrayLike | Tensor | None = None,
        *,
        steps: int | None = None,
        parameters: Parameters = None,
    ) -> Tensor:
        """Run `start_state` (cases, channels, *grid) forward by `steps` frames, without noise.

        The default is the span that `invert` goes back. It is differentiable, and keeps float64.
        """
        self.require_forward("simulate")
        frames = self.description.span if steps is None else require_count("steps", steps)
        given, context, parameters, _ = unpacked(self.description, start_state, context, parameters)
        x = given.to(self.device, torch.promote_types(given.dtype, self.dtype))
        check_batch(x, self.description.state_shape, "start state", gaps=True)
        check_batch(x := self.completed(x), self.description.state_shape, "start state")
        step = self.reverse_step(checked_context(self, context, parameters, x))
        return self.without_land(step.run_physics(x, frames)).to(given.device)

    def completed(self, x: Tensor, gaps: bool = False) -> Tensor:
        """States with each channel's mean on land; and with `gaps`, at every NaN."""
        if not (gaps or self.description.land):
            return x
        mean = self.score.mean if self.description.blanks else self.middle
        return torch.where(x.isnan() | self.land if gaps else self.land, per_channel(mean, x), x)

    def blanked(self, x: Tensor) -> Tensor:
        """States with each channel's mean where there is nothing to recover."""
        if not self.description.blanks:
            return self.completed(x)
        return torch.where(self.blank, per_channel(self.score.mean, x), x)

    def without_land(self, x: Tensor) -> Tensor:
        """States (..., channels, *grid) with NaN on land."""
        return x.masked_fill(self.land.to(x.device), torch.nan) if self.description.land else x

    def outside(self, x: Tensor, half_widths: float) -> Tensor:
        """Which states (cases,) are not finite, or lie that far from the training range."""
        x = self.completed(x)
        distance = (x - per_channel(self.middle, x)).abs()
        near = distance <= half_widths * per_channel(self.half_range, x)
        return ~(near & x.isfinite()).flatten(1).all(1)

    def diverged(self, x: Tensor) -> Tensor:
        return self.outside(x, _DIVERGED)

    def require_forward(self, what: str) -> None:
        if not self.physics.has_forward:
            raise SmdpError(
                f"{what} needs a forward solver, and this model's physics was learned from data, "
                "backward only. Train with solver._target_=your.module.Class to have one."
            )


def _seed(seed: int | None) -> int:
    return int(torch.randint(2**62, ())) if seed is None else require_count("seed", seed, 0) % 2**64
