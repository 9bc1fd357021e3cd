"""Multifrontal elimination over a `Dissection`, as Numba loops for one case.

Split a front's matrix into its own cells o and its border b. Its panel in the factor is
[A_oo⁻¹, A_oo⁻¹ A_ob], and it hands A_bb − A_bo A_oo⁻¹ A_ob on to its parent.
Indices are unsigned: Numba checks signed ones for negative values, which stops vectorisation.
"""

import numpy as np

from smdp.systems.shared.jit import algebra_kernel

Array = np.ndarray


@algebra_kernel
def factorise(fronts: Array, in_parent: Array, factor: Array, work: Array, row: Array) -> None:
    """Turn panels that hold the matrix into the factor. `work` and `row` are zeroed scratch."""
    for k in range(len(fronts)):
        own, size, start = fronts[k, 0], fronts[k, 1], fronts[k, 2]
        panel, matrix, parent = fronts[k, 3], fronts[k, 4], fronts[k, 5]
        parent_size, parent_matrix = fronts[parent, 1], fronts[parent, 4]

        # Add what the children left, which like the panel is an upper triangle, and mirror it.
        for i in range(own):
            for j in range(i, size):
                work[matrix + i * size + j] += factor[panel + i * size + j]
            for j in range(i):
                work[matrix + i * size + j] = work[matrix + j * size + i]
        for i in range(own * size):
            factor[panel + i] = work[matrix + i]

        # Gauss–Jordan in place. The matrix is positive definite, so any pivot will do.
        for p in range(own):
            scale = 1 / factor[panel + p * size + p]
            factor[panel + p * size + p] = 1
            for j in range(size):
                row[j] = scale * factor[panel + p * size + j]
            for i in range(own):
                weight = factor[panel + i * size + p]
                if weight != 0:
                    factor[panel + i * size + p] = 0
                    for j in range(size):
                        factor[panel + i * size + j] -= weight * row[j]
            for j in range(size):
                factor[panel + p * size + j] = row[j]

        for i in range(own, size):
            for p in range(own):
                weight = work[matrix + p * size + i]
                if weight != 0:
                    for j in range(i, size):
                        work[matrix + i * size + j] -= weight * factor[panel + p * size + j]
            target = parent_matrix + in_parent[start + i] * parent_size
            for j in range(i, size):
                work[target + in_parent[start + j]] += work[matrix + i * size + j]
        for i in range(size * size):
            work[matrix + i] = 0


@algebra_kernel
def solve(fronts: Array, cells: Array, factor: Array, runs: Array, p: Array) -> None:
    """Replace the flat right-hand side `p` by B A⁻¹ B p."""
    local = np.empty_like(p)
    _balance(runs, p)
    for k in range(len(fronts)):
        own, size, start, panel = fronts[k, 0], fronts[k, 1], fronts[k, 2], fronts[k, 3]
        for j in range(size):
            local[j] = 0
        for i in range(own):
            weight = p[cells[start + i]]
            for j in range(size):
                local[j] += weight * factor[panel + i * size + j]
        for j in range(own):
            p[cells[start + j]] = local[j]
        for j in range(own, size):
            p[cells[start + j]] -= local[j]
    for k in range(len(fronts) - 1, -1, -1):
        own, size, start, panel = fronts[k, 0], fronts[k, 1], fronts[k, 2], fronts[k, 3]
        for j in range(own, size):
            local[j] = p[cells[start + j]]
        for i in range(own):
            total = p[cells[start + i]]
            for j in range(own, size):
                total -= factor[panel + i * size + j] * local[j]
            p[cells[start + i]] = total
    _balance(runs, p)


@algebra_kernel
def _balance(runs: Array, p: Array) -> None:
    """B, given the regions as rows (first cell, end, region, size of the region)."""
    means = np.zeros(len(runs) + 1)
    for k in range(len(runs)):
        total = 0.0
        for c in range(runs[k, 0], runs[k, 1]):
            total += p[c]
        means[runs[k, 2]] += total / runs[k, 3]
    for k in range(len(runs)):
        solid, mean = runs[k, 2] == 0, means[runs[k, 2]]
        for c in range(runs[k, 0], runs[k, 1]):
            p[c] = 0.0 if solid else p[c] - mean
