"""The inverse problem in the prior's standard normal numbers u, where the sound corrections work.

With an unknown noise level, u has a further number for the σ of each measured channel.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Generator, Tensor

from smdp.problem.ensemble import Ensemble
from smdp.problem.prior.normal import normal_cdf
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA

_VALUES_PER_BATCH = 2**18


def refusal(problem: Problem) -> str | None:
    """Why no correction under the prior can serve this problem, if none can."""
    system = problem.dynamics.system
    layout = problem.dynamics.layout
    if not system.has_forward:
        return "the model has no solver"
    if system.diffusion:
        return "the system has process noise, so one run of the solver gives no likelihood"
    if problem.prior is None:
        return "the model has no prior, since an earlier release stored it"
    if problem.span != layout.span and not layout.timeless:
        return f"the prior is that of the state {layout.span} frames before the end"
    if not size(problem):
        return "neither the initial state nor an unknown parameter varies in the training data"
    if problem.likelihood.gaussian and not has_unknown_level(problem):
        sigma = problem.operator.noise(problem.measurement)
        if (problem.measured & (sigma == 0)).any():
            return "some readings have no noise (sigma is 0)"
    return None


def least_squares_refusal(problem: Problem) -> str | None:
    """The same, for a correction that minimises the squares of the whitened residual."""
    if reason := refusal(problem):
        return reason
    if not problem.likelihood.gaussian:
        return "the noise is not Gaussian; SMC takes any likelihood"
    if has_unknown_level(problem):
        return "sigma is unknown; SMC infers it"
    return None


def has_unknown_level(problem: Problem) -> bool:
    return SIGMA in problem.dynamics.layout.unknown


def size(problem: Problem) -> int:
    """The count of numbers in u."""
    levels = problem.operator.sigma_bounds.shape[1] if has_unknown_level(problem) else 0
    return problem.prior.size + levels


def directions(problem: Problem) -> int:
    """The most directions of u that the readings of one case can inform."""
    return min(size(problem), int(problem.counts.sum(1).max()))


def normal(problem: Problem, shape: Sequence[int], rng: Generator) -> Tensor:
    """Standard normal numbers, with the type and the device of the measurement."""
    like = problem.measurement.values
    return torch.randn(*shape, generator=rng, dtype=like.dtype, device=like.device)


def decoded(rows: Problem, u: Tensor) -> tuple[Problem, Tensor, dict[str, Tensor]]:
    """For u (rows, size): the problem with their parameters, their states, and those parameters."""
    states, parameters = rows.decode(u[:, : rows.prior.size])
    if has_unknown_level(rows):
        low, high = rows.operator.sigma_bounds.to(u)
        parameters[SIGMA] = torch.lerp(low, high, normal_cdf(u[:, rows.prior.size :]))
    own = rows.given(parameters)
    return own, own.dynamics.constrained(states), parameters


def whitened(rows: Problem, u: Tensor) -> Tensor:
    """The residuals of u (rows, size) as standard normal numbers, laid out like y."""
    own, states, _ = decoded(rows, u)
    return own.likelihood.whiten(own, own.residual(states))


def batch_size(problem: Problem) -> int:
    """How many rows the solver gets at a time."""
    return max(1, _VALUES_PER_BATCH // math.prod(problem.dynamics.layout.state_shape))


def batches(problem: Problem, u: Tensor) -> Iterator[tuple[Problem, Tensor]]:
    """u (cases, members, size) in bounded batches of rows, each with the problem of its rows."""
    cases = torch.arange(u.shape[0] * u.shape[1], device=u.device) // u.shape[1]
    count = batch_size(problem)
    for rows, part in zip(cases.split(count), u.flatten(0, 1).split(count), strict=True):
        yield problem.take(rows), part


def log_likelihood(problem: Problem, u: Tensor) -> Tensor:
    """log p(y | u), (cases, members), for u (cases, members, size). A failed run has −∞."""
    parts = []
    for rows, part in batches(problem, u):
        own, states, _ = decoded(rows, part)
        parts.append(own.log_likelihood(states))
    values = torch.cat(parts).view(u.shape[:2])
    return values.where(values.isfinite(), -torch.inf)


def ensemble_of(problem: Problem, u: Tensor) -> Ensemble:
    """The members that u (cases, members, size) stands for."""
    parts = [decoded(rows, part)[1:] for rows, part in batches(problem, u)]

    def by_member(values: list[Tensor]) -> Tensor:
        return torch.cat(values).unflatten(0, u.shape[:2]).transpose(0, 1)

    parameters = {name: by_member([part[1][name] for part in parts]) for name in parts[0][1]}
    return Ensemble(by_member([part[0] for part in parts]), parameters)
