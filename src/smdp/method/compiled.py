"""Running a whole reverse step, solver and net, as one graph of `torch.compile`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from smdp.method.step import ReverseStep
from smdp.support.devices import own_generators
from smdp.support.errors import warn

# (step, x, t, *the other arguments) → the moved states
Move = Callable[..., Tensor]

INDUCTOR_OPTIONS: dict[str, Any] = {
    "fallback_random": True,  # Dropout then draws what it draws in the eager step.
    # It would spread channels-last into the solver, where the gradient of a replicating pad fails.
    "layout_optimization": False,
}
# In the first batch a new net still returns zero, so the graphs are compared again in this one.
_SECOND_COMPARISON = 20
# Heuristic bounds on relative differences. They admit the rounding of TF32 and bfloat16, and
# that rounding puts some cells of a solver on the other side of a limiter's kink.
_VALUE_TOLERANCE = 0.03
_GRADIENT_TOLERANCE = 0.1


class StepCompiler:
    """Turns the reverse step of each batch into one that runs as a compiled graph.

    One compiler serves all batches of a stage, and is called once for each. It compares the
    values and the gradients of each new graph with the eager ones. If they differ, or if the
    step cannot be compiled, it warns once, and all later steps run eagerly.

    Args:
        cuda_graphs: on CUDA, replay the kernels without Python. The next batch then overwrites
            this one's gradients, so turn it off where they accumulate or are checkpointed.
        backend: that of `torch.compile`.

    Attributes:
        failure: why it has fallen back to eager steps, or None.
    """

    def __init__(self, cuda_graphs: bool = True, backend: Any = "inductor") -> None:
        self.cuda_graphs = cuda_graphs
        self.backend = backend
        self.failure: str | None = None
        self._graphs: dict[Move, Move] = {}
        self._agreeing: set[Hashable] = set()
        self._batches = 0

    def __call__(self, step: ReverseStep) -> ReverseStep:
        if self.failure:
            return step
        self._batches += 1
        if self._batches == _SECOND_COMPARISON:
            self._agreeing.clear()
        if self.cuda_graphs and torch.cuda.is_initialized():
            torch.compiler.cudagraph_mark_step_begin()
        # A solver with kernels of its own may offer a form that the compiler can see into.
        plain = getattr(step.physics, "in_plain_torch", None)
        traced = step if plain is None else replace(step, physics=plain())
        return _CompiledStep(**vars(step), run=partial(self._run, step, traced))

    def _graph(self, move: Move, device: torch.device) -> Move:
        if move not in self._graphs:
            options = None
            if self.backend == "inductor":
                replays = self.cuda_graphs and device.type == "cuda"
                options = {**INDUCTOR_OPTIONS, "triton.cudagraphs": replays}
            # Torch allows a code object only a few graphs, which earlier runs would use up.
            own = FunctionType(move.__code__.replace(), move.__globals__)
            self._graphs[move] = torch.compile(
                own, fullgraph=True, dynamic=False, backend=self.backend, options=options
            )
        return self._graphs[move]

    def _run(self, eager: ReverseStep, traced: ReverseStep, move: Move, *given: Any) -> Tensor:
        from torch._dynamo import exc as dynamo  # Imported here, because it is slow to load.

        x, t, *others = given
        # Another layout in memory would be another graph.
        given = (x.contiguous(), t.clone(memory_format=torch.contiguous_format), *others)
        variant = (move, torch.is_grad_enabled(), *map(_kind, given))
        if variant not in self._agreeing and not self.failure:
            expected = _results(move, eager, *given)  # An error of the step itself is raised here.
            try:
                _compare(_results(self._graph(move, x.device), traced, *given), expected, x)
                self._agreeing.add(variant)
            except Exception as error:  # Torch's compilers raise errors of many types.
                self._give_up(error)
        if variant in self._agreeing:
            try:
                return self._graphs[move](traced, *given).clone()  # CUDA reuses a graph's memory.
            except (dynamo.TorchDynamoException, dynamo.FailOnRecompileLimitHit) as error:
                self._agreeing.remove(variant)
                self._give_up(error)
        return move(eager, *given)

    def _give_up(self, error: Exception) -> None:
        cause = getattr(error, "inner_exception", error)  # as the backend has raised it
        self.failure = str(cause).strip().partition("\n")[0] or type(cause).__name__
        warn(f"The reverse step runs without compiling, which has failed: {self.failure}")


@dataclass(frozen=True)
class _CompiledStep(ReverseStep):
    run: Callable[..., Tensor] = field(kw_only=True)

    def __call__(
        self, x: Tensor, t: Tensor, frames: float, C: float = 1.0, kick: Tensor | None = None
    ) -> Tensor:
        return self.run(ReverseStep.__call__, x, t, frames, C, kick)

    def forward_in_time(self, x: Tensor, t: Tensor, frames: float) -> Tensor:
        return self.run(ReverseStep.forward_in_time, x, t, frames)


def _kind(value: Any) -> Hashable:
    """What a graph is specialised on."""
    if isinstance(value, Tensor):
        return value.shape, value.dtype, value.requires_grad
    return value


def _results(move: Move, step: ReverseStep, x: Tensor, *others: Any) -> list[Tensor]:
    """The moved states y, and the gradients of ½‖y‖² for x and for all weights together."""
    x = x.detach().requires_grad_(x.requires_grad)
    modules = [step.physics] if step.score is None else [step.physics, step.score]
    weights = [w for module in modules for w in module.parameters() if w.requires_grad]
    groups = [group for group in ([x] if x.requires_grad else [], weights) if group]
    # The hooks hide this pass from a gradient checkpoint around the step.
    with own_generators(x.device), saved_tensors_hooks(Tensor.detach, Tensor.detach):
        y = move(step, x, *others)
    results = [y.detach().clone()]
    if y.requires_grad and groups:
        inputs = [tensor for group in groups for tensor in group]
        gradients = iter(torch.autograd.grad(y, inputs, results[0], materialize_grads=True))
        results += [torch.cat([next(gradients).flatten() for _ in group]) for group in groups]
    return results


def _compare(compiled: list[Tensor], eager: list[Tensor], x: Tensor) -> None:
    """Raise unless they agree. A step changes x little, so its value is judged by that change."""
    rounding = 100 * torch.finfo(x.dtype).eps * _size(eager[0])
    if not _agree(compiled[0], eager[0], _VALUE_TOLERANCE * _size(eager[0] - x) + rounding):
        raise ArithmeticError("its result differs from the eager one.")
    for found, expected in zip(compiled[1:], eager[1:], strict=True):
        if not _agree(found, expected, _GRADIENT_TOLERANCE * _size(expected)):
            raise ArithmeticError("its gradient differs from the eager one.")


def _agree(found: Tensor, expected: Tensor, bound: float) -> bool:
    return torch.equal(found.isfinite(), expected.isfinite()) and _size(found - expected) <= bound


def _size(x: Tensor) -> float:
    """The norm of the finite values."""
    return float(x.detach().cpu().abs().double().nan_to_num(0, 0, 0).norm())
