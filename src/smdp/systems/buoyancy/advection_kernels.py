"""`portable.advect` and its adjoint, as Numba loops over one case.

Both are made of one operation, a bilinear lookup at displaced points. Fields carry ghost layers,
as they do in `portable`. The adjoint recomputes what it needs from the input state, so that a
step stores nothing else for its backward pass.
"""

import numpy as np

from smdp.systems.shared.jit import kernel

Array = np.ndarray

G = 2  # Ghost layers.
HALF = np.float32(0.5)  # A Python float would promote float32 fields.
ONE = np.uint64(1)  # Numba checks signed indices for negative values.
SMOKE, U, V, THERE = range(4)  # The padded fields; THERE is the smoke after the lookup CELL.
CELL, U_FACE, V_FACE, RETURN = range(4)  # The lookups; RETURN goes downstream from the cells.


@kernel
def advect(reach: float, x: Array, out: Array) -> None:
    """Write the advected state (3, n, n) into `out`. `reach` has the dtype of `x`."""
    n = x.shape[1]
    fields, first, fractions = _prepare(x, reach)
    _mac_cormack(x[SMOKE], fields, first, fractions, out[SMOKE])
    _look_up(fields[U], first[U_FACE], fractions[U_FACE], out[U])
    _look_up(fields[V], first[V_FACE], fractions[V_FACE], out[V])
    smoke, width = fields[SMOKE].reshape(-1), np.uint64(n + 2 * G)
    for i in range(n):
        for j in range(n):
            k = first[CELL, i, j]
            a, b, c, d = smoke[k], smoke[k + ONE], smoke[k + width], smoke[k + width + ONE]
            low, high, value = min(a, b, c, d), max(a, b, c, d), out[SMOKE, i, j]
            value = low if value < low else value
            out[SMOKE, i, j] = high if value > high else value
        out[U, n - 1, i] = out[V, i, n - 1] = 0


@kernel
def advect_adjoint(reach: float, x: Array, grad: Array, out: Array) -> None:
    """Write the gradient for `x` into `out`, given `grad` for the advected state."""
    n = x.shape[1]
    fields, first, fractions = _prepare(x, reach)
    d_fields = np.zeros(fields.shape, x.dtype)
    d_moves = np.empty(fractions.shape, x.dtype)
    d_lookups = np.empty(first.shape, x.dtype)

    # Where the limiter acts, the result is a copy of one corner, which takes the whole gradient.
    _mac_cormack(x[SMOKE], fields, first, fractions, out[SMOKE])
    smoke, d_smoke = fields[SMOKE].reshape(-1), d_fields[SMOKE].reshape(-1)
    width = np.uint64(n + 2 * G)
    for i in range(n):
        for j in range(n):
            k, value, g = first[CELL, i, j], out[SMOKE, i, j], grad[SMOKE, i, j]
            a, b, c, d = smoke[k], smoke[k + ONE], smoke[k + width], smoke[k + width + ONE]
            low, high = min(a, b, c, d), max(a, b, c, d)
            d_lookups[CELL, i, j] = g
            if value < low or value > high:
                limit = low if value < low else high
                if a == limit or b == limit:
                    d_smoke[k if a == limit else k + ONE] += g
                else:
                    d_smoke[k + width if c == limit else k + width + ONE] += g
                d_lookups[CELL, i, j] = 0
        for j in range(n):
            d_lookups[RETURN, i, j] = -HALF * d_lookups[CELL, i, j]
            d_lookups[U_FACE, i, j] = grad[U, i, j]
            d_lookups[V_FACE, i, j] = grad[V, i, j]
    for i in range(n):
        d_lookups[U_FACE, n - 1, i] = d_lookups[V_FACE, i, n - 1] = 0

    # Lookup k reads field k. RETURN comes first, because it read the result of CELL.
    for k in range(RETURN, -1, -1):
        _look_up_adjoint(fields[k], first[k], fractions[k], d_lookups[k], d_fields[k], d_moves[k])
        if k == RETURN:
            _fold_ghosts(d_fields[THERE])
            for i in range(n):
                for j in range(n):
                    d_lookups[CELL, i, j] += d_fields[THERE, i + G, j + G]
    _fold_ghosts(d_fields[SMOKE])
    _moves_adjoint(d_moves, reach, d_fields[U], d_fields[V])

    for i in range(n):
        for j in range(n):
            out[SMOKE, i, j] = d_fields[SMOKE, i + G, j + G] - d_lookups[RETURN, i, j]
        for j in range(n):
            out[U, i, j] = d_fields[U, i + G, j + G]
            out[V, i, j] = d_fields[V, i + G, j + G]
    for i in range(n):
        out[U, n - 1, i] = out[V, i, n - 1] = 0


@kernel
def _prepare(x: Array, reach: float) -> tuple[Array, Array, Array]:
    """The padded fields (4, n + 4, n + 4), and where the four lookups land.

    A landing point is the flat index (4, n, n) of the first of the four cells around it, and the
    fractions (4, 2, n, n) of a cell beyond that in x and y.
    """
    n = x.shape[1]
    fields = np.zeros((4, n + 2 * G, n + 2 * G), x.dtype)
    for k in range(3):
        for i in range(n - (k == U)):
            for j in range(n - (k == V)):
                fields[k, i + G, j + G] = x[k, i, j]
    _fill_ghosts(fields[SMOKE])

    moves = np.empty((4, 2, n, n), x.dtype)
    _moves(fields[U], fields[V], reach, moves)
    first = np.empty((4, n, n), np.uint32)
    real = x.dtype.type
    lowest, highest = real(-G), real(n)
    for k in range(4):
        for i in range(n):
            for j in range(n):
                p, s = _locate(real(i) + moves[k, 0, i, j], lowest, highest)
                q, t = _locate(real(np.int32(j)) + moves[k, 1, i, j], lowest, highest)
                first[k, i, j] = (p + G) * (n + 2 * G) + q + G
                moves[k, 0, i, j], moves[k, 1, i, j] = s, t
    return fields, first, moves


@kernel
def _locate(position: float, lowest: float, highest: float) -> tuple[np.int32, float]:
    """The index below a position, and the fraction beyond it. NaN stays in the fraction."""
    position = lowest if position < lowest else position
    position = highest if position > highest else position
    below = np.floor(position if position == position else lowest)
    return np.int32(below), position - below


@kernel
def _moves(u: Array, v: Array, reach: float, moves: Array) -> None:
    """The displacement (4, 2, n, n) of each lookup, in cells, from the padded velocity."""
    n = moves.shape[2]
    for i in range(n):
        for j in range(n):
            u_cell = HALF * (u[i + G, j + G] + u[i + G - 1, j + G])
            u_next = HALF * (u[i + G, j + G + 1] + u[i + G - 1, j + G + 1])
            moves[CELL, 0, i, j] = -reach * u_cell
            moves[RETURN, 0, i, j] = reach * u_cell
            moves[U_FACE, 0, i, j] = -reach * u[i + G, j + G]
            moves[V_FACE, 0, i, j] = -reach * (HALF * (u_cell + u_next))
        for j in range(n):
            v_cell = HALF * (v[i + G, j + G] + v[i + G, j + G - 1])
            v_next = HALF * (v[i + G + 1, j + G] + v[i + G + 1, j + G - 1])
            moves[CELL, 1, i, j] = -reach * v_cell
            moves[RETURN, 1, i, j] = reach * v_cell
            moves[U_FACE, 1, i, j] = -reach * (HALF * (v_cell + v_next))
            moves[V_FACE, 1, i, j] = -reach * v[i + G, j + G]


@kernel
def _moves_adjoint(d_moves: Array, reach: float, d_u: Array, d_v: Array) -> None:
    """Add the gradient of the displacements to that of the padded velocity."""
    n = d_moves.shape[2]
    # First for the velocity at the cell centres, which every displacement across a face averages.
    d_cell = np.zeros((2, n + 1, n + 1), d_u.dtype)
    for i in range(n):
        for j in range(n):
            d_cell[0, i, j + 1] = -HALF * d_moves[V_FACE, 0, i, j]
            d_cell[1, i + 1, j] = -HALF * d_moves[U_FACE, 1, i, j]
        for j in range(n):
            along = d_moves[RETURN, 0, i, j] - d_moves[CELL, 0, i, j]
            d_cell[0, i, j] += along - HALF * d_moves[V_FACE, 0, i, j]
        for j in range(n):
            along = d_moves[RETURN, 1, i, j] - d_moves[CELL, 1, i, j]
            d_cell[1, i, j] += along - HALF * d_moves[U_FACE, 1, i, j]
    for i in range(n):
        for j in range(n):
            shared = HALF * (d_cell[0, i, j] + d_cell[0, i + 1, j])
            d_u[i + G, j + G] += reach * (shared - d_moves[U_FACE, 0, i, j])
        for j in range(n):
            shared = HALF * (d_cell[1, i, j] + d_cell[1, i, j + 1])
            d_v[i + G, j + G] += reach * (shared - d_moves[V_FACE, 1, i, j])


@kernel
def _mac_cormack(smoke: Array, fields: Array, first: Array, fractions: Array, out: Array) -> None:
    """Fill the field THERE, and write the corrected smoke, before its limiter, into `out`."""
    n = len(smoke)
    _look_up(fields[SMOKE], first[CELL], fractions[CELL], out)
    for i in range(n):
        for j in range(n):
            fields[THERE, i + G, j + G] = out[i, j]
    _fill_ghosts(fields[THERE])
    _look_up(fields[THERE], first[RETURN], fractions[RETURN], out)
    for i in range(n):
        for j in range(n):
            out[i, j] = fields[THERE, i + G, j + G] + HALF * (smoke[i, j] - out[i, j])


@kernel
def _look_up(field: Array, first: Array, fractions: Array, out: Array) -> None:
    """Interpolate a padded field bilinearly."""
    flat, width = field.reshape(-1), np.uint64(len(field))
    for i in range(len(out)):
        for j in range(len(out)):
            k, s, t = first[i, j], fractions[0, i, j], fractions[1, i, j]
            a, b, c, d = flat[k], flat[k + ONE], flat[k + width], flat[k + width + ONE]
            left, right = a + t * (b - a), c + t * (d - c)
            out[i, j] = left + s * (right - left)


@kernel
def _look_up_adjoint(
    field: Array, first: Array, fractions: Array, grad: Array, d_field: Array, d_move: Array
) -> None:
    """Add to the gradient of the field, and write that of the displacement."""
    flat, d_flat, width = field.reshape(-1), d_field.reshape(-1), np.uint64(len(field))
    for i in range(len(grad)):
        for j in range(len(grad)):
            k, s, t = first[i, j], fractions[0, i, j], fractions[1, i, j]
            a, b, c, d = flat[k], flat[k + ONE], flat[k + width], flat[k + width + ONE]
            d_right = s * grad[i, j]
            d_left = grad[i, j] - d_right
            d_move[0, i, j] = grad[i, j] * ((c + t * (d - c)) - (a + t * (b - a)))
            d_move[1, i, j] = d_left * (b - a) + d_right * (d - c)
            d_flat[k] += d_left - t * d_left
            d_flat[k + ONE] += t * d_left
            d_flat[k + width] += d_right - t * d_right
            d_flat[k + width + ONE] += t * d_right


@kernel
def _fill_ghosts(field: Array) -> None:
    """Repeat the outermost cells: a boundary of zero gradient."""
    last = len(field) - 1
    for g in range(G):
        for k in range(len(field)):
            field[g, k], field[last - g, k] = field[G, k], field[last - G, k]
    for g in range(G):
        for k in range(len(field)):
            field[k, g], field[k, last - g] = field[k, G], field[k, last - G]


@kernel
def _fold_ghosts(d_field: Array) -> None:
    """The adjoint of `_fill_ghosts`."""
    last = len(d_field) - 1
    for g in range(G):
        for k in range(len(d_field)):
            d_field[k, G] += d_field[k, g]
            d_field[k, last - G] += d_field[k, last - g]
    for g in range(G):
        for k in range(len(d_field)):
            d_field[G, k] += d_field[g, k]
            d_field[last - G, k] += d_field[last - g, k]
