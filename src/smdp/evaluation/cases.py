"""Held-out cases, as a method gets to see them."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.data.splits import SPLITS, Splits
from smdp.evaluation.counting import counted
from smdp.inference import data
from smdp.model.model import Model
from smdp.model.result import Inversion
from smdp.problem.operator import Measurement, ObservationOperator
from smdp.problem.problem import Problem
from smdp.problem.solver_runs import RunBudget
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
        context: holds the true parameters, the unknown ones too.
        numbers: those of the cases in their split.
        runs: if given, it counts the solver's runs in `problem`, `blind` and `invert`.
        forcing: a caller's, which may reach beyond the span that the context holds.
    """

    model: Model
    states: Tensor
    measured: Any
    sigma: Tensor
    context: Tensor | None
    numbers: Sequence[int] = ()
    runs: RunBudget | None = None
    forcing: Mapping[str, Tensor] | None = None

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
            forcing=self.forcing and {name: rows(x) for name, x in self.forcing.items()},
        )

    @cached_property
    def problem(self) -> Problem:
        """With the true parameters."""
        return self._problem(self.context)

    def blind(self) -> Problem:
        """A new problem, which holds nothing of what is unknown."""
        return self._problem(self._blind_context(self.model))

    @cached_property
    def parameters(self) -> dict[str, Tensor]:
        """The true values of the unknown parameters. "sigma" is (cases, measured channels)."""
        layout, operator = self.model.layout, self.model.operator
        known = self.model.dynamics(self.context).parameters
        values = {name: known[name] for name in layout.inferred}
        if SIGMA in layout.unknown and not self.sigma.isnan().all():
            counts = self.problem.counts.to(self.sigma)
            channels = operator.channel_of(self.problem.measurement)
            zeros = counts.new_zeros(len(counts), operator.sigma_bounds.shape[1])
            total = zeros.scatter_add(1, channels, (counts * self.sigma).nan_to_num(0))
            values[SIGMA] = total / zeros.scatter_add(1, channels, counts)
        return values

    @property
    def posed(self) -> data.Cases:
        """The same, as a part of a model sees it."""
        unknown = SIGMA in self.model.layout.unknown
        return data.Cases(self.problem, self.states, self.sigma if unknown else None)

    @cached_property
    @torch.no_grad()
    def end(self) -> Tensor:
        """The analysis of the end states, for a baseline that needs them whole."""
        end = self.model.estimator.whole_end(self.problem.until_end())
        if end is None:
            raise NotApplicable("It needs whole end states, which this model does not estimate.")
        return end

    def invert(self, model: Model, *arguments: Any, **options: Any) -> Inversion:
        options.setdefault("check", False)
        given = self._given(model, self._blind_context(model))
        result = model.invert(self.measured, *arguments, **options | given)
        if self.runs is not None and result.solver_runs is not None:
            self.spend(float(result.solver_runs.sum()))
        return result

    def spend(self, runs: float) -> None:
        """Count runs of the solver. NaN stands for a method whose runs are not known."""
        if self.runs is not None:
            self.runs.spend(runs)

    def _problem(self, context: Tensor | None) -> Problem:
        with warnings.catch_warnings(action="ignore"):
            problem = self.model.problem(self.measured, **self._given(self.model, context))
        return problem if self.runs is None else counted(problem, self.runs)

    def _blind_context(self, model: Model) -> Tensor | None:
        """With the middle of its training range in place of each unknown parameter."""
        dynamics = model.dynamics(self.context)
        middles = {
            name: torch.full_like(dynamics.parameters[name], sum(model.layout.parameters[name]) / 2)
            for name in model.layout.inferred
        }
        return dynamics.given(middles).context

    def _given(self, model: Model, context: Tensor | None) -> dict[str, Any]:
        stated = not isinstance(self.measured, Measurement) and SIGMA not in model.layout.unknown
        return {
            "context": context,
            "forcing": self.forcing,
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
