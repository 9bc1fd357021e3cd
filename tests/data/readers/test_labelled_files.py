"""NetCDF, Zarr and xarray objects as trajectories."""

import json
import os
import pickle
import subprocess
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from smdp.data.readers import check_finite, checks, frame_spacing, read, read_end_states, staging
from smdp.data.readers.start_states import read_start_states
from smdp.support.errors import SmdpError

pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated|numpy.ndarray size|data type)")


@pytest.fixture
def u(waves):
    """(time, channels, x, y) in kelvins."""
    return (285 + waves(1, 9, 1, (7, 5))[0]).round(2)


def sea(u, time=None, **attrs):
    """`u` as a climate archive holds it: (time, zlev, lat, lon), from north to south."""
    time = 40.0 + np.arange(len(u)) if time is None else time
    attrs = {"units": "days since 2000-01-01", "bounds": "time_bnds"} | attrs
    return xr.Dataset(
        {
            "sst": (("time", "zlev", "lat", "lon"), u.swapaxes(2, 3), {"grid_mapping": "crs"}),
            "time_bnds": (("time", "nv"), np.column_stack([time, time])),
            "crs": 0,
        },
        {"time": ("time", time, attrs), "zlev": [0], "lat": 50.0 - np.arange(u.shape[3])},
    )


WRITERS = {
    "netcdf4": lambda data, path, **options: data.to_netcdf(path, **options),
    "netcdf3": lambda data, path, **options: data.to_netcdf(
        path, format="NETCDF3_CLASSIC", unlimited_dims=["time"], **options
    ),
    "zarr2": lambda data, path, **options: data.to_zarr(path, zarr_format=2, **options),
    "zarr3": lambda data, path, **options: data.to_zarr(path, consolidated=False, **options),
}


@pytest.mark.parametrize(
    ("kind", "encoding"),
    [
        ("netcdf4", {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -1}),
        ("netcdf3", {"_FillValue": None, "missing_value": 1e20}),
        ("zarr2", {"_FillValue": 1e20}),
        ("zarr3", {"chunks": (2, 1, 3, 4)}),
    ],
)
def test_a_sea_with_a_coast_and_a_cloud(kind, encoding, u, tmp_path):
    u[:, :, :2, 0] = u[3, 0, 4, 4] = np.nan
    WRITERS[kind](sea(u), path := tmp_path / "sea", encoding={"sst": encoding})
    data = pickle.loads(pickle.dumps(read(path)))
    assert_allclose(data.read(0), u, rtol=1e-6)
    assert_allclose(data.read(0, slice(1, 8, 3)), u[1:8:3], rtol=1e-6)
    assert_array_equal(data.times, np.arange(9))
    assert (data.channel_names, data.context(0), data.notes) == (("sst",), None, [])
    assert json.loads(json.dumps(data.labels))["coords"]["lat"]["values"] == [50, 49, 48, 47, 46]
    gaps = check_finite(data, path)
    assert_array_equal(gaps.always, np.isnan(u[0]))
    assert gaps.sometimes == 1
    end = read_end_states(path, (1, 7, 5), gaps=True)
    assert_allclose(end.states, u[-1:], rtol=1e-6)
    assert end.labels["grid"] == ["lon", "lat"] and "last frame of 9" in end.layout


MONTHS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31])


@pytest.mark.parametrize(
    ("time", "attrs", "days"),
    [
        (21600 * np.arange(9) + 10**9, {"units": "seconds since 1970-01-01"}, np.arange(9) / 4),
        (24.0 * MONTHS, {"units": "hours since 1-1-1 00:00:0.0"}, MONTHS),
        (MONTHS + 14.5, {"calendar": "noleap"}, MONTHS),
        (MONTHS + 0.0, {"units": "days since 0000-01-01 00:00:00"}, MONTHS),
        (
            np.arange(9.0),
            {"units": "months since 1960-01-01", "calendar": "360"},
            30 * np.arange(9),
        ),
        (
            np.arange(9.0),
            {"units": "years since 1850-1-1", "calendar": "365_day"},
            365 * np.arange(9),
        ),
        ((40000 + np.arange(9) / 8.1).astype("f4"), {}, np.arange(9) / 8.1),
        (np.arange(9) / 2, {"units": "seconds since the start"}, np.arange(9) / 2),
    ],
)
def test_calendars(time, attrs, days, u):
    data = read(sea(u, time, **attrs))
    assert_allclose(data.times, days, rtol=5e-3 if time.dtype == "f4" else 1e-9)
    assert frame_spacing(data, "sea") == pytest.approx(days[-1] / 8, rel=5e-3)


def test_decoded_dates_and_a_missing_month(u):
    for calendar in ("standard", "noleap"):
        assert_array_equal(read(xr.decode_cf(sea(u, MONTHS, calendar=calendar))).times, MONTHS)
    with pytest.raises(SmdpError, match="uneven"):
        frame_spacing(read(sea(u, MONTHS).drop_isel(time=4)), "sea")


@pytest.mark.parametrize(
    ("stored", "own"),
    [
        ("lon time lat", "time lon lat"),
        ("valid_time number latitude longitude", "number valid_time longitude latitude"),
        ("time depth lat lon", "time lon lat depth"),
        ("Time south_north west_east", "Time south_north west_east"),
        ("t r z", "t r z"),
        ("time yt_ocean xt_ocean", "time xt_ocean yt_ocean"),
        ("time step x", "time step x"),
        ("sample time x component", "sample time component x"),
    ],
)
def test_names_settle_the_axes(stored, own):
    dims = stored.split()
    array = xr.DataArray(np.random.default_rng(0).random((5, 6, 7, 8)[: len(dims)]), dims=dims)
    data = read(array)
    values = np.stack([data.read(case) for case in range(len(data))])
    assert_array_equal(values.squeeze(), array.transpose(*own.split()))
    assert (len(data) > 1) == ("number" in dims or "sample" in dims or "step" in dims)


def test_fields_statics_parameters_and_the_rest(waves):
    u, dims = waves(4, 6, 3, (7, 5)), ("sample", "time", "x", "y")
    depth = np.where(np.arange(35).reshape(5, 7) < 3, np.nan, 20.0)
    source = xr.Dataset(
        {
            "V": (dims, u[:, :, 1]),
            "u": (dims[::-1], u[:, :, 0].T),
            "u_start": (("sample", "x", "y"), u[:, 0, 0]),
            "energy": (dims[:2], u[:, :, 2, 0, 0]),
            "depth": (("y", "x"), depth),
            "nu": ("sample", [1.0, 2, 3, 4]),
        },
        {"Re": ("sample", [5, 6, 7, 8]), "sample": np.arange(4)},
    )
    data = read(source)
    assert_array_equal(data.read(2), u[2, :, :2])
    assert_array_equal(data.context(1), np.nan_to_num(depth).T[None])
    assert (data.channel_names, data.context_names) == (("u", "V"), ("depth",))
    assert {k: list(v) for k, v in data.parameters.items()} == {
        "nu": [1, 2, 3, 4],
        "Re": [5, 6, 7, 8],
    }
    assert data.notes[-1] == "Not used: u_start, energy"
    assert_array_equal(read(source, key="[V, u]").read(0), u[0, :, 1::-1])


@pytest.mark.parametrize(
    ("variables", "message", "fix"),
    [
        ({"u": "nu time x"}, "could be cases, channels or a grid", {"axes": "ntx"}),
        ({"u": "a b c"}, "known to be time", {"axes": "ntx"}),
        ({"u": "time station"}, "not on a grid", {"axes": "tc"}),
        ({"u": "time y x_u", "v": "time y_v x"}, r"'key=\[u\]'", {"key": "[u]"}),
    ],
)
def test_what_names_do_not_settle(variables, message, fix):
    dims = {name: text.split() for name, text in variables.items()}
    source = xr.Dataset({name: (d, np.ones((5,) * len(d))) for name, d in dims.items()})
    with pytest.raises(SmdpError, match=message):
        read(source)
    assert read(source, **fix).shape[1] == 5


def test_groups(u, tmp_path, refused):
    data, path = sea(u), tmp_path / "groups.nc"
    data.drop_vars("sst").to_netcdf(path)
    xr.Dataset({"sst": data.sst.variable}).to_netcdf(path, mode="a", group="ocean/surface")
    assert_array_equal(read(path).times, np.arange(9))
    xr.Dataset({"sst": -data.sst.variable}).to_netcdf(path, mode="a", group="model")
    refused("Several groups.*key=", read, path)
    assert_array_equal(read(path, key="model").read(0), -u)
    assert_array_equal(read(path, key="ocean/surface/sst").read(0), u)


def test_files_that_follow_one_another_in_time(u, tmp_path, refused):
    for name, first, last in (("b", 0, 4), ("a", 4, 5), ("c", 5, 9)):
        units = f"days since 2000-01-{1 + first:02}"
        sea(u[first:last], np.arange(last - first), units=units).to_netcdf(tmp_path / f"{name}.nc")
    data = read(tmp_path)
    assert_array_equal(data.times, np.arange(9))
    for frames in (slice(None), slice(3, 8, 2), slice(0, 9, 6), slice(2, 2)):
        assert_array_equal(data.read(0, frames), u[frames])
    sea(u).rename(sst="ice").to_netcdf(tmp_path / "d.nc")
    refused("d.nc has the channels", read, tmp_path)


def test_members_in_files_of_their_own(u, tmp_path):
    for i in range(2):
        sea(u + i).assign(nu=0.5 + i, g=9.8).to_netcdf(tmp_path / f"{i}.nc")
    data = read(tmp_path)
    assert_array_equal(data.read(1), u + 1)
    assert list(data.parameters) == ["nu"] and data.notes == ["Not used: g"]


@pytest.mark.parametrize("kind", ["netcdf3", "netcdf4"])
def test_cut_off(kind, u, tmp_path, refused):
    WRITERS[kind](sea(u), path := tmp_path / "sea.nc")
    os.truncate(path, path.stat().st_size - 9)
    refused("cut off", read, path)


def test_zarr_without_names_and_with_pickles(waves, tmp_path, refused):
    import zarr

    zarr.save_array(path := tmp_path / "u.zarr", u := waves(), zarr_format=2)
    assert_array_equal(read(path).read(3), u[3])
    about = json.loads((path / ".zarray").read_text()) | {"filters": [{"id": "pickle"}]}
    (path / ".zarray").write_text(json.dumps(about))
    refused("pickled", read, path)


@pytest.mark.parametrize("chunks", [(1, 1, 32, 32), (200, 1, 4, 8)])
def test_a_chunk_is_decoded_once_and_little_is_held(chunks, tmp_path, monkeypatch):
    from smdp.data.readers.dataset import _Variable

    for module in (staging, checks):
        monkeypatch.setattr(module, "BLOCK_BYTES", 2**16)
    u = np.random.default_rng(0).random((200, 1, 32, 32), np.float32)
    sea(u).to_netcdf(
        path := tmp_path / "u.nc", encoding={"sst": {"zlib": True, "chunksizes": chunks}}
    )
    data, decoded, block = read(path), [], _Variable.block

    def counted(self, index):
        decoded.append((values := block(self, index)).nbytes)
        return values

    monkeypatch.setattr(_Variable, "block", counted)
    check_finite(data, path)
    tracemalloc.start()
    for first in (0, 77, 190):
        assert_array_equal(data.read(0, slice(first, first + 9, 2)), u[first : first + 9 : 2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(decoded) == u.nbytes and max(*decoded, peak) < u.nbytes / 4


def test_files_do_not_stay_open(u, tmp_path):
    for i in range(3):
        sea(u + i).to_netcdf(tmp_path / f"{i}.nc")
    check_finite(data := read(tmp_path), tmp_path)
    assert not [
        file
        for file in psutil.Process().open_files()
        if file.path.endswith(".nc") and str(tmp_path) in file.path
    ]
    assert_array_equal(data.read(2), u + 2)


def test_without_room_for_a_copy_it_reads_in_place(u, tmp_path, monkeypatch):
    monkeypatch.setattr(staging.shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    monkeypatch.setattr(staging.tempfile, "TemporaryFile", None)
    sea(u).to_netcdf(tmp_path / "u.nc")
    assert_array_equal(read(tmp_path / "u.nc").read(0, slice(2, 5)), u[2:5])


def test_start_states(waves, tmp_path):
    u = waves(4, 1, 1, (7, 5))[:, 0]
    xr.DataArray(u[:, 0].swapaxes(1, 2), dims=("run", "y", "x")).to_netcdf(tmp_path / "u.nc")
    assert_array_equal(read_start_states(tmp_path / "u.nc").states, u)


def test_arrays_in_memory(waves):
    u = waves()
    assert read(u).states is u and read(data := read(u)) is data
    assert_array_equal(read(torch.tensor(u, requires_grad=True)).read(1), u[1])
    assert read(torch.tensor(u).bfloat16()).read(0).dtype == np.float32
    assert_array_equal(read(u[:, :, 0].T, axes="xtn").read(1), u[1])
    counts = np.ma.masked_less((9 * u).astype("i2"), 0)
    assert_array_equal(np.isnan(read(counts).read(0)), counts.mask[0])
    for source, options in ((u[0, 0], {}), (u, {"key": "u"}), (u, {"axes": "tx"}), ({}, {})):
        with pytest.raises(SmdpError):
            read(source, **options)


def test_the_libraries_load_only_when_needed():
    code = (
        "import sys, smdp.data.readers; assert not {'xarray', 'pandas', 'torch'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
