"""The pressure solve in plain torch: elimination over a `Quadtree`, a whole level at a time.

The matrix is a network of unit conductances between fluid cells, and eliminating cells leaves
another network. Split a front's conductances W into its own cells o and its border b:

    A = diag(row sums of [W_oo, W_ob]) − W_oo + pins      X = A⁻¹ W_ob

Its panel in the factor is [A⁻¹, X], and it hands W_bb + W_bo X on to its parent. Taking each
diagonal from the row sums avoids the cancellation that would make a float32 factor leak.
No shape and no branch depends on the obstacles, and nothing is read on the host.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from smdp.support.devices import full_precision
from smdp.systems.buoyancy.quadtree import Level, quadtree


class BatchedSolver:
    """The solve of `poisson`, for masks (cases, n, n) of 0 and 1 in the states' dtype and device.

    A solid cell counts as a region of its own.
    """

    def __init__(self, fluid: Tensor) -> None:
        self.tree = quadtree(fluid.shape[-1], fluid.device)
        fluid = _take(fluid.flatten(1), self.tree.cells)
        with full_precision(fluid.device):
            self.panels, self.Xt, latest = zip(*_factorise(self.tree.levels, fluid), strict=True)
        # Each cell points to a later one of its region, and so at last to the pinned one.
        self.pins = F.pad(torch.cat(latest, dim=1), (0, 1), value=fluid.shape[1] - 1)
        for _ in range(len(latest).bit_length()):
            self.pins = self.pins.gather(1, self.pins)
        ones = torch.ones_like(fluid)
        self.sizes = _add_up(ones, self.pins, fluid.shape[1]).gather(1, self.pins)
        uniform = self._eliminate(ones)
        self.shares = uniform / uniform.gather(1, self.pins).clamp(min=1)  # The spare rank has 0.

    def solve(self, r: Tensor) -> Tensor:
        """A⁻¹ B r. It leaves out the last B, whose sums CUDA would add up in any order."""
        z = self._eliminate(_take(r.flatten(1), self.tree.cells))
        # A region's total of r arrives in its pinned cell. Taking it out evenly applies B.
        z = z.addcmul(self.shares, _take(z, self.pins), value=-1)
        return _take(self._substitute(z), self.tree.ranks).view(r.shape)

    def adjoint(self, grad: Tensor) -> Tensor:
        """B A⁻¹ grad."""
        p = self._substitute(self._eliminate(_take(grad.flatten(1), self.tree.cells)))
        p = p.addcdiv(_take(_add_up(p, self.pins, p.shape[1]), self.pins), self.sizes, value=-1)
        return _take(p, self.tree.ranks).view(grad.shape)

    # Both sweeps multiply and sum, because autocast and TF32 would round a matrix product.
    def _eliminate(self, r: Tensor) -> Tensor:
        """From the blocks up: z_o = A⁻¹ r_o, and r_b gains Xᵀ r_o. Both are (cases, ranks)."""
        cases, ranks = r.shape
        work = F.pad(r, (0, 2 * ranks))
        inputs, z = work.view(cases, 3, ranks).split(2, dim=1)
        for level, panel in zip(self.tree.levels, self.panels, strict=True):
            own = inputs[:, :, level.own].sum(1).view(cases, *panel.shape[1:3], 1)
            # torch.compile runs `index_add_` in place, and would copy `work` for `scatter_add_`.
            work.index_add_(1, level.outputs, (panel * own).sum(2).flatten(1))
        return z[:, 0].clone()

    def _substitute(self, z: Tensor) -> Tensor:
        """From the largest cross down, in place: p_o = z_o + X p_b."""
        for level, Xt in zip(self.tree.levels[-2::-1], self.Xt[-2::-1], strict=True):
            border = _take(z, level.border).view(z.shape[0], *Xt.shape[1:3], 1)
            z[:, level.own].add_((Xt * border).sum(2).flatten(1))
        return z


def _factorise(levels: tuple[Level, ...], fluid: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """For each level, its panels (cases, fronts, own, size), Xᵀ, and the ranks of `_latest`."""
    cases = len(fluid)
    children: tuple[Tensor, Tensor] | None = None
    for level in levels:
        fronts, own, size = level.adjacent.shape
        if children is None:
            W = fluid.new_zeros(()).expand(cases, fronts, size, size)
        else:
            handed, at = children
            slots = (size * at[:, :, None] + at[:, None]).view(fronts, -1)
            W = _add_up(handed.view(cases, *slots.shape), slots, size**2).unflatten(2, (size, size))
        inside = _take(fluid, level.ranks.flatten()).view(cases, fronts, size)
        rows = W[:, :, :own].addcmul(level.adjacent * inside[:, :, None], inside[..., :own, None])
        rows.diagonal(dim1=2, dim2=3).zero_()
        W_oo, W_ob = rows.split([own, size - own], dim=3)

        identity = torch.eye(own, dtype=fluid.dtype, device=fluid.device)
        latest = level.ranks.expand(cases, -1, -1).gather(2, _latest(rows.sign(), identity))
        A = (rows.sum(3) + (latest == level.ranks[:, :own])).diag_embed() - W_oo
        root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(A).L, identity, upper=False)
        inverse = root.mT @ root
        X = inverse @ W_ob
        # A row of X sums to 1, unless its region is sealed. Rounding there would create fluid.
        X = X / X.sum(3, keepdim=True).clamp(min=0.5)
        yield torch.cat([inverse, X], dim=3), X.mT.contiguous(), latest.flatten(1)
        children = W[:, :, own:, own:] + W_ob.mT @ X, level.in_parent


def _latest(linked: Tensor, identity: Tensor) -> Tensor:
    """For each own cell, the last position of its front that it reaches by way of own cells.

    `linked` is 1 where there is a conductance, else 0. A cell that reaches nothing beyond itself
    is the last of its region, and gets the pin.
    """
    own = len(identity)
    reaches = linked[..., :own] + identity
    for _ in range((own - 1).bit_length()):  # Each product doubles the length of the paths.
        reaches = (reaches @ reaches).clamp_(max=1)
    position = torch.arange(linked.shape[3], dtype=linked.dtype, device=linked.device)
    neighbour = (linked * position).amax(3).maximum(position[:own])
    return (reaches * neighbour[:, :, None]).amax(3).long()


def _take(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(1, index.expand(values.shape[0], -1))


def _add_up(values: Tensor, index: Tensor, length: int) -> Tensor:
    """Sum by index along the last axis."""
    zeros = values.new_zeros(*values.shape[:-1], length)
    return zeros.scatter_add_(-1, index.expand_as(values), values)
