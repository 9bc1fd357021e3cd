"""Telling file formats apart by their content. Each library is imported when a file needs it."""

import re
import zipfile
from pathlib import Path

from smdp.data.readers.archive import Archive, reading
from smdp.data.readers.numpy_file import open_npy, open_npz
from smdp.data.readers.xarray_file import open_bare_zarr, require_complete_classic, zarr_arrays
from smdp.labels.text import other_table
from smdp.support.errors import SmdpError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(512 << i for i in range(8)))  # A user block may come first.
_OLD_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")

_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"II*\x00", b"MM\x00*")
_RESAMPLE = "Resample it to a regular grid (PyVista and meshio read it), and save that as"
_FOREIGN = {  # By a pattern near the start: what a file is, and what to do.
    rb"^# vtk DataFile|<VTKFile": ("a VTK file", f"{_RESAMPLE} .npy or NetCDF."),
    rb"^(\$MeshFormat|ply\r?\n|solid |OFF\r?\n|LASF)|<Xdmf|FoamFile": (
        "a mesh or a point cloud, not a grid",
        f"{_RESAMPLE} .npy or NetCDF.",
    ),
    rb"^GRIB": ("a GRIB file", "Convert it to NetCDF, with `cdo -f nc copy` or xarray's cfgrib."),
    rb"^\x0e\x03\x13\x01": ("an HDF4 file", "Convert it to NetCDF, for example with h4tonccf."),
    rb"^version https://git-lfs": ("a Git LFS pointer, not the data", "Run `git lfs pull`."),
}

KNOWN_FORMATS = "NetCDF, Zarr, NumPy (.npy, .npz), HDF5, MATLAB (.mat), PyTorch (.pt) or CSV"


def open_archive(path: Path, prefix: str) -> Archive | None:
    """The arrays in a file, or None if it has no known binary format."""
    with reading(path):
        archive = _open(path)
    if archive is not None:
        archive.prefix = prefix
    return archive


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / n).exists() for n in ("zarr.json", ".zgroup", ".zarray"))


def labelled_format(path: Path) -> str | None:
    """NetCDF or Zarr, for a file that xarray is to open, once it is found safe and whole."""
    with reading(path):
        if is_zarr(path):
            arrays = dict(zarr_arrays(path))
            return "Zarr" if all(arrays.values()) and path not in arrays else None
        if not path.is_file():
            return None
        with path.open("rb") as file:
            head = file.read(len(_HDF5_SIGNATURE))
        if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            require_complete_classic(path, head[3])
            return "NetCDF"
        if head == _HDF5_SIGNATURE:
            from smdp.data.readers.hdf5_file import is_netcdf, require_self_contained

            if is_netcdf(path):
                require_self_contained(path)
                return "NetCDF"
    return None


def unknown_format(path: Path) -> SmdpError:
    if other := other_table(path):
        return other
    return SmdpError(f"{path} has an unknown format. Unpack it, or save it as {KNOWN_FORMATS}.")


def _open(path: Path) -> Archive | None:
    if is_zarr(path):
        return open_bare_zarr(path)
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
    if head.startswith(_PICTURES):
        from smdp.data.readers.image_file import open_image

        return open_image(path)
    for pattern, (what, fix) in _FOREIGN.items():
        if re.search(pattern, head[:1024]):
            raise SmdpError(f"{path} is {what}, which smdp does not read. {fix}")
    return None


def _open_torch(path: Path) -> Archive:
    from smdp.data.readers.torch_file import open_torch

    return open_torch(path)
