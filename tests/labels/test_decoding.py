"""Markers of missing values, flags, and the many forms of dimensions and times."""

import datetime

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

from smdp.data.readers import frame_spacing, read
from smdp.labels import from_xarray, to_xarray

pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated|numpy.ndarray size)")

COUNTS = np.random.default_rng(0).integers(1, 70, (4, 6, 5))
DIMS = ("time", "x", "y")


def field(values=COUNTS, **attrs):
    return xr.Dataset({"u": (DIMS, values, attrs)})


def stored_as(kind, values, attrs, path):
    """What `read` takes, and the axes to give with it."""
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            texts = {key: np.bytes_(x) for key, x in attrs.items() if isinstance(x, str)}
            file.create_dataset("u", data=values).attrs.update(attrs | texts)
    elif kind == "zarr":
        listed = {key: np.asarray(x).tolist() for key, x in attrs.items()}
        zarr.create_array(path, data=values, attributes=listed)
    else:
        field(values, **attrs).to_netcdf(path, encoding={"u": {"_FillValue": None}})
    return xr.load_dataset(path) if kind == "opened" else path


PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(-12)}


@pytest.mark.filterwarnings("ignore:The stored value")
@pytest.mark.parametrize("kind", ["netcdf", "opened", "hdf5", "zarr"])
@pytest.mark.parametrize(
    ("dtype", "marker", "attrs"),
    [
        ("u1", 70, PACKED | {"valid_range": np.uint8([1, 69])}),
        ("i2", 70, {"scale_factor": -0.5, "valid_max": np.int16(69)}),
        ("i2", 70, PACKED | {"valid_range": np.float32([-11.9, -5.1])}),
        ("u1", 70, PACKED | {"valid_range": np.float32([1, 69])}),
        ("f4", 0, {"valid_min": np.float32(1)}),
        ("i1", -5, {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
        ("i2", -32767, PACKED),
        ("f4", 9.969209968386869e36, {"scale_factor": 1.0}),
        ("i2", 32767, PACKED),
        ("u2", 65535, {}),
        ("u1", 255, {}),
    ],
)
def test_missing_values_in_every_format(kind, dtype, marker, attrs, tmp_path):
    values = COUNTS.astype(dtype)
    values[-1, :2] = values[1] = marker
    wanted = COUNTS * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0.0)
    wanted[-1, :2] = wanted[1] = np.nan
    source = stored_as(kind, values, attrs, tmp_path / "u")
    data = read(source, axes="txy")
    assert_allclose(data.read(0, slice(1, 2))[:, 0], wanted[1:2])
    assert_allclose(data.read(0)[:, 0], wanted, atol=1e-5)
    if kind == "opened":
        assert_allclose(from_xarray(source, None, None)[0][0, 0], wanted[-1], atol=1e-5)


def test_a_valid_range_that_computing_has_outdated():
    unpacked = 0.1 * COUNTS - 3
    assert_allclose(read(field(unpacked, valid_range=np.uint8([0, 250]))).read(0)[:, 0], unpacked)
    with pytest.warns(UserWarning, match="valid_range"):
        read(field(unpacked, valid_range=[200.0, 350.0])).read(0)


def test_an_extreme_is_data_unless_it_is_far_from_the_rest():
    for values in (255 * (COUNTS > 30), COUNTS + 186, COUNTS - 1):
        assert_allclose(read(values.astype("u1"), axes="txy").read(0)[:, 0], values)
    with pytest.warns(UserWarning, match="65535"):
        dry = read((65535 * (COUNTS > 30)).astype("u2"), axes="txy")
    assert_allclose(dry.read(0)[:, 0], np.where(COUNTS > 30, np.nan, 0))


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_flags_and_references_are_no_channels(decode_coords, tmp_path):
    attrs = {"grid_mapping": "crs: x y", "ancillary_variables": "error", "cell_measures": "area: a"}
    data = field(**attrs).assign(crs=0, error=(DIMS, COUNTS), a=(DIMS[1:], COUNTS[0] + 1))
    data = data.assign(ice=(DIMS, COUNTS % 2, {"flag_masks": 1})).assign_coords(
        x=range(6), y=range(5)
    )
    data.to_netcdf(tmp_path / "u.nc")
    source = xr.load_dataset(tmp_path / "u.nc", decode_coords=decode_coords)
    found = read(source)
    assert (found.channel_names, found.context_names) == (("u",), ("a",))
    assert found.notes == ["Not used: error, ice"]
    assert read(source, key="[u,ice]").channel_names == ("u", "ice")
    states, _, _, labels = from_xarray(source, None, None)
    result = to_xarray(labels, {"mean": states})
    assert result.u.grid_mapping == "crs: x y" and "crs" in result.coords
    result.to_netcdf(tmp_path / "result.nc")
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["u"] = file["u_qc"] = file["ice"] = COUNTS
        file["ice"].attrs["flag_values"] = [0, 1]
    assert read(tmp_path / "u.h5", axes="txy").shape[2] == 1


def test_a_dimension_beside_x_and_y():
    def members(name, **attrs):
        return field().expand_dims({name: 3}, 1).assign_coords({name: (name, range(3), attrs)})

    for data in (members("draw"), members("ens_member"), members("k", long_name="ensemble member")):
        assert read(data).shape == (3, 4, 1, 6, 5)
    with pytest.warns(UserWarning, match="dimension k .*axes="):
        assert read(members("k")).shape == (1, 4, 1, 6, 5, 3)
    stacked = read(members("k").expand_dims(nu=[0.1, 0.2]).stack(z=["nu", "k"]))
    one = field().expand_dims(run=[0], member=[0]).stack(case=["run", "member"]).isel(case=0)
    assert read(one).shape == (1, 4, 1, 6, 5)
    assert stacked.shape == (6, 4, 1, 6, 5)
    assert stacked.parameters["nu"].tolist() == [0.1] * 3 + [0.2] * 3


def test_two_versions_of_a_record_are_merged():
    data = field().assign_coords(time=range(4))
    both = xr.concat([data.where(data.time < 3), data.where(data.time == 3)], "expver")
    assert_allclose(read(both).read(0)[:, 0], COUNTS)
    assert_allclose(from_xarray(both, (1, 6, 5), None)[0][0, 0], COUNTS[-1])


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2021-03-28", periods=4, freq="6h", tz="Europe/Oslo"), 0.25),
        (pd.date_range("2021-03-27", periods=4, freq="D", tz="Europe/Oslo"), 1),
        (pd.period_range("2021-06", periods=4, freq="M"), 92 / 3),
        (np.array([f"2019-03-01_{hour:02}:00:00" for hour in (0, 6, 12, 18)], "S19"), 0.25),
        (xr.date_range("1582-10-03", periods=4, calendar="standard", use_cftime=True), 1),
        (xr.date_range("1582-09-01", periods=4, freq="MS", use_cftime=True), 27),
        (np.array(["1700", "1800", "1900", "2000"], "M8[ns]"), 36524),
        (xr.date_range("0850-01-01", periods=4, calendar="noleap", use_cftime=True), 1),
        (np.arange("1200-01-01", "1200-01-05", dtype="M8[D]").astype("M8[s]"), 1),
        (np.array([datetime.datetime(1200, 1, day) for day in range(1, 5)]), 1),
        (np.array([f"1200-01-0{day}" for day in range(1, 5)]), 1),
    ],
)
def test_times_of_every_type_and_in_reverse(times, step):
    name = "Times" if np.asarray(times).dtype.kind == "S" else "time"
    data = field().assign({name: ("time", times)})
    for source in (data, data.isel(time=slice(None, None, -1))):
        found = read(source)
        assert frame_spacing(found, "u") == pytest.approx(step)
        assert_allclose(found.read(0)[:, 0], COUNTS)
        assert_allclose(from_xarray(source, None, None)[0][0, 0], COUNTS[-1])
    assert_allclose(from_xarray(data.isel(time=1), None, None)[0][0, 0], COUNTS[1])


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "julian"])
def test_early_dates_in_a_folder(calendar, tmp_path):
    for i, units in enumerate(("days since 1500-02-26", "days since 1500-02-22")):
        attrs = {"units": units, "calendar": calendar}
        data = field().assign_coords(time=("time", np.arange(4.0) + 8 * i, attrs))
        data.to_netcdf(tmp_path / f"{i}.nc")
    assert_allclose(read(tmp_path).times, range(8))
    opened = xr.load_dataset(tmp_path / "0.nc", decode_times=xr.coders.CFDatetimeCoder(True))
    assert_allclose(read(opened).times, range(4))
