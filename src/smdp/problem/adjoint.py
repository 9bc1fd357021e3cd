"""The adjoint Hᵀ of any observation operator, and kriging through it.

Autograd gives Hᵀ, so an operator needs no code for it. A nonlinear H is linearised one standard
deviation above the mean, as a magnitude has no slope at the mean itself.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.kriging import NUGGET, conjugate_gradients, warn_if_unconverged
from smdp.problem.problem import Problem
from smdp.support.errors import SmdpError

_DENSE_VALUES = 2**23  # of H as a matrix, at a time
_MOST_ITERATIONS = 1000


def adjoint(problem: Problem) -> Callable[[Tensor], Tensor]:
    """v → Hᵀ v, from numbers laid out like y to states (cases, frames, channels, *grid).

    Readings that were not measured count as zero.
    """
    states, readings = _linearised(problem, len(problem), problem.measurement.places)
    seen = ~(problem.measurement.values + readings.detach()).isnan()

    def transposed(values: Tensor) -> Tensor:
        return _pulled_back(readings, states, values.where(seen, 0))

    return transposed


def krige(
    problem: Problem, covariance: Covariance, innovation: Tensor, tolerance: float = 1e-3
) -> Tensor:
    """K Hᵀ (H K Hᵀ + σ²)⁻¹ d, for an innovation d that is laid out like y.

    K and the result (cases, frames, channels, *grid) are in units of the states' std. Each frame
    is a stationary field, and the frames are taken to be independent.
    """
    size = len(problem.operator.frames) * math.prod(problem.dynamics.layout.state_shape)
    cases = _DENSE_VALUES // (innovation[0].numel() * size)
    if not cases:
        return _iterative(problem, covariance, innovation, tolerance)
    batches = torch.arange(len(problem), device=innovation.device).split(cases)
    return torch.cat([_dense(problem.take(i), covariance, innovation[i]) for i in batches])


def _dense(problem: Problem, covariance: Covariance, innovation: Tensor) -> Tensor:
    H = _rows(problem)
    std = _std(problem)
    roots = covariance.projected(H, std).flatten(2)
    matrix = roots @ roots.mT
    seen = (problem.measured & innovation.isfinite()).flatten(1)
    noise = problem.operator.noise(problem.measurement).expand_as(innovation).flatten(1)
    # With a unit diagonal, float32 solves it whatever the units of the readings are.
    variance = (1 + NUGGET) * matrix.diagonal(dim1=1, dim2=2) + noise.square()
    weight = variance.rsqrt().where(seen & (variance > 0), 0)
    matrix = matrix * weight[:, :, None] * weight[:, None]
    matrix.diagonal(dim1=1, dim2=2).fill_(1)
    d = weight * innovation.flatten(1).where(seen, 0)
    # One at a time: MKL's batched LU can hang when several threads share it.
    w = torch.stack([torch.linalg.solve_ex(*pair)[0] for pair in zip(matrix, d, strict=True)])
    return covariance.times(std * ((weight * w)[:, None] @ H.flatten(2)).view(-1, *H.shape[2:]))


def _rows(problem: Problem) -> Tensor:
    """H as a matrix: (cases or 1, readings, frames, channels, *grid)."""
    values = problem.measurement.values
    places = problem.measurement.places
    count = values[0].numel()
    if places is not None and places.shape[:2] == values.shape:
        # Each reading becomes a case of its own, so that one backward pass gives all rows.
        states, readings = _linearised(problem, values.numel(), places.flatten(0, 1)[:, None])
        picks = torch.ones_like(readings)
    else:
        cases = 1 if places is None else len(values)
        repeated = None if places is None else places.repeat_interleave(count, 0)
        states, readings = _linearised(problem, cases * count, repeated)
        picks = torch.eye(count).to(readings).repeat(cases, 1).view_as(readings)
    return _pulled_back(readings, states, picks).unflatten(0, (-1, count))


def _iterative(
    problem: Problem, covariance: Covariance, innovation: Tensor, tolerance: float
) -> Tensor:
    transposed = adjoint(problem)
    std = _std(problem)
    seen = problem.measured & innovation.isfinite()
    # In their usual size, the readings of all channels count alike in the tolerance.
    unit = problem.operator.spread_over(problem.unit, innovation)
    noise = (problem.operator.noise(problem.measurement) / unit).square()
    point = _point(problem, len(problem))

    def read(states: Tensor) -> Tensor:
        return problem.operator.predict(
            problem.space.without_land(states), problem.measurement.places
        )

    def increment(w: Tensor) -> Tensor:
        return covariance.times(std * transposed(w / unit))

    base = read(point)

    def times(w: Tensor) -> Tensor:
        # A difference of readings is H itself for a linear operator, and loses no digits at
        # the size of the states.
        change = increment(w)
        size = change.flatten(1).abs().amax(1).clamp(min=1e-30)
        change = std * change / size.view(-1, *[1] * (change.ndim - 1))
        moved = (read(point + change) - base) / unit * size.view(-1, *[1] * (w.ndim - 1))
        return (moved + noise * w).where(seen, 0)

    d = (innovation / unit).where(seen, 0)
    w, left = conjugate_gradients(times, lambda r: r, d, tolerance, _MOST_ITERATIONS)
    warn_if_unconverged(left, tolerance, _MOST_ITERATIONS)
    return increment(w)


def _std(problem: Problem) -> Tensor:
    grid = problem.dynamics.layout.grid
    return problem.space.std.nan_to_num(posinf=0).view(-1, *[1] * len(grid))


def _point(problem: Problem, cases: int) -> Tensor:
    """The states at which H is linearised."""
    shape = (cases, len(problem.operator.frames), *problem.dynamics.layout.state_shape)
    std = _std(problem)
    return (per_channel(problem.space.mean, std[None]) + std).expand(shape)


@torch.inference_mode(False)
@torch.enable_grad()
def _linearised(problem: Problem, cases: int, places: Tensor | None) -> tuple[Tensor, Tensor]:
    """States, and their readings with the graph that leads to them."""
    states = _point(problem, 1).clone().requires_grad_()
    states = states.expand(cases, *states.shape[1:])
    places = None if places is None else places.clone()
    readings = problem.operator.predict(problem.space.without_land(states), places)
    if not readings.requires_grad:
        raise SmdpError(
            "The observation operator passes no gradient. Write it with torch operations, "
            "without NumPy or detach()."
        )
    return states, readings


@torch.inference_mode(False)
def _pulled_back(readings: Tensor, states: Tensor, values: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(readings, states, values.clone(), retain_graph=True)
    return gradient.contiguous().nan_to_num_(0, 0, 0)
