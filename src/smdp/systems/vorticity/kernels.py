"""`portable.integrate` and its adjoint for one case, compiled for the CPU.

With W = u + iv and D = ∂x − i∂y, the advection (u, v)·∇ω is ½ Im(D² W²). So a tendency costs one
complex transform each way. `transforms` gives the layout of the spectra.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from smdp.systems.buoyancy.jit import kernel
from smdp.systems.vorticity.equation import Substeps, substep_rate
from smdp.systems.vorticity.lanes import LANES, conj, load, raise_peak, scale, store, zero
from smdp.systems.vorticity.transforms import gather, read_strip, spread, write_strip

ODD, EVEN = -1.0, 1.0
_substep_rate = kernel(substep_rate)


class Tables(NamedTuple):
    """An equation's constants, as packs."""

    to_velocity: ndarray  # from ω to W
    from_square: ndarray  # from W² to a field whose real part is −½ the advection
    to_velocity_adjoint: ndarray
    from_square_adjoint: ndarray
    source: ndarray
    decay_rate: ndarray
    roots: ndarray  # exp(2πi j/n) in every lane


@kernel
def _aligned(shape: tuple[int, ...], packs: int) -> ndarray:
    """Zeroed space for so many packs, none of which straddles two cache lines."""
    space = np.zeros((packs + 1) * 2 * LANES, np.float32)
    first = -np.intp(space.ctypes.data) % 64 // 4
    return space[first : first + packs * 2 * LANES].reshape(shape)


@kernel
def _workspace(tables: Tables) -> tuple[ndarray, ndarray, ndarray]:
    """Seven spectra, and two each of `mixed` and `strip`."""
    n, (blocks, rows, width) = len(tables.roots), tables.source.shape
    return (
        _aligned((7, blocks, rows, width), 7 * blocks * rows),
        _aligned((4, blocks, n, width), 4 * blocks * n),
        _aligned((2, 2, n, width), 4 * n),
    )


@kernel
def _advect(w: ndarray, out: ndarray, mixed: ndarray, strip: ndarray, tables: Tables) -> float:
    """Set `out` to the spectrum of −(u, v)·∇ω, and return the largest |u| + |v|."""
    roots, peak = tables.roots, zero()
    spread(w, tables.to_velocity, ODD, mixed, roots)
    for x in range(0, len(roots), LANES):
        read_strip(mixed, x, strip, roots)
        for y in range(len(roots)):
            W = load(strip, y)
            peak = raise_peak(peak, W)
            store(strip, y, W * W)
        write_strip(strip, x, mixed, roots)
    gather(mixed, tables.from_square, EVEN, out, roots)
    store(strip, 0, peak)
    speed = 0.0
    for lane in range(LANES):
        speed = max(speed, strip[0, 0, lane])
    return speed


@kernel
def _advect_adjoint(
    w: ndarray, g: ndarray, out: ndarray, mixed: ndarray, strips: ndarray, tables: Tables
) -> None:
    """Set `out` to the transposed Jacobian of `_advect` at w, applied to g."""
    roots, flow, pull, flow_strip, strip = tables.roots, mixed[:2], mixed[2:], strips[0], strips[1]
    spread(w, tables.to_velocity, ODD, flow, roots)
    spread(g, tables.from_square_adjoint, EVEN, pull, roots)
    for x in range(0, len(roots), LANES):
        read_strip(flow, x, flow_strip, roots)
        read_strip(pull, x, strip, roots)
        for y in range(len(roots)):
            store(strip, y, scale(2, conj(load(flow_strip, y)) * load(strip, y)))
        write_strip(strip, x, pull, roots)
    gather(pull, tables.to_velocity_adjoint, ODD, out, roots)


@kernel
def _set_decay(decay: ndarray, rate: ndarray, time: float) -> None:
    for block in range(rate.shape[0]):
        for row in range(rate.shape[1]):
            for lane in range(LANES):
                decay[block, row, lane] = math.exp(np.float32(-time) * rate[block, row, lane])


@kernel
def integrate(
    w: ndarray, dt: float, tables: Tables, substeps: Substeps, record: bool
) -> list[tuple[float, ndarray]]:
    """Advance w in place. With `record`, return each substep's length and its four stages."""
    spectra, mixed, strips = _workspace(tables)
    w1, w2, w3, w4 = spectra[0], spectra[1], spectra[2], spectra[3]
    k, total, decay = spectra[4], spectra[5], spectra[6]
    flow, strip, source, packs = mixed[:2], strips[0], tables.source, w.size // (2 * LANES)
    if not record:  # Less memory stays in a faster cache.
        w3 = w4 = w2
    for i in range(packs):
        store(w1, i, load(w, i))
    tape = []
    h, left, allowed = dt, substeps.fixed, substeps.most
    while True:
        speed = _advect(w1, k, flow, strip, tables)
        needed = left
        if not substeps.fixed:
            wanted = abs(dt) * max(_substep_rate(speed, substeps), substeps.least_rate)
            if not wanted <= allowed:
                w.fill(np.nan)
                return tape
            needed = max(1, math.ceil(wanted))
        if needed != left or allowed == substeps.most:
            h = dt / needed
            _set_decay(decay, tables.decay_rate, h / 2)

        for i in range(packs):
            E = load(decay, i)
            middle, slope = E * load(w1, i), E * (load(k, i) + load(source, i))
            store(total, i, middle + scale(h / 6, slope))
            store(w2, i, middle + scale(h / 2, slope))
        _advect(w2, k, flow, strip, tables)
        for i in range(packs):
            slope = load(k, i) + load(source, i)
            store(total, i, load(total, i) + scale(h / 3, slope))
            store(w3, i, load(decay, i) * load(w1, i) + scale(h / 2, slope))
        _advect(w3, k, flow, strip, tables)
        for i in range(packs):
            E, slope = load(decay, i), load(k, i) + load(source, i)
            store(total, i, E * (load(total, i) + scale(h / 3, slope)))
            store(w4, i, E * (E * load(w1, i) + scale(h, slope)))
        _advect(w4, k, flow, strip, tables)
        if record:
            tape.append((h, spectra[:4].copy()))
        end = w if needed == 1 else w1
        for i in range(packs):
            store(end, i, load(total, i) + scale(h / 6, load(k, i) + load(source, i)))
        if needed == 1:
            return tape
        dt, left, allowed = dt - h, needed - 1, allowed - 1


@kernel
def pull_back(g: ndarray, w: ndarray, dt: float, tables: Tables, substeps: Substeps) -> None:
    """Turn g, a gradient with respect to the end, into that with respect to the start w.

    The substeps are taken again, so that the forward pass need keep nothing but its input.
    """
    tape = integrate(w, dt, tables, substeps, True)
    if math.isnan(w[0, 0, 0]):
        g.fill(np.nan)
        return
    spectra, mixed, strips = _workspace(tables)
    pull, out, total, decay = spectra[0], spectra[1], spectra[2], spectra[3]
    packs, last_h = g.size // (2 * LANES), 0.0
    while tape:
        h, stages = tape.pop()
        if h != last_h:
            _set_decay(decay, tables.decay_rate, h / 2)
            last_h = h
        _advect_adjoint(stages[3], g, out, mixed, strips, tables)
        for i in range(packs):
            E = load(decay, i)
            middle, stage = E * load(g, i), scale(h / 6, E * load(out, i))
            store(g, i, middle)
            store(total, i, middle + stage)
            store(pull, i, scale(h / 3, middle) + scale(h, stage))
        _advect_adjoint(stages[2], pull, out, mixed, strips, tables)
        for i in range(packs):
            store(total, i, load(total, i) + load(out, i))
            store(pull, i, scale(h / 3, load(g, i)) + scale(h / 2, load(out, i)))
        _advect_adjoint(stages[1], pull, out, mixed, strips, tables)
        for i in range(packs):
            E = load(decay, i)
            store(total, i, E * (load(total, i) + load(out, i)))
            store(pull, i, E * (scale(h / 6, load(g, i)) + scale(h / 2, load(out, i))))
        _advect_adjoint(stages[0], pull, out, mixed, strips, tables)
        for i in range(packs):
            store(g, i, load(total, i) + load(out, i))
