"""Inverting the end states in a file."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from smdp.console import say
from smdp.data.readers import read_end_states
from smdp.errors import SmdpError, refuse_unknown
from smdp.evaluation.pictures import animate, draw_inversion
from smdp.files import atomic_path
from smdp.method.model import Model

_OPTIONS = ("method", "C", "noise", "samples", "seed", "steps", "refine", "trajectory", "progress")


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
    if output.suffix != ".npz":
        raise SmdpError(f"output={output} must end in .npz.")
    if output.resolve() == source.resolve():
        raise SmdpError(f"output={output} is the input. Choose another name.")
    given = read_end_states(source, tuple(model.description.state_shape), key, axes)
    say(f"Read {source.name}: {given.layout}")
    end = torch.from_numpy(given.states).to(model.middle)
    try:
        context = model.checked_context(given.context, end)
    except SmdpError as error:
        raise SmdpError(f"{source}: {error}") from error
    written = [output, picture, *[animation] * options["trajectory"]]
    if not overwrite and (existing := [path for path in written if path.exists()]):
        raise SmdpError(f"{existing[0]} exists. Choose another output, or add overwrite=true.")

    result = model.invert(end, context=context, **options)
    names = ("samples", "mean", "std", "diverged", "trajectory", "times")
    arrays = {n: x.cpu().numpy() for n in names if (x := getattr(result, n)) is not None}
    with atomic_path(output) as temporary:
        np.savez(temporary, **arrays)
    draw_inversion(picture, source.name, model, end, context, result)
    if options["trajectory"]:
        animate(animation, model, context, result)
    say(f"Wrote {', '.join(map(str, written))}")
