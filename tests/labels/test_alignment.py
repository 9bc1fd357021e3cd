"""Labelled inputs are compared with the training data, and the files of a folder with the first."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import smdp
from smdp.cli import inversion
from smdp.labels import from_xarray, to_xarray
from smdp.labels.units import conversion
from smdp.model.unpacking import unpacked

pytestmark = pytest.mark.filterwarnings("error::UserWarning:smdp.labels", "ignore:numpy.ndarray")

LON, LAT = np.arange(0, 360, 45.0), np.linspace(-50, 50, 6)


def climate(cases=2, seed=0):
    rng, dims = np.random.default_rng(seed), ("case", "time", "lon", "lat")
    u, heat = rng.normal(size=(2, cases, 3, 8, 6))
    return xr.Dataset(
        {
            "heat": (dims, 280 + heat, {"units": "K"}),
            "u": (dims, u, {"units": "m s-1"}),
            "height": (dims[2:], np.arange(48.0).reshape(8, 6), {"units": "m"}),
            "nu": ("case", np.linspace(1, 2, cases), {"units": "m2 s-1"}),
        },
        {
            "time": ("time", [0.0, 6, 12], {"units": "h"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
            "lat": ("lat", LAT, {"units": "degrees_north"}),
        },
    )


def in_other_units(data):
    changes = {"heat": (1.8, -459.67, "degF"), "u": (3.6, 0, "km/h"), "height": (1e-3, 0, "km")}
    changes["nu"] = (1e4, 0, "cm**2/s")
    found = {name: change for name, change in changes.items() if name in data}
    return data.assign(
        {n: (a * data[n] + b).assign_attrs(units=u) for n, (a, b, u) in found.items()}
    )


def scrambled(data, seed):
    """The same data with its cells, frames and dimensions shuffled, and other longitudes."""
    rng = np.random.default_rng(seed)
    west = rng.uniform(-360, 360)
    data = data.assign_coords(lon=data.lon.copy(data=(data.lon.values - west) % 360 + west))
    dims = [dim for dim in ("lon", "lat", "time") if dim in data.dims]
    data = data.isel({dim: rng.permutation(data.sizes[dim]) for dim in dims})
    data = data.transpose(*rng.permutation(list(data.dims)).tolist())
    return in_other_units(data) if seed % 2 else data


class Damping(smdp.Physics):
    """It differs from cell to cell, so that any misplaced value changes the answer."""

    def step(self, x, dt):
        return x - 1e-4 * dt * torch.arange(48.0).view(8, 6) * x


@pytest.fixture(scope="module")
def model():
    return smdp.fit(climate(10), Damping(), max_steps=2)


@pytest.mark.parametrize("seed", range(6))
def test_order_longitudes_and_units_never_change_an_answer(model, seed):
    data, other = climate(), scrambled(climate(), seed)
    plain, result = model.invert(data), model.invert(other)
    assert_allclose(result.mean, plain.mean, atol=2e-4)
    found = result.to_xarray()
    assert found.u.dims == other.u.isel(time=0).dims and found.u.units == other.u.units
    wanted = (in_other_units if seed % 2 else xr.Dataset.copy)(plain.to_xarray())
    wanted = wanted.sel(lon=(other.lon.values % 360).round(6), lat=other.lat.values)
    for name in ("heat", "u"):
        assert_allclose(found[name], wanted[name].transpose(*found[name].dims), atol=1e-3)
    xr.testing.assert_equal(found.lon, other.lon)
    assert_allclose(model.simulate(other), model.simulate(data), atol=1e-4)
    assert_allclose(model.observe(other), model.observe(data), atol=1e-4)


def test_a_context_of_its_own_is_aligned(model):
    end = climate().isel(time=-1)
    wanted = unpacked(model.layout, end)[1]
    for seed in range(2):
        height = scrambled(end[["height"]], seed).height
        assert_allclose(unpacked(model.layout, end, height)[1][0], wanted[0], atol=1e-9)
    with pytest.warns(UserWarning, match="context is a bare array"):
        unpacked(model.layout, scrambled(end, 0), wanted)
    data = climate(4).assign_coords(case=range(4))
    height = (data.height + data.case).assign_attrs(units="m").to_dataset(name="height")
    height = scrambled(height, 0).isel(case=[3, 2, 0, 1])
    splits = smdp.WindowData(data[["u"]], height).splits
    assert_allclose(splits.get("train").context(0)[0], data.height)
    assert splits.labels["context"][0]["attrs"] == {"units": "m"}


def test_a_spread_is_scaled_without_the_offset(model):
    labels = unpacked(model.layout, in_other_units(climate()))[3]
    ones = np.ones((2, 2, 8, 6))
    result = to_xarray(labels, {"mean": 273.15 * ones, "std": ones, "samples": ones[None]})
    assert_allclose(result.heat, 32)
    assert_allclose(result.heat_std, 1.8)


def test_what_cannot_be_aligned(model):
    end = climate().isel(time=-1)
    with pytest.warns(UserWarning, match="shifted: lat has 6 values from -45 to 55"):
        tile = model.invert(end.assign_coords(lat=LAT + 5).isel(lat=slice(None, None, -1)))
    assert torch.equal(tile.mean, model.invert(end).mean)
    for other, message in (
        (end.assign_coords(lat=LAT / 2), "steps of 10.*steps of 20"),
        (end.isel(lon=slice(None, None, 2)), "steps of 90.*steps of 45"),
        (end.assign(u=end.u.assign_attrs(units="Pa")), "'Pa' instead of 'm s-1'"),
    ):
        with pytest.raises(smdp.SmdpError, match=message):
            model.invert(other)
    way = climate().assign_coords(time=("time", [0, 360, 720], {"units": "min"}))
    assert unpacked(model.layout, way, frames=3)[0].shape == (2, 3, 2, 8, 6)
    with pytest.raises(smdp.SmdpError, match=r"12 h apart.* 6 h"):
        unpacked(model.layout, way.assign_coords(time=way.time.copy(data=[0, 720, 1440])), frames=3)


def test_an_earlier_model_has_only_coordinates(model):
    earlier = replace(model.layout, labels=None)
    wanted = unpacked(earlier, climate())[0]
    assert torch.equal(unpacked(earlier, scrambled(climate(), 0))[0], wanted)
    assert unpacked(earlier, wanted)[3]["coords"]["lat"]["values"] == LAT.tolist()


def test_after_an_array_a_result_has_the_training_labels(model, tmp_path):
    model.save(tmp_path / "model")
    model = smdp.load(tmp_path / "model", physics=Damping())
    end, context, parameters, _ = unpacked(model.layout, climate())
    result = model.invert(end, context=context, parameters=parameters, trajectory=True)
    found = result.to_xarray()
    assert found.u.dims == ("case", "lon", "lat") and found.heat.units == "K"
    assert_allclose(found.lat, LAT)
    assert found.u_trajectory.dims == ("sample", "case", "time", "lon", "lat")
    assert_allclose(found.u_trajectory, result.trajectory[:, :, :, 1])
    assert found.time.values.tolist() == [12, 6, 0] and found.time.units == "h"
    assert found.diverged.dims == ("sample", "case")


@pytest.mark.parametrize("suffix", [".nc", ".npz"])
def test_a_file_comes_back_on_its_own_coordinates(model, suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(inversion, "_draw", lambda *_: None)
    other = in_other_units(climate().isel(lat=slice(None, None, -1)))
    other.to_netcdf(tmp_path / "end.nc")
    options = {"key": None, "axes": None, "overwrite": False, "parameters": {}, "trajectory": True}
    inversion.invert_file(model, tmp_path / "end.nc", output := tmp_path / f"x{suffix}", **options)
    wanted = 3.6 * model.invert(climate(), trajectory=True).trajectory[:, :, :, 1].flip(-1)
    if suffix == ".nc":
        assert_allclose(xr.load_dataset(output).u_trajectory, wanted, atol=1e-4)
    else:
        assert_allclose(np.load(output)["trajectory"][:, :, :, 1], wanted, atol=1e-4)


def states_like(reference, given):
    trained = json.loads(json.dumps(from_xarray(reference, None, None)[3]))
    return from_xarray(given, None, None, trained=trained)[0][0, 0]


def test_other_kinds_of_coordinates():
    values = np.random.default_rng(0).random((4, 4))
    metres = ("a", 1e3 * np.arange(4), {"units": "m"})
    tile = xr.DataArray(values, {"a": metres}, ("a", "b"))
    in_km = tile.assign_coords(a=("a", np.arange(4), {"units": "km"}))
    assert_allclose(states_like(tile, in_km[::-1].T), values)

    pacific = xr.DataArray(values, {"lon": [160, 170, 180, 190]}, ("lon", "lat"))
    split = pacific.assign_coords(lon=[160, 170, -180, -170]).sortby("lon")
    assert_allclose(states_like(pacific, split.rename(lon="longitude")), values)
    with pytest.warns(UserWarning, match="shifted"):
        assert_allclose(states_like(pacific, split.assign_coords(lon=split.lon + 3)), values)

    j, i = np.mgrid[:4, :4]
    curved = xr.DataArray(values, dims=("j", "i"))
    curved = curved.assign_coords(lat=(("j", "i"), j + 0.1 * i), lon=(("j", "i"), i - 0.1 * j**2))
    assert_allclose(states_like(curved, curved[::-1].T), values)
    with pytest.warns(UserWarning, match="lat has"):
        states_like(curved, curved.assign_coords(lat=curved.lat + 9))
    with pytest.warns(UserWarning, match="level has the value 850"):
        states_like(tile.assign_coords(level=500), tile.assign_coords(level=850))


@pytest.mark.parametrize("seed", range(4))
def test_the_files_of_a_folder_are_read_like_the_first(seed, tmp_path):
    data = climate(seed=seed).assign_coords(case=[7, 8])
    for year, part in enumerate((data, scrambled(data, seed).isel(case=[1, 0]))):
        part = part.assign_coords(time=part.time + 18 * year)
        part.time.attrs["units"] = "hours since 2000-01-01"
        part.to_netcdf(tmp_path / f"{year}.nc")
    found = smdp.read(tmp_path)
    assert_allclose(found.times, np.arange(6) / 4)
    wanted = np.stack([data.heat[1], data.u[1]], 1)
    assert_allclose(found.read(1), np.concatenate([wanted, wanted]))
    data.assign_coords(lat=LAT / 2).to_netcdf(tmp_path / "2.nc")
    with pytest.raises(smdp.SmdpError, match=r"2\.nc differs from 0\.nc.*lat"):
        smdp.read(tmp_path)


def test_plain_files_are_aligned_too(tmp_path):
    u, x, t = np.random.default_rng(0).random((4, 6)), np.arange(6.0), np.arange(4.0)
    stored = [
        {"u": (u, "m"), "x": (x, "m"), "t": (t, "s")},
        {"u": (100 * u[::-1, ::-1], "cm"), "x": (x[::-1], "m"), "t": (1e3 * t[::-1], "ms")},
    ]
    for number, arrays in enumerate(stored):
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            for name, (values, units) in arrays.items():
                file.create_dataset(name, data=values).attrs["units"] = units
    found = smdp.read(tmp_path, axes="tx")
    assert_allclose(found.read(1)[:, 0], u)
    assert_allclose(found.read(1, slice(1, 4, 2))[:, 0], u[1::2])


def test_a_file_for_each_frame_is_aligned(tmp_path):
    u = np.random.default_rng(0).random((4, 6, 5))
    for frame, step in enumerate((1, 1, -1, 1)):
        arrays = {"u": u[frame, ::step], "x": np.arange(6.0)[::step], "t": frame / 2}
        np.savez(tmp_path / f"frame_{frame}.npz", **arrays)
    found = smdp.read(tmp_path, axes="xy")
    assert_allclose(found.read(0)[:, 0], u)
    assert_allclose(found.times, np.arange(4) / 2)


@pytest.mark.parametrize(
    ("old", "new", "wanted"),
    [
        ("m s**-1", "m/s", (1, 0)),
        ("meters per second", "m.s-1", (1, 0)),
        ("ms-1", "M/S", (1, 0)),
        ("knots", "m s^-1", (1852 / 3600, 0)),
        ("degrees_Celsius", "Kelvin", (1, 273.15)),
        ("degK", "°C", (1, -273.15)),
        ("deg C", "C", (1, 0)),
        ("degC day-1", "K/h", (1 / 24, 0)),
        ("mb", "Pa", (100, 0)),
        ("kg m-2 s-1", "g/m2/s", (1000, 0)),
        ("1e-5 s-1", "1/s", (1e-5, 0)),
        ("10**-6 s**-1", "s-1", (1e-6, 0)),
        ("%", "1", (0.01, 0)),
        ("g/kg", "kg kg-1", (1e-3, 0)),
        ("PSU", "1e-3", (1, 0)),
        ("psu", "1", (1, 0)),
        ("1", "PSS-78", (1, 0)),
        ("ppb", "ppm", (1e-3, 0)),
        ("Parts per billion", "mol mol-1", (1e-9, 0)),
        ("ppmv", "1e-9", (1000, 0)),
        ("ppt", "ppb", (1e-3, 0)),
        ("Micrograms/cubic meter (LC)", "kg m-3", (1e-9, 0)),
        ("ppm", "kg kg-1", None),
        ("degrees_east", "radians", (np.pi / 180, 0)),
        ("widgets", "Widgets", (1, 0)),
        ("", "K", (1, 0)),
        ("mm/day", "kg m-2 s-1", None),
        ("mol mol-1", "kg kg-1", None),
        ("dBZ", "mm/h", None),
        ("mm", "Mm", (1e-9, 0)),
    ],
)
def test_units(old, new, wanted):
    if wanted is None:
        with pytest.raises(smdp.SmdpError, match=f"{old}.*{new}"):
            conversion({"units": old}, {"units": new}, "q")
    else:
        assert conversion({"units": old}, {"units": new}, "q") == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("attrs", "offset"),
    [
        ({"units_metadata": "temperature: difference"}, 0),
        ({"units_metadata": "temperature: on_scale", "long_name": "perturbation run"}, 273.15),
        ({"standard_name": "air_temperature standard_error"}, 0),
        ({"cell_methods": "time: range"}, 0),
        ({"cell_methods": "time: mean"}, 273.15),
    ],
)
def test_cf_says_which_temperature_is_a_difference(attrs, offset):
    assert conversion({"units": "degC"}, {"units": "K"} | attrs, "q") == (1, offset)


def test_salinity_is_never_off_by_a_thousand():
    practical = {"units": "1", "standard_name": "sea_water_practical_salinity"}
    for unit in ("psu", "1e-3", "0.001", "ppt"):
        assert conversion({"units": unit}, practical, "q") == (1, 0)
    with pytest.raises(smdp.SmdpError, match="1e-3"):
        conversion({"units": "1e-3"}, {"units": "1"}, "salinity")


def test_a_difference_of_temperatures_has_no_offset():
    assert conversion({"units": "degC", "long_name": "SST anomaly"}, {"units": "K"}, "q") == (1, 0)
