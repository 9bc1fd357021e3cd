"""Tables of readings, from a model's arguments to its results and files."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from running import call

import smdp
from smdp.cli.inversion import invert_file

CHANNELS = {
    "ch4": {"units": "ppm"},
    "sal": {"units": "1", "standard_name": "sea_water_practical_salinity"},
    "tas": {"units": "K", "units_metadata": "temperature: difference"},
}
NAMES = ["north", "east", "south"]
START = "2024-06-01T00:00"


def fitted(observation):
    rng = np.random.default_rng(0)
    dims = ("case", "time", "x")
    fields = {name: (dims, rng.normal(size=(12, 4, 8)), attrs) for name, attrs in CHANNELS.items()}
    time = pd.date_range("2024-03-25", periods=4, freq="2h")
    data = xr.Dataset(
        fields | {"nu": ("case", np.linspace(1, 2, 12))}, {"time": time, "x": range(8)}
    )
    with warnings.catch_warnings(action="ignore"):
        return smdp.fit(data, observation=observation, max_steps=3)


@pytest.fixture(scope="module")
def stations():
    return fitted(smdp.Stations(2, readings=2, times=(0, 0.25), sigma=0.1))


@pytest.fixture(scope="module")
def grid():
    return fitted(smdp.Observation(channels=["tas"], sensors=3, interval=1, sigma=0.1))


@pytest.fixture(params=["stations", "grid"])
def model(request):
    return request.getfixturevalue(request.param)


def table_of(rng):
    hours = pd.to_timedelta(2 * rng.integers(4, size=12), "h")
    table = pd.DataFrame({"case": NAMES * 4, "time": pd.Timestamp(START) + hours})
    return table.assign(x=rng.integers(8, size=12), tas=rng.normal(size=12))


def invert(model, table, **options):
    options = {"start": START, "parameters": {"nu": 1.5}} | options
    return model.invert(table, correct=False, check=False, **options)


@pytest.mark.parametrize("seed", range(3))
def test_names_order_zone_and_unit_never_change_an_answer(model, seed):
    rng = np.random.default_rng(seed)
    table, nu = table_of(rng), dict(zip(NAMES, rng.uniform(1, 2, 3), strict=True))
    wanted = invert(model, table, parameters={"nu": nu}).to_xarray()
    assert list(wanted.case) == NAMES

    renamed = dict(
        zip(NAMES, rng.permutation([[7, 30, 4], [2, 0, 1], list("zxy")][seed]), strict=True)
    )
    other = table.assign(case=table.case.map(renamed)).sample(frac=1, random_state=seed)
    nu = pd.Series({renamed[name]: value for name, value in nu.items()})
    zoned = other.assign(time=other.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"))
    minutes = (other.time - pd.Timestamp(START)).dt.total_seconds() / 60
    counted = other.assign(time=minutes).rename(columns={"time": "t [min]"})
    for form, start in ((other, START), (zoned, "2024-05-31 19:00-05:00"), (counted, None)):
        found = invert(model, form, start=start, parameters={"nu": nu}).to_xarray()
        assert_allclose(found.tas.sel(case=list(renamed.values())), wanted.tas, atol=1e-5)


def test_results_and_messages_have_the_cases_names(model):
    table = table_of(np.random.default_rng(0))
    result = invert(model, table)
    assert list(result.summary().index.unique("case")) == NAMES
    assert invert(model, table[table.case == "east"]).to_xarray().case == "east"
    problem = model.problem(table, start=START, parameters={"nu": 1.5})
    assert list(map(problem.name_of, range(3))) == NAMES
    with pytest.raises(smdp.SmdpError, match="case east has no measured value"):
        invert(model, table.assign(tas=table.tas.where(table.case != "east")))
    with pytest.raises(smdp.SmdpError, match="north, east, south"):
        result.plot("west")
    with pytest.warns(UserWarning, match="nu is taken in the order .* north, east, south"):
        invert(model, table, parameters={"nu": [1, 1.5, 2]})


def test_the_command_takes_a_start_and_writes_the_names(model, tmp_path):
    table = table_of(np.random.default_rng(0))
    table.assign(sigma=-9.99).to_csv(tmp_path / "a.csv", index=False)
    model.save(tmp_path / "m.safetensors")
    words = [f"checkpoint={tmp_path}/m.safetensors", f"input={tmp_path}/a.csv", f"start={START}"]
    words += ["+parameters.nu=1.5", "sigma=0.1", "correct=false", "check=false"]
    call("infer", *words, f"output={tmp_path}/b.npz")
    with np.load(tmp_path / "b.npz") as stored:
        assert list(stored["case"]) == NAMES
        assert_allclose(stored["mean"], invert(model, table).mean, atol=1e-5)


def test_start_is_refused_without_dates(grid):
    with pytest.raises(smdp.SmdpError, match="start="):
        invert(grid, torch.zeros(1, 3, 8))


def test_value_is_the_only_measured_channel(grid):
    table = table_of(np.random.default_rng(0))
    found = invert(grid, table.rename(columns={"tas": "value"}))
    torch.testing.assert_close(found.mean, invert(grid, table).mean)


@pytest.mark.parametrize(
    ("header", "given", "wanted"),
    [
        ("sal [psu]", 1.5, 1.5),
        ("tas [degC]", 1.5, 1.5),
        ("tas [°F]", 1.8, 1),
        ("ch4 [ppb]", 900, 0.9),
    ],
)
def test_units_follow_the_channels_attributes(stations, header, given, wanted):
    table = pd.DataFrame({"step": [1], "x": 2, header: given, "sigma": given / 10})
    y = stations.problem(table, parameters={"nu": 1.5}).measurement
    assert_allclose([y.values, y.sigma], [[[wanted]], [[wanted / 10]]], rtol=1e-6)


def test_its_own_tables_come_back_without_a_warning(stations):
    table = stations.observe(torch.zeros(2, 4, 3, 8), seed=0)
    with warnings.catch_warnings(action="error"):
        stations.problem(table, parameters={"nu": 1.5})


def test_a_context_follows_the_names_of_the_tables_cases():
    rng = np.random.default_rng(0)
    fields = {"c": (("case", "time", "x"), rng.normal(size=(12, 3, 8)))}
    data = xr.Dataset(fields | {"bed": (("case", "x"), rng.normal(size=(12, 8)))}, {"x": range(8)})
    with warnings.catch_warnings(action="ignore"):
        model = smdp.fit(data, observation=smdp.Stations(2, sigma=0.1), max_steps=1)
    bed = data.bed[:3].assign_coords(case=sorted(NAMES))
    problem = model.problem(pd.DataFrame({"case": NAMES, "x": 1, "c": 0.5}), context=bed)
    assert_allclose(problem.dynamics.context[:, 0], bed.sel(case=NAMES), rtol=1e-6)


def test_a_model_of_a_dated_table_keeps_its_clock(tmp_path):
    rng, time = (
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=4, freq="6h", tz="+09:00"),
    )
    rows = [(case, t, *rng.normal(size=2)) for case in range(12) for t in time]
    pd.DataFrame(rows, columns=["case", "time", "a", "b"]).to_csv(tmp_path / "a.csv", index=False)
    with warnings.catch_warnings(action="ignore"):
        seen = smdp.Observation(interval=1, sigma=0.1)
        smdp.fit(tmp_path / "a.csv", observation=seen, max_steps=1).save(tmp_path / "m.safetensors")
    model = smdp.load(tmp_path / "m.safetensors")
    table = pd.DataFrame({"time": time[1:3].tz_convert("UTC"), "a": 0.5, "b": 0.5})
    assert model.problem(table).measured[0, :, 0].tolist() == [False, True, True, False]


def test_the_command_points_to_the_manual_for_a_wide_table(grid, tmp_path):
    (tmp_path / "a.csv").write_text("time,A,B\n2024-06-01 02:00,0.1,0.2\n2024-06-01 04:00,0.3,0\n")
    with pytest.raises(smdp.SmdpError, match="Tables without coordinates"):
        invert_file(
            grid, tmp_path / "a.csv", tmp_path / "b.nc", key=None, axes=None, overwrite=False
        )
