"""Training on files with land, clouds, parameters, unequal lengths and three dimensions."""

import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from running import call, metrics, train

import smdp
from smdp.data.sources import open_splits
from smdp.data.trajectories import ArrayTrajectories

RNG = np.random.default_rng(0)
SHORT = [f"{part}curriculum.steps=3" for part in ("", "surrogate.", "fill.", "finish.")]


def sea(clouds):
    """A wave that drifts east past an island."""
    t, lat, lon = np.ogrid[:40, :6, :12]
    sst = 285 + np.sin(2 * np.pi * (lon - 0.5 * t) / 12) + 0.3 * lat
    sst[:, 2:4, 3:6] = np.nan
    sst[RNG.random(sst.shape) < clouds] = np.nan
    coords = {"time": np.arange(40.0), "lat": 10.0 + np.arange(6), "lon": 30.0 * np.arange(12)}
    return xr.Dataset({"sst": (("time", "lat", "lon"), sst, {"units": "K"})}, coords)


@pytest.mark.parametrize("clouds", [0, pytest.param(0.1, marks=pytest.mark.draws)])
def test_land_is_nan_again_and_the_result_keeps_its_labels(tmp_path, capsys, clouds):
    data = sea(clouds)
    data.to_netcdf("sea.nc", encoding={"sst": {"_FillValue": 1e20}})
    run = train(tmp_path / "run", "experiment=custom", "dataset.path=sea.nc", *SHORT)
    assert ("missing at some times" in capsys.readouterr().out) == bool(clouds)
    if not clouds:  # Land counts neither as an error nor as a cell.
        copy = (data.sst[-4:].values - data.sst[-6:-2].values) ** 2
        assert metrics(run)["copy"]["mse"] == pytest.approx(np.nanmean(copy), rel=1e-3)
    assert all(
        value is not None for name in ("ode", "sde") for value in metrics(run)[name].values()
    )
    assert metrics(run)["sde"]["diverged"] == 0

    call(
        "infer",
        f"checkpoint={run}",
        "input=sea.nc",
        "output=start.nc",
        "inference=sde",
        "samples=2",
    )
    with warnings.catch_warnings(action="error", category=UserWarning):
        in_python = smdp.load(run).invert(data.isel(time=-1), "sde", 2, 0).to_xarray()
    with xr.open_dataset("start.nc") as start:
        np.testing.assert_allclose(start.sst.squeeze(), in_python.sst, rtol=1e-6)
        assert start.sst.units == "K" and start.sst.dims[-2:] == ("lat", "lon")
        assert (start.sst.isnull() == data.sst.isnull().all("time")).all()
        assert abs(start.sst - data.sst[-3]).max() < 2 and (start.lon == data.lon).all()


class Decay(smdp.Physics):
    def step(self, x, dt):
        return x * torch.exp(-dt * self.case_parameters["rate"])


def decaying(cases=60):
    rate, start = np.linspace(0.1, 1, cases), RNG.normal(size=(cases, 1, 1)) * np.hanning(8)
    u = start * np.exp(-rate[:, None, None] * np.arange(3)[:, None])
    return xr.Dataset(
        {"u": (("case", "time", "x"), u), "rate": ("case", rate)}, {"time": [0, 1, 2]}
    )


def test_the_solver_sees_each_cases_parameter(capsys):
    data = decaying()
    model = smdp.fit(data, Decay(), max_steps=2)
    assert "across the range of rate" in capsys.readouterr().out
    start, end = (data.u.values[:, t, None] for t in (0, 2))
    np.testing.assert_allclose(model.invert(data).mean, start, atol=1e-3)
    rates = {"rate": data.rate.values}
    np.testing.assert_allclose(model.simulate(start, parameters=rates), end, atol=1e-6)
    with pytest.raises(smdp.SmdpError, match="needs each case's rate"):
        model.invert(end)
    with pytest.raises(smdp.SmdpError, match=r"parameters\.nu"):
        model.invert(end, parameters={"nu": 1})
    with pytest.warns(UserWarning, match="rate is outside"):
        model.invert(end, parameters={"rate": 3})


def test_the_nets_see_it_too():
    data = decaying(200)
    truth = torch.from_numpy(data.u.values[:, :1])
    errors = [
        (smdp.fit(given, max_steps=40).invert(given).mean - truth).square().mean()
        for given in (data, data.drop_vars("rate"))
    ]
    assert errors[0] < 0.4 * errors[1]


def test_each_split_spans_an_ordered_parameter():
    splits = open_splits(decaying(), None, None, None)
    for split in ("validation", "test"):
        rates = splits.get(split).contexts_of(range(6))[:, 0, 0]
        assert rates.min() < 0.3 and rates.max() > 0.8


def test_trajectories_keep_their_own_lengths():
    class Unequal(ArrayTrajectories):
        lengths = np.array([4, 6, 9, 5, 7])

        def read(self, case, frames=slice(None)):
            return self.states[case, : self.lengths[case]][frames]

    splits = open_splits(Unequal(RNG.normal(size=(5, 9, 2))), None, None, None)
    assert splits.span == 3 and splits.timeless
    assert [len(splits.get(split)) for split in ("train", "validation", "test")] == [10, 2, 4]


@pytest.mark.draws
def test_three_dimensions(tmp_path):
    start = RNG.normal(size=(10, 1, 6, 8, 4))
    np.save("cube.npy", np.stack([np.roll(start, t, 2) for t in range(3)], 1))
    options = ["dataset.path=cube.npy", "dataset.axes=ntcxyz", "observation.sensors=50", *SHORT]
    run = train(tmp_path / "run", "experiment=custom", *options)
    assert metrics(run)["sde"]["crps"] > 0 and (run / "report.png").exists()
