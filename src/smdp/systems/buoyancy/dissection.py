"""A nested-dissection ordering of the n × n grid: which cells to eliminate together, and when.

A line of cells cuts the grid in two, and so on down to small blocks. Eliminating the halves before
their line costs O(n³) and leaves O(n² log n) numbers, where going line by line takes O(n⁴) and
O(n³). The ordering ignores the obstacles, so it is made once for each n.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

LEAF_CELLS = 16


class Dissection(NamedTuple):
    """The fronts of the elimination, children before their parents.

    A front is a line or a block, its own cells, followed by its border: the cells of later lines
    that enclose its part of the grid. Its panel in the factor is (own, own + border).

    Attributes:
        fronts: a row (own, size, start in `cells`, start of its panel, start in the workspace,
            row of its parent) for each front. The last front is its own parent.
        cells: the flat grid indices of each front, one front after another.
        in_parent: for each border entry of `cells`, its position in the parent's front.
        slots: (3, n, n), where the fields of `Poisson` go in the panels, above their diagonals.
            Entries beyond the wall go to a spare slot at the end.
        factor_size: the length of all the panels and the spare slot.
        workspace_size: room for the square matrices of any front and its ancestors.
    """

    fronts: np.ndarray
    cells: np.ndarray
    in_parent: np.ndarray
    slots: np.ndarray
    factor_size: int
    workspace_size: int


class _Front(NamedTuple):
    own: np.ndarray
    border: np.ndarray
    parent: int


@cache
def dissect(n: int) -> Dissection:
    """The ordering for an n × n grid."""
    tree = _split(n)
    rank = np.argsort(np.concatenate([front.own for front in tree]))
    members = [np.append(f.own, f.border[np.argsort(rank[f.border])]) for f in tree]
    own = np.array([len(front.own) for front in tree])
    size = np.array([len(cells) for cells in members])
    parent = np.array([front.parent for front in tree])
    start, panel = np.cumsum(size) - size, np.cumsum(own * size) - own * size
    workspace = np.zeros_like(size)
    for k in reversed(range(len(tree) - 1)):
        workspace[k] = workspace[parent[k]] + size[parent[k]] ** 2

    cells = np.concatenate(members)
    front_of_entry = np.repeat(np.arange(len(tree)), size)
    front_of_cell = np.repeat(np.arange(len(tree)), own)[rank]
    keys = front_of_entry * n**2 + rank[cells]

    def position(front: np.ndarray, cell: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, front * n**2 + rank[cell]) - start[front]

    def slot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        first, second = np.where(rank[a] < rank[b], [a, b], [b, a])
        k = front_of_cell[first]
        return panel[k] + position(k, first) * size[k] + position(k, second)

    spare = int((own * size).sum())
    grid = np.arange(n * n).reshape(n, n)
    slots = np.full((3, n, n), spare)
    slots[0] = slot(grid, grid)
    slots[1, :-1] = slot(grid[:-1], grid[1:])
    slots[2, :, :-1] = slot(grid[:, :-1], grid[:, 1:])
    return Dissection(
        fronts=np.stack([own, size, start, panel, workspace, parent], axis=1).astype(np.uint64),
        cells=cells.astype(np.uint32),
        in_parent=position(parent[front_of_entry], cells).astype(np.uint32),
        slots=slots,
        factor_size=spare + 1,
        workspace_size=int((workspace + size**2).max()),
    )


def _split(n: int) -> list[_Front]:
    """Cut the grid recursively across its longer side."""
    tree: list[_Front] = []

    def visit(framed: np.ndarray, parent: int) -> None:
        """Add the fronts of a block, given with the frame of cells around it."""
        if framed.shape[0] < framed.shape[1]:
            framed = framed.T
        block = framed[1:-1, 1:-1]
        frame = np.concatenate([*framed[[0, -1], 1:-1], *framed[1:-1, [0, -1]].T])
        border, me, middle = frame[frame >= 0], len(tree), len(framed) // 2
        if block.size <= LEAF_CELLS:
            tree.append(_Front(block.ravel(), border, parent))
            return
        tree.append(_Front(framed[middle, 1:-1], border, parent))
        visit(framed[: middle + 1], me)
        visit(framed[middle:], me)

    visit(np.pad(np.arange(n * n).reshape(n, n), 1, constant_values=-1), 0)
    return [front._replace(parent=len(tree) - 1 - front.parent) for front in reversed(tree)]
