"""The object that `smdp.load` returns."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from smdp.console import progress_bar
from smdp.errors import SmdpError, require_count, unknown_name
from smdp.memory import require_memory
from smdp.method.description import NOISES, Description
from smdp.method.file import write_model
from smdp.method.inputs import as_tensor, check_batch
from smdp.method.noise import FittedNoise
from smdp.method.physics import Physics
from smdp.method.refine import refine as refine_starts
from smdp.method.result import Inversion
from smdp.method.samplers import Calibrated, EulerMaruyama, Sampler
from smdp.method.specs import build, locate
from smdp.method.step import ReverseStep
from smdp.moved import MODEL_CLASSES
from smdp.nets.scaled import ScaledNet, per_channel

METHODS = ("ode", "sde", "physics_only")

_VALUES_PER_BATCH = 2**18
# Distances from the middle of the training range, in half-widths of that range.
_UNFAMILIAR, _DIVERGED = 3.0, 100.0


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
        corrects: whether its net is a correction of reverse steps, so that `invert` can use it.
    """

    middle: Tensor
    half_range: Tensor
    blank: Tensor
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
        self.description = description
        channels = description.state_shape[0]
        if physics is None:
            physics = build(description.physics, Physics, trust_code=trust_code)
        self.physics = physics
        self.score = ScaledNet(
            build(description.net, nn.Module, trust_code=trust_code) if net is None else net,
            channels,
            description.time_unit,
            description.context_channels,
            description.log_channels,
        )
        self.noise = FittedNoise(
            description.reverse_steps, description.state_shape, description.local_noise
        )
        self.register_buffer("middle", torch.zeros(channels))
        self.register_buffer("half_range", torch.full((channels,), math.inf))
        self.register_buffer("blank", torch.zeros(description.state_shape, dtype=torch.bool))
        for scaled in self.scaled_nets() if description.context_shape else ():
            scaled.expect_context((description.context_shape or [0])[0])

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

    def reverse_step(self, context: Tensor | None, corrected: bool = True) -> ReverseStep:
        """The reverse step for the batch with this context."""
        d = self.description
        score, blank = self.score if corrected else None, self.blank if d.blanks else None
        physics = self.physics.with_context(context)
        return self.step_class(physics, score, d.dt, d.substeps, d.update, d.sees_before, blank)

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
    ) -> Inversion:
        """Recover the start states of `end_state` (cases, channels, *grid).

        Args:
            method: "ode" for one best estimate, "sde" for posterior samples, or "physics_only".
            seed: makes the samples repeat. Without one, torch's global generator draws it.
            context: (cases, channels, *grid), for a model that was trained with one.
            C: the factor on the correction. The model stores a default for each method.
            refine: steps of L-BFGS through the forward solver that polish each sample.
            steps: the frames to go back, a multiple of the stride. The default is the whole span.
            noise: for "sde": "fitted", "plain" (Euler-Maruyama) or "dropout".
            trajectory: also return the state after every reverse step, as it was before `refine`.
            progress: show a bar, once the work has taken a few seconds.
        """
        samples, refine = require_count("samples", samples), require_count("refine", refine, 0)
        frames = self._frames(steps)
        if method != "sde" and (samples > 1 or noise):
            warnings.warn(
                f'method="{method}" draws no noise, so its samples are copies and their std is 0. '
                'For posterior samples, pass method="sde" (inference=sde in a command).',
                stacklevel=3,
            )
        C, noise = self._settings(method, C, noise)
        if refine:
            self.require_forward("refine")
        given = as_tensor(end_state, "end state")
        end = given.detach().to(self.device, self.dtype)
        check_batch(end, self.description.state_shape, "end state")
        contexts = self.checked_context(context, end)
        if self.outside(end, _UNFAMILIAR).any():
            warnings.warn("An end state is far outside the training range.", stacklevel=3)
        offsets = [*range(0, frames, self.description.stride), frames]
        require_memory(
            12 * samples * end.numel() * (len(offsets) if trajectory else 1),
            f"{samples} samples of {len(end)} cases",
            "Ask for fewer samples or cases at a time.",
        )

        draws = samples if method == "sde" else 1
        generator = self._generator(seed) if method == "sde" else torch.Generator(self.device)
        batches = torch.arange(len(end), device=self.device).repeat_interleave(draws)
        paths = []
        bar = progress_bar(method, len(batches), progress)
        with bar, self._mode(method == "sde" and noise == "dropout", generator):
            for cases in batches.split(max(1, _VALUES_PER_BATCH // end[0].numel())):
                x, c = end[cases], None if contexts is None else contexts[cases]
                kept = [x]
                sampler = self._sampler(method, noise, C, c, generator)
                for state in sampler.path(x, self.description.end_time, len(offsets) - 1):
                    kept = [*kept, state] if trajectory else [state]
                # Earlier states stay as they are, because the net was trained on such states.
                if self.description.project and method != "physics_only":
                    kept[-1] = sampler.step.physics.project(kept[-1])
                paths.append(torch.stack(kept, dim=1))
                bar.update(len(cases))
        path = torch.cat(paths)
        starts = path[:, -1]
        if refine:
            forward = partial(self.forward_solver, contexts, frames, draws)
            starts = refine_starts(starts, end[batches], forward, refine, progress=progress)

        def by_sample(rows: Tensor) -> Tensor:
            rows = rows.unflatten(0, (len(end), draws)).transpose(0, 1)
            return rows.expand(samples, *rows.shape[1:]).contiguous().to(given.device)

        if draws > 1 and torch.equal(starts[::draws], starts[1::draws]):
            warnings.warn(
                f"The {noise} noise is zero for this model, so the samples are copies and their "
                "std is 0. Train with calibration.noise=fitted.",
                stacklevel=3,
            )
        diverged = by_sample(self.diverged(starts))
        if count := int(diverged.sum()):
            warnings.warn(f"{count} of {diverged.numel()} samples diverged.", stacklevel=3)
        if not trajectory:
            return Inversion(by_sample(starts), diverged)
        times = self.description.end_time - self.description.dt * torch.tensor(offsets)
        return Inversion(by_sample(starts), diverged, by_sample(path), times)

    def simulate(
        self,
        start_state: ArrayLike | Tensor,
        context: ArrayLike | Tensor | None = None,
        *,
        steps: int | None = None,
    ) -> Tensor:
        """Run `start_state` (cases, channels, *grid) forward by `steps` frames, without noise.

        The default is the span that `invert` goes back. It is differentiable, and keeps float64.
        """
        self.require_forward("simulate")
        frames = self.description.span if steps is None else require_count("steps", steps)
        given = as_tensor(start_state, "start state")
        x = given.to(self.device, torch.promote_types(given.dtype, self.dtype))
        check_batch(x, self.description.state_shape, "start state")
        step = self.reverse_step(self.checked_context(context, x))
        return step.run_physics(x, frames).to(given.device)

    def forward_solver(
        self, contexts: Tensor | None, frames: int, draws: int, row: int
    ) -> partial[Tensor]:
        """Start state → end state, for one row of a batch that holds each case `draws` times."""
        context = None if contexts is None else contexts[row // draws][None].clone()
        return partial(self.reverse_step(context).run_physics, frames=frames)

    def checked_context(self, context: ArrayLike | Tensor | None, x: Tensor) -> Tensor | None:
        """A caller's context in its standard form, with a row for each of the states x."""
        shape = self.description.context_shape
        if shape is None:
            if context is not None:
                raise SmdpError("This model was trained without a context. Leave it out.")
            return None
        if context is None:
            raise SmdpError(
                f"This model needs a context of shape {(len(x), *shape)}. Pass context=, or add "
                "an array named 'context' to the input file."
            )
        tensor = as_tensor(context, "context").detach().to(x)
        if tensor.ndim == 1 + len(shape) and list(tensor.shape[2:]) == shape[1:]:
            tensor = self.physics.standard_context(tensor)
        check_batch(tensor, shape, "context")
        if len(tensor) not in (1, len(x)):
            raise SmdpError(f"The context has {len(tensor)} cases, and the state has {len(x)}.")
        return tensor.expand(len(x), *shape).contiguous()

    def outside(self, x: Tensor, half_widths: float) -> Tensor:
        """Which states (cases,) are not finite, or lie that far from the training range."""
        distance = (x - per_channel(self.middle, x)).abs()
        near = distance <= half_widths * per_channel(self.half_range, x)
        return ~(near & x.isfinite()).flatten(1).all(1)

    def diverged(self, x: Tensor) -> Tensor:
        return self.outside(x, _DIVERGED)

    def _sampler(
        self, method: str, noise: str, C: float, context: Tensor | None, generator: torch.Generator
    ) -> Sampler:
        step = self.reverse_step(context, corrected=method != "physics_only")
        stride = self.description.stride
        if method == "sde" and noise == "fitted":
            return Calibrated(step, stride, C, generator, self.noise)
        if method == "sde" and noise == "plain":
            return EulerMaruyama(step, stride, C, generator, self.diffusion)
        return Sampler(step, stride, C)

    def _settings(self, method: str, C: float | None, noise: str | None) -> tuple[float, str]:
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        if not self.corrects and method != "physics_only":
            raise SmdpError(f"A {type(self).__name__} cannot invert. Run it with smdp.evaluate.")
        noise = self.description.noise if noise is None else noise
        if noise not in NOISES:
            raise unknown_name("noise", noise, NOISES)
        if method == "sde" and noise == "fitted" and not self.noise.power.any():
            raise SmdpError("This model has no fitted noise. Choose the plain noise.")
        C = self.description.C.get(method, 1.0) if C is None else C
        if isinstance(C, str) or not math.isfinite(C):
            raise SmdpError(f"C must be a finite number, not {C!r}.")
        return float(C), noise

    def _frames(self, steps: int | None) -> int:
        span = self.description.span
        frames = span if steps is None else require_count("steps", steps)
        stride = self.description.stride
        if frames % stride:
            valid = range(stride, min(span, 8 * stride) + 1, stride)
            more = ", …" if self.description.timeless or valid[-1] < span else ""
            raise SmdpError(
                f"This model goes back {stride} frames at a time, so steps={frames} is out of "
                f"reach. Choose one of: {', '.join(map(str, valid))}{more}."
            )
        if frames > span and not self.description.timeless:
            raise SmdpError(f"steps={frames} goes back beyond the {span} frames this model knows.")
        return frames

    def require_forward(self, what: str) -> None:
        if not self.physics.has_forward:
            raise SmdpError(
                f"{what} needs a forward solver, and this model's physics was learned from data, "
                "backward only. Train with solver._target_=your.module.Class to have one."
            )

    def _generator(self, seed: int | None) -> torch.Generator:
        seed = int(torch.randint(2**62, ())) if seed is None else require_count("seed", seed, 0)
        return torch.Generator(self.device).manual_seed(seed % 2**64)

    @contextmanager
    def _mode(self, dropout: bool, generator: torch.Generator) -> Iterator[None]:
        """Evaluation mode; or, for dropout, training mode with the global generator seeded."""
        was_training = self.training
        # Switching every layer twice takes a twentieth of a small inversion.
        if switch := any(module.training != dropout for module in self.modules()):
            self.train(dropout)
        try:
            with torch.random.fork_rng(enabled=dropout):
                if dropout:
                    torch.manual_seed(generator.initial_seed())
                yield
        finally:
            if switch:
                self.train(was_training)
