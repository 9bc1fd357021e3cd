"""Kriging: the mean of a stationary Gaussian field, given noisy values of it at some cells.

It solves (H K Hᵀ + σ²) w = y and returns K Hᵀ w, where K is a convolution and H picks the cells.
A few hundred points take a dense solve, and more take preconditioned conjugate gradients.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smdp.problem.modes import Modes
from smdp.support.errors import warn

Linear = Callable[[Tensor], Tensor]

NUGGET = 2e-5  # of the field's variance: the least noise at which float32 solves stably
_MOST_DENSE = 640  # points
_MATRIX_VALUES = 2**22  # at a time
_CHECK_EVERY = 4
_CIRCULANT_ITERATIONS, _MOST_ITERATIONS = 18, 1000
_NEIGHBOURS = 24


class _Matrix(NamedTuple):
    """H K Hᵀ + σ² for each of several fields, in the unit of the field's variance.

    Attributes:
        known: (fields, *grid), true at the measured cells.
        kernel, power: K on the padded grid, and its spectrum.
        noise: σ², (fields, 1, ...).
    """

    modes: Modes
    known: Tensor
    kernel: Tensor
    power: Tensor
    noise: Tensor

    def times(self, w: Tensor) -> Tensor:
        return self.known * self.modes.filter(w, self.power) + self.noise * w

    def take(self, rows: Tensor) -> "_Matrix":
        return _Matrix(self.modes, *(x[rows] for x in self[1:]))


def krige(modes: Modes, power: Tensor, y: Tensor, sigma: Tensor, tolerance: float) -> Tensor:
    """Fields (..., *grid) from y of that shape, which is NaN where nothing was measured.

    `power` (..., *modes.shape) is the spectrum of K. It and `sigma` (...) broadcast against y.
    An iterative solve ends when its residual is `tolerance` times y.
    """
    lead = y.shape[: y.ndim - len(modes.grid)]
    power = power.expand((*lead, *modes.shape)).reshape(-1, *modes.shape)
    noise = sigma.expand(lead).square().reshape(-1, *[1] * len(modes.grid))
    rows = y.reshape(-1, *modes.grid)
    known = ~rows.isnan()
    rows = rows.where(known, 0)
    if not modes.grid:
        return (rows * _wiener(power, noise)).view_as(y)
    counts, result = known.flatten(1).sum(1).cpu(), torch.zeros_like(rows)
    whole = counts == rows[0].numel()
    if len(i := whole.nonzero()[:, 0].to(y.device)):
        filtered = modes.filter(rows[i], _wiener(power[i], noise[i]))
        result[i] = torch.where(noise[i] > 0, filtered, rows[i])
    few, many = (counts > 0) & (counts <= _MOST_DENSE), counts > _MOST_DENSE
    iterative = partial(_iterative, tolerance=tolerance)
    for group, solve in ((few & ~whole, _dense), (many & ~whole, iterative)):
        size = _MATRIX_VALUES // int(counts.where(group & few, 1).max()) ** 2
        for i in group.nonzero()[:, 0].to(y.device).split(size) if group.any() else ():
            kernel = modes.ifft(power[i])
            variance = kernel.flatten(1)[:, :1].view_as(noise[i]).clamp(min=1e-30)
            nugget = noise[i] / variance + NUGGET
            spectrum = power[i] / variance
            matrix = _Matrix(modes, known[i], kernel / variance, spectrum, nugget)
            result[i] = modes.filter(solve(matrix, rows[i]), spectrum)
    return result.view_as(y)


def left_out(modes: Modes, power: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """For one field y (*grid): each value minus what all others predict, and that error's std.

    Both are NaN where nothing was measured, and everywhere if the points are too many.
    """
    errors, deviations = torch.full((2, y.numel()), torch.nan).to(y)
    cells = (~y.isnan()).flatten().nonzero()[:, 0]
    if 1 < len(cells) ** 2 <= _MATRIX_VALUES:
        kernel = modes.ifft(power[None])
        variance = kernel.flatten()[0]
        matrix = _Matrix(modes, ~y.isnan(), kernel / variance, power, y.new_full((1, 1), NUGGET))
        entries = _entries(matrix, cells[None], y.new_ones(1, len(cells)))[0]
        precision = torch.linalg.inv_ex(entries)[0]
        errors[cells] = precision @ y.flatten()[cells] / precision.diagonal()
        deviations[cells] = (variance / precision.diagonal()).sqrt()
    return errors.view_as(y), deviations.view_as(y)


def _wiener(power: Tensor, noise: Tensor) -> Tensor:
    return torch.where(noise > 0, power / (power + noise), 1)


def _dense(matrix: _Matrix, y: Tensor) -> Tensor:
    flags = matrix.known.flatten(1).to(y.dtype)
    real, cells = flags.topk(int(flags.sum(1).max()))
    matrices = _entries(matrix, cells, real)
    values = y.flatten(1).gather(1, cells)
    # One at a time: MKL's batched LU can hang when several threads share it.
    weights = [torch.linalg.solve_ex(*pair)[0] for pair in zip(matrices, values, strict=True)]
    return torch.zeros_like(flags).scatter(1, cells, torch.stack(weights)).view_as(y)


def _entries(matrix: _Matrix, cells: Tensor, real: Tensor) -> Tensor:
    """The matrix between the cells of each row of flat indices `cells` (rows, points).

    The rows share one kernel, or each has its own. Where `real` is 0, a cell only pads its row,
    and gets the equation of the identity.
    """
    # In a kernel that is tiled twice along each axis, a lag is a difference of flat indices.
    modes, kernel = matrix.modes, matrix.kernel
    tiled = kernel.tile(1, *[2] * len(modes.grid))
    places, rest = torch.zeros_like(cells), cells
    for n, stride in zip(modes.grid[::-1], tiled.stride()[:0:-1], strict=True):
        places, rest = places + rest % n * stride, rest // n
    centre = sum(n * stride for n, stride in zip(modes.padded, tiled.stride()[1:], strict=True))
    lags = (places + centre)[:, :, None] - places[:, None]
    K = tiled.flatten(1).gather(1, lags.view(len(kernel), -1)).view(lags.shape)
    K = K.mul_(real[:, :, None]).mul_(real[:, None])
    K.diagonal(dim1=1, dim2=2).add_(matrix.noise.flatten(1) + (1 - real))
    return K


def _iterative(matrix: _Matrix, y: Tensor, tolerance: float) -> Tensor:
    """The cheap preconditioner suits lattices and noisy values. The other finishes the rest."""
    w, left = conjugate_gradients(
        matrix.times, _circulant(matrix), y, tolerance, _CIRCULANT_ITERATIONS
    )
    for row in (left > tolerance).nonzero():
        one = matrix.take(row)
        w[row], left[row] = conjugate_gradients(
            one.times, _vecchia(one), y[row], tolerance, _MOST_ITERATIONS
        )
    warn_if_unconverged(left, tolerance, _MOST_ITERATIONS)
    return w


def warn_if_unconverged(left: Tensor, tolerance: float, iterations: int) -> None:
    """`left` is what `conjugate_gradients` has left of each row."""
    if (worst := float(left.max())) > tolerance:
        warn(
            f"Kriging did not converge in {iterations} iterations: {worst:.1%} of the "
            "measurement is left unexplained. If the values have noise, state it with sigma=."
        )


def conjugate_gradients(
    matrix: Linear, preconditioner: Linear, y: Tensor, tolerance: float, iterations: int
) -> tuple[Tensor, Tensor]:
    """w with matrix(w) ≈ y for each row of y, and each row's residual relative to ‖y‖."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(tuple(range(1, y.ndim)), keepdim=True)

    size = dot(y, y)
    w, r, p, before = torch.zeros_like(y), y, torch.zeros_like(y), torch.ones_like(size)
    for iteration in range(iterations):
        # A row that has converged stands still, so that it does not depend on its batch.
        active = dot(r, r) > tolerance**2 * size
        if iteration % _CHECK_EVERY == 1 and not active.any():
            break
        z = preconditioner(r)
        rz = dot(r, z)
        p = z + torch.where(active, rz / before, 0) * p
        Kp = matrix(p)
        length = torch.where(active, rz / dot(p, Kp), 0)
        w, r, before = w + length * p, r - length * Kp, rz
    return w, (dot(r, r) / size).where(size > 0, 0).sqrt().nan_to_num(torch.inf).flatten()


def _circulant(matrix: _Matrix) -> Linear:
    """The inverse of the nearest convolution (T. Chan, 1988). It is exact on a periodic lattice."""
    modes, known, kernel, _, noise = matrix
    H = known.to(kernel.dtype)
    pairs = modes.ifft(modes.fft(H).abs().square()) / H.sum(modes.axes, keepdim=True)
    inverse = 1 / (modes.fft(kernel * pairs).real.clamp(min=0) + noise)
    return lambda r: H * modes.filter(r, inverse)


def _vecchia(matrix: _Matrix) -> Linear:
    """GᵀG, where G is a sparse inverse Cholesky factor for one field (Vecchia, 1988).

    Each row of G takes from a point what its nearest earlier points predict of it.
    """
    cells, real = _earlier_neighbours(matrix.modes, matrix.known[0].cpu().numpy())
    cells, real, rows = cells.to(matrix.known.device), real.to(matrix.kernel), []
    for part in torch.arange(len(cells)).split(_MATRIX_VALUES // _NEIGHBOURS**2):
        matrices = _entries(matrix, cells[part], real[part])
        factor, failed = torch.linalg.cholesky_ex(matrices, upper=True)
        last = torch.zeros_like(real[part])
        last[:, -1] = 1
        row = torch.linalg.solve_triangular(factor, last[..., None], upper=True)[..., 0]
        rows.append(torch.where(failed[:, None] > 0, last, row))
    G, flat = torch.cat(rows), cells.flatten()

    def apply(r: Tensor) -> Tensor:
        spread = G * (G * r.flatten().index_select(0, flat).view_as(G)).sum(1, keepdim=True)
        return r.new_zeros(r.numel()).index_add_(0, flat, spread.flatten()).view_as(r)

    return apply


def _earlier_neighbours(modes: Modes, known: np.ndarray) -> tuple[Tensor, Tensor]:
    """For each measured cell: the flat indices of its neighbours and then its own, and which exist.

    The cells are put in a random order, so that early ones have far neighbours and late ones near.
    """
    from scipy.spatial import KDTree  # It takes a while to import, and most inversions need none.

    cells = np.random.default_rng(0).permutation(np.flatnonzero(known))
    points = np.stack(np.unravel_index(cells, known.shape), 1)
    neighbours, begin = [], 0
    while begin < len(cells):
        end = min(len(cells), max(2 * _NEIGHBOURS, begin * 3 // 2))
        tree = KDTree(points[:end], boxsize=modes.padded)
        near = tree.query(points[begin:end], k=3 * _NEIGHBOURS // 2)[1]
        own = np.arange(begin, end)[:, None]
        near = np.take_along_axis(near, np.argsort(near >= own, 1, kind="stable"), 1)
        near = np.where(near < own, near, -1)[:, :_NEIGHBOURS]
        neighbours.append(np.concatenate([near, own], 1))
        begin = end
    found = np.concatenate(neighbours)
    return torch.from_numpy(cells[found]), torch.from_numpy(found >= 0)
