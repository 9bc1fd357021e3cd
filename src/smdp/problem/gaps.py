"""Dropping readings and frames in training, so that a real record with gaps is nothing unusual."""

import numpy as np
import torch

from smdp.problem.operator import Measurement, ObservationOperator

_CASES_WITH_GAPS = 0.4
_MOST_DROPPED = 0.4  # of such a case's frames, and of its other readings
# The first frame shows the answer itself, so a net that always had it would rely on it.
_FIRST_FRAME_DROPPED = 0.5


def with_gaps(
    operator: ObservationOperator, measurement: Measurement, rng: np.random.Generator
) -> Measurement:
    """The measurement with NaN at random frames and readings. No case loses all that it has."""
    values, frames = measurement.values, len(operator.frames)
    cases, trailing = len(values), [1] * (values.ndim - 1)
    shares = _MOST_DROPPED * rng.random((2, cases, 1))
    lost_frames = (rng.random((cases, frames)) < shares[0]) & (frames > 1)
    lost_frames[:, 0] |= (rng.random(cases) < _FIRST_FRAME_DROPPED) & (frames > 1)
    lost = rng.random(values.shape, dtype=np.float32) < shares[1].reshape(-1, *trailing)
    chosen = torch.from_numpy(rng.random(cases) < _CASES_WITH_GAPS).view(-1, *trailing)

    frame = operator.frame_of(measurement).cpu().expand(values.shape).flatten(1)
    by_frame = torch.from_numpy(lost_frames).gather(1, frame).view(values.shape)
    dropped = (chosen & (by_frame | torch.from_numpy(lost))).to(values.device)
    kept = values.masked_fill(dropped, torch.nan)
    empty = kept.isnan().flatten(1).all(1).view(-1, *trailing)
    return measurement._replace(values=values.where(empty, kept))
