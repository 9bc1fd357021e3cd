"""Which bare arrays hold the end states, and what their axes are, given the shape of a state."""

from collections.abc import Sequence

from smdp.data.readers.archive import Archive, Keys, Refused
from smdp.data.readers.companions import coordinates
from smdp.data.readers.plain import Reading, choose_fields, choose_key, settle
from smdp.labels.dimensions import LETTERS

Shape = tuple[int, ...]


def state_keys(archive: Archive, keys: Keys, names: Keys, context_names: Sequence[str]) -> Keys:
    """The user's `keys`, or else "state", the channels' `names`, or the likeliest array."""
    if not keys and "state" in archive:
        keys = ("state",)
    elif not keys and names and all(n in archive for n in choose_fields(archive, names, True)):
        keys = names
    elif not keys:
        usable = [name for name in _usable(archive) if name not in context_names]
        keys = (choose_key(archive, usable, "end state"),)
    return keys if keys == ("",) else choose_fields(archive, keys, vectors=True)


def guess_axes(archive: Archive, keys: Keys, state_shape: Shape, frames: int) -> Reading:
    """How to read these arrays as a batch of states, or else as trajectories of states."""
    stored, shape = archive[keys[0]].shape, (state_shape[0] // len(keys), *state_shape[1:])
    free = keys != ("state",)  # That name promises states.
    t = coordinates(archive, keys).get("t")
    if free and t is not None and any(n in stored for n in archive[t].shape if n > 1):
        return settle(archive, keys, None)
    if (axes := state_axes(stored, shape)) is not None:
        return Reading(keys, axes)
    halved = (shape[0] / 2, *shape[1:])  # A complex channel makes two.
    if stored[2:] in (shape, halved) and (free or stored[1] >= frames > 1):
        return Reading(keys, "ntcxyz"[: len(stored)], "assumed; axes= overrides it")
    # Without a channel axis, a few frames cannot be told from too many channels.
    if free and shape[0] == 1 and stored[2:] == shape[1:] != () and stored[1] > 4:
        return settle(archive, keys, None)
    raise archive.error(
        f"the shape {stored} does not fit the model, which takes (channels, *grid) = {shape}, "
        "with or without a case axis in front",
        f"Use states of that shape, or if only the order differs, add axes= ({LETTERS}).",
    )


def state_axes(stored: Shape, shape: Shape) -> str | None:
    """The axes under which an array of shape `stored` holds states of `shape`, if there are any."""
    full = "cxyz"[: len(shape)]
    forms = {full: shape}
    if shape[0] <= 2:  # One channel needs no axis, and nor does a complex one, which makes two.
        forms[full[1:]] = shape[1:]
    for axes, form in forms.items():
        if stored == form:
            return axes
    for axes, form in forms.items():
        if stored[1:] == form and stored:
            return "n" + axes
        if len(form) < 2 and stored == (*form, 1):  # MATLAB's column.
            return axes + "n"
    return "cn" if shape == (1,) and stored[:-1] == (1,) else None


def _usable(archive: Archive) -> list[str]:
    """The arrays that could be states. Single numbers count only where there is nothing else."""
    arrays = {
        name: array
        for name, array in archive.arrays.items()
        if name != "context" and (array.shape or not isinstance(array, Refused))
    }
    return [name for name, array in arrays.items() if array.size != 1] or list(arrays)
