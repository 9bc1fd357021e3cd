"""The fast smoke solver: compiled kernels on the CPU, plain torch on any other device."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Self

import torch
from torch import Tensor

from smdp.support.errors import SmdpError
from smdp.systems.buoyancy import portable
from smdp.systems.buoyancy.base import BOX_SIZE, DTYPES, BuoyancyBase
from smdp.systems.buoyancy.batched_solver import BatchedSolver
from smdp.systems.buoyancy.poisson import PressureSolver, differentiable


class Buoyancy(BuoyancyBase):
    """PhiFlow's scheme for rising smoke, with a pressure matrix that is factorised once a scene.

    `BuoyancyBase` gives the equations and the layout of the arrays. A step has six parts:

    1. Advect the smoke by MacCormack's scheme, limited to the cells around the departure point.
    2. Add dt × `source`, if one is given.
    3. Advect the velocity by a semi-Lagrangian lookup.
    4. Add dt × `buoyancy` × the new smoke to v.
    5. Multiply each face by its open fraction.
    6. Subtract the pressure gradient that removes the divergence, by a direct solve. Each
        connected region of fluid is balanced on its own, so a sealed pocket solves too.

    Args:
        buoyancy: the upward acceleration of a unit of smoke.
        compiled: use the Numba kernels for states on the CPU. They give first derivatives only.
        torch_compile: run each step in plain torch through `torch.compile`, on the CPU too.
            "reduce-overhead" also replays it as a CUDA graph. First derivatives only.
            Compiling takes a minute or more, and on a CPU the result is slower than the default.

    The scheme does not conserve smoke, which may seep into the edge of an obstacle. Rounding in
    the float32 solve grows with n and with winding corridors, so use float64 for a maze. There are
    no gradients for the context, and no `torch.func` transforms. Where the velocity is zero or the
    smoke is flat, PhiFlow picks another one-sided derivative. On CUDA, gradients repeat exactly
    only under `torch.use_deterministic_algorithms(True)`. A case that holds NaN raises no error,
    and leaves the others alone. To compile a larger function with `fullgraph=True`, bind the
    context outside it, with the states' dtype and device, and on the CPU pass `compiled=False`.
    """

    def __init__(
        self,
        dt: float = 1.0,
        diffusion: float = 0.0,
        buoyancy: float = 0.1,
        compiled: bool = True,
        torch_compile: bool | str = False,
    ) -> None:
        super().__init__(dt, diffusion, buoyancy)
        if torch_compile not in (False, True, "reduce-overhead"):
            raise SmdpError(
                f"torch_compile must be False, True or 'reduce-overhead', not {torch_compile!r}."
            )
        self.compiled = compiled
        self.torch_compile = torch_compile

    def step(self, x: Tensor, dt: float, source: Tensor | None = None) -> Tensor:
        if not self.torch_compile or torch.compiler.is_compiling():
            return super().step(x, dt, source)
        advance = _compiled_advance(self.torch_compile)
        # A CUDA graph's next replay overwrites its output.
        return advance(self, x, dt, source, self._domain(x)).clone()

    def with_context(self, context: Tensor | None) -> Self:
        bound = super().with_context(context)
        if context is not None and context.dtype in DTYPES and not self._uses_kernels(context):
            bound._prepare(context)  # Then even a first step compiles as one graph.
        return bound

    def in_plain_torch(self) -> Self:
        """This solver without the Numba kernels, which `torch.compile` cannot see into."""
        if self.context is None or not self._uses_kernels(self.context):
            return self
        plain = copy.copy(self)
        plain.compiled = False
        return plain.with_context(self.context)

    def advect(self, x: Tensor, dt: float) -> Tensor:
        reach = dt * x.shape[-1] / BOX_SIZE
        if self._uses_kernels(x):
            # Imported on first use, because Numba is slow to load.
            from smdp.systems.buoyancy import compiled

            return compiled.advect(x, reach)
        return portable.advect(x, reach)

    def pressure_solver(self, fluid: Tensor) -> PressureSolver:
        if self._uses_kernels(fluid):
            from smdp.systems.buoyancy import compiled

            return differentiable(compiled.DissectionSolver(fluid.bool().numpy(), fluid.dtype))
        solver = BatchedSolver(fluid)
        return differentiable(solver.solve, solver.adjoint)

    def _uses_kernels(self, x: Tensor) -> bool:
        return self.compiled and x.is_cpu and not self.torch_compile


@cache
def _compiled_advance(mode: bool | str) -> Callable[..., Tensor]:
    """One function for all scenes. `fullgraph` would make torch's limit on variants an error."""
    return torch.compile(BuoyancyBase._advance, mode=mode if isinstance(mode, str) else None)
