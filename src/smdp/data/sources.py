"""From what a user hands over to splits that are fit to train on."""

import os
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from smdp.data.conditioned import Conditioned
from smdp.data.outliers import Peaks
from smdp.data.readers import check_finite, frame_spacing, read
from smdp.data.readers.forcing import with_field_parameters
from smdp.data.splits import Splits, divided
from smdp.data.trajectories import Trajectories, integer_names
from smdp.labels.decoding import is_xarray
from smdp.labels.inputs import static_fields
from smdp.labels.layout import Labels, default_labels, for_any_case
from smdp.method.forcing import require_no_gaps
from smdp.support.console import say
from smdp.support.errors import SmdpError, require_number, warn


def open_splits(
    data: Any,
    context: Any,
    dt: float | None,
    span: int | None,
    name: str = "The data",
    unknown: Sequence[str] = (),
) -> Splits:
    """`data` is anything that `smdp.read` takes. An `unknown` static field is a parameter."""
    name = str(data) if isinstance(data, str | os.PathLike) else name
    source = with_field_parameters(read(data), unknown)
    if not source.layout.startswith("array") and source.layout:
        say(f"{os.path.basename(name)} was read as {source.layout}")  # noqa: PTH119
    say(f"Shape (cases, time, channels, *grid): {tuple(source.shape)}")
    for note in source.notes:
        say(note)
    if timed := dt is None:
        dt = frame_spacing(source, name)
    elif not require_number("dt", float(dt)):
        raise SmdpError("dt must be positive.")
    if dt:
        say(f"dt = {dt:.6g} between frames, {_unit_of_time(source) if timed else 'as given'}")
    divided(source, 1.0, span, name)  # Too few frames show at once, before every value is read.
    peaks = Peaks(source.shape)
    checksum = _Checksum()

    def visit(case: int, first: int, values: np.ndarray) -> None:
        peaks.add(case, first, values)
        checksum.add(values)

    gaps = check_finite(source, name, visit)
    land = gaps.always if gaps and gaps.always.any() else None
    if land is not None:
        say(f"{land.sum()} of a state's {land.size} values are never there. They come back as NaN.")
    if gaps and gaps.sometimes:
        say(
            f"{gaps.sometimes} values are missing at some times. Losses and metrics leave them out."
        )
    periodic, labels = source.periodic, _kept_labels(source, dt if timed else None)
    if is_xarray(context):
        _, _, count, *grid = source.shape
        labels = labels or default_labels(source.channel_names, count, len(grid))
        context, labels["context"] = static_fields(context, grid, labels, source.labels)
    ranges = {key: [float(x.min()), float(x.max())] for key, x in source.parameters.items()}
    for key, (low, high) in ranges.items():
        say(f"Parameter {key}: {low:.4g}" + f" to {high:.4g}" * (low < high))
    forcing = _forcing_ranges(source, land, checksum)
    for key, (low, high) in forcing.items():
        say(f"Forcing {key}: {low:.4g} to {high:.4g}")
    fields = [key for key, values in source.parameters.items() if values.ndim > 1]
    fields += [key for key, is_field in source.forcings.items() if is_field]
    if context is not None or ranges or land is not None:
        source = Conditioned(source, context, land)
    if source.context(0) is not None:
        for case in range(len(source)):
            checksum.add(source.context(case))
    return replace(
        divided(source, float(dt or 1.0), span, name, peaks.outliers(name)),
        dt_assumed=not dt,
        land=land,
        periodic=periodic,
        clouds=bool(gaps and gaps.sometimes),
        parameters=ranges,
        forcing=forcing,
        fields=fields,
        integers=_integers(source),
        checksum=f"{checksum.value:08x}",
        context_names=source.context_names,
        coordinates=_coordinates(source),
        labels=labels,
    )


class _Checksum:
    """The CRC-32 of values in float32, so that it does not depend on how they were stored."""

    value = 0

    def add(self, values: Any) -> None:
        self.value = zlib.crc32(np.ascontiguousarray(values, "<f4").data, self.value)


def _forcing_ranges(
    source: Trajectories, land: np.ndarray | None, checksum: _Checksum
) -> dict[str, list[float]]:
    """Each one's least and greatest value. A gap is refused, except on land."""
    extremes: dict[str, list[float]] = {name: [] for name in source.forcings}
    sea = np.ones(source.shape[3:], bool) if land is None else ~land.all(axis=0)
    for case in range(len(source)) if extremes else ():
        series = source.forcing(case)[:, :, sea]
        checksum.add(series)
        for name, values in zip(extremes, series.swapaxes(0, 1), strict=True):
            require_no_gaps(name, torch.tensor(values[None], dtype=torch.float32), case)
            extremes[name] += [float(values.min()), float(values.max())]
    return {name: [min(values), max(values)] for name, values in extremes.items()}


def _integers(source: Trajectories) -> list[str]:
    names = integer_names(source.parameters)
    for name in names:
        values = source.parameters[name]
        if (values.astype(np.float32).astype(np.int64) != values).any():
            warn(
                f"A model holds parameters in float32, which rounds {name} beyond 2**24. Its "
                "solver will get the rounded values. Use smaller integers."
            )
    return names


def _unit_of_time(source: Trajectories) -> str:
    clock = (source.labels or {}).get("time") or {}
    unit = clock.get("units") if source.epoch is None else "days"
    return f"in {unit or 'the unit of the stored times'}"


def _kept_labels(source: Trajectories, dt: float | None) -> Labels | None:
    """The labels that a model stores. `dt` is the step of the data's own times, if it was used."""
    if not (labels := source.labels):
        return None
    clock = labels["time"] and dt and labels["time"] | {"origin": source.epoch, "step": dt}
    if clock and source.times is not None:
        firsts = np.asarray(source.times)[..., 0]
        clock["first"] = float(firsts.min()) if not np.ptp(firsts) else None
    return for_any_case(labels) | {"time": clock or None}


def _coordinates(source: Trajectories) -> dict[str, list[float]] | None:
    """The positions of the cells along each axis of the grid, where the file gives them all."""
    if not source.labels or not (grid := source.labels["grid"]):
        return None
    found = {name: source.labels["coords"].get(name, {}).get("values") for name in grid}
    numbers = all(np.ndim(x) == 1 and np.asarray(x).dtype.kind in "fiu" for x in found.values())
    return found if numbers else None
