"""Reading the measurement that a caller gives, and comparing it with those of training."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from smdp.labels.domain import Domain
from smdp.labels.readings import Readings
from smdp.model.base import ModelBase
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError, warn

_UNFAMILIAR = 3.0  # half-widths of the training range, from its middle
_FEWER, _MORE = 0.5, 4.0  # times the points of any training case


def is_table(y: Any) -> bool:
    """Whether y is a DataFrame with named columns, a text file's path, or the readings of one."""
    named = any(isinstance(name, str | tuple) for name in getattr(y, "columns", ()))
    return named or isinstance(y, str | os.PathLike | Readings)


def table_domain(model: ModelBase) -> Domain | None:
    """What the model's tables are read by, with the range of the training data."""
    if (domain := model.operator.table_domain()) is None:
        return None
    middle = model.space.middle
    half_range = model.space.half_range
    bounds = torch.stack([middle - half_range, middle + half_range])
    if not model.operator.likelihood.gaussian:  # A count of 999 is then no fill value.
        bounds[1] = torch.inf
    return replace(domain, bounds=bounds.numpy(force=True))


def reads_noise(model: ModelBase, sigma: Any) -> bool:
    """Whether a table's own noise counts. It does not where `sigma` is given, or inferred."""
    return sigma is None and SIGMA not in model.layout.unknown


def given_measurement(model: ModelBase, y: Any, sigma: Any) -> Measurement:
    """From a tensor or a table, with the model's type and device."""
    operator = model.operator
    like = model.middle.to(model.dtype)
    if SIGMA in model.layout.unknown:
        if sigma is not None:
            raise SmdpError("This model infers the noise level. Leave sigma out.")
        sigma = operator.sigma_bounds.mean(0)  # only to begin with
    if isinstance(y, Measurement):
        measurement = y.map(lambda x: x.to(like))
    else:
        measurement = (operator.read_table if is_table(y) else operator.read)(y, sigma, like)
    if SIGMA in model.layout.unknown:
        return measurement._replace(sigma=sigma.to(like)[operator.channel_of(measurement)])
    return measurement


def checked_measurement(
    model: ModelBase, measurement: Measurement, names: Sequence[str]
) -> Measurement:
    """The measurement without land, with a warning for all that is unlike training."""
    operator = model.operator.reaching(measurement)
    space = model.space
    names = names or [str(case) for case in range(len(measurement.values))]
    if not operator.whole:
        _require_points(measurement.values, names)
    _require_possible(operator, measurement, names)
    if not operator.reads_cells:
        _require_water(model, measurement, names)
        return measurement
    values = space.without_land(measurement.values)
    if operator.whole:
        _require_whole(space.completed(values[:, 0]))
    elif (trained := model.estimator.trained_points()) is not None:
        _check_points(values[:, : len(model.operator.frames)], trained, names)
    if not operator.likelihood.gaussian:  # The readings need not resemble states.
        return measurement._replace(values=values)
    if space.outside(space.completed(values.flatten(0, 1), gaps=True), _UNFAMILIAR).any():
        warn("An end state is far outside the training range.")
    if model.layout.grid:
        _check_zeros(model, values[:, len(model.operator.frames) - 1])
    return measurement._replace(values=values)


def _require_possible(
    operator: ObservationOperator, measurement: Measurement, names: Sequence[str]
) -> None:
    likelihood = operator.likelihood
    for case, *index in likelihood.impossible(operator, measurement).nonzero()[:1].tolist():
        raise SmdpError(
            f"In case {names[case]}, {operator.name_of(measurement, case, tuple(index))} is "
            f"{measurement.values[case][tuple(index)]:g}, which the likelihood "
            f"{likelihood.in_words()} cannot produce. Correct or remove that reading."
        )


def _require_water(model: ModelBase, measurement: Measurement, names: Sequence[str]) -> None:
    operator = model.operator.reaching(measurement)
    land = model.space.land
    if land is None:
        return
    zeros = measurement.values.new_zeros(len(measurement.values), len(operator.frames), *land.shape)
    predicted = operator.predict(model.space.without_land(zeros), measurement.places)
    for case, *index in (predicted.isnan() & ~measurement.values.isnan()).nonzero()[:1].tolist():
        raise SmdpError(
            f"In case {names[case]}, {operator.name_of(measurement, case, tuple(index))} lies "
            "where the training data has no values. Remove that reading."
        )


def _require_whole(end: Tensor) -> None:
    if (gaps := end.isnan()).any():
        raise SmdpError(
            f"The end state holds nan at index {tuple(gaps.nonzero()[0].tolist())}, or is masked "
            "there, and this model was trained on whole states. To invert measurements, train "
            "with observation=."
        )


def _require_points(values: Tensor, names: Sequence[str]) -> None:
    points = (~values.isnan()).flatten(1).sum(1)
    if not points.all():
        name = names[int(points.argmin())]
        raise SmdpError(f"Case {name} has no measured value. Leave that case out.")


def _check_points(values: Tensor, trained: Tensor, names: Sequence[str]) -> None:
    _require_points(values, names)
    points = (~values.isnan()).flatten(1).sum(1)
    (fewest, most) = trained.tolist()
    zeros = (values == 0).flatten(1).sum(1)
    if (padded := (points > most) & (points - zeros <= most)).any():
        case = int(padded.int().argmax())
        warn(
            f"Case {names[case]} has {int(points[case])} values, where training had at most "
            f"{most:.0f}, and {int(zeros[case])} of them are zeros. What was not measured must be "
            "NaN, not 0."
        )
    elif points.min() < _FEWER * fewest or points.max() > _MORE * most:
        few = bool(points.min() < _FEWER * fewest)
        warn(
            f"A case has {int(points.min() if few else points.max())} measured points, far "
            f"{'fewer' if few else 'more'} than the {fewest if few else most:.0f} in training. "
            f"The spread will be too {'narrow' if few else 'wide'}."
        )


def _check_zeros(model: ModelBase, end: Tensor) -> None:
    zeros = end.flatten(2) == 0
    suspect = ((zeros | end.flatten(2).isnan()).all(2) & zeros.any(2)).any(0) & ~model.vanishes
    if suspect.any():
        name = (model.layout.channel_names or range(len(suspect)))[int(suspect.int().argmax())]
        warn(
            f"Channel {name} is all zeros, which it never was in training. If it was not "
            "measured, make it NaN, and use a model that was trained with observation=."
        )
