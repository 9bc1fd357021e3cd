"""The object that `smdp.load` returns."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor

from smdp.inference.base import Step, residuals, run
from smdp.inference.corrections.base import Correction
from smdp.inference.estimators.base import MOST_FRAMES
from smdp.inference.forecast import Forecast
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.labels.moments import moment_of
from smdp.labels.series import clock_names
from smdp.method.physics import loose_tensors
from smdp.model import caveats
from smdp.model.arguments import (
    chosen_correction,
    chosen_method,
    chosen_sampler,
    refinement,
    require_ready,
)
from smdp.model.display import as_html, as_text, describe_model
from smdp.model.file import LOOSE, REPLAY, write_model
from smdp.model.given import given_dynamics, given_problem
from smdp.model.given_forcing import forecast_forcing, inputs_beside
from smdp.model.released import ReleasedNames
from smdp.model.result import Inversion, result_of
from smdp.model.unpacking import Parameters, unpacked
from smdp.problem.ensemble import Ensemble
from smdp.problem.operator import Measurement
from smdp.problem.problem import Problem
from smdp.problem.simulator import Simulator
from smdp.problem.unknowns import SIGMA
from smdp.support.console import showing_bars
from smdp.support.devices import own_generators, seed_generators
from smdp.support.errors import SmdpError, require_count, warn
from smdp.support.inputs import check_batch
from smdp.support.memory import require_memory


class Model(ReleasedNames):
    """A system's physics with an estimator, a sampler, a correction and a check.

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
        method: str | None = None,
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
        forcing: Any = None,
        start: Any = None,
        correct: Correction | str | bool | None = None,
        check: bool = True,
        then: Sequence[Step] = (),
    ) -> Inversion:
        """Recover the initial states of `end_state` (cases, channels, *grid).

        Args:
            end_state: an array, a tensor or an xarray object. A model with an `Observation` takes
                a measurement: NaN where there is none, and along the way (cases, span + 1, ...).
                A table of readings is a DataFrame, or the path of a text file. It may go on after
                the end, as a record along the way may: the correction fits those readings too.
            method: "ode" for one best estimate, "sde" for posterior samples, or "physics_only".
                The default is "sde" for more than one sample, and else "ode".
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
                A field is (cases or 1, *grid).
            forcing: by name, (frames,), (cases or 1, frames) or (cases or 1, frames, *grid), from
                the initial state on. It may be longer, and may be a Dataset or a table.
                `steps` moves its beginning only for a model that was trained on excerpts.
            start: for a table with dates, the date of the initial state: one for all cases, or
                one for each, in their order or by their names.
            correct: whether the samples are fitted to the measurement through the solver, or how:
                `smdp.SMC()`, `smdp.RML()` or `smdp.ESMDA()`. The model stores a default.
            check: whether to run each sample forward, and to judge the case; see `Inversion`.
            then: steps of your own, `step(problem, ensemble, rng) → ensemble`, to run last.
        """
        samples = require_count("samples", samples)
        refine = require_count("refine", refine, 0)
        method = chosen_method(method, samples, noise)
        frames = self.estimator.frames_back(steps)
        # A model without a net has no estimate but the mean of some samples.
        averaged = self.estimator.averages if method == "ode" else 0
        draws = method == "sde" or averaged > 0
        arguments = Arguments(
            frames=None if frames == self.layout.span else frames,
            C=C,
            passes=passes,
            trajectory=trajectory,
            physics_only=method == "physics_only",
            members=samples if method == "sde" else max(1, averaged),
        )
        sampler = chosen_sampler(self, noise, arguments)
        problem, labels, device = given_problem(
            self, end_state, context, sigma, parameters, start, frames, forcing
        )
        correction = chosen_correction(self, problem, sampler, correct, draws and arguments.whole)
        arguments = replace(arguments, corrected=correction is not None)
        first = _first_steps(sampler, arguments, draws)
        last: list[Step] = [refinement(self, refine, arguments)] if refine else []
        last += then
        if self.operator.whole and problem.measurement.sigma.any() and not (last or correction):
            warn("This model was trained without noise, so only refine= heeds sigma.")
        if not (last or correction):
            caveats.warn_of_later_readings(problem)
        self._require_memory(problem, samples, trajectory)

        rng = torch.Generator(self.device)
        rng.manual_seed(_seed(seed) if method == "sde" or then else _seed(seed or 0) * draws)
        with showing_bars(progress), self._mode(draws and sampler.dropout, rng):
            ensemble = drawn = _uncorrected(first, problem, rng)
            if correction is not None:
                ensemble = _corrected(correction.steps(sampler, arguments), problem, drawn, rng)
                caveats.warn_of_correction(correction, problem, ensemble)
                if correction.sound and problem.prior is not None:
                    caveats.warn_of_conditions(problem)
            elif draws:
                caveats.warn_of_bare_samples(sampler, drawn)
            p_value = None
            if check:
                ensemble = residuals(problem, ensemble)
                usual = arguments.whole and first == self._usual_steps(arguments, draws)
                p_value = self.check.p_values(
                    problem,
                    self.estimator,
                    method if usual else None,
                    ensemble if correction is None else drawn,
                    None if correction is None else ensemble,
                )
            ensemble = _completed_path(ensemble.averaged() if averaged else ensemble)
            ensemble = run(last, problem, ensemble, rng)
            ensemble = residuals(problem, ensemble) if check else ensemble
        self._report_failed_runs()

        result = result_of(self, ensemble, samples, p_value, labels, device).with_problem(problem)
        if check:
            result = result.with_misfit(problem, ensemble)
        if self.can_correct and method != "physics_only" and not averaged:
            caveats.warn_of_poor_fit(problem, result, draws, correction is not None)
        assert problem.runs is not None
        return replace(result, solver_runs=problem.runs.by_case.round().to(device))

    @torch.no_grad()
    def forecast(
        self, result: Inversion, frames: int, seed: int | None = None, *, forcing: Any = None
    ) -> Tensor:
        """Run each sample of `result`, with its own parameters, to `frames` past the end.

        Returns (samples, cases, span + 1 + frames, channels, *grid), from the initial state on. A
        system with process noise draws it anew, so its paths need not pass through the readings.
        `forcing` begins where that of `invert` began, which serves if it was long enough.
        """
        self.require_forward("forecast")
        frames = require_count("frames", frames, 0, MOST_FRAMES)
        if not isinstance(result, Inversion) or result.span is None:
            raise SmdpError("forecast takes what this model's invert has returned.")
        self._require_own(result)
        frames, samples = frames + result.span, result.samples.to(self.middle)
        check_batch(samples[0], self.layout.state_shape, "result", gaps=True)
        require_memory(
            3 * samples.nbytes * (frames + 1),
            f"A forecast of {frames} frames",
            "Ask for fewer frames, samples or cases.",
            self.device,
        )
        context = None if result.context is None else result.context.to(samples)
        nothing = samples.new_zeros(samples.shape[1], 1)  # Forecast reads only its length.
        problem = self.posed(Measurement(nothing, nothing), context)
        whole = forecast_forcing(self, result, forcing, samples[0], frames - result.span)
        frame = self.layout.span - result.span
        dynamics = replace(problem.dynamics, whole_forcing=whole, frame=frame)
        problem = replace(problem, dynamics=dynamics)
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
        forcing: Any = None,
        start: Any = None,
    ) -> Problem:
        """The inverse problem that `invert` solves for these arguments."""
        span = self.layout.span
        return given_problem(self, measurement, context, sigma, parameters, start, span, forcing)[0]

    def simulate(
        self,
        start_state: ArrayLike | Tensor,
        context: ArrayLike | Tensor | None = None,
        *,
        steps: int | None = None,
        parameters: Parameters = None,
        forcing: Any = None,
    ) -> Tensor:
        """Run `start_state` (cases, channels, *grid) forward by `steps` frames, without noise.

        The default is the span that `invert` goes back. It is differentiable, and keeps float64.
        The forcing and the time begin at `start_state`.
        """
        self.require_forward("simulate")
        layout, space = self.layout, self.space
        frames = layout.span if steps is None else require_count("steps", steps, 1, MOST_FRAMES)
        given, parameters, forcing = inputs_beside(layout, start_state, parameters, forcing, None)
        given, context, parameters, labels = unpacked(layout, given, context, parameters)
        x = given.to(self.device, torch.promote_types(given.dtype, self.dtype))
        check_batch(x, layout.state_shape, "initial state", gaps=True)
        check_batch(x := space.completed(x), layout.state_shape, "initial state")
        labels = labels | {"moment": moment_of(start_state, -1, clock_names(forcing))}
        dynamics = given_dynamics(self, x, context, parameters, forcing, frames, labels)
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
        states = inputs_beside(layout, states, None, None, None)[0]
        x = unpacked(self.layout, states, frames=layout.span + 1, needs_context=False)[0]
        along = x.ndim == len(layout.state_shape) + 2 or len(operator.frames) > 1
        check_batch(x, [layout.span + 1] * along + layout.state_shape, "array of states", gaps=True)
        x = self.space.without_land(
            x.detach()[:, operator.frames] if along else x.detach()[:, None]
        )
        operator = operator if sigma is None else operator.with_sigma(sigma)
        return operator.write(operator.measure(x, np.random.default_rng(_seed(seed))))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, for `smdp.load`. It holds tensors and names, and no code."""
        tensors = self.state_dict()
        tensors |= {LOOSE + name: x for name, x in loose_tensors(self.physics).items()}
        tensors |= {REPLAY + name: x for name, x in self.replay.items()}
        write_model(Path(path), self.stored(), tensors)

    def __repr__(self) -> str:
        return as_text(*describe_model(self))

    def _repr_html_(self) -> str:
        return as_html(*describe_model(self))

    def _usual_steps(self, arguments: Arguments, draws: bool) -> list[Step]:
        """Those that validation has run, and with which the check can compare."""
        return _first_steps(self.sampler, replace(arguments, C=None, passes=None), draws)

    def _require_memory(self, problem: Problem, samples: int, trajectory: bool) -> None:
        kept = problem.span // self.estimator.stride + 1 if trajectory else 1
        require_memory(
            12 * samples * (kept * len(problem) * self.land.numel() + problem.measured.numel()),
            f"{samples} samples of {len(problem)} cases",
            "Ask for fewer samples or cases at a time.",
            self.device,
        )

    def _require_own(self, result: Inversion) -> None:
        layout = self.layout
        times = layout.start_time + layout.dt * torch.arange(layout.span + 1).double()
        own = (times if result.frame_times is None else result.frame_times)[: len(times)].tolist()
        context = None if result.context is None else list(result.context.shape[1:])
        within_reach = layout.timeless or (result.span or 0) <= layout.span
        alike = {
            "times": own == times.tolist() and within_reach,
            "context": context == layout.context_shape,
            "unknown parameters": set(result.parameters) <= set(layout.unknown),
        }
        for name in (name for name in alike if not alike[name]):
            raise SmdpError(
                f"This result has other {name} than this model, so it is another model's. "
                "Forecast with the model that made it."
            )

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
            with own_generators(self.device) if dropout else nullcontext():
                if dropout:
                    seed_generators(rng.initial_seed(), self.device)
                yield
        finally:
            for module in switched:
                module.training = not dropout


def _first_steps(sampler: Sampler, arguments: Arguments, draws: bool) -> list[Step]:
    """Those that lead to the estimate, or to the net's samples."""
    if not draws:
        return sampler.estimating(arguments)
    require_ready(sampler)
    return sampler.sampling(arguments)


def _uncorrected(steps: list[Step], problem: Problem, rng: Generator) -> Ensemble:
    """The nets do not see the readings after the end, so their residuals would lack those."""
    found = run(steps, problem.until_end(), None, rng)
    return found if problem.trained is None else replace(found, residuals=None)


def _corrected(steps: list[Step], problem: Problem, drawn: Ensemble, rng: Generator) -> Ensemble:
    """The members after these steps. What the estimator knows of each case stays with them."""
    found = run(steps, problem, drawn, rng)
    return replace(
        drawn,
        states=found.states,
        parameters=found.parameters,
        residuals=found.residuals,
        effective_size=found.effective_size,
        converged=found.converged,
        log_evidence=found.log_evidence,
    )


def _completed_path(ensemble: Ensemble) -> Ensemble:
    """The path back ends with the initial states."""
    if ensemble.path is None:
        return ensemble
    return replace(ensemble, path=torch.cat([ensemble.path, ensemble.states[:, :, None]], dim=2))


def _seed(seed: int | None) -> int:
    return int(torch.randint(2**62, ())) if seed is None else require_count("seed", seed, 0) % 2**64
