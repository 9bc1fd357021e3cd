"""Held-out cases, as a method gets to see them."""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.data.splits import SPLITS, Splits
from smdp.inference.analysis import Known
from smdp.model.given import checked_measurement
from smdp.model.inversion import filled_in
from smdp.model.model import Model
from smdp.model.result import Inversion
from smdp.problem.observation import Instrument, Measurement, on_time_axis


class Cases:
    """One batch.

    Attributes:
        states: the truth, (cases, time, channels, *grid) from the start to the end. No method
            may read it.
        measured: what `invert` takes: the end states, or their measurement.
        sigma: its noise, (cases, channels).
        numbers: those of the cases in their split.
    """

    def __init__(
        self,
        model: Model,
        states: Tensor,
        measured: Tensor,
        sigma: Tensor,
        context: Tensor | None,
        numbers: Sequence[int] = (),
    ) -> None:
        self.model, self.states, self.measured = model, states, measured
        self.sigma, self.context, self.numbers = sigma, context, numbers

    @property
    def start(self) -> Tensor:
        return self.states[:, 0]

    @cached_property
    @torch.no_grad()
    def known(self) -> Known:
        with warnings.catch_warnings(action="ignore"):
            measurement = checked_measurement(self.model, self.measured, self.sigma, True)
        return filled_in(self.model, measurement, self.context)

    @property
    def end(self) -> Tensor:
        """The end states as the model fills them in, for a rival that needs them whole."""
        return self.known.end

    def invert(self, model: Model, *arguments: Any, **options: Any) -> Inversion:
        options |= {"context": self.context, "sigma": self.sigma}
        return model.invert(self.measured, *arguments, **options)


def cases_of(
    model: Model,
    splits: Splits,
    split: str,
    most: int | None,
    stride: int | None = None,
    instrument: Instrument | None = None,
) -> Iterator[Cases]:
    """Batches on the model's device, with the same measurements at every call.

    Args:
        stride: the frames between the states that are kept. The default is the span.
        instrument: measures in place of the model's own.
    """
    frames = instrument.frames if instrument else model.measured_frames
    gap = splits.gap_for(stride := stride or splits.span, frames)
    remaining = splits.some(split, most)
    for index, (states, context) in enumerate(splits.whole_cases(split, gap, most, model.middle)):
        numbers, remaining = np.split(remaining, [len(states)])
        rng = np.random.default_rng([SPLITS.index(split), index])
        measurement: Measurement = (instrument or model.measure)(
            states[:, [f // gap for f in frames]], rng
        )
        rows: Any = slice(None)
        if splits.clouds:  # A day that was missed altogether poses no task, or has no answer.
            rows = ~(
                measurement.values.isnan().flatten(1).all(1)
                | states[:, 0].isnan().flatten(1).all(1)
            )
            if not rows.any():
                continue
            numbers = numbers[rows.cpu().numpy()]
        yield Cases(
            model,
            states[rows, :: stride // gap],
            on_time_axis(measurement.values[rows], frames),
            measurement.sigma[rows],
            None if context is None else context[rows],
            numbers.tolist(),
        )
