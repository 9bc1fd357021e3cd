"""Setting the forcing apart from the states, and field parameters apart from the context."""

from collections.abc import Mapping, Sequence

import numpy as np

from smdp.data.readers.fields import Selected, Stored, View
from smdp.data.trajectories import Trajectories
from smdp.labels.stated import ROLE
from smdp.support.errors import SmdpError


class _ForcingChannels(Selected):
    """`source`, of which the channels with these names are the forcing."""

    def __init__(self, source: Stored, names: Sequence[str]) -> None:
        found = list(source.channel_names or ())
        super().__init__(source, [i for i, name in enumerate(found) if name not in names])
        self.forced = [found.index(name) for name in names]
        self.forcings = dict.fromkeys(names, len(self.shape) > 3)
        if source.labels and self.labels:
            about = {name: source.labels["channels"][found.index(name)] for name in names}
            grid = set(self.labels["grid"])
            self.forcings = {name: bool(grid & set(about[name]["dims"])) for name in names}
            self.labels["forcing"] = {name: about[name]["attrs"] for name in names}

    def forcing(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.source.read(case, frames)[:, self.forced]


class ForcingArrays(View):
    """`source`, with a forcing that its file holds in arrays of their own."""

    def __init__(self, source: Stored, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(source)
        cases, frames, _, *grid = self.shape
        self.series = []
        forcings = {}
        for name, stored in arrays.items():
            values = stored[None] if stored.ndim == 1 else stored
            fits = values.ndim > 1 and len(values) in (1, cases) and values.shape[1] >= frames
            if not fits or values.shape[2:] not in ((), tuple(grid)):
                raise SmdpError(
                    f"The forcing {name} has shape {stored.shape}, and the states have {cases} "
                    f"cases and {frames} frames on the grid {tuple(grid)}. Save it as (frames,), "
                    "(cases, frames) or (cases, frames, *grid)."
                )
            forcings[name] = values.ndim > 2
            values = values[:, :frames].reshape(-1, frames, *(values.shape[2:] or [1] * len(grid)))
            self.series.append(np.broadcast_to(values, (cases, frames, *grid)))
        self.forcings = forcings

    def forcing(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return np.stack([values[case, frames] for values in self.series], axis=1)


class _FieldParameters(View):
    """`source`, of which the context's channels with these names are parameters."""

    def __init__(self, source: Stored, names: Sequence[str]) -> None:
        super().__init__(source)
        found = list(source.context_names or ())
        self.kept = [i for i, name in enumerate(found) if name not in names]
        self.context_names = tuple(found[i] for i in self.kept) or None
        contexts = source.contexts_of(range(len(source)))
        assert contexts is not None
        self.parameters |= {name: contexts[:, found.index(name)] for name in names}
        if (labels := source.labels) and labels["context"]:
            attrs = {name: labels["context"][found.index(name)]["attrs"] for name in names}
            self.labels = labels | {
                "context": [labels["context"][i] for i in self.kept],
                "parameters": labels["parameters"] | attrs,
            }

    def context(self, case: int) -> np.ndarray | None:
        context = self.source.context(case) if self.kept else None
        return None if context is None else context[self.kept]


def with_forcing(source: Stored, names: Sequence[str]) -> Stored:
    """With the channels as forcing that have these names, or that state this role."""
    stated = _with_role(source, "channels", "forcing")
    names = [name for name in dict.fromkeys([*stated, *names]) if name not in source.forcings]
    found = source.channel_names or ()
    for name in names:
        if name not in found or source.forcings:
            raise SmdpError(
                f"The data has no variable {name!r} that changes in time, to be its forcing. It "
                f"has {', '.join([*found, *source.forcings]) or 'one array without a name'}."
            )
    if names and len(names) == len(found):
        raise SmdpError("Every variable is named as forcing, so none is left for the state.")
    return _ForcingChannels(source, names) if names else source


def with_field_parameters(source: Trajectories, names: Sequence[str] = ()) -> Trajectories:
    """With the static fields as parameters that have these names, or that state this role."""
    stated = _with_role(source, "context", "parameter")
    names = [name for name in source.context_names or () if name in stated or name in names]
    return _FieldParameters(source, names) if names and isinstance(source, Stored) else source


def _with_role(source: Trajectories, kind: str, role: str) -> list[str]:
    listed = source.labels[kind] if source.labels else []
    return [about["name"] for about in listed if about["attrs"].get(ROLE) == role]
