import json
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from smdp.data.readers import frame_spacing, open_trajectories, read_end_states
from smdp.data.readers.native import FORMAT, FORMAT_VERSION


def everything(trajectories):
    return np.stack([trajectories.read(case) for case in range(len(trajectories))])


def every_layout(u, t, folder, save_hdf5, rng):
    """Yields (path, options) for `u` (cases, time, 1, *grid) in each layout that can hold it."""
    bare, grid = u[:, :, 0], "xy"[: u.ndim - 3]
    cells = {a: np.linspace(0, 1, n) for a, n in zip(grid, u.shape[3:], strict=True)}
    order = rng.permutation(u.ndim)
    shuffled = {"axes": "".join(("ntc" + grid)[i] for i in order)}

    def numpy(save, *args, **arrays):
        with (folder / "no-extension").open("wb") as file:
            save(file, *args, **arrays)
        return folder / "no-extension"

    yield numpy(np.save, u), {}
    yield numpy(np.save, np.asfortranarray(u.astype(">f8"))), {}
    yield numpy(np.save, u.transpose(order)), shuffled
    yield numpy(np.savez, first=t, second=np.asfortranarray(u), t=t), {}
    yield numpy(np.savez_compressed, u=u, v=-u), {"key": "u"}
    yield save_hdf5({"run/u": u.astype(">f4"), "run/time": t}, compression="gzip"), {}
    yield save_hdf5({"u": u.transpose(order)}, matlab=True), shuffled
    native = {"/": {"format": FORMAT, "format_version": FORMAT_VERSION}}
    yield save_hdf5({"states": u, "times": t}, native), {}

    (folder / "runs").mkdir()
    for case, trajectory in enumerate(bare):
        np.save(folder / "runs" / f"run{case}.npy", trajectory)
    yield folder / "runs", {"axes": "t" + grid}

    for modern in (True, False):
        tensors = {"x": torch.tensor(bare[:, 0]), "y": torch.tensor(bare), "visc": 0.01}
        torch.save(tensors, folder / "set.pt", _use_new_zipfile_serialization=modern)
        yield folder / "set.pt", {}

    vectors = {f"{axis}-coordinate": x for axis, x in cells.items()}
    vectors["t-coordinate"] = np.append(t, 2 * t[-1] - t[-2])
    yield save_hdf5({"tensor" if grid == "x" else "density": bare, **vectors}), {}
    groups = {f"{i:04}/data": np.moveaxis(case, 1, -1) for i, case in enumerate(u)}
    groups |= {f"{i:04}/grid/{a}": x for i in range(len(u)) for a, x in (cells | {"t": t}).items()}
    yield save_hdf5(groups), {}
    well = {f"dimensions/{a}": x for a, x in (cells | {"time": t}).items()}
    yield save_hdf5({"t0_fields/heat": bare, **well}), {}

    if grid == "xy":
        fno = {"a": bare[:, 0], "u": np.moveaxis(bare[:, 1:], 1, -1), "t": t[1:]}
        scipy.io.savemat(folder / "fno.mat", fno, do_compression=True)
        yield folder / "fno.mat", {}
        yield save_hdf5(fno, matlab=True), {}


@pytest.mark.parametrize("seed", range(4))
def test_every_layout_reads_back_the_same_array(seed, tmp_path, save_hdf5):
    rng = np.random.default_rng(seed)
    grid = rng.integers(5, 24, size=1 + seed % 2)
    u = rng.normal(size=(rng.integers(11, 14), rng.integers(3, 9), 1, *grid)).astype(np.float32)
    t = 0.25 * np.arange(u.shape[1])
    for path, options in every_layout(u, t, tmp_path, save_hdf5, rng):
        read = pickle.loads(pickle.dumps(open_trajectories(path, **options)))
        assert read.shape == u.shape, read.layout
        np.testing.assert_array_equal(everything(read), u, read.layout)
        for _ in range(6):
            case, frames = rng.integers(len(u)), slice(*rng.integers(9, size=2), rng.integers(1, 4))
            window = read.read(case, frames)
            np.testing.assert_array_equal(window, u[case, frames], read.layout, strict=False)
            assert window.shape == u[case, frames].shape and window.flags.writeable
        assert frame_spacing(read, path) in (None, 0.25)
        ends = read_end_states(path, u.shape[2:], **options)
        np.testing.assert_array_equal(ends.states, u[:, -1], ends.layout)
        assert "last frame" in ends.layout
        del read  # Closes the file, which the next layout overwrites.


@pytest.mark.parametrize(
    ("stored", "read"),
    [("f2", "f4"), (">f4", "f4"), ("f8", "f8"), ("u1", "f4"), (">i8", "f8"), ("?", "f4")],
)
def test_values_are_float32_unless_wider(stored, read, tmp_path):
    np.save(tmp_path / "u.npy", np.ones((2, 3, 1, 5, 5), stored))
    assert open_trajectories(tmp_path / "u.npy").read(0).dtype == np.dtype(read)


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("transposed", [False, True])
def test_complex_space_by_time_matrix(version, transposed, tmp_path, save_hdf5, waves):
    u = waves(1, channels=2)
    matrix = u[0, :, 0] + 1j * u[0, :, 1]
    arrays = {"uu": matrix if transposed else matrix.T, "tt": np.arange(9.0), "z": np.arange(16.0)}
    if version == "5":
        scipy.io.savemat(path := tmp_path / "one.mat", arrays)
    else:
        pairs = np.ascontiguousarray(arrays["uu"]).view([("real", "f4"), ("imag", "f4")])
        path = save_hdf5(arrays | {"uu": pairs}, matlab=True)
    read = open_trajectories(path)
    np.testing.assert_array_equal(everything(read), u)
    assert read.channel_names == ("real", "imaginary") and frame_spacing(read, path) == 1
    np.testing.assert_array_equal(read_end_states(path, (2, 16)).states, u[:, -1])


def test_fno_does_not_repeat_a_first_frame_that_u_holds(tmp_path, waves):
    u = np.moveaxis(waves(grid=(6, 6))[:, :, 0], 1, -1)
    scipy.io.savemat(tmp_path / "u.mat", {"a": u[..., 0], "u": u, "t": np.arange(9.0)})
    assert open_trajectories(tmp_path / "u.mat").shape == (12, 9, 1, 6, 6)


def test_compressible_fields_become_channels(save_hdf5, waves):
    u, names = waves(channels=4, grid=(6, 7)), ("density", "pressure", "Vx", "Vy")
    path = save_hdf5({n: u[:, :, i] for i, n in enumerate(names)} | {"t-coordinate": np.arange(10)})
    read = open_trajectories(path)
    np.testing.assert_array_equal(everything(read), u)
    assert read.channel_names == names and len(read.times) == 9
    np.testing.assert_array_equal(everything(open_trajectories(path, "Vx")), u[:, :, 2:3])


@pytest.mark.parametrize("keeps_constant_axis", [False, True])
def test_the_well_follows_its_flags(keeps_constant_axis, save_hdf5, waves):
    u = waves(3, 4, 9, (5, 6))
    u[:, :, 0] = u[:1, :, 0]
    u[:, :, 1] = u[:, :, 1, :1]
    arrays = {
        "dimensions/time": np.tile(np.arange(4.0), (3, 1)),
        "t0_fields/shared": u[0, :, 0],
        "t0_fields/layered": u[:, :, 1, :1] if keeps_constant_axis else u[:, :, 1, 0],
        "t0_fields/speed": u[:, 0, 8],
        "t1_fields/v": np.moveaxis(u[:, :, 2:4], 2, -1),
        "t2_fields/D": np.moveaxis(u[:, :, 4:8], 2, -1).reshape(3, 4, 5, 6, 2, 2),
    }
    attributes = {
        "dimensions": {"spatial_dims": ["x", "y"]},
        "t0_fields": {"field_names": ["shared", "layered", "speed"]},
        "t0_fields/shared": {"sample_varying": False},
        "t0_fields/layered": {"dim_varying": [False, True]},
        "t0_fields/speed": {"time_varying": False},
    }
    read = open_trajectories(path := save_hdf5(arrays, attributes))
    np.testing.assert_array_equal(everything(read), u[:, :, :8])
    np.testing.assert_array_equal(read.context(2), u[2, 0, 8:])
    assert read.channel_names[:6] == ("shared", "layered", "v_x", "v_y", "D_x_x", "D_x_y")
    assert open_trajectories(path, key="v").shape == (3, 4, 2, 5, 6)


def test_native_file_has_names_context_and_a_version(save_hdf5, waves, refused):
    u = waves(channels=2)
    attributes = {"format": FORMAT, "format_version": 1, "channel_names": json.dumps(["a", "b"])}
    path = save_hdf5({"states": u, "times": np.arange(9), "context": u[:, 0]}, {"/": attributes})
    read = open_trajectories(path)
    assert read.channel_names == ("a", "b")
    np.testing.assert_array_equal(read.context(3), u[3, 0])
    del read
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    refused("version 2.*Upgrade", open_trajectories, path)


def test_plain_file_has_a_context(tmp_path, waves):
    u = waves()
    np.savez(tmp_path / "u.npz", u=u, context=u[:, 0, 0])
    np.testing.assert_array_equal(open_trajectories(tmp_path / "u.npz").context(5), u[5, 0])


def test_folder_skips_notes_and_refuses_odd_files(tmp_path, save_hdf5, waves, refused):
    u = waves(20)
    for case, trajectory in enumerate(u):
        save_hdf5({"u": trajectory[:, 0]}, name=f"{case}.h5")
    (tmp_path / "README").write_text("Twenty runs.")
    read = open_trajectories(tmp_path)
    np.testing.assert_array_equal(everything(read), u)
    assert "README" in read.layout
    assert len(h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)) < 20
    np.save(tmp_path / "20.npy", u[0, :, 0, :15])
    refused(r"20.npy has .*\(1, 15\), but 0.h5", open_trajectories, tmp_path)
    (tmp_path / "20.npy").write_text("not an array")
    refused("20.npy has an unknown format", open_trajectories, tmp_path)
