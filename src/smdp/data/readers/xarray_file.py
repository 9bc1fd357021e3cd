"""NetCDF and Zarr, which xarray opens and decodes."""

import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.data.readers.archive import Archive, Array, Index, Keys, reading, unpacking
from smdp.labels.decoding import decoded
from smdp.labels.roles import rank
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import Dataset

Close = Callable[[], None] | None
Opened = Iterator[tuple[str, tuple["Dataset", Close]]]

_UNDECODED: dict[str, Any] = {"decode_cf": False, "cache": False}


@dataclass(frozen=True)
class Group:
    """The decoded group of a file that holds the fields, and the keys within it."""

    dataset: "Dataset"
    keys: Keys
    format: str
    others: list[str]  # The variables of other groups.
    close: Close = None


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name before the messages of code that sees only its contents."""
    try:
        yield
    except SmdpError as error:
        if str(source) in str(error):
            raise
        raise SmdpError(f"{source}: {error}") from error


@contextmanager
def open_group(path: Path, kind: str, keys: Keys, prefix: str) -> Iterator[Group]:
    """The group that `keys` name, or the one with the widest fields. `kind` is NetCDF or Zarr.

    The file is closed afterwards, and opens again when values are read.
    """
    with ExitStack() as stack, reading(path), naming(path):
        with warnings.catch_warnings(action="ignore"):
            opened = dict(_zarr_groups(path) if kind == "Zarr" else _netcdf_groups(path, "", stack))
        groups = {name: decoded(dataset) for name, (dataset, _) in opened.items()}
        name, keys = _choose(groups, keys, prefix)
        dataset = groups[name]
        for parent in Path(name).parents:
            inherited = {
                key: v.variable
                for key, v in groups["/".join(parent.parts)].coords.items()
                if key not in dataset.variables and v.sizes.items() <= dataset.sizes.items()
            }
            dataset = dataset.assign_coords(inherited)
        others = [f"{g}/{v}" for g in groups if g != name for v in groups[g].data_vars]
        yield Group(dataset, keys, kind + f", group {name}" * bool(name), others, opened[name][1])


def _zarr_groups(path: Path) -> Opened:
    import xarray

    # Consolidated metadata only saves requests to a server, and may be stale.
    groups = xarray.open_groups(path.resolve(), engine="zarr", consolidated=False, **_UNDECODED)
    return ((name.strip("/"), (dataset, None)) for name, dataset in groups.items())


def _netcdf_groups(path: Path, name: str, stack: ExitStack) -> Opened:
    import xarray

    # Unlike a Dataset, a store can be closed again each time that it has reopened.
    store = xarray.backends.NetCDF4DataStore.open(str(path.resolve()), group=name or None)
    stack.callback(store.close)
    yield name, (xarray.open_dataset(store, **_UNDECODED), store.close)
    for child in list(store.ds.groups):
        yield from _netcdf_groups(path, f"{name}/{child}".strip("/"), stack)


def _choose(groups: dict[str, "Dataset"], keys: Keys, prefix: str) -> tuple[str, Keys]:
    if len(keys) == 1 and keys[0].strip("/") in groups:
        return keys[0].strip("/"), ()
    names = tuple(key.rpartition("/")[2] for key in keys)
    stated = {key.rpartition("/")[0].strip("/") for key in keys if "/" in key}
    if len(stated) > 1 or not stated <= set(groups):
        found = ", ".join(name or "/" for name in groups)
        raise SmdpError(f"{prefix}key must name arrays of one of its groups: {found}.")
    ranks = {
        group: max((rank(dataset, str(v)) for v in dataset if v in names or not keys), default=())
        for group, dataset in groups.items()
        if group in stated or not stated
    }
    best = [group for group in ranks if ranks[group] == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]]:
        raise SmdpError(
            f"Several groups hold fields: {', '.join(name or '/' for name in best)}. "
            f"Choose one, for example with {prefix}key={best[0] or '/'}."
        )
    return best[0], names


def require_complete_classic(path: Path, version: int) -> None:
    """Raise if a NetCDF 3 file is cut off: the NetCDF library would read zeros beyond its end."""
    if version < 5:
        from scipy.io import netcdf_file

        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            netcdf_file(file, mmap=True).close()  # Maps each variable, and reads none.
        return
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        declared = sum(v.size * v.dtype.itemsize for v in file.variables.values())
    if declared > path.stat().st_size:
        raise EOFError(f"it declares {declared} bytes")


def zarr_arrays(path: Path) -> Iterator[tuple[Path, bool]]:
    """Each array of a Zarr store, and whether its dimensions have names."""
    files = [path / name for name in ("zarr.json", ".zarray", ".zattrs", ".zgroup")]
    texts = {f.name: json.loads(f.read_text("utf-8")) for f in files if f.exists()}
    about = texts.get("zarr.json") or texts.get(".zarray") or {}
    if "shape" in about:
        if "pickle" in json.dumps([about.get(k) for k in ("codecs", "filters", "compressor")]):
            raise SmdpError(
                f"{path} holds pickled Python objects, which are never loaded. Remove that array."
            )
        names = about.get("dimension_names") or texts.get(".zattrs", {}).get("_ARRAY_DIMENSIONS")
        yield path, bool(names) or not about["shape"]
    elif texts:
        for child in sorted(filter(Path.is_dir, path.iterdir())):
            yield from zarr_arrays(child)


@dataclass(eq=False)
class _ZarrArray(Array):
    stored: Any

    def chunks(self) -> tuple[int, ...] | None:
        return self.stored.chunks or None

    def block(self, index: Index) -> np.ndarray:
        return np.asarray(self.stored[index])


def open_bare_zarr(path: Path) -> Archive:
    """A store without names for its dimensions, which xarray cannot open."""
    import zarr

    arrays: dict[str, Array] = {}
    attributes: dict[str, dict[str, Any]] = defaultdict(dict)
    for folder, _ in zarr_arrays(path):
        if (stored := zarr.open_array(folder.resolve(), mode="r")).dtype.kind in "biufc":
            name = "/".join(folder.relative_to(path).parts)
            array = _ZarrArray(path, stored.shape, stored)
            attributes[name] = dict(stored.attrs)
            arrays[name] = unpacking(array, stored.dtype, attributes[name])
    return Archive(path, "Zarr", arrays, attributes=attributes.__getitem__)
