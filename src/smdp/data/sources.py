"""From what a user hands over to splits that are fit to train on."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from smdp.console import say
from smdp.data.readers import check_finite, frame_spacing, open_trajectories
from smdp.data.splits import Splits, divided
from smdp.data.trajectories import ArrayTrajectories, Excerpts, Trajectories
from smdp.errors import SmdpError, require_number
from smdp.method.inputs import as_tensor, check_batch


def open_splits(
    data: Any, context: Any, dt: float | None, span: int | None, name: str = "The data"
) -> Splits:
    """`data` is a path, Trajectories, or an array (cases, time, channels, *grid)."""
    if isinstance(data, str | os.PathLike):
        name, data = str(data), open_trajectories(os.fspath(data))
    source = data if isinstance(data, Trajectories) else _from_array(data)
    if source.layout:
        say(f"Read {os.path.basename(name)}: {source.layout}")  # noqa: PTH119
    say(f"Shape (cases, time, channels, *grid): {tuple(source.shape)}")
    if dt is None:
        dt = frame_spacing(source, name)
    elif not require_number("dt", float(dt)):
        raise SmdpError("dt must be positive.")
    if dt:
        say(f"dt = {dt:.6g}")
    given = source if context is None else _WithContext(source, context)
    splits = divided(given, float(dt or 1.0), span, name)
    check_finite(source, name)
    return replace(splits, dt_assumed=not dt)


def _from_array(data: Any) -> Trajectories:
    states = as_tensor(data, "data").detach().cpu().numpy()
    if states.ndim < 3:
        raise SmdpError(f"The data must be (cases, time, channels, *grid), not {states.shape}.")
    return ArrayTrajectories(states)


class _WithContext(Excerpts):
    def __init__(self, source: Trajectories, context: Any) -> None:
        super().__init__(source, [(case, 0) for case in range(len(source))], source.shape[1])
        self.channel_names = source.channel_names
        tensor = as_tensor(context, "context").detach().cpu()
        check_batch(tensor, (*(tensor.shape[1:2] or (1,)), *source.shape[3:]), "context")
        if len(tensor) not in (1, len(source)):
            raise SmdpError(f"The context has {len(tensor)} cases, and the data {len(source)}.")
        self.contexts = np.broadcast_to(tensor.numpy(), (len(source), *tensor.shape[1:]))

    def context(self, case: int) -> np.ndarray:
        return self.contexts[case]
