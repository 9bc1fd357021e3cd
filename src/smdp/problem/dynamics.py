"""The forward model F of a batch of cases."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from smdp.method.physics import Physics
from smdp.problem.layout import Layout
from smdp.problem.simulator import Simulator
from smdp.problem.space import StateSpace


@dataclass(frozen=True)
class Dynamics:
    """A system, with the context of each case of a batch.

    Attributes:
        context: (cases, *layout.context_shape), or None.
        project: whether an answer ends with `Physics.project`.
    """

    system: Physics
    layout: Layout
    space: StateSpace
    context: Tensor | None = None
    project: bool = False

    @cached_property
    def physics(self) -> Physics:
        """The system for this batch. A solver gets the user's context, and the parameters apart."""
        context, layout = self.context, self.layout
        if context is None or not (self.system.has_forward and (layout.parameters or layout.land)):
            return self.system.with_context(context)
        physics, given = copy.copy(self.system), layout.given_context
        numbers = context[(slice(None), slice(given, None), *[slice(1)] * (context.ndim - 2))]
        parameters = dict(zip(layout.parameters, numbers.split(1, 1), strict=False))
        if isinstance(physics, Simulator):  # A torch solver keeps floats, which pass gradients.
            parameters |= {name: parameters[name].round().long() for name in layout.integers}
        physics.case_parameters = parameters
        return physics.with_context(context[:, :given] if given else None)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Each case's parameters (cases,), as its context holds them."""
        if self.context is None:
            return {}
        numbers = self.context.reshape(*self.context.shape[:2], -1)[..., 0]
        return {name: numbers[:, self.layout.channel_of(name)] for name in self.layout.parameters}

    @cached_property
    def mirrored(self) -> Self:
        """The same cases in the system's mirror."""
        if self.context is None:
            return self
        return replace(self, context=self.system.mirror_context(self.context))

    def take(self, rows: Tensor) -> Self:
        return self if self.context is None else replace(self, context=self.context[rows])

    def given(self, parameters: Mapping[str, Tensor]) -> Self:
        """The same cases with other values (cases,) of these parameters."""
        if not parameters or self.context is None:
            return self
        planes = list(self.context.unbind(1))
        for name, values in parameters.items():
            plane = planes[channel := self.layout.channel_of(name)]
            planes[channel] = values.to(plane).view(-1, *[1] * (plane.ndim - 1)).expand_as(plane)
        return replace(self, context=torch.stack(planes, dim=1))

    def rollout(self, x: Tensor, frames: Sequence[int]) -> Tensor:
        """The states (cases, frames, channels, *grid) at these rising counts of frames after x."""
        substeps = self.layout.substeps
        return self.physics.rollout(x, self.layout.dt / substeps, [f * substeps for f in frames])

    def advance(self, x: Tensor, frames: int) -> Tensor:
        """The states that many frames after x."""
        return self.rollout(x, [frames])[:, 0]

    def constrained(self, x: Tensor) -> Tensor:
        """The nearest states that keep the system's constraints."""
        x = self.space.blanked(x)
        return self.physics.project(x) if self.project else x
