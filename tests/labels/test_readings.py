"""Tables of sensors: every row and column is used in its right role, or the run says why not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smdp import SmdpError
from smdp.labels.domain import Domain
from smdp.labels.layout import default_labels
from smdp.labels.readings import read_readings
from smdp.labels.snapping import snap

LABELS = default_labels(["u"], 1, 2)
LABELS["channels"][0]["attrs"] = {"units": "m s-1"}
GLOBE = Domain((1, 8, 3), ["u"], {"lon": np.arange(0, 360, 45), "lat": [30, 0, -30]}, labels=LABELS)
ALONG = replace(GLOBE, times=[0, 0.25, 0.5])
PAIR = replace(ALONG, shape=(2, 8, 3), channel_names=["u", "v"], labels=None)
ROWS = [(45, 30, 1.5), (270, 0, -2.0), (315, -30, 4.0)]


@pytest.fixture
def read(tmp_path):
    def read(text, domain=GLOBE):
        (tmp_path / "a.csv").write_text(text)
        return read_readings(tmp_path / "a.csv", domain)

    return read


def lines(form):
    rows = enumerate(ROWS, 1)
    return "".join(form.format(n=n, x=x, y=y, v=v, w=360 - x) + "\n" for n, (x, y, v) in rows)


PLAIN = lines("{x},{y},{v}")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Longitude,Latitude,U\n" + lines("-{w},{y},{v}"), ""),
        ("lon (°W),lat (°N),value\n" + lines("{w},{y},{v}"), ""),
        ("lon,lat,value\n45°E,30°N,1.5\n90°W,0°N,-2\n45 W,30 S,4\n", ""),
        ("station,lon,lat,wind\n" + lines("{n},{x},{y},{v} m/s"), "wind as channel u"),
        ("lon lat u\n" + lines("{x} {y} {v} m/s"), ""),
        ("lon,lat,u [cm/s]\n" + lines("{x},{y},{v}e2"), "Converted u [cm/s] from cm/s"),
        ("lon [deg] lat [deg] u [cm/s]\n" + lines("{x} {y} {v}e2"), "Converted"),
        ("lon,lat,wind\ndegrees_east,degrees_north,cm/s\n" + lines("{x},{y},{v}e2"), "Converted"),
        ("lon,lat,value,unit\n45,30,150,cm/s\n270,0,-2,m/s\n315,-30,4,m s-1\n", "Converted"),
        ("ID,lon,lat,wind\n" + lines("{n},{x},{y},{v}"), "stations from ID"),
        ("sample,lon,lat,u\n" + lines("{n},{x},{y},{v}"), "Not used: sample"),
        ("StationID,No.,lon,lat,wind,qc\n" + lines("7{n},{n},{x},{y},{v},0"), "qc"),
        ("name,lon,lat,u\n" + lines("Buoy 4100{n} east,{x},{y},{v}"), ""),
        ("name,lon,lat,u\n" + lines("Buoy # {n},{x},{y},{v}"), ""),
        ("lon,lat,u,note\n45,30,1.5\n270,0,-2,new, cleaned\n315,-30,4,cleaned\n", "Not used: note"),
        ("lon,lat,u,note\n45,30,1.5,\n270,0,-2,a\n315,-30,4,b\n", "Not used: note"),
        ("Buoys, north, 2024\nsite,A,B\nlon,lat,u\n" + PLAIN, ""),
        ("# lon,lat,u\n# calibrated\n" + PLAIN, ""),
        ("lon,lat,u\n#2 buoy,0,0,9\n" + PLAIN, "line 2 ('#2 buoy,0,0,9'): it is a comment"),
        ("lon,lat,u\n" + PLAIN + "\nSource: survey of 2024\n3 rows\n", "line 7 ('3 rows')"),
        ("id,lon,lat,u\n" + lines("{n},{x},{y},{v}") + "Mean,210,0,1.2\n", "it is a footer"),
        ("lon,lat,u\n" + PLAIN.replace("\n", "\nlon,lat,u\n", 1), "repeats the header"),
        ("u,lon,lat,note\n" + ",0,0,dead\n" * 3 + lines("{v},{x},{y},"), "3 row(s) hold no"),
        ("lon,lat,u\n0,0,\n" + PLAIN, "1 row(s) hold no reading, such as line 2"),
        ("when,lon,lat,u\n" + lines("2024-03-01,{x},{y},{v}"), "date of the end state"),
    ],
)
def test_spellings_of_one_table(text, said, read):
    found = read(text)
    assert_array_equal(found.position, [[1, 0], [6, 1], [7, 2]])
    assert_allclose(found.value, [1.5, -2, 4])
    assert found.cases == ["0"] and found.frame is None and found.sigma is None
    assert said in " ".join([found.layout, *found.notes])


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("t", ["0", "0.25", "0.5"]),
        ("Time_s", ["0", "0.25", "0.5"]),
        ("timestamp", ["0", "0.25", "0.5"]),
        ("step", "012"),
        ("Frame No", "012"),
        ("valid_time", ["2024-03-01T06:00Z", "2024-03-01T13:00+01:00", "2024-03-01T18:00Z"]),
        ("date,time", ["31.01.2024,18:00", "01.02.2024,00:00", "01.02.2024,06:00"]),
        ("day", ["13 Mar 2024 00:00", "13 Mar 2024 06:00", "13 Mar 2024 12:00"]),
        ("year,month,day,hour", ["2024,1,31,18", "2024,2,1,0", "2024,2,1,6"]),
    ],
)
def test_times_under_any_usual_name(header, times, read):
    text = f"lon,lat,wind,{header}\n" + "".join(f"0,0,{i},{t}\n" for i, t in enumerate(times))
    assert_allclose(read(text, ALONG).frame, [0, 1, 2])
    with pytest.raises(SmdpError, match="only the end state"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,lon,lat,u\n0,0,0,1\n0.6,0,0,1\n", "line 3: t = 0.6 lies outside"),
        ("lon,lat,u\n0,0,1\n0,46,1\n", "line 3: lat = 46 lies outside"),
        ("lon,lat,u\n4500,0,1\n", "line 2: lon = 4500 lies outside"),
        ("lon,lat,u,sigma\n0,0,1,1\n45,0,1,0\n", "line 3: sigma is 0"),
        ("lon,lat,u,std\n0,0,1,\n45,0,1,1\n", "line 2: std is empty"),
        ("lon,lat,u [K]\n0,0,1\n", "line 2: .* is in K, which does not convert to m s-1"),
        ("lon,lat,u\n0,0,1\n45,0,2?\n", r"line 3, column u: '2\?'"),
        ("lon,lat,u\n1,0,1,5\n2,0,2,5\n", "line 2 has 4 values|no text table"),
        ("lon,lat,u\n0,0,1\n45,0,1\n90,0", "line 4 has 2 values"),
        ("station,lon,lat\n7,0,0\n", "which channel"),
        ("lon,lat,height,wind\n0,0,7,1\n", "which channel"),
        ("lon,lat,u,leg\n0,0,1,1\n0,0,2,2\n", "line 3: .* of line 2, but another leg"),
        ("lon,lat,channel,value\n0,0,w,1\n", "line 2: the model has no channel 'w'"),
        ("t,lon,lat,u\n0,0,0,1\n0.001,0,0,2\n", "line 3: the time lies between"),
    ],
)
def test_refusals_name_the_row_and_the_cause(text, message, read):
    with pytest.raises(SmdpError, match=message):
        snap(read(text, ALONG), ALONG)


def test_units_of_time_and_mixed_units(read):
    assert_allclose(read("hour,lon,lat,u\n6,0,0,1\n", replace(ALONG, time_unit="days")).frame, 1)
    with pytest.raises(SmdpError, match="line 2: u is in m/s, unlike other rows"):
        read("lon,lat,u\n0,0,1 m/s\n45,0,2 knots\n", PAIR)


def test_a_dataframe_between_the_cells_and_the_frames():
    domain = Domain((2, 4), None, {"x": [0, 0.25, 0.5, 0.75]}, [0, 1, 2], [True], start_date=1)
    frame = pd.DataFrame(
        {"x": [-0.05, 1.1], "channel": [0, 1], "value": [0.1, 1 / 3], "station": ["a", "b"]},
        pd.to_datetime(["1970-01-02 12:00", "1970-01-03 06:00"]),
    )
    found = read_readings(frame, domain)
    assert_allclose(found.position[:, 0], [3.8, 0.4])
    assert_allclose(found.frame, [0.5, 1.25])
    assert (list(found.value), list(found.station)) == ([0.1, 1 / 3], ["a", "b"])
    with pytest.raises(SmdpError, match=r"DataFrame, row 1: x = 1\.1 lies outside"):
        read_readings(frame.reset_index(drop=True), replace(domain, periodic=[False]))


def test_noise(read):
    text = "case,lon,lat,u,v,sigma,v_err\na,0,0,1,2,0.1,0.3\nb,0,0,1,,0.2,\n"
    _, sigma, notes = snap(read(text, PAIR), PAIR)
    assert_allclose(sigma, [[0.1, 0.3], [0.2, 0.3]])
    assert not notes
    text = "lon,lat,u [cm/s],error\n0,0,100,10\n0,0,600,20\n45,0,0,40\n"
    states, sigma, notes = snap(read(text), GLOBE)
    assert_allclose(states[0, 0, 0, 1], 2)
    assert_allclose(sigma, [[np.sqrt((1 / 125 + 0.16) / 2)]])
    assert "from 0.0894 to 0.4" in notes[-1] and "root mean square" in notes[-1]


@pytest.mark.parametrize("seed", range(12))
def test_order_and_convention_never_change_a_measurement(seed, tmp_path):
    rng, path, n = np.random.default_rng(seed), tmp_path / "a.csv", 30
    frame = pd.DataFrame({"lon": rng.integers(0, 144, n) * 2.5, "lat": rng.uniform(-45, 45, n)})
    frame = frame.assign(id=range(n), case=rng.choice([0, 1], n), step=rng.integers(3, size=n))
    frame = frame.assign(u=rng.normal(size=n), v=rng.normal(size=n), sigma=rng.uniform(1, 2, n))
    frame = frame.assign(v=frame.v.where(rng.random(n) < 0.5), note=rng.choice(["", "new"], n))
    wanted = snap(read_readings(frame, PAIR), PAIR)
    frame["lon"] -= 360 * rng.integers(2, size=n)
    if seed % 2:
        frame = frame.melt(frame.columns.drop(["u", "v"]), var_name="channel")
    frame = frame.sample(frac=1, random_state=seed)[rng.permutation(frame.columns)]
    style = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}][seed % 3]
    frame.to_csv(path, index=seed > 5, **style)
    for found, right in zip(snap(read_readings(path, PAIR), PAIR), wanted, strict=True):
        assert_array_equal(found, right)


def test_a_grid_that_repeats_its_first_meridian():
    domain = Domain((1, 5), ["u"], {"lon": [-180, -90, 0, 90, 180]})
    table = pd.DataFrame({"lon": [171, 189, -189], "u": [1.0, 2.0, 3.0]})
    found = read_readings(table, domain)
    assert_allclose(found.position[np.argsort(found.row), 0], [3.9, 0.1, 3.9])


def measured(column, unit, **others):
    labels = default_labels(["u"], 1, 1)
    labels["channels"][0]["attrs"] = {"units": unit}
    table = pd.DataFrame({"x": [0, 1], column: [1.0, 2.0]} | others)
    return read_readings(table, Domain((1, 2), ["u"], labels=labels)).value


@pytest.mark.parametrize(
    ("column", "unit"), [("temp_F", "degC"), ("TempC", "K"), ("wind mph", "m s-1"), ("p_kPa", "Pa")]
)
def test_a_name_that_may_end_in_another_unit_is_told(column, unit):
    with pytest.warns(UserWarning, match=f"{column} is taken in {unit}. If"):
        measured(column, unit)


@pytest.mark.parametrize("column", ["sst_anom [°C]", "dT [℃]", "delta T (oC)"])
def test_short_names_of_a_difference_of_temperatures(column):
    assert_allclose(measured(column, "K"), [1, 2])


def test_a_logarithmic_unit_is_not_scaled():
    with pytest.raises(SmdpError, match="dBm, which does not convert to mW"):
        measured("u [dBm]", "mW")


def test_a_reading_that_was_not_detected_is_refused():
    with pytest.raises(SmdpError, match="row 1: 'False' in detected marks a detection limit"):
        measured("u", "ppm", detected=[True, False])
