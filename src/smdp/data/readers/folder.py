"""A folder with one file a trajectory, or with several files of one benchmark."""

from pathlib import Path

from smdp.data.readers.archive import Cache, reading
from smdp.data.readers.formats import KNOWN_FORMATS, open_archive, unknown_format
from smdp.data.readers.joined import Joined, natural_order
from smdp.data.readers.layouts import read_benchmark
from smdp.data.readers.plain import read_plain, settle
from smdp.data.trajectories import Trajectories
from smdp.errors import SmdpError

_DATA_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".mat", ".pt", ".pth", ".nc"}
_OPEN_FILES = 16


class _Folder(Joined):
    """Keeps only the files read last open, or loaded."""

    def __init__(
        self, path: Path, parts: dict[str, Trajectories], layout: str, caches: list[Cache]
    ) -> None:
        super().__init__(path, parts, layout)
        self.caches = caches
        self.recent: list[int] = []

    def locate(self, case: int) -> tuple[int, int]:
        part, case = super().locate(case)
        if part not in self.recent:
            self.recent.append(part)
            if len(self.recent) > _OPEN_FILES:
                self.caches[self.recent.pop(0)].clear()
        return part, case


def read_folder(path: Path, key: str | None, axes: str | None, prefix: str) -> Trajectories:
    with reading(path):
        files = [file for file in path.iterdir() if not (file.is_dir() or file.name[0] == ".")]
    parts: dict[str, Trajectories] = {}
    caches, contexts, note = [], {}, ""
    for file in sorted(files, key=lambda file: natural_order(file.name)):
        is_data = file.suffix.lower() in _DATA_SUFFIXES
        with reading(file):
            archive = open_archive(file, prefix) if is_data or file.stat().st_size else None
        if archive is None:
            if is_data:  # Skipping a damaged file would drop a trajectory.
                raise unknown_format(file)
            continue
        part = read_benchmark(archive, key) if axes is None else None
        if part is None:
            # The first file settles the axes, so that no two files are read differently.
            name, axes, first_note = settle(archive, key, axes, single=True)
            part = read_plain(archive, name, axes, note := note or first_note)
        parts[file.name] = part
        contexts[getattr(part.context(0), "shape", None)] = file.name
        caches.append(archive.cache)
        archive.cache.clear()
    if not parts:
        raise SmdpError(f"{path} holds no data files. Fill it with {KNOWN_FORMATS} files.")
    if len(contexts) > 1:
        found = ", ".join(f"{name} has {shape or 'none'}" for shape, name in contexts.items())
        raise SmdpError(f"{path}: the contexts differ ({found}). Give all files the same kind.")
    layout = f"folder of {len(parts)} files, {next(iter(parts.values())).layout}"
    if skipped := sorted(file.name for file in files if file.name not in parts):
        layout += f"; skipped {len(skipped)} other file(s), such as {skipped[0]}"
    return _Folder(path, parts, layout, caches)
