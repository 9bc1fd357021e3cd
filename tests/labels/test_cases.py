"""A value that is given under a case's name reaches that case."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smdp
from smdp import SmdpError
from smdp.labels.cases import for_each_case

DAYS = pd.to_datetime(["2024-06-02", "2024-06-01"])
STARTS = xr.DataArray(np.zeros((2, 1)), {"case": ["a", "b"]}, ["case", "channel"])


@pytest.mark.parametrize(
    ("names", "given"),
    [
        ([10, 9], pd.Series({9: 2, 10: 1})),
        ([10, 9], {9.0: 2, 10.0: 1}),
        (list(map(str, DAYS)), {"2024-06-01": 2, "2024-06-02": 1}),
        (list(map(str, DAYS)), xr.DataArray([2, 1], {"case": DAYS[::-1]})),
        (["2024-06-02", "2024-06-01"], pd.Series([2, 1], DAYS[::-1])),
        (["a", "b"], xr.DataArray([2, 1], {"site": ["b", "a"]})),
        (["a", "b"], pd.DataFrame({"k": [2, 1]}, ["b", "a"])),
        (["a", "b"], pd.Series([2, 1, 2], ["b", "a", "b"])),
        # An index that only numbers rows names no case.
        ([1, 2], pd.Series([1, 2])),
        ([1, 2], pd.Series([1, 2], [40, 7])),
    ],
)
def test_values_follow_their_names(names, given):
    assert np.ravel(for_each_case(given, names, "k")).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("names", "given", "cause"),
    [
        (["007", "012"], pd.Series({12: 2, 7: 1}), "no entry for case 007, only for 12, 7"),
        ([9, 10], pd.Series({11: 2, 9: 1}), "no entry for case 10"),
        (["a", "b"], pd.Series([1, 2, 3], ["a", "b", "a"]), "different entries for case a"),
    ],
)
def test_names_that_do_not_match_are_refused(names, given, cause):
    with pytest.raises(SmdpError, match=cause):
        for_each_case(given, names, "k")


def test_a_model_takes_parameters_from_a_table_and_in_another_unit():
    physics = smdp.Simulator(lambda state, dt, k: state + k, 1.0)
    rng = np.random.default_rng(0)
    rates = xr.DataArray(rng.uniform(0, 3, 30), dims="case", attrs={"units": "1/day"})
    data = smdp.simulate(physics, rng.normal(size=(30, 1)), 2, {"k": rates})
    model = smdp.fit(data, physics, observation=smdp.Observation(sigma=0.1), max_steps=0)
    hourly = xr.DataArray([2 / 24, 1 / 24], {"case": ["b", "a"]}, attrs={"units": "1/h"})
    for parameters in (pd.DataFrame({"k": [2, 1]}, ["b", "a"]), {"k": hourly}):
        assert model.simulate(STARTS, parameters=parameters)[:, 0].tolist() == pytest.approx([1, 2])


def test_simulate_matches_parameters_and_context_to_the_starts():
    physics = smdp.Simulator(lambda state, dt, k, context: k * context, 1.0)
    context = xr.DataArray([[10.0], [1.0]], {"case": ["b", "a"]}, ["case", "channel"])
    data = smdp.simulate(physics, STARTS, 2, {"k": pd.Series({"b": 2, "a": 1})}, context)
    assert data["state"].values[:, -1, 0].tolist() == [1, 20]


def test_simulate_keeps_the_axes_of_labelled_starts():
    field = xr.DataArray(np.arange(4.0).reshape(2, 2), {"y": [0.0, 1], "x": [5.0, 6]})
    starts = field.expand_dims(["case", "channel"])
    physics = smdp.Simulator(lambda state, dt, source: state - source, 1.0)
    states = smdp.simulate(physics, starts, 2, {"source": field.T})["state"]
    assert states.dims[-2:] == ("y", "x")
    assert not states[:, -1].any()
    for coords in ({"x": field.x, "y": field.y}, {"y": field.y[::-1], "x": field.x}):
        with pytest.raises(SmdpError, match=r"starts have the axes \(y, x\)"):
            smdp.simulate(physics, starts, 2, {"source": field}, coords=coords)


def test_simulate_reads_a_log_whose_series_begin_together():
    physics = smdp.Simulator(lambda state, dt, sun, rain: state + sun - rain, 1.0)
    days = pd.date_range("2024-03-30", periods=5, tz="Europe/Berlin")
    log = pd.DataFrame({"date": days, "sun": np.arange(5.0), "rain": 1.0})
    assert smdp.simulate(physics, STARTS, 4, forcing=log[::-1])["state"][0, -1, 0] == 1.5
    log = log.set_index("date")
    with pytest.raises(SmdpError, match=r"rain begins at 2024-03-31 00:00.*sun at 2024-03-30"):
        smdp.simulate(physics, STARTS, 4, forcing={"sun": log["sun"], "rain": log["rain"][1:]})
