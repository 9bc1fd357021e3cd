"""What the steps of an inversion hand to each other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from smdp.problem.problem import Problem

_BY_MEMBER = ("states", "parameters", "path", "residuals")


@dataclass(frozen=True)
class Ensemble:
    """Equally likely answers to each case of a `Problem`. One estimate is an ensemble of one.

    Attributes:
        states: (members, cases, channels, *grid).
        parameters: the unknown parameters of each member by name, (members, cases, ...).
        path: (members, cases, time, channels, *grid), from the end state back, if it is kept.
        residuals: y − H F of the states (members, cases, ...), if a step has computed them.
        estimate: (cases, channels, *grid), around which the members were drawn.
        estimated_parameters: the same for the unknown parameters by name, (cases,).
        effective_size: (cases,), how many independent draws weighted members are worth.
        converged: (cases,), whether the correction has converged, if one has run.
        log_evidence: (cases,), log p(y), from SMC.

    Example:
        >>> import smdp, torch
        >>> smdp.Ensemble(torch.tensor([1.0, 2.0, 3.0]).view(3, 1, 1)).spread
        tensor([[1.]])

    The mean of members from two modes is not itself a likely state. An estimator may return a
    subclass with further fields, each with a row for each case, and they stay with their cases.
    """

    states: Tensor
    parameters: Mapping[str, Tensor] = field(default_factory=dict)
    path: Tensor | None = None
    residuals: Tensor | None = None
    estimate: Tensor | None = None
    estimated_parameters: Mapping[str, Tensor] = field(default_factory=dict)
    effective_size: Tensor | None = None
    converged: Tensor | None = None
    log_evidence: Tensor | None = None

    @classmethod
    def of_mean(cls, problem: Problem) -> "Ensemble":
        """What is known before the measurement is looked at: the mean of the training data."""
        shape = problem.dynamics.layout.state_shape
        mean = problem.space.mean.view(-1, *[1] * (len(shape) - 1))
        return cls(mean.expand(1, len(problem), *shape))

    def __len__(self) -> int:
        return len(self.states)

    @property
    def mean(self) -> Tensor:
        return self.states.mean(0)

    @property
    def spread(self) -> Tensor:
        """The unbiased standard deviation of the members; zero where there is only one."""
        deviations = self.states - self.states[0]
        deviations = deviations - deviations.mean(0)
        unit = deviations.abs().amax(0).clamp(min=torch.finfo(deviations.dtype).tiny)
        return unit * ((deviations / unit).square().sum(0) / max(1, len(self) - 1)).sqrt()

    @property
    def end(self) -> Tensor | None:
        """The estimator's guess at the whole end states, if it has made one."""
        return None

    def moved(self, states: Tensor) -> Self:
        """With other states. The residuals of the present ones no longer hold."""
        return replace(self, states=states, residuals=None)

    def with_parameters(self, values: Mapping[str, Tensor]) -> Self:
        """An ensemble of one, with these values (cases, ...) in place of those that it has."""
        changed = {name: value[None] for name, value in values.items()}
        return replace(self, parameters={**self.parameters, **changed})

    def bound(self, problem: Problem) -> Problem:
        """The problem with the parameters of this ensemble of one."""
        return problem.given({name: values[0] for name, values in self.parameters.items()})

    def averaged(self) -> Self:
        """The mean of the members, as an ensemble of one."""
        parameters = {name: x.mean(0, keepdim=True) for name, x in self.parameters.items()}
        return replace(self.moved(self.mean[None]), parameters=parameters)

    def at(self, cases: Tensor | slice) -> Self:
        """These cases as they were before any members were drawn, to draw from again."""
        assert self.estimate is not None
        rows = torch.arange(len(self.estimate), device=self.estimate.device)[cases]
        first = self.take(torch.zeros_like(rows), rows)
        first = first.with_parameters(first.estimated_parameters)
        return replace(first.moved(self.estimate[rows][None]), path=None)

    def take(self, members: Tensor, cases: Tensor) -> Self:
        """An ensemble of one, with a case for each pair of a member and a case."""
        return _combined([self], lambda x: x[0][members, cases][None], lambda x: x[0][cases])

    @staticmethod
    def joined(parts: Sequence["Ensemble"], members: int) -> "Ensemble":
        """The inverse of `take`, for parts that hold all members of one case after another."""

        def by_member(rows: Sequence[Tensor]) -> Tensor:
            return torch.cat([x[0] for x in rows]).unflatten(0, (-1, members)).transpose(0, 1)

        return _combined(parts, by_member, lambda rows: torch.cat(list(rows))[::members])


Join = Callable[[Sequence[Tensor]], Tensor]


def _combined(parts: Sequence[Any], by_member: Join, by_case: Join) -> Any:
    """An ensemble like the first part, with each tensor made from those of all parts."""
    values = {}
    for entry in fields(parts[0]):
        join = by_member if entry.name in _BY_MEMBER else by_case
        values[entry.name] = _nested([getattr(part, entry.name) for part in parts], join)
    return replace(parts[0], **values)


def _nested(values: Sequence[Any], join: Join) -> Any:
    """`join` of tensors, or of those in mappings and named tuples."""
    first = values[0]
    if isinstance(first, Mapping):
        return {key: _nested([value[key] for value in values], join) for key in first}
    if isinstance(first, tuple):
        return type(first)(*(_nested(items, join) for items in zip(*values, strict=True)))
    return None if first is None else join(values)
