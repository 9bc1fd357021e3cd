"""Inverting the end states in a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch

from smdp import figures
from smdp.cli.forcing import inputs_of, stated_parameters
from smdp.data.readers import EndStates, read_end_states
from smdp.data.readers.archive import NOT_USED, unused_names, unused_note
from smdp.labels.cases import case_names, with_cases
from smdp.labels.readings import Readings, read_readings
from smdp.labels.results import as_the_input
from smdp.model.given import Labelled
from smdp.model.given_context import by_case, checked_context, warn_of_order
from smdp.model.given_forcing import given_forcing, plain_series
from smdp.model.given_measurement import reads_noise, table_domain
from smdp.model.model import Model
from smdp.model.result import Inversion
from smdp.support.console import say
from smdp.support.errors import SmdpError, refuse_unknown, require_count
from smdp.support.files import atomic_path
from smdp.support.inputs import as_tensor

_OPTIONS = (
    "method",
    "C",
    "noise",
    "samples",
    "seed",
    "steps",
    "refine",
    "trajectory",
    "progress",
    "sigma",
    "passes",
    "parameters",
    "forcing",
    "start",
    "correct",
    "check",
)


def invert_file(
    model: Model,
    source: Path,
    output: Path,
    *,
    key: str | None,
    axes: str | None,
    overwrite: bool,
    forecast: int | None = None,
    **options: Any,
) -> None:
    """Write `samples`, `mean` and `std` to `output`, and a picture beside it.

    `options` go to `Model.invert`. With `trajectory`, that is stored and animated too.
    `forecast` adds each sample's path to that many frames past the end.
    """
    refuse_unknown(options, _OPTIONS)
    picture, animation = output.with_suffix(".png"), output.with_suffix(".gif")
    if output.suffix not in (".npz", ".nc"):
        raise SmdpError(f"output={output} must end in .npz or .nc.")
    if output.resolve() == source.resolve():
        raise SmdpError(f"output={output} is the input. Choose another name.")
    frames = require_count("forecast", forecast, minimum=0) if forecast is not None else None
    if frames is not None:
        model.require_forward("forecast")
    d, start = model.layout, options.pop("start", None)
    noise = reads_noise(model, options.get("sigma"))
    given, readings = _read(model, source, key, axes, start, noise)
    unused = [n for n in unused_names(given.notes) if n not in {*d.forcing, *d.fields}]
    notes = [note for note in given.notes if not note.startswith(NOT_USED)] + unused_note(unused)
    for line in (f"Read {source.name}: {given.layout}", *notes):
        say(line)
    if given.sigma is not None:
        options["sigma"] = model.operator.stated(torch.from_numpy(given.sigma))
    labels = with_cases(given.labels or d.training_labels(), given.cases)
    end = torch.from_numpy(given.states).to(model.dtype).to(model.device)
    back = model.estimator.frames_back(options.get("steps"))
    stored = options.pop("forcing", None)
    fields, forcing, moment = inputs_of(model, source, stored, back, readings or given.readings)
    labels = labels | {"moment": moment} if d.forcing else labels
    known = d.parameters.keys() - d.unknown - set(d.fields)
    parameters = {name: x for name, x in given.parameters.items() if name in known}
    stated = stated_parameters(options.pop("parameters"))
    parameters |= by_case({**fields, **stated}, labels, len(end))
    first = d.first_forcing_frame(back)
    # It has to reach to the forecast's end, which must not show only after the inversion.
    whole = given_forcing(model, forcing, end, d.span - first + (frames or 0), labels, first)
    warn_of_order(given.cases, {**stated, **plain_series(forcing)})
    try:
        context = checked_context(model, given.context, parameters, end, True, whole, labels)
    except SmdpError as error:
        raise SmdpError(f"{source}: {error}") from error
    written = [output, picture, *[animation] * options["trajectory"]]
    if not overwrite and (existing := [path for path in written if path.exists()]):
        raise SmdpError(f"{existing[0]} exists. Choose another output, or add overwrite=true.")

    y: Any = readings or Labelled(end, labels)
    result = model.invert(y, context=context, forcing=whole, **options)
    ahead = None if frames is None else _forecast(model, result, frames, options.get("seed"))
    with atomic_path(output) as temporary:
        (_write_netcdf if output.suffix == ".nc" else _write_arrays)(temporary, result, ahead)
    for line in repr(result).splitlines()[:-1]:  # Its last line lists methods of Python.
        say(line)
    if result.parameters or result.misfit is not None or result.p_value is not None:
        for line in (
            result.summary().to_string(max_rows=40, float_format="{:.4g}".format).splitlines()
        ):
            say(line)
    _draw(result, source.name, picture, animation)
    say(f"Wrote {', '.join(map(str, written))}")


def _forecast(model: Model, result: Inversion, frames: int, seed: int | None) -> Inversion:
    """The result with the forecast as its trajectory, so that it is labelled in the same way."""
    paths = model.forecast(result, frames, seed)
    after_the_end = torch.arange(paths.shape[2]).double() + frames + 1 - paths.shape[2]
    times = model.layout.end_time + model.layout.dt * after_the_end
    return replace(result, trajectory=paths, times=times)


def _write_arrays(path: Path, result: Inversion, ahead: Inversion | None) -> None:
    arrays = as_the_input(result.labels, result.arrays())
    if ahead is not None:
        more = as_the_input(ahead.labels, ahead.arrays())
        arrays |= {"forecast": more["trajectory"], "forecast_times": more["times"]}
    if (names := case_names(result.labels, len(result.mean))) is not None:
        arrays["case"] = names
    np.savez(path, **arrays)


def _write_netcdf(path: Path, result: Inversion, ahead: Inversion | None) -> None:
    dataset = result.to_xarray()
    if ahead is not None:
        more = ahead.to_xarray()
        for name, paths in more.items():
            if (stem := str(name).removesuffix("_trajectory")) != name:
                (time,) = set(paths.dims) - set(more[f"{stem}_samples"].dims)
                dataset[f"{stem}_forecast"] = paths.rename({time: "forecast_time"})
    dataset.to_netcdf(path)


def _draw(result: Inversion, title: str, picture: Path, animation: Path) -> None:
    """The most suspect case, or else the first; and the trajectory of its first sample."""
    case = 0
    if result.p_value is not None and result.suspect is not None and result.suspect.any():
        case = int(result.p_value.nan_to_num(1).argmin())
    with atomic_path(picture) as temporary:
        result.plot(case, title).savefig(temporary)
    if result.trajectory is not None:
        arrays = result.arrays()
        solid = arrays["solid"][case] if "solid" in arrays else None
        path = arrays["trajectory"][0, case]
        figures.draw_animation(animation, path, arrays["times"], solid, labels=result.labels)


def _read(
    model: Model, source: Path, key: str | None, axes: str | None, start: Any, noise: bool
) -> tuple[EndStates, Readings | None]:
    """What the file holds; and a table's readings, if the model takes them off its grid."""
    d, domain = model.layout, table_domain(model)
    if not model.operator.reads_cells:
        if axes or (key and domain):
            raise SmdpError("key= and axes= name states in a file, and this model takes readings.")
        if domain is None:
            if start is not None:
                raise SmdpError("start= needs a table with dates, and this model takes an array.")
            return _read_array(model, source, key), None
        table = read_readings(source, domain, start, noise)
        return EndStates(np.zeros(len(table.cases)), None, table.layout, cases=table.names), table
    assert domain is not None
    states = read_end_states(
        source,
        d.state_shape,
        key,
        axes,
        channel_names=d.channel_names,
        context_names=d.context_names or (None if d.given_context else ()),
        gaps=not model.operator.whole or d.land,
        trained=domain.labels,
        times=domain.times,
        domain=domain,
        start=start,
        noise=noise,
    )
    return states, None


def _read_array(model: Model, source: Path, key: str | None) -> EndStates:
    """The readings of an operator that takes neither states nor tables."""
    try:
        stored = np.load(source)
        arrays = dict(stored) if hasattr(stored, "files") else {key or "readings": stored}
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        raise SmdpError(f"{source} must be a .npy or .npz file of readings: {error}") from error
    numbers = {name: arrays.pop(name) for name in model.layout.parameters if name in arrays}
    arrays = {name: x for name, x in arrays.items() if name not in model.layout.forcing}
    context, names = arrays.pop("context", None), [key] if key else list(arrays)
    if len(names) != 1 or names[0] not in arrays:
        raise SmdpError(f"{source} holds {', '.join(arrays)}. Choose the readings with key=.")
    values = as_tensor(arrays[names[0]], "measurement").numpy()
    layout = f"{names[0]} {values.shape} as (cases, ...)"
    return EndStates(states=values, context=context, layout=layout, parameters=numbers)
