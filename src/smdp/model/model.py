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
from torch import Generator, Tensor

from smdp.inference.base import Step, run
from smdp.inference.forecast import Forecast
from smdp.inference.refinement import Refinement
from smdp.method.physics import loose_tensors
from smdp.model.checking import p_values, warn_of_poor_fit, with_misfit, with_residuals
from smdp.model.components import Components
from smdp.model.display import as_html, as_text, describe_model
from smdp.model.file import write_model
from smdp.model.given import checked_context, given_problem
from smdp.model.request import MOST_FRAMES, Request
from smdp.model.result import Inversion, result_of
from smdp.model.unpacking import Parameters, unpacked
from smdp.problem.ensemble import Ensemble
from smdp.problem.operator import Measurement
from smdp.problem.problem import Problem
from smdp.problem.simulator import Simulator
from smdp.problem.unknowns import SIGMA
from smdp.support.console import showing_bars
from smdp.support.errors import SmdpError, require_count, warn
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

    It knows only states like those that it was trained on. For others its spread does not widen,
    and `invert` warns instead.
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
        start: Any = None,
        correct: bool | None = None,
        check: bool = True,
        then: Sequence[Step] = (),
    ) -> Inversion:
        """Recover the initial states of `end_state` (cases, channels, *grid).

        Args:
            end_state: an array, a tensor or an xarray object. A model with an `Observation` takes
                a measurement: NaN where there is none, and along the way (cases, span + 1, ...).
                A table of readings is a DataFrame, or the path of a text file.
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
            start: for a table with dates, the date of the initial state: one for all cases, or
                one for each, in their order or by their names.
            correct: whether each sample is fitted to the measurement through the solver. The model
                stores a default, which holds for its default noise.
            check: whether to run each sample forward, and to judge the case; see `Inversion`.
            then: steps of your own, `step(problem, ensemble, rng) → ensemble`, to run last.
        """
        samples, refine = require_count("samples", samples), require_count("refine", refine, 0)
        request = Request.of(self, method, steps, C, noise, passes, correct, samples, trajectory)
        last: Sequence[Step] = [self._refinement(refine, request), *then] if refine else then
        problem, labels, device = given_problem(
            self, end_state, context, sigma, parameters, start, request.frames
        )
        request.warn_of_unused_sigma(problem, refines=bool(last))
        kept = request.frames // self.description.reverse.stride + 1 if trajectory else 1
        require_memory(
            12 * samples * (kept * len(problem) * self.land.numel() + problem.measured.numel()),
            f"{samples} samples of {len(problem)} cases",
            "Ask for fewer samples or cases at a time.",
        )

        members, rng = samples if method == "sde" else 1, torch.Generator(self.device)
        rng.manual_seed(_seed(seed) if method == "sde" or then else 0)
        with showing_bars(progress), self._mode(request.noise == "dropout", rng):
            ensemble = run(request.steps(self, members, trajectory), problem, None, rng)
            # The check comes first, because a correction would hide what it looks for.
            ensemble = with_residuals(problem, ensemble) if check else ensemble
            p_value = p_values(self, request, problem, ensemble) if check else None
            correction = request.correction(self, members) if request.correct else []
            ensemble = run(last, problem, _corrected(correction, problem, ensemble, rng), rng)
            ensemble = with_residuals(problem, ensemble) if check else ensemble
        self._report_failed_runs()
        request.warn_of_zero_noise(members, ensemble)

        result = result_of(self, ensemble, samples, p_value, labels, device).with_problem(problem)
        result = with_misfit(result, problem, ensemble) if check else result
        if request.correct and result.misfit is not None:
            warn_of_poor_fit(problem, result.misfit)
        return result

    @torch.no_grad()
    def forecast(self, result: Inversion, frames: int, seed: int | None = None) -> Tensor:
        """Run each sample of `result`, with its own parameters, to `frames` past the end.

        Returns (samples, cases, span + 1 + frames, channels, *grid), from the initial state on. A
        system with process noise draws it anew, so its paths need not pass through the readings.
        """
        self.require_forward("forecast")
        frames = require_count("frames", frames, 0, MOST_FRAMES)
        if not isinstance(result, Inversion) or result.span is None:
            raise SmdpError("forecast takes what this model's invert has returned.")
        frames, samples = frames + result.span, result.samples.to(self.middle)
        check_batch(samples[0], self.layout.state_shape, "result", gaps=True)
        require_memory(
            3 * samples.nbytes * (frames + 1),
            f"A forecast of {frames} frames",
            "Ask for fewer frames, samples or cases.",
        )
        context = None if result.context is None else result.context.to(samples)
        nothing = samples.new_zeros(samples.shape[1], 1)  # Forecast reads only its length.
        problem = self.posed(Measurement(nothing, nothing), context)
        parameters = {n: x.to(samples) for n, x in result.parameters.items() if n != SIGMA}
        rng = torch.Generator(self.device).manual_seed(_seed(seed))
        paths = Forecast(frames)(problem, Ensemble(samples, parameters), rng).path
        self._report_failed_runs()
        assert paths is not None
        return self.space.without_land(paths).to(result.samples.device)

    def problem(
        self,
        measurement: ArrayLike | Tensor,
        *,
        context: ArrayLike | Tensor | None = None,
        sigma: Any = None,
        parameters: Parameters = None,
        start: Any = None,
    ) -> Problem:
        """The inverse problem that `invert` solves for these arguments."""
        span = self.layout.span
        return given_problem(self, measurement, context, sigma, parameters, start, span)[0]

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
        dynamics = self.dynamics(checked_context(self, context, parameters, x, inverting=False))
        end = dynamics.advance(x, frames)
        self._report_failed_runs()
        return space.without_land(end).to(given.device)

    def observe(
        self, states: ArrayLike | Tensor, seed: int | None = None, *, sigma: Any = None
    ) -> Any:
        """What the model's observation records, in the form that `invert` takes.

        That is a table for `Stations`, and for an `Observation` the states with NaN wherever it
        measures nothing. It takes end states (cases, channels, *grid), or trajectories (cases,
        span + 1, channels, *grid), which an observation along the way needs.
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

    def _refinement(self, steps: int, request: Request) -> Refinement:
        self.require_gradients("refine")
        knows_spread = self.has_learned_noise and request.frames == self.layout.span
        return Refinement(steps, self.deviations if knows_spread else None)

    def _report_failed_runs(self) -> None:
        if isinstance(self.physics, Simulator) and (failures := self.physics.take_failures()).count:
            warn(f"Of the simulator, {failures}")

    @contextmanager
    def _mode(self, dropout: bool, rng: Generator) -> Iterator[None]:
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


def _corrected(steps: list[Step], problem: Problem, drawn: Ensemble, rng: Generator) -> Ensemble:
    """The ensemble after these steps, if there are any. Its states complete the path back."""
    found = run(steps, problem, drawn, rng)
    path = None if drawn.path is None else torch.cat([drawn.path, found.states[:, :, None]], dim=2)
    return replace(found, path=path, analysis=drawn.analysis)


def _seed(seed: int | None) -> int:
    return int(torch.randint(2**62, ())) if seed is None else require_count("seed", seed, 0) % 2**64
