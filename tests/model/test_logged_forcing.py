"""A forcing from a logger's table is found by its times, or refused."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from running import call

import smdp
from smdp import SmdpError

START = "2024-06-01"
DAYS = pd.date_range("2024-05-25", periods=20)
LOG = pd.DataFrame({"date": DAYS, "heat": np.arange(20.0) - 7})  # the days since START
DATED = pd.DataFrame({"date": DAYS[8:11], "x": 0, "value": [0.5, 2.0, 4.5]})
COUNTED = DATED.drop(columns="date").assign(t=[1, 2, 3])


def heated(state, dt, heat):
    return state + dt * heat


def fitted(observation, unit="days", dates=None):
    rng = np.random.default_rng(0)
    dt = 1.0 if dates is None else (dates[1] - dates[0]).total_seconds() / 86400
    physics = smdp.Simulator(heated, dt)
    forcing = {"heat": rng.uniform(-10, 10, (100, 4))}
    data = smdp.simulate(physics, rng.normal(size=(100, 1, 1)).repeat(2, 2), 4, forcing=forcing)
    if unit:
        data["time"].attrs["units"] = unit
    data["heat"].attrs["units"] = "K/d"
    if dates is not None:
        data = data.assign_coords(time=dates)
    return smdp.fit(data, physics, observation=observation, max_steps=0)


@pytest.fixture(scope="module")
def model():
    return fitted(smdp.Stations(places=[0], readings=3, times=(1, 3), sigma=0.1))


@pytest.fixture(scope="module")
def cells():
    return fitted(smdp.Observation(interval=1, sigma=0.1))


def heat_of(model, forcing, y=DATED, **options):
    options = {"start": START} | options if y is DATED else options
    series = model.problem(y, forcing=forcing, **options).dynamics.forcing.series["heat"]
    return series[..., 0].squeeze(0).tolist()


def without(row):
    return LOG.assign(heat=LOG.heat.mask(LOG.index == row))


@pytest.mark.parametrize(
    "log",
    [
        LOG[::-1],
        LOG.set_index("date").to_xarray(),
        {"heat": LOG.set_index("date").heat},
        LOG.rename(columns={"date": "MESS_DATUM", "heat": "Heat [K/d]"}).assign(T=15.0),
        LOG.assign(date=DAYS.strftime("%d.%m.%Y")),
        LOG.assign(date=DAYS.tz_localize("Europe/Berlin")),
        LOG[["heat"]].assign(year=2024, month=DAYS.month, day=DAYS.day),
        pd.concat([LOG, LOG]),  # as in a table with a row for each station
        pd.concat([LOG, LOG.assign(heat=np.nan)]),  # or in the row of only one
        LOG.reindex(range(21)),  # with a blank last row
        LOG[["heat"]].set_axis(list(DAYS.astype(str))),
        {"heat": LOG.set_index("date")},
        xr.Dataset({"heat": ("time", LOG.heat)}, {"date": ("time", DAYS)}),
        xr.Dataset(  # a weather forecast
            {"heat": ("step", LOG.heat)},
            {"step": DAYS - DAYS[0], "valid_time": ("step", DAYS), "time": DAYS[0]},
        ),
        LOG.drop(3),
        without(3),
    ],
)
def test_it_begins_at_the_date_of_the_initial_state(model, log):
    assert heat_of(model, log) == list(range(13))


def test_it_follows_the_date_that_the_readings_imply(model):
    with pytest.warns(UserWarning, match="puts the initial state at 2024-06-01"):
        assert heat_of(model, LOG, start=None) == list(range(13))


def test_each_case_has_its_own_date_or_its_own_rows(model):
    later = DATED.assign(case="b", date=DATED.date + pd.Timedelta("2D"))
    both = pd.concat([DATED.assign(case="a"), later])
    starts = {"b": "2024-06-03", "a": START}
    assert [row[0] for row in heat_of(model, LOG, both, start=starts)] == [0, 2]
    logs = pd.concat([LOG.assign(case="b", heat=-LOG.heat), LOG.assign(case="a")])
    assert [row[1] for row in heat_of(model, logs, both, start=starts)] == [1, -3]
    wide = pd.DataFrame({"b": -LOG.heat.values, "a": LOG.heat.values}, DAYS)
    for heat in (wide, wide.T, dict(wide.items())):
        assert [row[1] for row in heat_of(model, {"heat": heat}, both, start=starts)] == [1, -3]


def test_numbers_are_on_the_models_clock_and_a_guess_is_told(model):
    assert heat_of(model, LOG[["heat"]].assign(t=LOG.heat), COUNTED)[0] == 0
    assert heat_of(model, LOG[["heat"]].assign(**{"t [h]": 24 * LOG.heat}), COUNTED)[0] == 0
    assert heat_of(model, LOG[7:11], COUNTED) == [0, 1, 2, 3]
    with pytest.warns(UserWarning, match="taken to be at its first value, 2024-05-25"):
        assert heat_of(model, LOG, COUNTED)[0] == -7


@pytest.mark.parametrize("log", [LOG.drop(12), without(12)])
def test_a_gap_matters_only_to_a_run_that_reaches_it(model, log):
    result = model.invert(DATED, samples=4, seed=0, start=START, forcing=log)
    assert model.forecast(result, 1)[:, 0, -1].mean() == pytest.approx(8, abs=0.3)
    with pytest.raises(SmdpError, match="5 values without a gap"):
        model.forecast(result, 2)
    later = DATED.assign(date=DAYS[10:13])
    with pytest.raises(SmdpError, match="heat has a gap"):
        model.problem(later, start=START, forcing=log)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (LOG.assign(date=pd.date_range(START, periods=20, freq="h")), "another time step"),
        (LOG[1::2], "frames are 2 days apart"),
        (LOG[["heat"]].assign(t=LOG.heat / 2), "frames are 0.5 apart"),
        (LOG.drop(9), "2024-06-02 00:00 is followed by 2024-06-04 00:00"),
        (pd.concat([LOG, LOG[10:11].assign(heat=9)]), "gap or a repeat"),
        (LOG.assign(heat=LOG.heat.astype(str).mask(LOG.index == 9, "err")), "row 9"),
        (LOG.rename(columns={"heat": "hot"}), "needs the forcing heat"),
    ],
)
def test_a_log_that_does_not_give_each_frame_is_refused(model, log, cause):
    with pytest.raises(SmdpError, match=cause):
        heat_of(model, log)


@pytest.mark.filterwarnings("ignore:.*time had no unit")
def test_the_step_is_compared_even_if_the_model_has_no_unit():
    model = fitted(smdp.Observation(interval=1, sigma=0.1), unit=None)
    with pytest.raises(SmdpError, match=r"another time step.*train with it"):
        heat_of(model, LOG[1::2])


def test_a_dated_end_state_finds_the_frames_before_it(cells):
    record = xr.DataArray(np.ones((20, 2)), {"time": DAYS}, ["time", "x"], "state")
    assert heat_of(cells, LOG, record[7:11])[0] == heat_of(cells, LOG, record[10])[0] == 0
    with pytest.warns(UserWarning, match="has 11 frames, and the model takes 4"):
        assert heat_of(cells, LOG, record[:11])[0] == 0
    at_the_end = fitted(smdp.Observation(sigma=0.1))
    assert heat_of(at_the_end, LOG, DATED[-1:])[0] == 0


@pytest.mark.parametrize("which", ["model", "cells"])
def test_the_command_reads_a_log_as_python_does(which, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    request.getfixturevalue(which).save("model.safetensors")
    DATED.to_csv("readings.csv", index=False)
    LOG.to_csv("log.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    files = ["checkpoint=model.safetensors", "input=readings.csv", "forcing=log.csv"]
    call("infer", *files, "output=out.npz", "trust_code=true", "samples=4")
    written = np.load("out.npz")
    assert written["heat_forcing"].tolist() == [list(range(13))]
    assert abs(written["mean"]).max() < 0.3


def dated_model(dates):
    last = (dates[-1] - dates[0]).total_seconds() / 86400
    return fitted(smdp.Stations(places=[0], readings=3, times=(0, last), sigma=0.1), dates=dates)


def log_of(dates):
    """The initial state is at the fourth date."""
    return pd.DataFrame({"time": dates, "heat": np.arange(len(dates)) - 3.0})


@pytest.mark.filterwarnings("ignore:The forcing heat has no time zone")
@pytest.mark.parametrize(("freq", "first"), [("h", "2024-03-30 22:00"), ("D", "2024-03-27")])
def test_no_zone_or_change_to_summer_time_moves_it(freq, first):
    trained = pd.date_range("2024-01-01", periods=4, freq=freq, tz="Europe/Berlin")
    model = dated_model(trained)
    local = pd.date_range(first, periods=9, freq=freq, tz=trained.tz)
    forms = [local, local.tz_convert("Asia/Tokyo"), local.tz_localize(None)]
    for dates, logged in product(forms, forms):
        table = pd.DataFrame({"time": dates[4:7], "x": 0, "value": 1.0})
        for log in (log_of(logged), log_of(logged).set_index("time").to_xarray()):
            assert heat_of(model, log, table, start=dates[3]) == list(range(6))
        with pytest.warns(UserWarning, match="latest reading is taken for the end"):
            assert heat_of(model, log_of(logged), table)[0] == 0
    around = pd.date_range(end=trained[-1], periods=7, freq=freq).tz_localize(None)
    counted = DATED.assign(date=trained[1:] - trained[0]).rename(columns={"date": "t"})
    assert heat_of(model, log_of(around), counted)[0] == 0


def test_a_zone_that_only_the_forcing_has_is_told(model, cells):
    zoned = DAYS.tz_localize("Asia/Tokyo")
    with pytest.warns(UserWarning, match="measurement has none. It is read in the forcing's"):
        assert heat_of(model, LOG.assign(date=zoned))[0] == 0
    record = xr.DataArray(np.ones((20, 2)), {"time": zoned}, ["time", "x"], "state")
    assert heat_of(cells, LOG.assign(date=zoned), record[7:11])[0] == 0
    with pytest.warns(UserWarning, match="UTC, which xarray makes of a single date"):
        assert heat_of(cells, LOG.assign(date=zoned), record[10])[0] == 0


def test_it_is_read_in_the_calendar_of_the_readings(model):
    noleap = dated_model(xr.date_range("2020-01-01", periods=4, calendar="noleap", use_cftime=True))
    gregorian = LOG.rename(columns={"date": "time"}).set_index("time").to_xarray()
    converted = gregorian.convert_calendar("noleap")
    for log in (LOG, {"heat": LOG.set_index("date").heat}, converted):
        assert heat_of(noleap, log)[0] == 0
    for trained, log in [(noleap, gregorian), (model, converted)]:
        with pytest.raises(SmdpError, match=r"heat is in the calendar.*convert_calendar"):
            heat_of(trained, log)


def test_its_unit_counts_without_times_too(model):
    hourly = pd.DataFrame({"heat [K/h]": np.arange(4) / 24})
    for log in (hourly, {"heat": hourly["heat [K/h]"]}):
        assert heat_of(model, log, COUNTED) == pytest.approx([0, 1, 2, 3])


def test_numbers_that_lack_the_initial_time_are_told(model):
    with pytest.warns(UserWarning, match="at its first value, 1. To be sure, give it a value at 0"):
        heat_of(model, pd.DataFrame({"t": [1, 2, 3, 4], "heat": 1.0}), COUNTED)


def test_its_cases_may_be_named_after_dates(model):
    both = pd.concat([COUNTED.assign(case=day) for day in DAYS[:2]])
    logs = [pd.DataFrame({"case": DAYS[n], "heat": [n] * 4}) for n in (1, 0)]
    for log in (pd.concat(logs), pd.concat(logs).rename_axis("t")):
        assert [row[0] for row in heat_of(model, log, both)] == [0, 1]
