"""Advection and the pressure solve on the CPU: the Numba kernels, wrapped for torch."""

from collections import OrderedDict
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from smdp.systems.buoyancy import advection_kernels, pressure_kernels
from smdp.systems.buoyancy.dissection import dissect
from smdp.systems.buoyancy.poisson import poisson_matrix
from smdp.systems.shared.jit import for_each_case

CACHE_BYTES = 100_000_000


def advect(x: Tensor, reach: float) -> Tensor:
    """States (cases, 3, n, n) after a time in which unit speed covers `reach` cells."""
    return _Advect.apply(x, float(reach))


class _Advect(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, reach: float) -> Tensor:
        ctx.save_for_backward(x)
        ctx.reach = reach
        return _run(advection_kernels.advect, reach, x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return _run(advection_kernels.advect_adjoint, ctx.reach, x, grad), None


def _run(kernel: Any, reach: float, *inputs: Tensor) -> Tensor:
    """Call `kernel(reach, *inputs, out)` on each case."""
    out = inputs[0].new_empty(inputs[0].shape)
    arrays = [tensor.detach().contiguous().numpy() for tensor in (*inputs, out)]
    scalar = arrays[0].dtype.type(reach)
    cases = ((scalar, *case) for case in zip(*arrays, strict=True))
    for_each_case(kernel, cases, cells=out.shape[-1] ** 2)
    return out


class Factor(NamedTuple):
    """What `pressure_kernels.solve` needs of one scene."""

    panels: np.ndarray
    runs: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.panels.nbytes + self.runs.nbytes


def factorise(fluid: np.ndarray, dtype: torch.dtype) -> Factor:
    """Factorise in float64 for a boolean mask (n, n), and round the result to `dtype`."""
    plan = dissect(len(fluid))
    *entries, regions = poisson_matrix(fluid)
    panels = np.zeros(plan.factor_size)
    panels[plan.slots] = entries
    work, row = np.zeros(plan.workspace_size), np.zeros(fluid.size)
    pressure_kernels.factorise(plan.fronts, plan.in_parent, panels, work, row)

    labels = regions.ravel()
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    ends, region = np.append(starts[1:], labels.size), labels[starts]
    runs = np.stack([starts, ends, region, np.bincount(labels)[region]], axis=1)
    return Factor(torch.from_numpy(panels).to(dtype).numpy(), runs.astype(np.uint64))


class FactorCache:
    """The factors of the most recently used scenes, up to a total size in bytes."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nbytes = 0
        self._factors: OrderedDict[tuple[bytes, torch.dtype], Factor] = OrderedDict()
        self._lock = Lock()

    def get(self, fluid: np.ndarray, dtype: torch.dtype) -> Factor:
        key = (fluid.tobytes(), dtype)
        with self._lock:
            if key in self._factors:
                self._factors.move_to_end(key)
                return self._factors[key]
        factor = factorise(fluid, dtype)
        with self._lock:
            if self._factors.setdefault(key, factor) is factor:
                self.nbytes += factor.nbytes
            while self.nbytes > self.limit:
                self.nbytes -= self._factors.popitem(last=False)[1].nbytes
        return factor


CACHE = FactorCache(CACHE_BYTES)


class DissectionSolver:
    """A sparse direct solve for boolean masks (cases, n, n). Equal masks share one factor."""

    def __init__(self, fluid: np.ndarray, dtype: torch.dtype) -> None:
        factors: dict[bytes, Factor] = {}

        def fetch(key: bytes, mask: np.ndarray) -> None:
            factors[key] = CACHE.get(mask, dtype)

        keys = [mask.tobytes() for mask in fluid]
        for_each_case(fetch, dict(zip(keys, fluid, strict=True)).items(), fluid.shape[-1] ** 2)
        self.factors = [factors[key] for key in keys]

    def __call__(self, r: Tensor) -> Tensor:
        plan = dissect(r.shape[-1])
        p = r.clone(memory_format=torch.contiguous_format)
        factors = self.factors * len(r) if len(self.factors) == 1 else self.factors
        pairs = zip(factors, p.flatten(1).numpy(), strict=True)
        cases = ((plan.fronts, plan.cells, *factor, case) for factor, case in pairs)
        for_each_case(pressure_kernels.solve, cases, cells=r.shape[-1] ** 2)
        return p
