"""Held-out cases, as a method gets to see them."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.data.splits import SPLITS, Splits
from smdp.inference import data
from smdp.model.model import Model
from smdp.model.result import Inversion
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError


class NotApplicable(SmdpError):
    """A method that this model or system does not allow, such as an unknown exact posterior."""


def require_analysis(model: Model) -> None:
    if not model.estimator.has_net:
        raise NotApplicable("It needs whole end states, which this model does not estimate.")


@dataclass
class Cases:
    """One batch.

    Attributes:
        states: the truth, (cases, time, channels, *grid) from the start to the end. No method
            may read it.
        measured: what `invert` takes: the end states, or their measurement.
        sigma: its noise, (cases, channels).
        numbers: those of the cases in their split.
    """

    model: Model
    states: Tensor
    measured: Any
    sigma: Tensor
    context: Tensor | None
    numbers: Sequence[int] = ()

    @property
    def start(self) -> Tensor:
        return self.states[:, 0]

    def first(self, count: int) -> "Cases":
        rows = itemgetter(slice(count))
        measured = self.measured
        return replace(
            self,
            states=rows(self.states),
            measured=measured.map(rows) if isinstance(measured, Measurement) else rows(measured),
            sigma=rows(self.sigma),
            context=None if self.context is None else rows(self.context),
            numbers=rows(self.numbers),
        )

    @cached_property
    def problem(self) -> Problem:
        with warnings.catch_warnings(action="ignore"):
            return self.model.problem(self.measured, **self._given(self.model))

    @property
    def posed(self) -> data.Cases:
        """The same, as a part of a model sees it."""
        unknown = SIGMA in self.model.layout.unknown
        return data.Cases(self.problem, self.states, self.sigma if unknown else None)

    @cached_property
    @torch.no_grad()
    def end(self) -> Tensor:
        """The analysis of the end states, for a baseline that needs them whole."""
        end = self.model.estimator.whole_end(self.problem)
        if end is None:
            raise NotApplicable("It needs whole end states, which this model does not estimate.")
        return end

    def invert(self, model: Model, *arguments: Any, **options: Any) -> Inversion:
        options.setdefault("check", False)
        return model.invert(self.measured, *arguments, **options | self._given(model))

    def _given(self, model: Model) -> dict[str, Any]:
        stated = not isinstance(self.measured, Measurement) and SIGMA not in model.layout.unknown
        return {
            "context": self.context,
            "sigma": model.operator.stated(self.sigma) if stated else None,
        }


def cases_of(
    model: Model,
    splits: Splits,
    split: str,
    most: int | None,
    stride: int | None = None,
    operator: ObservationOperator | None = None,
    repeat: int = 0,
) -> Iterator[Cases]:
    """Batches on the model's device, with the same measurements at every call.

    Args:
        stride: the frames between the states that are kept. The default is the span.
        operator: measures in place of the model's own.
        repeat: another number measures the same cases anew.
    """
    operator = operator or model.operator
    frames = operator.frames
    gap = splits.gap_for(stride := stride or splits.span, frames)
    remaining = splits.some(split, most)
    for index, (states, context) in enumerate(splits.whole_cases(split, gap, most, model.middle)):
        numbers, remaining = np.split(remaining, [len(states)])
        rng = np.random.default_rng([SPLITS.index(split), index, *[repeat] * bool(repeat)])
        measurement = operator.measure(states[:, [f // gap for f in frames]], rng)
        rows: Any = slice(None)
        if splits.clouds:  # A day that was missed altogether poses no task, or has no answer.
            rows = ~(
                measurement.values.isnan().flatten(1).all(1)
                | states[:, 0].isnan().flatten(1).all(1)
            )
            if not rows.any():
                continue
            numbers = numbers[rows.cpu().numpy()]
        measurement = measurement.map(itemgetter(rows))
        yield Cases(
            model,
            states[rows, :: stride // gap],
            operator.write(measurement) if measurement.places is None else measurement,
            measurement.sigma,
            None if context is None else context[rows],
            numbers.tolist(),
        )
