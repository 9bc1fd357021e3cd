"""The base class of every physical system."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor, nn

from smdp.method.forcing import Forcing
from smdp.support.errors import SmdpError
from smdp.support.moved import OPTIONAL_METHODS
from smdp.support.solvers import call_step


class TimeNotSet(SmdpError):
    """A solver has asked for the time outside of a step that has one."""


class Physics(nn.Module):
    """A system dx = P(x) dt + g dW, equation (1). A subclass writes one method, `step`.

    States are (cases, channels, *grid). Every method keeps the device and dtype of its input,
    is differentiable, and treats the cases of a batch independently.

    Attributes:
        dt: the time from one frame to the next.
        diffusion: g, the strength of the white noise. Zero for a deterministic system.
        context: what is known of each case besides its state, such as obstacles.
            It is set on the copy that `with_context` returns.
        case_parameters: the numbers that each case comes with, such as a viscosity, by name. Each
            has the shape (cases, 1, ...), so that it broadcasts against the states. One
            that is a field has (cases, 1, *grid).
        case_forcing: the known inputs that change in time, by name and shaped alike. They are
            those at the middle of the step.
        case_time: (cases, 1, ...), the time at which the step begins, from 0 at the initial
            state. A reverse step gets that of the forward step which it undoes.
        has_forward: whether `step` exists. Learned reverse physics has none.
        differentiable: whether `step` passes gradients.
        reversible: whether `reverse_step` exists. If not, training learns one.

    Example:
        >>> import smdp, torch
        >>> class Decay(smdp.Physics):
        ...     dt = 0.1
        ...     def step(self, x, dt):
        ...         return x - dt * x
        >>> Decay().reverse_step(torch.ones(1, 1), 0.1)
        tensor([[1.1000]])

    The default reverse step fails where running backward is unstable, as under strong diffusion
    or with an implicit solve. Write a damped `reverse_step` there.
    """

    dt: float = 1.0
    diffusion: float = 0.0
    context: Tensor | None = None
    case_parameters: Mapping[str, Tensor] = MappingProxyType({})
    case_forcing: Mapping[str, Tensor] = MappingProxyType({})
    case_time: Tensor
    channel_names: tuple[str, ...] | None = None
    has_forward: bool = True
    differentiable: bool = True
    reversible: bool = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Notes the arguments, with which a model file can make the same object again."""
        self = super().__new__(cls)
        names = list(inspect.signature(cls.__init__).parameters)[1:] if args else []
        vars(self)["_made_by"] = dict(zip(names, args, strict=False)) | kwargs
        return self

    def __init__(self, dt: float | None = None, diffusion: float | None = None) -> None:
        super().__init__()
        if dt is not None:
            self.dt = dt
        if diffusion is not None:
            self.diffusion = diffusion

    def step(self, x: Tensor, dt: float) -> Tensor:
        """The state a time `dt` later, without noise: about x + dt P(x)."""
        raise SmdpError(f"{type(self).__name__} must define step(self, x, dt).")

    def reverse_step(self, x: Tensor, dt: float) -> Tensor:
        """An approximation of the state a time `dt` > 0 earlier: x + dt P̃⁻¹(x)."""
        return self.step(x, -dt)

    def rollout(self, x: Tensor, dt: float, frames: Sequence[int]) -> Tensor:
        """The states (cases, len(frames), channels, *grid) after these rising counts of steps."""
        states = []
        for before, after in pairwise([0, *frames]):
            x = repeated(self.step, x, dt, after - before)
            states.append(x)
        return torch.stack(states, dim=1)

    def forced_rollout(
        self, x: Tensor, forcing: Forcing, frame: int, substeps: int, counts: Sequence[int]
    ) -> Tensor:
        """`rollout` from the states x at `frame`, in which each step has its forcing and time."""
        physics = copy.copy(self)
        states = []
        for before, after in pairwise([0, *counts]):
            for step in range(before, after):
                forcing.apply(physics, x, frame, step, substeps)
                x = physics.rollout(x, forcing.dt / substeps, [1])[:, 0]
            states.append(x)
        return torch.stack(states, dim=1)

    def standard_context(self, context: Tensor) -> Tensor:
        """The context as the net sees it. Override this to accept shorter forms from users."""
        return context

    def with_context(self, context: Tensor | None) -> Self:
        """This physics for one batch of cases. Override it to precompute from the context."""
        if context is None:
            return self
        bound = copy.copy(self)
        bound.context = context
        return bound

    def constrain(self, change: Tensor) -> Tensor:
        """The part of a change of state that keeps the system's linear constraints."""
        return change

    def project(self, x: Tensor) -> Tensor:
        """The nearest states that keep all of the system's constraints."""
        return x

    def mirror(self, x: Tensor) -> Tensor:
        """The mirror image of states, for a system that has this symmetry."""
        raise SmdpError(f"{type(self).__name__} defines no mirror symmetry. Turn mirroring off.")

    def mirror_context(self, context: Tensor) -> Tensor:
        """The context that goes with `mirror`."""
        return context

    def symmetry(self, x: Tensor, rng: Any) -> Tensor:
        """States (..., channels, *grid), all under one symmetry that NumPy's `rng` chooses."""
        raise SmdpError(f"{type(self).__name__} defines no symmetry(). Turn windows.symmetry off.")

    def __getattr__(self, name: str) -> Any:
        if name == "case_time":  # A model finds out in this way whether its solver reads the time.
            raise TimeNotSet(
                f"{type(self).__name__} needs the time, which is not set here. smdp sets case_time "
                "for step and reverse_step, if they asked for it when the model was trained."
            )
        return (lambda *_: None) if name in OPTIONAL_METHODS else super().__getattr__(name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        vars(self).update({name: fn(x) for name, x in loose_tensors(self).items()})
        return super()._apply(fn, recurse)


def repeated(step: Callable[[Tensor, float], Tensor], x: Tensor, dt: float, count: int) -> Tensor:
    """x after `count` calls of a solver's step."""
    for _ in range(count):
        x = call_step(step, x, dt).to(x.dtype)
    return x


def checked_step(physics: Physics, x: Tensor, dt: float) -> Tensor:
    """`physics.step`, with a clear error where a user's solver breaks the interface."""
    moved = call_step(physics.step, x, dt)
    if not isinstance(moved, Tensor) or moved.shape != x.shape:
        got = tuple(moved.shape) if isinstance(moved, Tensor) else type(moved).__name__
        raise SmdpError(
            f"{type(physics).__name__}.step must return a tensor of its input's shape "
            f"{tuple(x.shape)}, not {got}."
        )
    return moved


def loose_tensors(physics: Physics) -> dict[str, Tensor]:
    """The tensors in plain attributes. They move and are saved like buffers."""
    tensors = {name: value for name, value in vars(physics).items() if isinstance(value, Tensor)}
    bound = ("context", "case_time")
    return {name: x for name, x in tensors.items() if name not in bound and name[0] != "_"}
