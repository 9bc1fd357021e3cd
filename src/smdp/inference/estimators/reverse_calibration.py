"""Choosing the defaults of reverse steps on validation cases: C, and the number of passes."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from smdp.inference.data import Calibration, Cases, Data
from smdp.inference.estimators.analysis import analysed
from smdp.inference.part import Arguments
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.support.console import say

_CLEAR_GAIN = 0.1
_WORTH_A_PASS = 0.98


@torch.no_grad()
def calibrate(estimator: Any, data: Data, settings: Calibration) -> None:
    for method, values in settings.C.items():
        if len(values) > 1:
            estimator.C[method] = _best_C(estimator, data, method, values)
    analysis = estimator.analysis
    if estimator.has_solver and analysis is not None and not analysis.simulated_power.any():
        fit_simulated_power(estimator, data.cases("validation", settings.rollout_cases))
    if estimator.lead:
        _fit_error_spectrum(estimator, data.cases("validation", settings.rollout_cases))
    if estimator.iteration is not None or estimator.mirrors or estimator.lead:
        _choose_passes(estimator, data, settings)
    Cs = ", ".join(f"{C:g} for {method}" for method, C in estimator.C.items())
    say(f"Defaults: C = {Cs}; {estimator.passes} pass(es).")


def _best_C(estimator: Any, data: Data, method: str, values: Sequence[float]) -> float:
    costs = {C: data.cost(method, C=C, passes=1) for C in values}
    if estimator.extended:  # A sampler was trained around the first, which chance must not oust.
        costs[values[0]] -= _CLEAR_GAIN * abs(costs[values[0]])
    return min(costs, key=lambda C: math.inf if math.isnan(costs[C]) else costs[C])


def _choose_passes(estimator: Any, data: Data, settings: Calibration) -> None:
    """Add passes for as long as each is worth its time."""
    batches = data.cases("validation", settings.validation_cases)
    later = estimator.later_passes(estimator.ode(), settings.most_passes, settings.most_passes)
    firsts = [_first_guess(estimator, cases) for cases in batches]
    ways = [
        later.estimates(first.bound(cases.problem), first)
        for cases, first in zip(batches, firsts, strict=True)
    ]
    cost, squared_error = data.costs(batches, [first.states[0] for first in firsts])
    errors = [math.sqrt(squared_error)]
    for _ in range(settings.most_passes - 1):
        before = cost
        cost, squared_error = data.costs(batches, [next(way) for way in ways])
        if not cost < _WORTH_A_PASS * before:
            break
        errors.append(math.sqrt(squared_error))
    estimator.pass_errors = errors
    estimator.passes = len(errors)


@torch.no_grad()
def fit_simulated_power(estimator: Any, batches: Sequence[Cases]) -> None:
    """Give the kriging of outer iterations the spectrum of F(x) − the true end state."""
    analysis = estimator.analysis
    errors = []
    for cases in batches:
        first = _first_guess(estimator, cases)
        problem = first.bound(cases.problem)
        end = problem.advance(_background(estimator, cases, first), problem.span)
        error = (problem.space.blanked(end) - cases.states[:, -1])[~problem.space.diverged(end)]
        errors.append(error / per_channel(analysis.net.std, error))
    if len(joined := torch.cat(errors)):
        analysis.simulated_power.copy_(Covariance.fit(analysis.modes, joined).power)


def _fit_error_spectrum(estimator: Any, batches: Sequence[Cases]) -> None:
    """Give 4D-Var the spectrum of a typical error: a mean would be that of the worst cases."""
    errors = torch.cat(
        [c.start - _background(estimator, c, _first_guess(estimator, c)) for c in batches]
    )
    modes = Modes.wrapped(estimator.layout.grid)
    unit = per_channel(batches[0].problem.space.size, errors)
    power = modes.power((errors / unit).nan_to_num(0, 0, 0))
    # A median along an axis is refused on CUDA in deterministic mode, and a sort is not.
    by_size = modes.ring_means(power).sort(0).values
    typical = by_size[(len(power) - 1) // 2] if modes.grid else power.mean(0)
    estimator.error_spectrum.copy_(typical.sqrt() * unit)


def _first_guess(estimator: Any, cases: Cases) -> Ensemble:
    return cases.after(estimator.steps(Arguments(passes=1)))


def _background(estimator: Any, cases: Cases, first: Ensemble) -> Tensor:
    """The estimate from which the later passes begin."""
    return estimator.ode().averaged(first.bound(cases.problem), *analysed(first))
