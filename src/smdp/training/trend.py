"""Error bars for a record that is split by time, and that moves away from its training frames."""

import warnings

import numpy as np

from smdp.data.splits import Splits
from smdp.evaluation.cases import cases_of
from smdp.model.model import Model
from smdp.nets.scaled import per_channel
from smdp.support.console import say

_CASES, _FEWEST = 64, 4
_STEADY, _UNFAMILIAR, _MOST = 0.9, 2.0, 5.0


def widen_for_trend(model: Model, splits: Splits) -> None:
    """Size the noise for the frames after validation, where the error grows steadily with time."""
    if splits.first_frames is None:
        return
    (numbers, errors), (_, familiar) = (_errors(model, splits, s) for s in ("validation", "train"))
    frames = splits.first_frames("validation")[numbers]
    if (factor := growth(frames, errors, _rms(familiar), splits.first_frames("test"))) > 1:
        for sampler in model.samplers.values():
            sampler.widen(factor)
        say(
            "The error grows with the time since the training frames. The samples' spread is "
            f"widened {factor:.2g} times to suit the latest frames, and is too wide for early ones."
        )


def growth(frames: np.ndarray, errors: np.ndarray, familiar: float, later: np.ndarray) -> float:
    """The error at the frames `later` over `errors`, by a straight line; or 1, without a trend.

    Overlapping windows can line up by chance, so the errors must also be well above the
    `familiar` one of the training frames.
    """
    if len(set(frames)) < _FEWEST or not (np.ptp(errors) and _rms(errors) > _UNFAMILIAR * familiar):
        return 1.0
    if np.corrcoef(frames, errors)[0, 1] < _STEADY:
        return 1.0
    return min(_MOST, _rms(np.polyval(np.polyfit(frames, errors, 1), later)) / _rms(errors))


def _errors(model: Model, splits: Splits, split: str) -> tuple[np.ndarray, np.ndarray]:
    """The cases' numbers, and their root-mean-square errors with the channels at unit size."""
    numbers: list[int] = []
    errors: list[float] = []
    for cases in cases_of(model, splits, split, _CASES):
        with warnings.catch_warnings(action="ignore"):
            off = cases.invert(model, "ode", 1, 0).mean - cases.start
        off = off / per_channel(model.space.size, off)
        numbers += cases.numbers
        errors += off.flatten(1).square().nanmean(1).sqrt().tolist()
    return np.array(numbers, int), np.array(errors)


def _rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(x**2)))
