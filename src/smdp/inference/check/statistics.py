"""Numbers that are large for an unusual case, to compare with those of the validation cases.

Two things can be unusual. The answer may fail to reproduce the measurement, as with a broken
sensor or with noise that was not declared. Or it reproduces it, and is unlike any training state.
"""

import math

import torch
from torch import Tensor

from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.problem import Problem

MISFIT = "the misfit"
WORST_READING = "the largest residual"
OF_THE_END = "of the end state"
LACK_OF = "the lack of"  # begins the name of a statistic that is large where its quantity is small

_TINY = 1e-6  # of a usual value. Below it lies rounding.
_MOST_MEMBERS = 8
_SPARSE = 3.0  # keeps the mean deviation of a mostly empty field above a reference's least scale


def statistics(problem: Problem, ensemble: Ensemble) -> dict[str, Tensor]:
    """Numbers (cases,) on a log-like scale that are large for an unusual case, by name.

    Each is a mean over the members, so it does not depend on how many there are.
    """
    found = {}
    members = min(len(ensemble), _MOST_MEMBERS)
    if ensemble.residuals is not None:
        sizes = torch.stack([_sizes(problem, r).flatten(1) for r in ensemble.residuals[:members]])
        rms = sizes.norm(dim=2) / problem.counts.sum(1).sqrt()
        found[MISFIT] = (rms + _TINY).log().mean(0)
        found[WORST_READING] = (sizes.abs().amax(2) + _TINY).log().mean(0)
    found |= _of_states(problem, ensemble.states[:members], "of the initial state")
    if ensemble.end is not None:
        found |= _of_states(problem, ensemble.end[None], OF_THE_END)
    return found


def covariates(problem: Problem) -> Tensor:
    """(cases, 3): the noise and the number of readings, which shift what is usual."""
    counts = problem.counts.sum(1)
    relative = problem.damping * problem.measurement.sigma / problem.unit
    variance = (relative.square() * problem.counts).sum(1)
    noise = (variance / counts).sqrt()
    return torch.stack([(noise + _TINY).log(), (10 * noise).asinh(), counts.to(noise).log()], dim=1)


def _sizes(problem: Problem, residual: Tensor) -> Tensor:
    """Under other noise than Gaussian, a residual itself does not say how unusual it is."""
    if problem.likelihood.gaussian:
        return problem.damped(residual)
    scores = problem.standardised(residual)
    # A net's answer may leave the likelihood's domain in any case, as a rate just below 0 does.
    return scores.masked_fill(scores.isinf(), 0)


def _of_states(problem: Problem, states: Tensor, which: str) -> dict[str, Tensor]:
    space = problem.space
    names = problem.dynamics.layout.channel_names
    mean, std = (v.view(-1, *[1] * (states.ndim - 3)) for v in space.moments)
    x = (states - mean) / std
    found = {f"the peak {which}": x.flatten(2).abs().amax(2).asinh().mean(0)}
    if x.ndim == 3:
        return found | {f"the size {which}": x.square().mean(2).sqrt().asinh().mean(0)}
    axes = [axis for axis in range(3, x.ndim) if x.shape[axis] > 4]
    cells = x.flatten(3)
    kinds = {"the amplitude": cells.square().mean(3).sqrt().asinh()}
    # The mean distance from the median is the amount of a tracer, which varies less than its peak.
    # CUDA has no deterministic `median`.
    apart = (cells - cells.sort(3).values[..., (cells.shape[3] - 1) // 2, None]).abs()
    kinds["the mean deviation"] = (_SPARSE * apart.mean(3)).asinh()
    apart = (cells - cells.mean(3, keepdim=True)).abs() + _TINY
    kinds["the evenness"] = (apart.square().mean(3).sqrt() / apart.amax(3)).log()
    for kind, order in {"the gradient": 1, "the finest detail": 4}.items() if axes else ():
        power = torch.stack([x.diff(order, axis).flatten(3).square().mean(3) for axis in axes])
        kinds[kind] = (power.sum(0).sqrt() + 2**order * _TINY).log()
    kinds |= _octaves(x) if which == OF_THE_END else {}
    for kind, values in kinds.items():
        for c, value in enumerate(values.mean(0).T):
            channel = f" in channel {names[c] if names else c}" * (x.shape[2] > 1)
            found[f"{kind} {which}{channel}"] = value
    return found


def _octaves(x: Tensor) -> dict[str, Tensor]:
    """The power in each octave of wavenumbers, and its lack: other physics can shift either way."""
    modes = Modes.wrapped(x.shape[3:])
    found = {}
    power = modes.power(x).flatten(3)
    k = modes.wavenumbers().flatten()
    for octave in range(1, int(math.log2(max(modes.grid))) - 1):
        low = 2**octave
        high = 2 ** (octave + 1)
        band = ((k > low) & (k <= high)).to(power)
        level = (((power * band).sum(3) / band.sum()).sqrt() + _TINY).log()
        found[f"the power at wavenumbers {low} to {high}"] = level
        found[f"{LACK_OF} power at wavenumbers {low} to {high}"] = -level
    return found
