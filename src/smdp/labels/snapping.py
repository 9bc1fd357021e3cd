"""Readings moved to their nearest cells, for a model that takes its measurement on the grid."""

import math

import numpy as np

from smdp.labels.domain import FRAME_TOLERANCE, Domain
from smdp.labels.readings import Readings
from smdp.support.memory import require_memory


def snap(readings: Readings, domain: Domain) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """The measurement, its noise (cases, channels) if the readings have one, and notes.

    The measurement is (cases, channels, *grid), or (cases, span + 1, channels, *grid) if the
    readings have times, with NaN where nothing was measured. A cell with several readings holds
    their mean, weighted by 1/σ², whose variance is 1 / Σ 1/σ².
    """
    cases, grid = len(readings.cases), np.array(domain.shape[1:], int)
    cells = np.floor(readings.position + 0.5).astype(int)
    shifts, notes = np.abs(readings.position - cells).max(axis=1, initial=0), []
    if domain.coordinates is None:
        _refuse_between(readings, shifts > 1e-6, "place lies between the cell indices")
    elif shifts.max() > 0.005:
        notes.append(
            f"Moved the sensors to their nearest cells, by at most {shifts.max():.2g} cells."
        )
    # The far edge of the last cell is still that cell, but beyond it a periodic axis starts anew.
    cells = np.where(readings.position == grid - 0.5, grid - 1, cells % grid)
    index, shape = [readings.case, readings.channel, *cells.T], [cases, *domain.shape]
    if readings.frame is not None:
        index.insert(1, _whole_frames(readings, readings.frame))
        shape.insert(1, max(np.asarray(domain.times).size, index[1].max() + 1))
    what = f"{readings.table.source}: states {shape}"
    require_memory(8 * math.prod(shape), what, "Split the file.")
    flat = np.ravel_multi_index(index, shape)
    filled, firsts, cell = np.unique(flat, return_index=True, return_inverse=True)
    weights = np.ones(len(flat)) if readings.sigma is None else readings.sigma**-2.0
    totals = np.bincount(cell, weights)
    states = np.full(shape, np.nan)
    states.flat[filled] = np.bincount(cell, weights / totals[cell] * readings.value)
    if shared := np.count_nonzero(np.bincount(cell) > 1):
        if domain.censors is not None:
            raise readings.error(
                (np.bincount(cell)[cell] > 1).argmax(),
                "it shares its cell with another reading, and their mean does not have the "
                "declared likelihood. Keep one of them, or train with Stations.",
            )
        weighted = ", weighted by 1/σ²" * (readings.sigma is not None)
        notes.append(f"{shared} cell(s) with several sensors hold their mean{weighted}.")
    if readings.sigma is None:
        return states, None, notes
    groups = readings.case[firsts] * domain.shape[0] + readings.channel[firsts]
    counts = np.bincount(groups, minlength=cases * domain.shape[0])
    sigma = np.sqrt(np.bincount(groups, 1 / totals, len(counts)) / counts.clip(1))
    if not np.allclose(totals**-0.5, sigma[groups], rtol=1e-3, atol=0):
        notes.append(
            f"The measured cells' noise is from {totals.max() ** -0.5:.3g} to "
            f"{totals.min() ** -0.5:.3g}, but this model takes one noise for each case and "
            f"channel. It gets their root mean square ({_span(sigma[counts > 0])}), so it trusts "
            "the noisier readings too much and the others too little."
        )
    # A channel that a case lacks gets the noise that it has elsewhere, which is then never used.
    sigma = sigma.reshape(cases, -1)
    return states, np.where(sigma > 0, sigma, sigma.max(axis=0)), notes


def _whole_frames(readings: Readings, frames: np.ndarray) -> np.ndarray:
    whole = frames.round().astype(int)
    between = np.abs(frames - whole) > FRAME_TOLERANCE + 1e-9
    # A sensor that reads twice in one frame shows that its times are finer than the frames.
    sensors = np.column_stack([readings.case, readings.channel, whole, readings.position])
    _, firsts, sensor = np.unique(sensors, axis=0, return_index=True, return_inverse=True)
    between |= frames != frames[firsts[sensor]]
    _refuse_between(readings, between, "time lies between the model's frames")
    return whole


def _refuse_between(readings: Readings, between: np.ndarray, cause: str) -> None:
    if between.any():
        raise readings.error(between.argmax(), f"the {cause}. Use one of them, or remove that row.")


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (values.min(), values.max())))
