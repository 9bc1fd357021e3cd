"""The Numba kernels, wrapped for torch: float32 on the CPU, where n is a power of two from 8 up."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from smdp.systems.buoyancy.jit import for_each_case
from smdp.systems.vorticity import kernels, portable
from smdp.systems.vorticity.equation import Equation, Substeps, modes
from smdp.systems.vorticity.lanes import LANES


def step(x: Tensor, dt: float, equation: Equation, substeps: Substeps) -> Tensor:
    """The vorticity x (cases, 1, n, n) a time dt later."""
    return _Step.apply(x, dt, equation, substeps)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, dt: float, equation: Equation, substeps: Substeps) -> Tensor:
        ctx.save_for_backward(x)
        ctx.settings = dt, equation, substeps
        tables = _tables(equation)
        return _run(lambda w: kernels.integrate(w, dt, tables, substeps, False), dt, equation, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x,), (dt, equation, substeps) = ctx.saved_tensors, ctx.settings
        if torch.is_grad_enabled():  # The kernels have no second derivative.
            end = portable.step(x, dt, equation, substeps)
            return *torch.autograd.grad(end, x, grad, create_graph=True), None, None, None
        tables = _tables(equation)
        starts = _pack(torch.fft.rfft2(x, norm="forward")[:, 0, :, : equation.columns])
        grad = _run(
            lambda g, w: kernels.pull_back(g, w, dt, tables, substeps), dt, equation, grad, starts
        )
        return grad, None, None, None


def _run(
    kernel: Callable[..., Any], dt: float, equation: Equation, x: Tensor, *others: Tensor
) -> Tensor:
    """Let `kernel` change each case's packed spectrum in place, given its part of the `others`."""
    n, columns = equation.n, equation.columns

    def advance(w: Tensor) -> Tensor:
        packs = _pack(w[:, 0])
        cases = zip(*(tensor.numpy() for tensor in (packs, *others)), strict=True)
        for_each_case(kernel, cases, cells=n * n * 4)
        moved = torch.complex(*packs.transpose(1, 2).split(LANES, -1)).flatten(2)[..., :columns]
        rate = modes(equation, x.dtype, x.device).decay_rate[columns : n - columns + 1, :columns]
        aliased = torch.exp(-dt * rate) * w[:, 0, columns : n - columns + 1]
        return torch.cat([moved[:, columns - 1 :], aliased, moved[:, : columns - 1]], 1)[:, None]

    return portable.in_fourier_space(advance, x.detach(), dt, equation)


def _pack(w: Tensor) -> Tensor:
    """The advected modes of spectra (..., n, columns), in the layout of `transforms`."""
    n, columns = w.shape[-2:]
    w = torch.cat([w[..., n - columns + 1 :, :], w[..., :columns, :]], dim=-2)
    w = torch.nn.functional.pad(w, (0, -columns % LANES)).unflatten(-1, (-1, LANES))
    return torch.cat([w.real, w.imag], dim=-1).transpose(-2, -3).contiguous()


@lru_cache(maxsize=16)
def _tables(equation: Equation) -> kernels.Tables:
    n, constants = equation.n, modes(equation, torch.float32, torch.device("cpu"))
    to_velocity = constants.to_velocity[0] + 1j * constants.to_velocity[1]
    # W² = −(v² − u²) + 2i uv. The n² normalises the transform.
    from_square = -(constants.from_squares + 0.5j * constants.from_product) / (2 * n**2)
    spectra = (
        to_velocity,
        from_square,
        to_velocity.conj_physical(),
        from_square.conj_physical(),
        constants.source,
        constants.decay_rate[:, : equation.columns] + 0j,
    )
    angles = 2 * math.pi / n * torch.arange(n, dtype=torch.float64, device="cpu")
    roots = torch.stack([angles.cos(), angles.sin()], dim=1).repeat_interleave(LANES, dim=1)
    return kernels.Tables._make(table.numpy() for table in (*map(_pack, spectra), roots.float()))
