"""What people's own solvers, spreadsheets and cameras save."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from smdp.data.readers import check_finite, frame_spacing, read, read_end_states
from smdp.support.errors import SmdpError

T, X, Y, Z = np.arange(9) / 4, np.arange(16) / 16, np.arange(12) / 12, np.arange(7) / 7


def everything(data):
    return np.stack([data.read(case) for case in range(len(data))])


@pytest.fixture
def npz(tmp_path):
    def save(name="data.npz", **arrays):
        np.savez(tmp_path / name, **arrays)
        return tmp_path / name

    return save


def test_fields_with_all_that_accompanies_them(waves, npz):
    u, mask, nu = waves(4, 9, 2, (16, 12)), X[:, None] < Y, np.array([0.1, 0.4, 0.2, 0.3])
    extras = {"mask": mask, "nu": nu, "seed": np.arange(4), "begin": u[:, 0, 1], "cost": T**2}
    path = npz(v=u[:, :, 1], u=u[:, :, 0], t=np.tile(T, (4, 1)), x=X, y=Y, **extras)
    data = read(path)
    assert_array_equal(everything(data), u)
    assert_array_equal(data.times, T)
    assert_array_equal(data.context(3), mask[None])
    assert_array_equal(data.parameters["nu"], nu)
    assert (data.channel_names, data.context_names) == (("u", "v"), ("mask",))
    assert data.notes == ["Not used: seed, begin, cost"] and list(data.parameters) == ["nu"]
    assert data.labels["coords"]["y"]["values"] == Y.tolist()
    assert_array_equal(everything(read(path, key=["v", "u"])), u[:, :, ::-1])
    end = read_end_states(path, (2, 16, 12), channel_names=["v", "u"], context_names=["mask"])
    assert_array_equal(end.states, u[:, -1, ::-1])
    assert end.context.shape == (4, 1, 16, 12) and end.parameters["nu"][1] == 0.4


def test_arrays_that_are_no_channels(waves, npz, refused):
    u = waves()[:, :, 0]
    for names in (("run1", "run2"), ("u_train", "u_test"), ("x", "y")):
        refused("several arrays.*key=", read, npz(**dict.fromkeys(names, u)))
    tt, xx = np.meshgrid(T, X, indexing="ij")
    assert read(npz(u=u[0], T=tt, X=xx, t=T, x=X)).shape == (1, 9, 1, 16)
    nodes = np.random.default_rng(0).random((16, 2))
    refused("point cloud", read, npz(u=u, t=T, coords=nodes))
    refused("point cloud", read, npz(u=u, t=T, x=nodes[:, 0], y=nodes[:, 1]))


def test_a_step_in_place_of_times(waves, npz):
    assert_array_equal(read(npz(u=waves()[:, :, 0], dt=0.25, x=X)).times, T)


def test_volumes(waves, npz):
    u = waves(5, 9, 1, (16, 12, 7))
    assert_array_equal(read(npz(u=u[0, :, 0], t=T, x=X, y=Y, z=Z)).read(0), u[0])
    assert_array_equal(read(npz(u=u[0, :, 0].transpose(0, 3, 2, 1)), axes="tzyx").read(0), u[0])
    assert_array_equal(everything(read(npz(u=u))), u)
    assert_array_equal(read_end_states(npz(u=u[:, -1, 0]), (1, 16, 12, 7)).states, u[:, -1])


def test_variables_of_an_ode(waves, npz, tmp_path):
    u = waves(3, 9, 6, ()) * np.array([1, 30, 0.2, 5, 0.01, 2])
    assert_array_equal(everything(read(npz(t=T, sol=u[0]))), u[:1])
    assert_array_equal(read(npz(t=T, lynx=u[0, :, 1], hare=u[0, :, 0])).read(0), u[0, :, :2])
    (tmp_path / "runs").mkdir()
    for i, signals in enumerate(u):
        np.save(tmp_path / "runs" / f"{i}.npy", np.column_stack([T, signals[:, :3]]))
    assert_array_equal(everything(data := read(tmp_path / "runs")), u[:, :, :3])
    assert_array_equal(data.times, T)


def test_an_imaginary_part_of_round_off(waves, npz):
    u = waves(channels=2)
    data = read(path := npz(u=u[:, :, :1] + 1e-9j * u[:, :, 1:]))
    assert_array_equal(everything(data), u[:, :, :1])
    assert "imaginary" in data.notes[0]
    assert [read_end_states(path, (c, 16)).states.shape[1] for c in (1, 2)] == [1, 2]
    u[:-1, :, 1] = 0
    assert read(npz(u=u[:, :, :1] + 1e-3j * u[:, :, 1:])).shape == u.shape


def test_gaps_and_what_is_no_gap(waves, npz):
    u = waves(4, 9, 1, (16, 12))
    assert check_finite(read(u), "u") is None and check_finite(read(1e24 * u), "u") is None
    land = X[:, None] + 2 * Y < 0.7
    data = read(npz(sst=np.where(land, np.nan, u[:, :, 0])))
    assert_array_equal(check_finite(data, "u").always, land[None])
    for fill in (1e20, 9.96921e36, -9999, -1e34):
        with pytest.raises(SmdpError, match=r"case 0, frame 0.*\(0, 0\).*undeclared fill"):
            check_finite(read(np.where(land, np.float32(fill), u)), "u")
    u[2, 6:] = np.nan
    with pytest.raises(SmdpError, match="only NaN at case 2, frame 6"):
        check_finite(read(u), "u")


def test_packed_hdf5(save_hdf5):
    packing = {"u": {"scale_factor": [0.5], "add_offset": 10.0, "_FillValue": np.int16(-1)}}
    data = read(save_hdf5({"u": np.array([[2, -1, 4]], "i2")}, packing), axes="tx")
    assert_array_equal(data.read(0), [[[11, np.nan, 12]]])


def test_hdf5_with_a_scale_on_one_axis_is_no_netcdf(waves, save_hdf5):
    u = waves(1)[0]
    with h5py.File(path := save_hdf5({"u": u[:, 0], "t": T, "nu": 0.1}), "r+") as file:
        file["t"].make_scale("t")
        file["u"].dims[0].attach_scale(file["t"])
    assert_array_equal(read(path).read(0), u)
    end = read_end_states(path, (1, 16))
    assert (list(end.parameters["nu"]), end.notes) == ([0.1], [])


def test_runs_of_unequal_length_with_a_viscosity_each(waves, npz, tmp_path):
    u = waves(3)
    for i in range(3):
        npz(f"{i}.npz", u=u[i, : 7 + i, 0], t=T[: 7 + i], x=X, nu=i / 10, g=9.8)
    data = read(tmp_path)
    assert (data.shape, list(data.lengths), data.notes) == (u.shape, [7, 8, 9], ["Not used: g"])
    assert_array_equal(data.read(1), u[1, :8])
    assert_array_equal(data.parameters["nu"], [0, 0.1, 0.2])
    assert check_finite(data, tmp_path) is None and frame_spacing(data, tmp_path) == 0.25
    assert_array_equal(read_end_states(tmp_path, (1, 16)).states, u[range(3), [6, 7, 8]])


def test_dedalus(waves, save_hdf5, tmp_path):
    u = waves(1, 9, 3, (16, 12))[0]
    labels = {"b": ["t", "x", "z"], "u": ["t", "", "x", "z"], "mean": ["t", "constant", "z"]}
    attributes = {f"tasks/{k}": {"DIMENSION_LABELS": v} for k, v in labels.items()}
    for i, part in enumerate((slice(5), slice(5, 9))):
        tasks = {"tasks/b": u[part, 0], "tasks/u": u[part, 1:], "tasks/mean": u[part, 0, :1]}
        scales = {"sim_time": T[part], "wall_time": T[part] ** 2, "x_hash_a": X, "z_hash_b": Y}
        arrays = tasks | {f"scales/{name}": values for name, values in scales.items()}
        path = save_hdf5(arrays, attributes, name=f"snapshots_s{i + 1}.h5")
    data = read(tmp_path)
    assert_array_equal(everything(data), u[None])
    assert_array_equal(data.times, T)
    assert data.channel_names == ("b", "u_0", "u_1") and "tasks/mean" in data.notes[0]
    assert_array_equal(read(path, "tasks/b", "txy").times, T[5:])


def test_pdearena(waves, save_hdf5, refused):
    u = waves(4, 9, 3, (16, 12))
    arrays = {name: u[:, :, i] for i, name in enumerate(("u", "vx", "vy"))} | {"buo_y": X[:4]}
    for name, axis in {"t": T, "x": X, "y": Y}.items():
        arrays |= {name: np.tile(axis, (4, 1)), f"d{name}": np.full(4, axis[1])}
    path = save_hdf5({f"{g}/{k}": v for g in ("train", "valid") for k, v in arrays.items()})
    refused("several groups.*key=", read, path)
    assert_array_equal(everything(data := read(path, key="train")), u)
    assert list(data.parameters) == ["buo_y"] and frame_spacing(data, path) == 0.25


def test_pdebench_single_and_incompressible(waves, save_hdf5):
    u = waves(2, 9, 5, (16, 16))
    vectors = {"t-coordinate": np.arange(10), "x-coordinate": X, "y-coordinate": X}
    path = save_hdf5({"density": u[0, :, 0], "Vx": u[0, :, 1], **vectors}, name="one.h5")
    assert_array_equal(everything(read(path)), u[:1, :, :2])
    last = np.moveaxis(u, 2, -1)
    arrays = {"particles": last[..., :1], "velocity": last[..., 1:3], "force": last[:, 0, ..., 3:]}
    data = read(save_hdf5(arrays | {"t": np.tile(T, (2, 1))}))
    assert_array_equal(everything(data), u[:, :, :3])
    assert_array_equal(data.context(1), u[1, 0, 3:])


def test_the_wells_scalars(waves, save_hdf5, tmp_path):
    for i in range(2):
        arrays = {"dimensions/time": T, "dimensions/x": X, "t0_fields/u": waves(2)[:, :, 0]}
        arrays |= {"scalars/Re": 10.0 + i, "scalars/energy": np.ones((2, 9))}
        save_hdf5(arrays, {"scalars/energy": {"time_varying": True}}, name=f"{i}.hdf5")
    data = read(tmp_path)
    assert_array_equal(data.parameters["Re"], [10, 10, 11, 11])
    assert data.notes == ["Not used: scalars/energy"]


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "index": False}])
def test_tables(style, waves, tmp_path):
    u, path = waves(3, 9, 2, ()).astype(float), tmp_path / "data.csv"
    pd.DataFrame({"year": 1900 + 4 * T, "T": u[0, :, 0], "b": u[0, :, 1]}).to_csv(path, **style)
    data = read(path)
    assert_array_equal(everything(data), u[:1])
    assert (data.channel_names, data.times[-1]) == (("T", "b"), 1908)
    u[1, 3, 0] = np.nan
    rows = [
        (f"run {n + 9}", t, n / 2, *u[n, i]) for n in range(3) for i, t in enumerate(T[: 9 - n])
    ]
    table = pd.DataFrame(rows, columns=["case", "time (s)", "k", "a", "b"])
    table.sample(frac=1, random_state=0).to_csv(path, **style)
    data = read(path)
    assert_array_equal(data.read(1), u[1, :8])
    assert_array_equal(data.parameters["k"], [0, 0.5, 1])
    assert list(data.lengths) == [9, 8, 7] and check_finite(data, path).sometimes == 1


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Counts, 2024\n\ndate,a\n2024-01-31,1\n2024-02-01,2\n2024-02-02,4\n", [0, 1, 2]),
        (",a\n2024-01-31,1\n2024-02-01,2\n2024-02-02,4\n", [0, 1, 2]),
        ("Datum;a\n31.01.2024;1\n01.02.2024;2\n02.02.2024;4\n", [0, 1, 2]),
        ("year,month,a\n2023,12,1\n2024,1,2\n2024,2,4\n", [0, 31, 62]),
        ("# t a\n0.0 1\n0.5 2\n1.0 4\n", [0, 0.5, 1]),
        ("T,a\n0,1\n2,2\n4,4\n", [0, 2, 4]),
        ("t,a\ns,m\n0,1\n2,2\n4,4\n", [0, 2, 4]),
        ('"t" "a"\n"1" 0 1\n"2" 2 2\n"3" 4 4\n', [0, 2, 4]),
    ],
)
def test_times_in_tables(text, times, tmp_path):
    (path := tmp_path / "data.csv").write_text(text)
    data = read(path)
    assert_array_equal(data.read(0), [[1], [2], [4]])
    assert_array_equal(data.times, times)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a\n01/02/2024,1\n01/03/2024,2\n", "day or the month first"),
        ("t,x,u\n0,0,1\n0,1,2\n1,0,3\n", "line 3: the time is repeated"),
        ("t,a\n0,1\n1,2 m\n", "line 3, column a: '2 m'"),
        ("t,a,b\n0,1,2\n1,2\n2,3,4\n", "line 3 has 2 values"),
        ("# vtk DataFile Version 3.0\nwaves\n1 2 3\n", "VTK"),
    ],
)
def test_text_that_is_refused(text, message, tmp_path, refused):
    (path := tmp_path / "data.csv").write_text(text)
    refused(message, read, path)


def test_a_file_for_each_frame(waves, tmp_path, refused):
    u = waves(1, 11, 2, (16, 12))[0]
    for i, frame in enumerate(u):
        np.save(tmp_path / f"u_{i}.npy", frame[0])
    refused("dataset.axes=xy if each is a frame", read, tmp_path)
    for i, frame in enumerate(u):
        np.save(tmp_path / f"v_{i}.npy", frame[1])
    np.save(tmp_path / "mask.npy", X[:, None] < Y)
    assert_array_equal(everything(data := read(tmp_path, axes="xy")), u[None])
    assert (data.channel_names, data.context_names) == (("u", "v"), ("mask",))
    for name in "uv":
        (tmp_path / f"{name}_4.npy").unlink()
    refused("jump from 3 to 5", read, tmp_path, axes="xy")


def test_frames_that_hold_their_time(waves, npz, tmp_path):
    u = waves(1)[0]
    for t, frame in zip(T, u, strict=True):
        npz(f"at_{t}.npz", u=frame[0], t=t, x=X)
    assert_array_equal(everything(data := read(tmp_path, axes="x")), u[None])
    assert_array_equal(data.times, T)


@pytest.mark.parametrize("channels", [1, 3])
def test_pictures(channels, tmp_path):
    u = np.random.default_rng(0).integers(256, size=(11, channels, 6, 5), dtype=np.uint8)
    for i, frame in enumerate(u):
        Image.fromarray(np.moveaxis(frame, 0, -1).squeeze()).save(tmp_path / f"image_{i}.png")
    assert_array_equal(everything(read(tmp_path)), u[None])
    assert_array_equal(read_end_states(tmp_path / "image_3.png", u.shape[1:]).states, u[3:4])


def test_phiflow_scenes(tmp_path):
    rng = np.random.default_rng(0)
    smoke, faces = rng.random((2, 3, 6, 5)), rng.random((2, 3, 7, 6, 2))
    kinds = {"x": "spatial", "y": "spatial", "vector": "channel"}
    for n, i in np.ndindex(2, 3):
        (scene := tmp_path / f"sim_{n:06}").mkdir(exist_ok=True)
        (scene / "description.json").write_text(json.dumps({"dt": 0.5, "nu": n}))
        for name, data, dims, kind in (
            ("smoke", smoke[n, i].T, ["y", "x"], "CenteredGrid"),
            ("velocity", faces[n, i], list(kinds), "StaggeredGrid"),
        ):
            about = {"dim_names": dims, "dim_types": [kinds[d] for d in dims], "field_type": kind}
            np.savez_compressed(scene / f"{name}_{2 * i:06}.npz", data=data, extra={}, **about)
    data = read(tmp_path)
    expected = np.stack([smoke, faces[:, :, 1:, :-1, 0], faces[:, :, :-1, 1:, 1]], axis=2)
    assert_allclose(everything(data), expected)
    assert data.channel_names == ("smoke", "velocity_x", "velocity_y")
    assert (list(data.times), list(data.parameters["nu"])) == ([0, 1, 2], [0, 1])
    assert read(scene, key="smoke").shape == (1, 3, 1, 6, 5)
