"""Two-dimensional FFTs between a dealiased spectrum and the grid, in packs of eight.

A real field is kept as its modes with |kx| < C and 0 ≤ ky < C, where C = ⌈n/3⌉, as packs
(blocks, 2C − 1): the lanes of block b are ky = 8b … 8b + 7, and kx runs from 1 − C to C − 1.
On the grid it becomes the complex field Z = M(∂) w, for a multiplier with M(−k) = ±M(k), so that
one transform carries two real fields. The modes of Z with ky < 0 are mirrored into those of Z̄.

    spectrum ⇄ `mixed`: Z and Z̄ at (x, ky), as packs (2, blocks, n)
    `mixed` ⇄ `strip`: Z at eight values of x and all y, as packs (n,)

A strip stays in the first-level cache, and the whole grid never exists. Its points are in a
scrambled order, which a pointwise product does not notice, so nothing is ever permuted.
"""

from numpy import intp, ndarray

from smdp.systems.shared.jit import kernel
from smdp.systems.shared.vorticity.lanes import (
    LANES,
    conj,
    load,
    scale,
    store,
    times_i,
    transpose,
    zero,
)


@kernel
def synthesise(z: ndarray, first: int, roots: ndarray) -> None:
    """z_j ← Σ z_k exp(2πi jk/n), scrambled, for the n packs from `first` on. Radix 4, in place."""
    n = len(roots)
    size = n
    while size >= 4:
        q, turn = size // 4, n // size
        for j in range(q):
            r1, r2, r3 = load(roots, j * turn), load(roots, 2 * j * turn), load(roots, 3 * j * turn)
            i = first + j
            for _ in range(turn):
                a, b, c, d = load(z, i), load(z, i + q), load(z, i + 2 * q), load(z, i + 3 * q)
                a, c, b, d = a + c, a - c, b + d, times_i(b - d)
                store(z, i, a + b)
                store(z, i + q, (c + d) * r1)
                store(z, i + 2 * q, (a - b) * r2)
                store(z, i + 3 * q, (c - d) * r3)
                i += size
        size = q
    if size == 2:
        _butterflies(z, first, n)


@kernel
def analyse(z: ndarray, first: int, roots: ndarray) -> None:
    """The adjoint of `synthesise`, which is n times its inverse."""
    n = len(roots)
    q = 1
    if n % 3 == 2:  # An odd power of two.
        _butterflies(z, first, n)
        q = 2
    while q < n:
        size, turn = 4 * q, n // (4 * q)
        for j in range(q):
            r1, r2, r3 = load(roots, j * turn), load(roots, 2 * j * turn), load(roots, 3 * j * turn)
            i = first + j
            for _ in range(turn):
                a, b = load(z, i), load(z, i + q) * conj(r1)
                c, d = load(z, i + 2 * q) * conj(r2), load(z, i + 3 * q) * conj(r3)
                a, c, b, d = a + c, a - c, b + d, times_i(b - d)
                store(z, i, a + b)
                store(z, i + q, c - d)
                store(z, i + 2 * q, a - b)
                store(z, i + 3 * q, c + d)
                i += size
        q = size


@kernel
def _butterflies(z: ndarray, first: int, n: int) -> None:
    for pair in range(n // 2):
        i = first + 2 * pair
        a, b = load(z, i), load(z, i + 1)
        store(z, i, a + b)
        store(z, i + 1, a - b)


@kernel
def spread(w: ndarray, M: ndarray, parity: float, mixed: ndarray, roots: ndarray) -> None:
    """Fill `mixed` from the spectrum w. `parity` is M(−k) / M(k)."""
    n, blocks, rows = len(roots), w.shape[0], w.shape[1]
    for block in range(blocks):
        plain, mirrored = block * n, (blocks + block) * n
        for row in range(rows):
            kx = (row - rows // 2) & (n - 1)
            factor, mode = load(M, block * rows + row), load(w, block * rows + row)
            store(mixed, plain + kx, factor * mode)
            store(mixed, mirrored + kx, scale(parity, conj(factor) * mode))
        for first in (plain, mirrored):
            for kx in range(rows // 2 + 1, n - rows // 2):
                store(mixed, first + kx, zero())
            synthesise(mixed, first, roots)


@kernel
def gather(mixed: ndarray, M: ndarray, parity: float, w: ndarray, roots: ndarray) -> None:
    """Set w to n² times the spectrum of 2 Re(M(∂) Z). This overwrites `mixed`."""
    n, blocks, rows = len(roots), w.shape[0], w.shape[1]
    for block in range(blocks):
        plain, mirrored = block * n, (blocks + block) * n
        analyse(mixed, plain, roots)
        analyse(mixed, mirrored, roots)
        for row in range(rows):
            kx = (row - rows // 2) & (n - 1)
            factor = load(M, block * rows + row)
            other = scale(parity, conj(factor) * load(mixed, mirrored + kx))
            store(w, block * rows + row, factor * load(mixed, plain + kx) + other)


@kernel
def read_strip(mixed: ndarray, x: int, strip: ndarray, roots: ndarray) -> None:
    """Fill the first n packs of `strip` with Z at x … x + 7. Its other n are scratch space."""
    n, blocks = len(roots), mixed.shape[1]
    columns = n // 3 + 1
    for block in range(blocks):
        transpose(mixed, block * n + x, strip, block * LANES)
        transpose(mixed, (blocks + block) * n + x, strip, n + block * LANES)
    for ky in range(columns, n - columns + 1):
        store(strip, ky, zero())
    for ky in range(1, columns):
        store(strip, n - ky, conj(load(strip, n + ky)))
    synthesise(strip, intp(0), roots)  # For a literal 0, Numba would compile it a second time.


@kernel
def write_strip(strip: ndarray, x: int, mixed: ndarray, roots: ndarray) -> None:
    """The way back from `read_strip`. This overwrites `strip`."""
    n, blocks = len(roots), mixed.shape[1]
    analyse(strip, intp(0), roots)
    for ky in range(blocks * LANES):
        store(strip, n + ky, conj(load(strip, -ky & (n - 1))))
    for block in range(blocks):
        transpose(strip, block * LANES, mixed, block * n + x)
        transpose(strip, n + block * LANES, mixed, (blocks + block) * n + x)
