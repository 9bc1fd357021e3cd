"""The stage that trains a flow: the net that serves stations, operators and unknown parameters."""

import math

import numpy as np
import torch
from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.baselines.linear import LinearMap
from smdp.inference.importance import WIDENING
from smdp.method.window import Window
from smdp.model.model import Model
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance, correlation_root
from smdp.problem.operator import Measurement
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA

_CASES_FOR_SIZES, _CASES_FOR_QUANTILES, _VALUES = 256, 20_000, 2**23
_WHITE_SHARE = 1e-3  # of the mean power, so that the noise reaches every mode


def flow_loss(model: Model, batch: Window) -> Tensor:
    assert model.flow is not None
    problem = model.posed(batch.measurement, batch.context)
    return model.flow.loss(model.score, problem, batch.states[:, 0])


def measured_for_flow(model: Model, states: Tensor, rng: np.random.Generator) -> Measurement:
    """A measurement of these states, at any noise that an inversion may ask the flow about."""
    operator = model.operator
    measurement = operator.measure(states, rng)
    if not (model.weighs_samples or SIGMA in model.layout.unknown):
        return measurement
    sigma, cases = measurement.sigma, len(states)
    if SIGMA in model.layout.unknown:
        low, high = operator.sigma_bounds.to(sigma)
        levels = torch.lerp(low, high, torch.from_numpy(rng.random((cases, len(low)))).to(sigma))
        sigma = levels.gather(1, operator.channel_of(measurement))
    if model.weighs_samples:
        sigma = sigma * torch.from_numpy(rng.choice([1, WIDENING], (cases, 1))).to(sigma)
    exact = operator.predict(states, measurement.places).where(
        ~measurement.values.isnan(), torch.nan
    )
    return operator.with_noise(Measurement(exact, sigma, measurement.places), rng)


@torch.no_grad()
def fit_flow(model: Model, splits: Splits) -> None:
    """Take the priors of the parameters, the first estimate and the sizes from training cases."""
    flow = model.flow
    assert flow is not None
    source, gridding = splits.get("train"), flow.gridding
    if flow.unknowns.names:
        cases = splits.some("train", _CASES_FOR_QUANTILES).tolist()
        corner = (slice(None), *[0] * len(model.layout.grid))
        numbers = np.array([source.context(case)[corner] for case in cases])  # type: ignore[index]
        channels = [model.layout.channel_of(name) for name in flow.unknowns.names]
        flow.unknowns.fit(torch.from_numpy(numbers[:, channels]))

    cells = math.prod(model.layout.state_shape)
    most = max(_CASES_FOR_SIZES, 4 * len(gridding.centre), min(8192, _VALUES // cells))
    starts, problems = _measured(model, splits, most if len(gridding.centre) else _CASES_FOR_SIZES)
    whole = model.space.completed(starts, gaps=True)
    gridding.offset.copy_(per_channel(model.space.mean, whole))
    if len(gridding.centre):
        gridding.offset.copy_(whole.mean(0))
        readings = torch.cat([problem.measurement.values.flatten(1) for problem in problems])
        gridding.centre.copy_(readings.nanmean(0).nan_to_num(0))
        anomalies = (readings - gridding.centre).nan_to_num(0)
        regression = LinearMap(whole.cpu(), anomalies.cpu())
        gridding.weights.copy_(regression.Vh.T @ regression.weights)
    gridding.fit_sizes(problems[0].take(torch.arange(min(len(problems[0]), _CASES_FOR_SIZES))))

    std = per_channel(model.space.std, starts)
    errors = (starts - torch.cat([gridding.estimate(problem) for problem in problems])) / std
    size = errors.transpose(0, 1).flatten(1).square().nanmean(1).sqrt().clamp(min=1e-4)
    flow.size.copy_(size * model.space.std)
    covariance = Covariance.fit(flow.modes, errors / per_channel(size, errors))
    flow.power.copy_(covariance.power + _WHITE_SHARE)
    flow.mixing.copy_(correlation_root(covariance.whiten(errors.nan_to_num(0, 0, 0))))


def _measured(model: Model, splits: Splits, most: int) -> tuple[Tensor, list[Problem]]:
    """Initial states of training cases, and their problems, a batch at a time."""
    frames, rng = model.operator.frames, np.random.default_rng(0)
    gap, starts, problems = splits.gap_for(splits.span, frames), [], []
    for states, context in splits.whole_cases("train", gap, most, model.middle):
        measurement = model.operator.measure(states[:, [frame // gap for frame in frames]], rng)
        starts.append(states[:, 0])
        problems.append(model.posed(measurement, context))
    return torch.cat(starts), problems
