"""Dates land on the frames that they mean, and whatever is assumed of them is said."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import smdp
from smdp import SmdpError
from smdp.labels.readings import read_readings
from smdp.problem.layout import Layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HOURS = pd.date_range("2024-03-25 06:00", periods=7, freq="2h")
ZONES = ["UTC", "Asia/Kolkata", "America/St_Johns", "Pacific/Auckland", "Europe/Berlin"]


def domain_of(time):
    """That of stations, for training data with this coordinate of time."""
    blank = xr.Dataset(coords={"time": time, "x": np.arange(4.0)})
    shape = (5, blank.sizes["time"], 4)
    data = blank.assign(c=(("case", "time", "x"), np.random.default_rng(0).normal(size=shape)))
    splits = smdp.WindowData(data).splits
    layout = Layout([1, 4], splits.dt, shape[1] - 1, periodic=[False], labels=splits.labels)
    times = tuple(layout.data_times[[0, -1]].tolist())
    return smdp.Stations(2, times=times, sigma=1).settle(layout).domain


def frames(times, domain, start=None, name="time", **columns):
    """The frame of each row."""
    table = pd.DataFrame({name: times, "x": 1, "value": 1.0} | columns)
    found = read_readings(table, domain, start)
    return found.frame[np.argsort(found.row)]


@pytest.mark.parametrize("seed", range(10))
def test_another_zone_or_unit_never_changes_a_frame(seed):
    rng = np.random.default_rng(seed)
    # The clocks of Berlin go back within these frames, whose steps are hours or local days.
    trained, stated, other = rng.choice(ZONES, 3).tolist()
    trained = "Europe/Berlin" if seed < 2 else trained
    first = pd.Timestamp("2024-10-26 12:00", tz=trained)
    time = pd.date_range(first, periods=7, freq="D" if seed % 2 else "6h")
    domain, wanted = domain_of(time), rng.integers(7, size=9)
    dates = time[wanted].tz_convert(stated)
    mixed = [date.tz_convert(rng.choice(ZONES).item()) for date in dates]
    for form in (dates, mixed, [d.isoformat() for d in mixed], dates.strftime("%Y%m%dT%H%M%S%z")):
        assert_allclose(frames(form, domain), wanted, atol=1e-6)
        assert_allclose(frames(form, domain, first.tz_convert(other)), wanted, atol=1e-6)
    days = wanted * domain.times[1]
    for name, factor in {"t [d]": 1, "hours": 24, "t_min": 1440, "time (ms)": 864e5}.items():
        assert_allclose(frames(days * factor, domain, name=name), wanted, atol=1e-6)
    assert_allclose(frames(pd.to_timedelta(days, "D"), domain), wanted, atol=1e-6)


def test_the_start_is_given_for_all_cases_or_for_each():
    domain, times = domain_of(HOURS), pd.to_datetime(["2025-01-01 04:00", "2025-01-01 07:00"])
    for start in ("2025-01-01", 2025010100, np.datetime64("2025-01-01"), times[0].date()):
        assert_allclose(frames(times, domain, start), [2, 3.5])
    named = {"a": "2025-01-01 06:00", "b": "2025-01-01 01:00"}
    for start in (named, pd.Series(named), pd.to_datetime([named["b"], named["a"]])):
        assert_allclose(frames(times, domain, start, case=["b", "a"]), [1.5, 0.5])
    for start, cause in [
        ({"b": "2025-01-01"}, "no entry for case a"),
        (["2025-01-01"] * 3, "one for each of the 2 cases"),
        ("soon", "start=: 'soon' is no date"),
        (pd.NaT, "needs one date"),
        ("2025-01-01 05:00", "row 0: 2025-01-01 04:00 lies outside.* to 2025-01-01 17:00"),
        ("2025-01-01 00:00+02:00", "Only one of start= and the table has a time zone"),
    ]:
        with pytest.raises(SmdpError, match=cause):
            frames(times, domain, start, case=["b", "a"])
    with pytest.raises(SmdpError, match="start= needs dates"):
        frames([0.1], domain, "2025-01-01")


def test_a_guessed_start_is_stated_in_a_form_that_start_takes():
    domain, times = domain_of(HOURS), ["2024-06-01 09:00+02:00", "2024-06-01 15:00+02:00"]
    with pytest.warns(UserWarning, match=r"initial state at 2024-06-01 03:00\+02:00\."):
        guessed = frames([*times, "2024-06-01 18:00+02:00"], domain, value=[1, 1, None])
    assert_allclose(guessed, [3, 6])
    assert_allclose(frames(times, domain, "2024-06-01 03:00+02:00"), guessed)
    with pytest.warns(UserWarning, match="at 2024-05-31 21:00 for case new\\."):
        found = frames(["2024-06-01 09:00", "2024-03-25 09:00"], domain, case=["new", "old"])
    assert_allclose(found, [6, 1.5])


@pytest.mark.parametrize(
    ("trained", "name", "times", "wanted", "said"),
    [
        (np.arange(7.0), "t [h]", [2], 2, "taken to be in h"),
        (np.arange(7.0), "date", ["2024-06-01"], 6, "taken to be in days|initial state at"),
        (HOURS, "t", [0.25], 3, "taken in days"),
        (HOURS, "Zeit", [0.25], None, "no time column.*Not used: Zeit"),
        (HOURS, "time", ["2024-03-25 14:00+02:00"], 3, "taken to be in UTC"),
        (HOURS.tz_localize("Asia/Tokyo"), "time", ["2024-03-25 12:00"], 3, "Asia/Tokyo"),
    ],
)
def test_what_is_assumed_is_a_warning(trained, name, times, wanted, said):
    domain = domain_of(trained)
    with pytest.warns(UserWarning, match=said):
        found = read_readings(pd.DataFrame({name: times, "x": 1, "value": 1}), domain)
    assert found.frame is None if wanted is None else found.frame == pytest.approx([wanted])


def test_dates_are_converted_to_the_models_unit():
    domain = domain_of(("time", np.arange(7.0), {"units": "hours"}))
    assert_allclose(frames(["2024-06-01 01:30"], domain, "2024-06-01"), 1.5)
    with pytest.raises(SmdpError, match="time is in 'eddies', which does not convert"):
        frames(["2024-06-01 01:30"], replace(domain, time_unit="eddies"), "2024-06-01")


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian", "standard"])
@pytest.mark.parametrize("first", ["2024-02-26", "0001-02-26"])
def test_dates_are_read_in_the_training_datas_calendar(calendar, first):
    time = xr.date_range(first, periods=7, freq="D", calendar=calendar, use_cftime=True)
    encoded = ("time", np.arange(7), {"units": f"days since {first}", "calendar": calendar})
    for domain in (domain_of(time), domain_of(encoded)):
        for form in (list(time), list(map(str, time))):
            assert_allclose(frames(form, domain), range(7))
            assert_allclose(frames(form, domain, form[0]), range(7))


def test_a_day_or_a_calendar_that_the_training_data_lacks_is_refused():
    domain = domain_of(xr.date_range("2024-02-26", periods=7, calendar="noleap", use_cftime=True))
    assert_allclose(frames(pd.to_datetime(["2024-03-01 12:00"]), domain), 3.5)
    for times in (["2024-02-29"], pd.to_datetime(["2024-02-29"])):
        with pytest.raises(SmdpError, match=r"row 0.*calendar.* noleap"):
            frames(times, domain)
    with pytest.raises(SmdpError, match="calendar 360_day, and the training data in noleap"):
        frames(list(xr.date_range("2024-03-01", periods=1, calendar="360_day")), domain)


@pytest.mark.parametrize("freq", ["MS", "ME", "YS"])
def test_months_and_years_land_on_their_frames(freq):
    time = pd.date_range("2023-01-01", periods=7, freq=freq)
    assert_allclose(frames(time, domain_of(time)), range(7), atol=1e-9)


def test_a_local_time_that_summer_time_repeats_is_refused():
    domain = domain_of(pd.date_range("2024-10-27", periods=7, freq="h", tz="Europe/Berlin"))
    with pytest.raises(SmdpError, match="repeats 2024-10-27 02:30 in the time zone Europe/Berlin"):
        frames(["2024-10-27 02:30"], domain)


def test_the_start_may_be_a_coordinate():
    start = xr.DataArray(HOURS, dims="time")
    for given in (start[1], start[1:2]):
        assert_allclose(frames(HOURS[2:4], domain_of(HOURS), given), [1, 2])
    zoned = HOURS.tz_localize("Asia/Tokyo")
    start = xr.Dataset(coords={"time": zoned})["time"]
    assert_allclose(frames(zoned[2:4], domain_of(zoned), start[1:2]), [1, 2])
    with pytest.raises(SmdpError, match="xarray, which drops its time zone"):
        frames(zoned[2:4], domain_of(zoned), start[1])


def test_unix_time_is_in_utc_whatever_the_training_datas_zone():
    time = HOURS.tz_localize("Asia/Tokyo")
    seconds = [date.timestamp() for date in time[[1, 5]]]
    name = "time [seconds since 1970-01-01]"
    for start in (None, time[0], HOURS[0].tz_localize("+09:00")):
        assert_allclose(frames(seconds, domain_of(time), start, name), [1, 5])


@pytest.mark.parametrize(
    ("name", "an_hour"),
    [("time_minutes", 60), ("elapsed_secs", 3600), ("Time in Days", 1 / 24), ("time_d", 1 / 24)],
)
def test_a_unit_of_time_at_the_end_of_a_name(name, an_hour):
    domain = domain_of(("time", np.arange(7.0), {"units": "hours"}))
    assert_allclose(frames([0.1 * an_hour], domain, name=name), 0.1)


@pytest.mark.parametrize(
    ("name", "times", "rest"),
    [
        ("hour", [1], {"minute": 30}),
        ("date", ["2024-03-26"], {"Stunde": 4}),
        ("date", ["2024-03-26"], {"lag": pd.Timedelta("4h")}),
    ],
)
def test_a_part_of_the_time_that_is_not_used_is_told(name, times, rest):
    start = times[0] if name == "date" else None
    frames(times, domain_of(HOURS), start, name)
    with pytest.warns(UserWarning, match=f"read from {name} alone. Not used: {next(iter(rest))}"):
        frames(times, domain_of(HOURS), start, name, **rest)


def test_times_in_an_index_without_a_name():
    table = pd.DataFrame({"time": HOURS[1:3], "x": 1, "value": 1.0})
    levels = table.set_index(["x", "time"]).rename_axis(["x", None])
    objects = table.drop(columns="time").set_axis(HOURS[1:3].astype(object))
    for form in (levels, objects):
        assert_allclose(read_readings(form, domain_of(HOURS)).frame, [1, 2])


def test_columns_of_arrow():
    pytest.importorskip("pyarrow")
    days = pd.Series(HOURS[:2].date, dtype="date32[pyarrow]")
    assert_allclose(frames(days, domain_of(HOURS), name="date", hour=[8, 10]), [1, 2])
    remarks = pd.Series(["<", None]).convert_dtypes(dtype_backend="pyarrow")
    with pytest.raises(SmdpError, match="marks a detection limit"):
        frames(HOURS[:2], domain_of(HOURS), remark=remarks)
