"""What the steps of an inversion hand to each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from smdp.problem.problem import Problem


class Analysis(NamedTuple):
    """A measurement in the form that the nets see.

    Attributes:
        end: the best guess at the whole end states, (cases, channels, *grid).
        hints: further channels of unit size for every net: the earlier frames, and the noise and
            the density of the measurement where they vary.
        marks: 1 where the end was measured, for each measured channel.
    """

    end: Tensor
    hints: Tensor | None = None
    marks: Tensor | None = None

    def take(self, rows: Tensor) -> "Analysis":
        return Analysis(self.end[rows], _take(self.hints, rows), _take(self.marks, rows))

    @property
    def extras(self) -> list[Tensor]:
        return [x for x in (self.hints, self.marks) if x is not None]


@dataclass(frozen=True)
class Ensemble:
    """Equally likely answers to each case of a `Problem`. One estimate is an ensemble of one.

    Attributes:
        states: (members, cases, channels, *grid).
        parameters: the unknown parameters of each member by name, (members, cases, ...).
        path: (members, cases, time, channels, *grid), from the end state back, if it is kept.
        residuals: y − H F of the states (members, cases, ...), if a step has computed them.
        analysis: of each case's measurement.
        first_guess: (cases, channels, *grid), the estimate of the reverse steps alone.
        estimate: the same shape, the best estimate, around which the members were drawn.
        effective_size: (cases,), how many independent draws weighted members are worth.
        converged: (cases,), whether the correction has converged, if one has run.
        log_evidence: (cases,), log p(y), from SMC.

    Example:
        >>> import smdp, torch
        >>> smdp.Ensemble(torch.tensor([1.0, 2.0, 3.0]).view(3, 1, 1)).spread
        tensor([[1.]])

    The mean of members from two modes is not itself a likely state.
    """

    states: Tensor
    parameters: Mapping[str, Tensor] = field(default_factory=dict)
    path: Tensor | None = None
    residuals: Tensor | None = None
    analysis: Analysis | None = None
    first_guess: Tensor | None = None
    estimate: Tensor | None = None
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
    def analysed(self) -> Analysis:
        assert self.analysis is not None, "The analysis step comes first."
        return self.analysis

    def moved(self, states: Tensor) -> "Ensemble":
        """With other states. The residuals of the present ones no longer hold."""
        return replace(self, states=states, residuals=None)

    def at(self, cases: Tensor | slice) -> "Ensemble":
        """These cases as they were before any members were drawn, to draw from again."""
        assert self.estimate is not None
        rows = torch.arange(len(self.estimate), device=self.estimate.device)[cases]
        first = self.take(torch.zeros_like(rows), rows)
        return replace(first.moved(self.estimate[rows][None]), path=None)

    def take(self, members: Tensor, cases: Tensor) -> "Ensemble":
        """An ensemble of one, with a case for each pair of a member and a case."""

        def pairs(x: Tensor) -> Tensor:
            return x[members, cases][None]

        return Ensemble(
            pairs(self.states),
            {name: pairs(x) for name, x in self.parameters.items()},
            None if self.path is None else pairs(self.path),
            None if self.residuals is None else pairs(self.residuals),
            self.analysis and self.analysis.take(cases),
            _take(self.first_guess, cases),
            _take(self.estimate, cases),
        )

    @staticmethod
    def joined(parts: Sequence["Ensemble"], members: int) -> "Ensemble":
        """The inverse of `take`, for parts that hold all members of one case after another."""

        def by_member(rows: Sequence[Tensor]) -> Tensor:
            return torch.cat([x[0] for x in rows]).unflatten(0, (-1, members)).transpose(0, 1)

        def optional(rows: Sequence[Tensor | None]) -> Tensor | None:
            return None if rows[0] is None else by_member(rows)  # type: ignore[arg-type]

        def by_case(rows: Sequence[Tensor | None]) -> Tensor | None:
            return None if rows[0] is None else torch.cat(rows)[::members]  # type: ignore[arg-type]

        analyses = [part.analysis for part in parts if part.analysis is not None]
        return Ensemble(
            by_member([part.states for part in parts]),
            {name: by_member([p.parameters[name] for p in parts]) for name in parts[0].parameters},
            optional([part.path for part in parts]),
            optional([part.residuals for part in parts]),
            Analysis._make(map(by_case, zip(*analyses, strict=True))) if analyses else None,
            by_case([part.first_guess for part in parts]),
        )


def _take(x: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if x is None else x[rows]
