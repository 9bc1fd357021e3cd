"""The object that `smdp.load` returns."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from smdp.inference.base import Step, run
from smdp.inference.refinement import Refinement
from smdp.labels import Labels
from smdp.method.physics import loose_tensors
from smdp.model.components import Components
from smdp.model.display import as_html, as_text, describe_model
from smdp.model.file import write_model
from smdp.model.given import checked_context, checked_measurement
from smdp.model.request import MOST_FRAMES, Request, frames_back
from smdp.model.result import Inversion
from smdp.model.unpacking import Parameters, unpacked
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.console import showing_bars
from smdp.support.errors import require_count, warn
from smdp.support.inputs import check_batch
from smdp.support.memory import require_memory


class Model(Components):
    """A system's physics with its trained nets: it runs backward, and forward.

    `smdp.fit` and `smdp.load` make one.

    Example:
        >>> import smdp, torch
        >>> model = smdp.load("pretrained:heat")
        >>> end = model.simulate(torch.arange(32.0).mul(torch.pi / 16).sin().expand(1, 1, 32, 32))
        >>> model.invert(end, method="sde", samples=4, seed=0).samples.shape
        torch.Size([4, 1, 1, 32, 32])

    It knows only states like those that it was trained on. Its spread does not widen for others.
    """

    @torch.inference_mode(False)  # Some steps differentiate through the solver.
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
        then: Sequence[Step] = (),
    ) -> Inversion:
        """Recover the initial states of `end_state` (cases, channels, *grid).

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
            then: steps of your own, `step(problem, ensemble, rng) → ensemble`, to run last.
        """
        samples, refine = require_count("samples", samples), require_count("refine", refine, 0)
        if method != "sde" and (samples > 1 or noise):
            warn(
                f'method="{method}" draws no noise, so its samples are copies and their std is 0. '
                'For posterior samples, pass method="sde" (inference=sde in a command).'
            )
        request = Request.of(self, method, steps, C, noise, passes)
        last: Sequence[Step] = [self._refinement(refine, request), *then] if refine else then
        problem, labels, device = self._problem(end_state, context, sigma, parameters, steps)
        if self.operator.whole and not last and problem.measurement.sigma.any():
            warn("This model was trained without noise, so only refine= heeds sigma.")
        kept = request.frames // self.description.reverse.stride + 1 if trajectory else 1
        require_memory(
            12 * samples * kept * len(problem) * self.land.numel(),
            f"{samples} samples of {len(problem)} cases",
            "Ask for fewer samples or cases at a time.",
        )

        members, rng = samples if method == "sde" else 1, torch.Generator(self.device)
        rng.manual_seed(_seed(seed) if method == "sde" or then else 0)
        with showing_bars(progress), self._mode(request.noise == "dropout", rng):
            ensemble = run(request.steps(self, members, trajectory), problem, None, rng)
            if ensemble.path is not None:
                path = torch.cat([ensemble.path, ensemble.states[:, :, None]], dim=2)
                ensemble = replace(ensemble, path=path)
            ensemble = run(last, problem, ensemble, rng)

        if members > 1 and torch.equal(*ensemble.states[:2]):
            warn(
                f"The {request.noise} noise is zero for this model, so the samples are copies and "
                "their std is 0. Train with calibration.noise=fitted, or call the ReverseModule's "
                "calibrate(data)."
            )
        return self._result(ensemble, samples, labels, device).with_problem(problem)

    def problem(
        self,
        measurement: ArrayLike | Tensor,
        *,
        context: ArrayLike | Tensor | None = None,
        sigma: Any = None,
        parameters: Parameters = None,
    ) -> Problem:
        """The inverse problem that `invert` solves for these arguments."""
        return self._problem(measurement, context, sigma, parameters, None)[0]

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
        layout, space = self.layout, self.space
        frames = layout.span if steps is None else require_count("steps", steps, 1, MOST_FRAMES)
        given, context, parameters, _ = unpacked(self.description, start_state, context, parameters)
        x = given.to(self.device, torch.promote_types(given.dtype, self.dtype))
        check_batch(x, layout.state_shape, "initial state", gaps=True)
        check_batch(x := space.completed(x), layout.state_shape, "initial state")
        dynamics = self.dynamics(checked_context(self, context, parameters, x))
        return space.without_land(dynamics.advance(x, frames)).to(given.device)

    def observe(
        self, states: ArrayLike | Tensor, seed: int | None = None, *, sigma: Any = None
    ) -> Tensor:
        """What the model's `Observation` records, with NaN wherever it measures nothing.

        End states (cases, channels, *grid) give the same shape. Trajectories (cases, span + 1,
        channels, *grid) keep theirs if it measures along the way, and else give their end.
        `sigma` replaces the model's noise, which may be a range from which each case draws.
        """
        layout, operator = self.layout, self.operator
        x = unpacked(self.description, states, frames=layout.span + 1, needs_context=False)[0]
        along = x.ndim == len(layout.state_shape) + 2 or len(operator.frames) > 1
        check_batch(x, [layout.span + 1] * along + layout.state_shape, "array of states", gaps=True)
        x = self.space.without_land(
            x.detach()[:, operator.frames] if along else x.detach()[:, None]
        )
        operator = operator if sigma is None else operator.with_sigma(sigma)
        return operator.write(operator.measure(x, np.random.default_rng(_seed(seed))))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `smdp.load`. It holds tensors and names, and no code."""
        write_model(Path(path), self.description, self.state_dict(), loose_tensors(self.physics))

    def __repr__(self) -> str:
        return as_text(*describe_model(self))

    def _repr_html_(self) -> str:
        return as_html(*describe_model(self))

    def _problem(
        self, y: Any, context: Any, sigma: Any, parameters: Parameters, steps: int | None
    ) -> tuple[Problem, Labels, torch.device]:
        """With the labels and the device of the input, which the result takes."""
        frames = self.layout.span + 1 if len(self.operator.frames) > 1 else 1
        y, context, parameters, labels = unpacked(
            self.description, y, context, parameters, frames=frames
        )
        # Autograd cannot save a tensor that was made in inference mode, but it can save a clone.
        measurement = checked_measurement(self, y, sigma).map(torch.clone)
        context = checked_context(self, context, parameters, measurement.values)
        dynamics = self.dynamics(None if context is None else context.clone())
        span = frames_back(self.description, steps)
        return Problem(dynamics, self.operator, measurement, span), labels, y.device

    def _refinement(self, steps: int, request: Request) -> Refinement:
        self.require_forward("refine")
        knows_spread = self.has_learned_noise and request.frames == self.layout.span
        return Refinement(steps, self.deviations if knows_spread else None)

    def _result(
        self, ensemble: Ensemble, samples: int, labels: Labels, device: torch.device
    ) -> Inversion:
        def delivered(x: Tensor) -> Tensor:
            x = x.expand(samples, *x.shape[1:]) if len(x) == 1 else x
            return x.contiguous().to(device)

        space, layout, states = self.space, self.layout, ensemble.states
        diverged = delivered(space.diverged(states.flatten(0, 1)).view(states.shape[:2]))
        if count := int(diverged.sum()):
            warn(f"{count} of {diverged.numel()} samples diverged.")
        path = times = None
        if ensemble.path is not None:
            path = delivered(space.without_land(ensemble.path))
            frames = self.description.reverse.stride * torch.arange(path.shape[2])
            times = layout.end_time - layout.dt * frames
        return Inversion(delivered(space.without_land(states)), diverged, path, times, labels)

    @contextmanager
    def _mode(self, dropout: bool, rng: torch.Generator) -> Iterator[None]:
        """Evaluation mode; or, for dropout, training mode with the global generator seeded."""
        # Switching only the layers that need it saves a twentieth of a small inversion.
        solver = set(self.physics.modules()) if self.physics.has_forward else set()
        switched = [m for m in self.modules() if m.training != dropout and m not in solver]
        for module in switched:
            module.training = dropout
        try:
            with torch.random.fork_rng(enabled=dropout):
                if dropout:
                    torch.manual_seed(rng.initial_seed())
                yield
        finally:
            for module in switched:
                module.training = not dropout


def _seed(seed: int | None) -> int:
    return int(torch.randint(2**62, ())) if seed is None else require_count("seed", seed, 0) % 2**64
