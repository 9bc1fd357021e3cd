"""Going back, and passing again."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from smdp.inference.analysis import Known
from smdp.inference.variational import Assimilation
from smdp.method.samplers import Sampler
from smdp.method.step import ReverseStep
from smdp.nets.scaled import ScaledNet, per_channel

if TYPE_CHECKING:
    from smdp.model.model import Model

_UNTRAINED_GAIN = 0.5
_PROBE = 0.25  # of the error, so that B sees states like the filled-in ones that it knows
_LARGEST = 30.0  # A net's inputs, in their usual sizes. A solver that blows up gives any size.


class Feedback(NamedTuple):
    """What the forward solver F says of an estimate x.

    Attributes:
        misfit: e − F(x), where e is F(x), moved until it fits the measurement.
        change: B(e) − B(F(x)): the misfit, carried back to the start by the reverse steps B.
    """

    x: Tensor
    misfit: Tensor
    change: Tensor


class Correction(nn.Module):
    """x ← x + α (B(e) − B(F(x))) + net, with a learned α for each channel."""

    misfit_size: Tensor

    def __init__(self, net: ScaledNet) -> None:
        super().__init__()
        self.net = net
        self.gain = nn.Parameter(torch.full_like(net.mean, _UNTRAINED_GAIN))
        self.register_buffer("misfit_size", torch.ones_like(net.mean))

    def forward(self, feedback: Feedback, known: Known) -> Tensor:
        x, misfit, change = feedback
        sized = (misfit / per_channel(self.misfit_size, x), self.net.relative(change))
        extras = [*(v.clamp(-_LARGEST, _LARGEST) for v in sized), *known.extras]
        learned = self.net([x, known.end], x.new_zeros(len(x)), known.context, extras)
        return x + per_channel(self.gain, x) * change + learned


class Estimator:
    """The best estimates for one batch. Training passes no gradient through their solver."""

    def __init__(self, model: "Model", known: Known, C: float) -> None:
        self.model, self.description, self.known, self.C = model, model.description, known, C
        self.step = model.reverse_step(known.context, hints=known.hints)

    def estimates(self) -> Iterator[Tensor]:
        """The start states after one pass, after two, and so on."""
        yield self.first
        x = self.anchor
        if self.description.lead:
            search = Assimilation(self.model, self.known, x, self.C)
            yield from map(self.settled, search.estimates())
        while True:
            yield (x := self.corrected(self.feedback(x)))

    @cached_property
    def first(self) -> Tensor:
        return self._back(self.known.end, self.step)

    @cached_property
    def anchor(self) -> Tensor:
        """B of the end states, from which the later passes begin."""
        return self._with_mirror(self.first, self.known.end)

    def simulated(self, x: Tensor) -> Tensor:
        """F(x). Where the solver blows up, the end state stands in, so that nothing changes."""
        end = self.step.run_physics(x, self.description.span)
        failed = self.model.diverged(end).view(-1, *[1] * (x.ndim - 1))
        return self.model.blanked(torch.where(failed, self.known.end, end))

    def feedback(self, x: Tensor) -> Feedback:
        guess, fill = self.simulated(x), self.model.fill
        fitted = self.known.end if fill is None else fill.refit(guess, self.known)
        change = (self.anchor if fill is None else self.back(fitted)) - self.back(guess)
        return Feedback(x, fitted - guess, change.nan_to_num(0, 0, 0))

    def corrected(self, feedback: Feedback) -> Tensor:
        if (correction := self.model.correction) is None:
            return self.settled(feedback.x + _UNTRAINED_GAIN * feedback.change)
        return self.settled(correction(feedback, self.known))

    def probe(self, generator: torch.Generator) -> Tensor | None:
        """B(e + ε) − B(e), for a random error ε of the filling: where it leaves the start open."""
        if not (self.description.probes and self.model.fill):
            return None
        end = self.known.end + _PROBE * self.model.fill.doubt(self.known, generator)
        moved = self._back(self.model.blanked(end), self.step)
        return ((moved - self.first) / _PROBE).nan_to_num(0, 0, 0)

    def back(self, end: Tensor) -> Tensor:
        return self._with_mirror(self._back(end, self.step), end)

    def settled(self, x: Tensor, step: ReverseStep | None = None) -> Tensor:
        """Start states that keep the system's constraints."""
        x = self.model.blanked(x)
        return (step or self.step).physics.project(x) if self.description.project else x

    def _back(self, end: Tensor, step: ReverseStep) -> Tensor:
        d = self.description
        *_, x = Sampler(step, d.stride, self.C).path(end, d.end_time, d.reverse_steps)
        return self.settled(x, step)

    def _with_mirror(self, x: Tensor, end: Tensor) -> Tensor:
        """The mean of x = B(end) and the same in a mirror, whose error differs."""
        if not self.description.mirrors:
            return x
        mirror = self.model.physics.mirror
        return (x + mirror(self._back(mirror(end), self._mirrored_step))) / 2

    @cached_property
    def _mirrored_step(self) -> ReverseStep:
        context = self.known.context
        context = None if context is None else self.model.physics.mirror_context(context)
        return self.model.reverse_step(context, hints=self.known.hints)
