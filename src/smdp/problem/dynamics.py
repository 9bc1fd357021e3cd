"""The forward model F of a batch of cases."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from smdp.method.forcing import Forcing
from smdp.method.physics import Physics
from smdp.nets.scaled import per_channel
from smdp.problem.layout import Layout
from smdp.problem.simulator import Simulator
from smdp.problem.space import StateSpace


@dataclass(frozen=True)
class Dynamics:
    """A system, with the context of each case of a batch.

    Attributes:
        context: (cases, *layout.context_shape), or None.
        project: whether an answer ends with `Physics.project`.
        whole_forcing: a caller's, which may reach further than the span that the context holds.
        frame: that of the states from which it runs. It is 0 unless `steps=` has moved it.
    """

    system: Physics
    layout: Layout
    space: StateSpace
    context: Tensor | None = None
    project: bool = False
    whole_forcing: Forcing | None = None
    frame: int = 0

    @cached_property
    def physics(self) -> Physics:
        """The system for this batch. A solver gets the user's context, and the parameters apart."""
        context = self.static_context
        layout = self.layout
        given = layout.given_context
        if context is None or not (self.system.has_forward and given < layout.context_channels):
            return self.system.with_context(context)
        physics = copy.copy(self.system)
        parameters = {
            name: self._shaped(name, context[:, layout.channel_of(name), None])
            for name in layout.parameters
        }
        if isinstance(physics, Simulator):  # A torch solver keeps floats, which pass gradients.
            parameters |= {name: parameters[name].round().long() for name in layout.integers}
        physics.case_parameters = parameters
        return physics.with_context(context[:, :given] if given else None)

    @property
    def static_context(self) -> Tensor | None:
        """The context without the forcing."""
        if self.context is None or not self.layout.forcing:
            return self.context
        return self.context[:, : self.layout.context_over(0)]

    @cached_property
    def forcing(self) -> Forcing | None:
        """None if the system neither has one nor reads the time."""
        layout = self.layout
        if self.whole_forcing is not None or not layout.forced:
            return self.whole_forcing
        series = {}
        for index, name in enumerate(layout.forcing):
            assert self.context is not None
            planes = self.context.detach()[:, layout.context_over(0) + index :: len(layout.forcing)]
            series[name] = self._shaped(name, planes)
        return Forcing(series, layout.dt, layout.timed)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """Each case's parameters, (cases,) or (cases, *grid), as its context holds them."""
        if self.context is None:
            return {}
        found = {}
        for name in self.layout.parameters:
            plane = self.context[:, self.layout.channel_of(name)]
            found[name] = plane if name in self.layout.fields else plane[:, None].flatten(1)[:, 0]
        return found

    @cached_property
    def mirrored(self) -> Self:
        """The same cases in the system's mirror."""
        if self.context is None:
            return self
        return replace(self, context=self.system.mirror_context(self.context))

    def take(self, rows: Tensor) -> Self:
        if self.context is None:
            return self
        whole = self.whole_forcing and self.whole_forcing.take(rows)
        return replace(self, context=self.context[rows], whole_forcing=whole)

    def given(self, parameters: Mapping[str, Tensor]) -> Self:
        """The same cases with other values, (cases,) or (cases, *grid), of these parameters."""
        if not parameters or self.context is None:
            return self
        context = self.context.clone()
        for name, values in parameters.items():
            grid = self.layout.grid if name in self.layout.fields else [1] * len(self.layout.grid)
            context[:, self.layout.channel_of(name)] = values.to(context).reshape(-1, *grid)
        return replace(self, context=context)

    def rollout(self, x: Tensor, frames: Sequence[int]) -> Tensor:
        """The states (cases, frames, channels, *grid) at these rising counts of frames after x."""
        substeps = self.layout.substeps
        counts = [frame * substeps for frame in frames]
        if self.forcing is None:
            return self.physics.rollout(x, self.layout.dt / substeps, counts)
        self.forcing.require(self.frame + max(frames))
        return self.physics.forced_rollout(x, self.forcing, self.frame, substeps, counts)

    @torch.no_grad()
    def response(self) -> Tensor:
        """The mean state's run (cases, frames, ...) from the forcing's first frame to the end."""
        assert self.forcing is not None and self.context is not None
        mean = per_channel(self.space.mean, self.context)
        x = mean.expand(len(self.context), *self.layout.state_shape).contiguous()
        first = self.forcing.first
        return replace(self, frame=first).rollout(x, range(self.layout.span - first + 1))

    def for_step(self, x: Tensor, step: int = 0) -> Physics:
        """The system for one step of the states x, with its forcing and its time."""
        if self.forcing is None:
            return self.physics
        substeps = self.layout.substeps
        self.forcing.require(self.frame + step // substeps + 1)
        physics = copy.copy(self.physics)
        self.forcing.apply(physics, x, self.frame, step, substeps)
        return physics

    def advance(self, x: Tensor, frames: int) -> Tensor:
        """The states that many frames after x."""
        return self.rollout(x, [frames])[:, 0]

    def constrained(self, x: Tensor) -> Tensor:
        """The nearest states that keep the system's constraints."""
        x = self.space.blanked(x)
        return self.known(self.physics.project(x) if self.project else x)

    def known(self, x: Tensor) -> Tensor:
        """The initial state that all training cases share, if they do; or else x."""
        return x if self.space.start is None or self.frame else self.space.start.to(x).expand_as(x)

    def _shaped(self, name: str, planes: Tensor) -> Tensor:
        """Planes (cases, count, *grid) of a field; or for a number, one cell of each."""
        if name in self.layout.fields:
            return planes
        return planes[(slice(None), slice(None), *[slice(1)] * (planes.ndim - 2))]
