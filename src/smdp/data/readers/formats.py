"""Telling file formats apart by their content. Each library is imported when a file needs it."""

import zipfile
from pathlib import Path

from smdp.data.readers.archive import Archive, reading
from smdp.data.readers.numpy_file import open_npy, open_npz
from smdp.errors import SmdpError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(512 << i for i in range(8)))  # A user block may come first.
_OLD_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")

KNOWN_FORMATS = "NumPy (.npy, .npz), HDF5, MATLAB (.mat) or PyTorch (.pt)"


def open_archive(path: Path, prefix: str) -> Archive | None:
    """The arrays in a file, or None if it has no known binary format."""
    with reading(path):
        archive = _open(path)
    if archive is not None:
        archive.prefix = prefix
    return archive


def unknown_format(path: Path) -> SmdpError:
    with reading(path), path.open("rb") as file:
        if file.read(23) == b"version https://git-lfs":
            return SmdpError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return SmdpError(f"{path} has an unknown format. Unpack it, or save it as {KNOWN_FORMATS}.")


def _open(path: Path) -> Archive | None:
    if path.exists() and not path.is_file():
        raise SmdpError(f"{path} is not a regular file. Save the data to a file first.")
    with path.open("rb") as file:
        head = file.read(_HDF5_OFFSETS[-1] + len(_HDF5_SIGNATURE))
    if not head:
        raise SmdpError(f"{path} is empty (0 bytes). Save or download it again.")
    if head.startswith(b"\x93NUMPY"):
        return open_npy(path)
    if head.startswith(b"PK\x03\x04") or head.startswith(b"PK\x05\x06"):
        with zipfile.ZipFile(path) as bundle:
            names = bundle.namelist()
        if any(name.endswith("/data.pkl") for name in names):
            return _open_torch(path)
        return open_npz(path) if not names or any(n.endswith(".npy") for n in names) else None
    # A MATLAB 7.3 header may say 7.0, so only the signature counts.
    if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        from smdp.data.readers.hdf5_file import open_hdf5

        return open_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or b" MAT-file" in head[:20]:
        from smdp.data.readers.matlab_file import open_matlab

        return open_matlab(path)
    if head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        if _OLD_TORCH_MAGIC in head[:32]:
            return _open_torch(path)
        raise SmdpError(
            f"{path} is a pickle of Python objects, which is never loaded because it can run code. "
            f"Save the arrays as {KNOWN_FORMATS}."
        )
    return None


def _open_torch(path: Path) -> Archive:
    from smdp.data.readers.torch_file import open_torch

    return open_torch(path)
