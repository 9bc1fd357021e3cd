"""A nested dissection of the n × n grid whose fronts come in a few batches of equal size.

A cross of cells cuts the grid in four, and so on down to small blocks. A front is a cross or a
block, its own cells, followed by its border: the cells of larger crosses that enclose it. Fronts of
one depth form a level, and are padded to one size with cells that have no neighbours.

A cell's rank is its place in the order of elimination: level by level from the blocks up, padding
included. One spare rank at the end pads the borders.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

LEAF_SIDE = 4
NO_CELL = -1


class Level(NamedTuple):
    """The fronts of one depth. Fronts 4k to 4k + 3 are the children of front k of the next level.

    Attributes:
        own: the ranks of all their own cells.
        ranks: (fronts, own + border).
        adjacent: (fronts, own, own + border), whether two cells share a face.
        border: (fronts × border,), the ranks of the borders.
        outputs: (fronts × (own + border),), where the results of a front go in a flat array
            (3, ranks). A cell borders at most two fronts of a level: each writes to one of the
            first two rows. Own cells go to the third.
        in_parent: (fronts, border), the border's positions in the parent's front.
    """

    own: slice
    ranks: Tensor
    adjacent: Tensor
    border: Tensor
    outputs: Tensor
    in_parent: Tensor


class Quadtree(NamedTuple):
    """The levels from the blocks up, the flat cell of each rank, and the rank of each cell."""

    levels: tuple[Level, ...]
    cells: Tensor
    ranks: Tensor


@lru_cache(maxsize=8)
def quadtree(n: int, device: torch.device) -> Quadtree:
    """The ordering for an n × n grid. It ignores the obstacles."""
    owns, borders = zip(*reversed(list(_split(n))), strict=True)
    cells = np.append(np.concatenate(owns, axis=None), NO_CELL)
    rank = np.full(n * n + 1, len(cells) - 1)  # NO_CELL indexes the last entry: the spare rank.
    rank[cells[cells != NO_CELL]] = np.flatnonzero(cells != NO_CELL)
    fronts = [np.hstack(pair) for pair in zip(owns, borders, strict=True)]
    parents = [*(front.repeat(4, axis=0) for front in fronts[1:]), fronts[-1]]

    levels, end = [], 0
    for own, border, front, parent in zip(owns, borders, fronts, parents, strict=True):
        start, end = end, end + own.size
        a, b = own[:, :, None], front[:, None]
        distance = abs(a // n - b // n) + abs(a % n - b % n)
        ranks = np.hstack([np.arange(start, end).reshape(own.shape), rank[border]])
        row = np.ones_like(ranks)
        row.flat[np.unique(ranks, return_index=True)[1]] = 0
        row[:, : own.shape[1]] = 2
        tables = (
            ranks,
            (distance == 1) & (a != NO_CELL) & (b != NO_CELL),
            rank[border].ravel(),
            (row * len(cells) + ranks).ravel(),
            (border[:, :, None] == parent[:, None]).argmax(2),
        )
        levels.append(Level(slice(start, end), *(torch.tensor(t, device=device) for t in tables)))
    order = (torch.tensor(table, device=device) for table in (cells.clip(min=0), rank[:-1]))
    return Quadtree(tuple(levels), *order)


def _split(n: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The own cells and the borders of each level, from the largest cross down."""
    # Each block comes with the frame of cells around it.
    blocks = [np.pad(np.arange(n * n).reshape(n, n), 1, constant_values=NO_CELL)]
    while max(len(block) - 2 for block in blocks) > LEAF_SIDE:
        yield _padded([_cross(block) for block in blocks]), _borders(blocks)
        blocks = [part.T for block in blocks for half in _halves(block) for part in _halves(half.T)]
    yield _padded([block[1:-1, 1:-1].ravel() for block in blocks]), _borders(blocks)


def _halves(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return block[: len(block) // 2 + 1], block[len(block) // 2 :]


def _cross(block: np.ndarray) -> np.ndarray:
    return np.union1d(block[len(block) // 2, 1:-1], block[1:-1, block.shape[1] // 2])


def _borders(blocks: list[np.ndarray]) -> np.ndarray:
    frames = [np.append(block[[0, -1], 1:-1], block[1:-1, [0, -1]]) for block in blocks]
    return _padded([frame[frame != NO_CELL] for frame in frames])


def _padded(rows: list[np.ndarray]) -> np.ndarray:
    """The rows as one table, which is never empty."""
    table = np.full((len(rows), max(1, *map(len, rows))), NO_CELL)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
