"""The Numba kernels, wrapped for torch: float32 on the CPU, where n is a power of two from 8 up."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from smdp.systems.shared.jit import for_each_case
from smdp.systems.shared.vorticity import kernels, portable
from smdp.systems.shared.vorticity.equation import Equation, Substeps, modes
from smdp.systems.shared.vorticity.lanes import LANES


def step(x: Tensor, dt: float, equation: Equation, substeps: Substeps) -> Tensor:
    """The vorticity x (cases, 1, n, n) a time dt later."""
    return _Step.apply(x, dt, equation, substeps)


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, dt: float, equation: Equation, substeps: Substeps) -> Tensor:
        ctx.save_for_backward(x)
        ctx.settings = dt, equation, substeps
        return _run(partial(_integrate, dt, _tables(equation), substeps), dt, equation, x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x,), (dt, equation, substeps) = ctx.saved_tensors, ctx.settings
        if torch.is_grad_enabled():  # The kernels have no second derivative.
            end = portable.step(x, dt, equation, substeps)
            return *torch.autograd.grad(end, x, grad, create_graph=True), None, None, None
        starts = _pack(torch.fft.rfft2(x, norm="forward")[:, 0, :, : equation.columns])
        pull_back = partial(_pull_back, dt, _tables(equation), substeps)
        return _run(pull_back, dt, equation, grad, starts), None, None, None


def _integrate(dt: float, tables: kernels.Tables, substeps: Substeps, w: ndarray) -> None:
    kernels.integrate(w, dt, tables, substeps, _workspace(tables), False)


def _pull_back(
    dt: float, tables: kernels.Tables, substeps: Substeps, g: ndarray, w: ndarray
) -> None:
    """Turn g, a gradient with respect to the end, into that with respect to the start w.

    The substeps are taken again, so that the forward pass need keep nothing but its input.
    """
    work = _workspace(tables)
    tape = kernels.integrate(w, dt, tables, substeps, work, True)
    if not tape:
        g.fill(math.nan)
    for h, run in groupby(reversed(tape), key=lambda substep: substep[0]):
        kernels.set_decay(work.decay, tables.decay_rate, h / 2)
        for _, stages in run:
            kernels.pull_back(g, h, stages, tables, work)


def _workspace(tables: kernels.Tables) -> kernels.Workspace:
    n, (blocks, rows, width) = len(tables.roots), tables.source.shape
    shapes = [(6, blocks, rows), (blocks, rows), *[(2, blocks, n), (2, 1, n)] * 2]
    # Unlike NumPy's, torch's memory starts on a cache line, so that no pack straddles two.
    arrays = (torch.zeros(*shape, width, dtype=torch.float32, device="cpu") for shape in shapes)
    return kernels.Workspace._make(array.numpy() for array in arrays)


def _run(
    kernel: Callable[..., Any], dt: float, equation: Equation, x: Tensor, *others: Tensor
) -> Tensor:
    """Let `kernel` change each case's packed spectrum in place, given its part of the `others`."""
    n, columns = equation.n, equation.columns

    def advance(w: Tensor) -> Tensor:
        packs = _pack(w[:, 0])
        cases = zip(*(tensor.numpy() for tensor in (packs, *others)), strict=True)
        for_each_case(kernel, cases, cells=4 * n * n)  # A substep visits each cell four times.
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
