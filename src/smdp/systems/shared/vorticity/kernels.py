"""`portable.integrate` and its adjoint for one case, compiled for the CPU.

With W = u + iv and D = ∂x − i∂y, the advection (u, v)·∇ω is ½ Im(D² W²). So a tendency costs one
complex transform each way. `transforms` gives the layout of the spectra.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from smdp.systems.shared.jit import kernel
from smdp.systems.shared.vorticity.equation import Substeps, substep_rate
from smdp.systems.shared.vorticity.lanes import LANES, conj, load, raise_peak, scale, store, zero
from smdp.systems.shared.vorticity.transforms import gather, read_strip, spread, write_strip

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


class Workspace(NamedTuple):
    """Packs for one case to work in. They start as zeros."""

    spectra: ndarray  # six of them
    decay: ndarray  # over half a substep
    mixed: ndarray
    strip: ndarray
    other_mixed: ndarray  # for the gradient
    other_strip: ndarray


@kernel
def _advect(w: ndarray, out: ndarray, tables: Tables, work: Workspace) -> float:
    """Set `out` to the spectrum of −(u, v)·∇ω, and return the largest |u| + |v|."""
    roots, mixed, strip, peak = tables.roots, work.mixed, work.strip, zero()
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
        speed = max(speed, strip[0, 0, 0, lane])
    return speed


@kernel
def _advect_adjoint(w: ndarray, g: ndarray, out: ndarray, tables: Tables, work: Workspace) -> None:
    """Set `out` to the transposed Jacobian of `_advect` at w, applied to g."""
    roots, flow, flow_strip = tables.roots, work.mixed, work.strip
    pull, strip = work.other_mixed, work.other_strip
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
def set_decay(decay: ndarray, rate: ndarray, time: float) -> None:
    """decay ← exp(−time × rate), in the real parts."""
    for block in range(rate.shape[0]):
        for row in range(rate.shape[1]):
            for lane in range(LANES):
                decay[block, row, lane] = math.exp(np.float32(-time) * rate[block, row, lane])


@kernel
def integrate(
    w: ndarray, dt: float, tables: Tables, substeps: Substeps, work: Workspace, record: bool
) -> list[tuple[float, ndarray]]:
    """Advance w in place. With `record`, return each substep's length and its four stages.

    A case that diverges becomes NaN, and has no record.
    """
    spectra, decay, source, packs = work.spectra, work.decay, tables.source, w.size // (2 * LANES)
    w1, w2, w3, w4 = spectra[0], spectra[1], spectra[2], spectra[3]
    k, total = spectra[4], spectra[5]
    if not record:  # Less memory stays in a faster cache.
        w3 = w4 = w2
    for i in range(packs):
        store(w1, i, load(w, i))
    tape: list[tuple[float, ndarray]] = []
    h, left, allowed = dt, substeps.fixed, substeps.most
    while True:
        speed = _advect(w1, k, tables, work)
        needed = left
        if not substeps.fixed:
            wanted = abs(dt) * max(_substep_rate(speed, substeps), substeps.least_rate)
            if not wanted <= allowed:
                w.fill(np.nan)
                return tape[:0]
            needed = max(1, math.ceil(wanted))
        if needed != left or allowed == substeps.most:
            h = dt / needed
            set_decay(decay, tables.decay_rate, h / 2)

        for i in range(packs):
            E = load(decay, i)
            middle, slope = E * load(w1, i), E * (load(k, i) + load(source, i))
            store(total, i, middle + scale(h / 6, slope))
            store(w2, i, middle + scale(h / 2, slope))
        _advect(w2, k, tables, work)
        for i in range(packs):
            slope = load(k, i) + load(source, i)
            store(total, i, load(total, i) + scale(h / 3, slope))
            store(w3, i, load(decay, i) * load(w1, i) + scale(h / 2, slope))
        _advect(w3, k, tables, work)
        for i in range(packs):
            E, slope = load(decay, i), load(k, i) + load(source, i)
            store(total, i, E * (load(total, i) + scale(h / 3, slope)))
            store(w4, i, E * (E * load(w1, i) + scale(h, slope)))
        _advect(w4, k, tables, work)
        if record:
            tape.append((h, spectra[:4].copy()))
        end = w if needed == 1 else w1
        for i in range(packs):
            store(end, i, load(total, i) + scale(h / 6, load(k, i) + load(source, i)))
        if needed == 1:
            return tape
        dt, left, allowed = dt - h, needed - 1, allowed - 1


@kernel
def pull_back(g: ndarray, h: float, stages: ndarray, tables: Tables, work: Workspace) -> None:
    """Take the gradient g back over one recorded substep, for which `work.decay` must be set."""
    pull, out, total, decay = work.spectra[0], work.spectra[1], work.spectra[2], work.decay
    packs = g.size // (2 * LANES)
    _advect_adjoint(stages[3], g, out, tables, work)
    for i in range(packs):
        E = load(decay, i)
        middle, stage = E * load(g, i), scale(h / 6, E * load(out, i))
        store(g, i, middle)
        store(total, i, middle + stage)
        store(pull, i, scale(h / 3, middle) + scale(h, stage))
    _advect_adjoint(stages[2], pull, out, tables, work)
    for i in range(packs):
        store(total, i, load(total, i) + load(out, i))
        store(pull, i, scale(h / 3, load(g, i)) + scale(h / 2, load(out, i)))
    _advect_adjoint(stages[1], pull, out, tables, work)
    for i in range(packs):
        E = load(decay, i)
        store(total, i, E * (load(total, i) + load(out, i)))
        store(pull, i, E * (scale(h / 6, load(g, i)) + scale(h / 2, load(out, i))))
    _advect_adjoint(stages[0], pull, out, tables, work)
    for i in range(packs):
        store(g, i, load(total, i) + load(out, i))
