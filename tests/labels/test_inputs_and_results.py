import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from smdp.labels import from_xarray, to_xarray
from smdp.support.errors import SmdpError

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size")


def results(states):
    return {"mean": states, "std": 2 * states, "samples": np.stack([states, -states])}


@pytest.fixture
def ocean():
    rng = np.random.default_rng(0)
    attrs = {"units": "K", "standard_name": "heat", "valid_range": np.array([0, 9]), "ok": True}
    return xr.Dataset(
        {
            "sst": (("lat", "sample", "zlev", "lon"), rng.random((4, 2, 1, 5)), attrs),
            "ice": (("sample", "lon", "lat"), rng.random((2, 5, 4))),
            "mask": (("lat", "lon"), rng.random((4, 5)) < 0.5),
            "nu": ("sample", [0.1, 0.2]),
        },
        {
            "lat": ("lat", np.float32([3.1, 2, 1, 0]), {"units": "degrees_north"}),
            "area": (("lat", "lon"), np.where(rng.random((4, 5)) < 0.5, np.nan, 1)),
            "sample": ["calm", "storm"],
            "zlev": [0],
            "time": np.datetime64("2020-01-01"),
        },
    )


def test_names_pick_and_order_the_channels(ocean):
    states, context, parameters, _ = from_xarray(ocean, (2, 5, 4), ["sst", "ice"], ["mask"])
    assert_array_equal(states[:, 0], ocean.sst.values[:, :, 0].transpose(1, 2, 0))
    assert_array_equal(states[:, 1], ocean.ice)
    assert_array_equal(context, np.tile(ocean.mask.T, (2, 1, 1, 1)))
    assert_array_equal(parameters["nu"], [0.1, 0.2])
    assert from_xarray(ocean, (2, 5, 4), None)[1] is None


def test_results_keep_names_units_coordinates_and_order(ocean, tmp_path):
    states, _, _, labels = from_xarray(ocean, (2, 5, 4), ["sst", "ice"])
    labels = json.loads(json.dumps(labels, allow_nan=False))
    to_xarray(labels, results(states)).to_netcdf(tmp_path / "starts.nc")
    stored, given = xr.load_dataset(tmp_path / "starts.nc"), ocean.drop_vars("time")
    for name in ("sst", "ice"):
        xr.testing.assert_equal(stored[name], given[name])
        xr.testing.assert_equal(stored[f"{name}_std"], 2 * given[name])
        xr.testing.assert_equal(stored[f"{name}_samples"].isel(draw=1), -given[name])
    assert stored.sst_std.attrs == {"units": "K", "ok": "True"}
    assert stored.lat.attrs == ocean.lat.attrs


def test_the_last_frame_or_the_whole_way():
    way = xr.DataArray(np.arange(12.0).reshape(3, 4), dims=("x", "time"))
    states, _, _, labels = from_xarray(way, (1, 3), ["heat"])
    assert states.tolist() == [[[3, 7, 11]]]
    assert to_xarray(labels, results(states)).state_samples.dims == ("sample", "x")
    assert_array_equal(from_xarray(way, (1, 3), None, frames=4)[0][0, :, 0], way.T)


def test_a_dimension_of_channels_and_unnamed_dimensions():
    values = np.random.default_rng(0).random((5, 2))
    given = xr.DataArray(values, {"variable": ["v", "u"]}, ("x", "variable"), "flow")
    states, _, _, labels = from_xarray(given, (2, 5), ["u", "v"])
    assert_array_equal(states[0], values.T[::-1])
    result = to_xarray(labels, results(states)).flow
    xr.testing.assert_equal(result.sel(variable=["v", "u"]), given)
    assert from_xarray(xr.DataArray(values), (1, 2), None)[0].shape == (5, 1, 2)
    assert from_xarray(xr.DataArray(values), (2,), None)[0].shape == (5, 2)
    assert from_xarray(xr.DataArray(values), (5, 2), None)[0].shape == (1, 5, 2)


def test_states_without_labels(tmp_path):
    states = np.random.default_rng(0).random((3, 2, 5, 4))
    (result := to_xarray(None, results(states))).to_netcdf(tmp_path / "starts.nc")
    assert result.state.dims == ("case", "channel", "x", "y")
    assert_array_equal(from_xarray(result, (2, 5, 4), None)[0], states)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((2, 4, 5), None), r"shape \(2, 5, 4\) along \(lon, lat\)"),
        (((2, 5, 4), ["u", "v"]), "channels are u, v"),
        (((2, 5, 4), None, ["walls"]), "context is walls"),
    ],
)
def test_what_does_not_fit_the_model(arguments, message, ocean):
    with pytest.raises(SmdpError, match=message):
        from_xarray(ocean, *arguments)
