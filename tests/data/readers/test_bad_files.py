import os
import pickle
from fractions import Fraction

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from smdp.data.readers import check_finite, frame_spacing, open_trajectories
from smdp.data.trajectories import ArrayTrajectories
from smdp.support import memory


def write_hdf5(file, u):
    with h5py.File(file, "w") as hdf5:
        hdf5["u"] = u


WRITERS = {
    "npy": np.save,
    "npz": np.savez,
    "compressed": np.savez_compressed,
    "hdf5": write_hdf5,
    "mat": lambda file, u: scipy.io.savemat(file, {"u": u}),
    "pt": lambda file, u: torch.save(torch.tensor(u), file),
}


def write(kind, folder, u):
    with (folder / kind).open("w+b") as file:
        WRITERS[kind](file, u)
    return folder / kind


def scan(path):
    check_finite(open_trajectories(path), path)


def test_missing_empty_and_unknown(tmp_path, refused):
    path = tmp_path / "u.npy"
    refused("does not exist", open_trajectories, path)
    refused("no data files", open_trajectories, tmp_path)
    for content, cause in {
        b"": "is empty",
        b"\x01\x02\x03" * 99: "unknown format",
        b"version https://git-lfs": "git lfs pull",
    }.items():
        path.write_bytes(content)
        refused(cause, open_trajectories, path)


@pytest.mark.parametrize("kind", WRITERS)
def test_cut_off(kind, tmp_path, waves, refused):
    path = write(kind, tmp_path, waves())
    for size in (path.stat().st_size - 9, path.stat().st_size // 2, 140, 30):
        os.truncate(path, size)
        refused("cut off", open_trajectories, path)


@pytest.mark.parametrize("kind", WRITERS)
def test_zero_length_axis(kind, tmp_path, refused):
    refused("empty", open_trajectories, write(kind, tmp_path, np.zeros((0, 5, 1, 8))))


@pytest.mark.parametrize("kind", ["npy", "npz", "hdf5", "mat"])
def test_text_is_not_numbers(kind, tmp_path, refused):
    refused("not numbers", open_trajectories, write(kind, tmp_path, np.full((3, 5, 8), b"a")))


@pytest.mark.parametrize("kind", ["compressed", "mat", "pt"])
def test_whole_loads_ask_for_memory_first(kind, tmp_path, waves, refused, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1000)
    refused("kB of memory", open_trajectories, write(kind, tmp_path, waves()))


def test_pickled_objects(tmp_path, refused):
    for kind in ("npy", "npz"):
        refused("pickled", open_trajectories, write(kind, tmp_path, np.array([{}, {}])))
    torch.save({"y": Fraction(1, 2)}, path := tmp_path / "u.pt")
    refused("pickled", open_trajectories, path)
    path.write_bytes(pickle.dumps(np.zeros(3)))
    refused("pickle", open_trajectories, path)


def test_headers_that_declare_huge_arrays(tmp_path, refused):
    shape = (10**6, 100, 1, 100, 100)
    with (path := tmp_path / "u.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    refused("4 TB", open_trajectories, path)
    for chunks in (None, True):
        with h5py.File(path := tmp_path / f"{chunks}.h5", "w") as file:
            file.create_dataset("u", shape, "f4", chunks=chunks)
        refused("4 TB", open_trajectories, path)
    torch.save(torch.zeros(1).expand(shape), path := tmp_path / "u.pt")
    refused("4 TB", open_trajectories, path)


@pytest.mark.parametrize("kind", ["link", "virtual", "storage"])
def test_other_files_are_not_followed(kind, tmp_path, waves, save_hdf5, refused):
    u = waves()
    other = str(save_hdf5({"u": u}, name="other.h5"))
    with h5py.File(path := tmp_path / "u.h5", "w") as file:
        if kind == "link":
            file["u"] = h5py.ExternalLink(other, "u")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(u.shape, u.dtype)
            layout[:] = h5py.VirtualSource(other, "u", u.shape)
            file.create_virtual_dataset("u", layout)
        else:
            file.create_dataset("u", u.shape, u.dtype, external=[(other, 0, u.nbytes)])
    refused("other.h5", open_trajectories, path)


def test_reads_that_fail_later(tmp_path, waves, save_hdf5, refused):
    read = open_trajectories(path := write("npy", tmp_path, waves()))
    os.truncate(path, 500)
    refused("cut off", lambda _: read.read(11), path)
    path = save_hdf5({"u": waves(40)}, chunks=(1, 9, 1, 16), compression="gzip")
    with h5py.File(path, "r+") as file:
        file["u"].id.write_direct_chunk((39, 0, 0, 0), b"not gzip")
    refused("damaged", scan, path)


def test_matlab_73_without_a_trajectory(save_hdf5, refused):
    path = save_hdf5({"v": np.arange(9.0)}, matlab=True)
    refused(r"MATLAB 7.3.*no trajectory.*v \(1, 9\)", open_trajectories, path)


@pytest.mark.parametrize(("value", "word"), [(-np.inf, "inf"), (1e300, "1e.300")])
def test_bad_values_are_located(value, word, tmp_path, waves, refused):
    u = waves(channels=2, grid=(8, 8)).astype(np.float64)
    u[3, 5, 1, 0, 7] = u[4, 0, 0, 0, 0] = value
    refused(rf"{word}.* case 3, frame 5, channel 1, cell \(0, 7\)", scan, write("npy", tmp_path, u))


def spacing(path, times):
    return frame_spacing(ArrayTrajectories(np.zeros((1, len(times), 1)), np.array(times)), path)


def test_frame_spacing_tolerates_rounding_only(refused):
    steps = np.arange(200) / 30
    for times in (steps, (1000 + steps).astype(np.float32), steps.round(3)):
        assert spacing("u.h5", times) == pytest.approx(1 / 30, rel=1e-3)
    refused("uneven.*frame 2 to 3", spacing, "u.h5", [0, 1, 2, 4, 5])
    refused("uneven", spacing, "u.h5", 1.002 ** np.arange(10))
    refused("do not increase", spacing, "u.h5", [0, 1, 1, 2])
    refused("frame 1 is nan", spacing, "u.h5", [0, np.nan, 2])
