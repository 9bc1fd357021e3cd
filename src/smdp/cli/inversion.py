"""Inverting the end states in a file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from smdp import figures
from smdp.data.readers import EndStates, read_end_states
from smdp.labels.results import as_the_input
from smdp.model.given import checked_context
from smdp.model.model import Model
from smdp.model.result import Inversion
from smdp.model.unpacking import domain_of
from smdp.support.console import say
from smdp.support.errors import SmdpError, refuse_unknown
from smdp.support.files import atomic_path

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
)


def invert_file(
    model: Model,
    source: Path,
    output: Path,
    *,
    key: str | None,
    axes: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Write `samples`, `mean` and `std` to `output`, and a picture beside it.

    `options` go to `Model.invert`. With `trajectory`, that is stored and animated too.
    """
    refuse_unknown(options, _OPTIONS)
    picture, animation = output.with_suffix(".png"), output.with_suffix(".gif")
    if output.suffix not in (".npz", ".nc"):
        raise SmdpError(f"output={output} must end in .npz or .nc.")
    if output.resolve() == source.resolve():
        raise SmdpError(f"output={output} is the input. Choose another name.")
    d, given = model.description, _read(model, source, key, axes)
    for line in (f"Read {source.name}: {given.layout}", *given.notes):
        say(line)
    if given.sigma is not None and options.get("sigma") is not None:
        say(f"sigma={options['sigma']} replaces the table's noise.")
    elif given.sigma is not None:
        measured = d.observation["channels"] if d.observation else slice(None)
        options["sigma"] = given.sigma[:, measured]
    end = torch.from_numpy(given.states).to(model.dtype).to(model.device)
    parameters = {name: x for name, x in given.parameters.items() if name in d.parameters}
    parameters |= options.pop("parameters")
    try:
        context = checked_context(model, given.context, parameters, end)
    except SmdpError as error:
        raise SmdpError(f"{source}: {error}") from error
    written = [output, picture, *[animation] * options["trajectory"]]
    if not overwrite and (existing := [path for path in written if path.exists()]):
        raise SmdpError(f"{existing[0]} exists. Choose another output, or add overwrite=true.")

    result = model.invert(end, context=context, **options)
    result = replace(result, labels=given.labels or result.labels)
    with atomic_path(output) as temporary:
        if output.suffix == ".nc":
            result.to_xarray().to_netcdf(temporary)
        else:
            np.savez(temporary, **as_the_input(result.labels, result.arrays()))
    for line in repr(result).splitlines()[:-1]:  # Its last line lists methods of Python.
        say(line)
    if result.parameters or result.misfit is not None or result.p_value is not None:
        for line in (
            result.summary().to_string(max_rows=40, float_format="{:.4g}".format).splitlines()
        ):
            say(line)
    _draw(result, source.name, picture, animation)
    say(f"Wrote {', '.join(map(str, written))}")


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


def _read(model: Model, source: Path, key: str | None, axes: str | None) -> EndStates:
    d = model.description
    domain = domain_of(d, along=len(model.operator.frames) > 1)
    return read_end_states(
        source,
        d.state_shape,
        key,
        axes,
        channel_names=d.channel_names,
        context_names=d.context_names or (None if d.given_context else ()),
        gaps=model.fill is not None or d.land,
        trained=domain.labels,
        times=domain.times,
        domain=domain,
    )
