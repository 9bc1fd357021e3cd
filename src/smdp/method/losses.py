"""What training minimises."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from smdp.method.step import ReverseStep
from smdp.method.window import Window
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.support.errors import SmdpError, require_count, require_number

_TINY = 1e-20  # keeps the gradient of a square root finite
_SMALLEST_SHARE = 1e-3  # of the largest channel's error


class Objective(ABC):
    """
    Attributes:
        noise: g of the training noise, which the plain sampler of a deterministic system reuses.
        starts_only: whether it trains on initial states alone.
        runs_forward: whether it needs the forward solver.
    """

    noise: float = 0.0
    starts_only: bool = False
    runs_forward: bool = False

    def window(self, S: int) -> int:
        """The window size in force when the curriculum has reached S."""
        return 2

    def states_needed(self, S: int) -> int:
        return self.window(S)

    @abstractmethod
    def loss(self, step: ReverseStep, batch: Window, S: int, std: Tensor) -> Tensor:
        """A scalar. `std` (channels,) is the unit in which each channel's error counts."""


class MultiStep(Objective):
    """The multi-step loss, equation (4): mean ‖x̂ − x‖² over a window.

    x̂ is unrolled from the window's last state by reverse steps, equation (5). The paper has
    `bidirectional` and `noise`. The other arguments are smdp's, and are off by default.

    Args:
        bidirectional: also unroll forward from the first state, with the same net. The net then
            learns ½g²∇log p, where backward windows alone teach it g²∇log p.
        noise: g of the noise g√Δt that is added to the state from which a window is unrolled.
        drift: pushforward training over at least this many reverse steps, as a chain of windows.
            Each starts where the model ended the one before, so it learns to mend its own errors,
            while gradients still reach back only S states. From a measurement, chains cover the
            whole trajectory: the first starts at the analysis, and each further one at the truth.
        channel_weights: each channel's weight in the loss.
        root: average each case's root-mean-square error, so that a few hard cases do not drown
            the gradient of the rest.
        balance: weigh each channel by the inverse of its present root-mean-square error, so that
            all pull on the net equally hard, and one that nothing can predict drowns no other.
        resimulation: the weight of a second error, ‖P(x̂) − x‖², where the forward solver P takes
            the earliest estimate to the time of the window's last state x.
        gradient_checkpointing: recompute each reverse step in the backward pass, so that memory
            hardly grows with S.
    """

    def __init__(
        self,
        bidirectional: bool = False,
        noise: float = 0.0,
        drift: int = 0,
        channel_weights: Sequence[float] | None = None,
        root: bool = False,
        gradient_checkpointing: bool = False,
        resimulation: float = 0.0,
        balance: bool = False,
    ) -> None:
        self.bidirectional, self.noise = bidirectional, require_number("objective.noise", noise)
        self.drift = require_count("objective.drift", drift, minimum=0)
        self.channel_weights = None if channel_weights is None else torch.tensor(channel_weights)
        self.root, self.gradient_checkpointing = root, gradient_checkpointing
        self.resimulation = require_number("objective.resimulation", resimulation)
        self.balance, self.runs_forward = balance, bool(bidirectional or resimulation)

    def window(self, S: int) -> int:
        return S

    def states_needed(self, S: int) -> int:
        return max(self.window(S), self.drift + 1)

    def loss(self, step: ReverseStep, batch: Window, S: int, std: Tensor) -> Tensor:
        order = range(batch.states.shape[1])
        kick = self.noise * math.sqrt(batch.frames[0] * step.dt)
        S, last = self.window(S), batch.states[:, -1] if batch.begin is None else batch.begin
        errors, earliest = self._unroll(step, last, batch, order[::-1], S, kick, std)
        if batch.measurement is not None:
            errors.append(mse(last, batch.states[:, -1], std))
        if self.bidirectional:
            first = batch.states[:, 0]
            first = torch.where(first.isnan(), earliest.detach(), first)
            errors += self._unroll(step.forward_in_time, first, batch, order, S, kick, std)[0]
        return self.reduce(torch.stack(errors).mean(0)) + self.misfit(step, earliest, batch, std)

    def misfit(self, step: ReverseStep, x: Tensor, batch: Window, std: Tensor) -> Tensor | float:
        """The re-simulation term, for estimates x of the window's first states."""
        if not self.resimulation:
            return 0.0
        end = step.run_physics(x, sum(batch.frames), batch.times[:, 0])
        return self.resimulation * self.reduce(mse(end, batch.states[:, -1], std))

    def reduce(self, errors: Tensor) -> Tensor:
        """One number for mean squared errors (cases, channels)."""
        if self.balance and errors.shape[1] > 1:
            size = errors.detach().mean(0).sqrt()
            weights = size.sign() / (size + _SMALLEST_SHARE * size.max() + _TINY)
            errors = errors * (weights * size.sign().sum() / weights.sum().clamp(min=_TINY))
        by_case = self.over_channels(errors)
        return (by_case + _TINY).sqrt().mean() if self.root else by_case.mean()

    def over_channels(self, errors: Tensor) -> Tensor:
        """The weighted mean (cases,) of errors (cases, channels)."""
        if self.channel_weights is None:
            return errors.mean(1)
        if len(self.channel_weights) != (count := errors.shape[1]):
            raise SmdpError(f"objective.channel_weights needs {count} entries, one a channel.")
        self.channel_weights = self.channel_weights.to(errors)
        return errors @ self.channel_weights / self.channel_weights.sum()

    def _unroll(
        self,
        move: Callable[..., Tensor],
        x: Tensor,
        batch: Window,
        order: range,
        S: int,
        kick: float,
        std: Tensor,
    ) -> tuple[list[Tensor], Tensor]:
        """The errors (cases, channels) after each step through `order`, and the last state."""
        if self.gradient_checkpointing:
            move = partial(checkpoint, move, use_reentrant=False)
        errors: list[Tensor] = []
        began = 0
        for done, (here, there) in enumerate(pairwise(order)):
            # The last window of a chain ends on the answer, so it is always a whole one.
            if done == 0 or (len(order) - 1 - done) % (S - 1) == 0:
                x = x.detach() if done else x
                if done - began >= max(self.drift, S - 1):
                    truth, began = batch.states[:, here], done
                    x = torch.where(truth.isnan(), x, truth)
                x = x + kick * torch.randn_like(x) if kick else x
            x = move(x, batch.times[:, here], batch.frames[min(here, there)])
            errors.append(mse(x, batch.states[:, there], std))
        return errors, x


class OneStep(MultiStep):
    """The 1-step loss, equation (3): windows of S = 2, whatever the curriculum says."""

    def window(self, S: int) -> int:
        return 2


class ImplicitScoreMatching(Objective):
    """mean ½‖σ‖² + tr ∇σ (Hyvärinen, 2005), where σ = s/g² stands for ∇log p.

    Up to a constant, it is the score matching objective, equation (6).

    Args:
        noise: refused unless it is 0, since the objective needs the system's own process noise.
        gradient_checkpointing: as in `MultiStep`. One call of the net has nothing to recompute.
    """

    def __init__(self, noise: float = 0.0, gradient_checkpointing: bool = False) -> None:
        if noise:
            raise SmdpError(
                "Score matching needs a stochastic system, and cannot use objective.noise instead."
            )

    def loss(self, step: ReverseStep, batch: Window, S: int, std: Tensor) -> Tensor:
        g = step.physics.diffusion
        if not g:
            raise SmdpError("Score matching needs a stochastic system: solver.diffusion is 0.")
        with torch.enable_grad():
            x = batch.states[:, -1].detach().requires_grad_()
            t = batch.times[:, -1]
            score = score_net(step)([x], t, step.context_of(t, -step.stride)) / g**2
            trace = x.new_zeros(len(x))
            for v in self.directions(x):
                (v_jacobian,) = torch.autograd.grad(score, x, v, create_graph=True)
                trace = trace + (v_jacobian * v).flatten(1).sum(1)
            return (score.square().flatten(1).sum(1) / 2 + trace).mean()

    def directions(self, x: Tensor) -> list[Tensor]:
        """Vectors v for which Σ vᵀJv is the trace of J, or has it as its mean."""
        return [v.view(x.shape[1:]).expand_as(x) for v in torch.eye(x[0].numel()).to(x)]


class SlicedScoreMatching(ImplicitScoreMatching):
    """SSM-VR (Song et al., 2019): the trace is estimated along one Gaussian direction."""

    def directions(self, x: Tensor) -> list[Tensor]:
        return [torch.randn_like(x)]


def mse(x: Tensor, target: Tensor, std: Tensor) -> Tensor:
    """(cases, channels), in units of std². Gaps in the target count as no error.

    Dividing first keeps any size of data in range.
    """
    error = torch.where(target.isnan(), 0, x - target) / per_channel(std, x)
    return error.square().reshape(*x.shape[:2], -1).mean(2)


def score_net(step: ReverseStep) -> ScaledNet:
    if step.score is None:
        raise SmdpError("This objective trains a score net, and cannot train learned physics.")
    return step.score
