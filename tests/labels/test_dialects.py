"""Tables in the layouts of agencies and loggers: each is read, or refused for its true cause."""

import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from smdp import SmdpError, read
from smdp.labels.domain import Domain
from smdp.labels.layout import default_labels
from smdp.labels.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LABELS = default_labels(["temp"], 1, 2)
LABELS["time"] = {"zone": "UTC"}
LABELS["channels"][0]["attrs"] = {"units": "degC"}
BAY = Domain(
    (1, 4, 3),
    ["temp"],
    {"lon": [-77, -76, -75, -74], "lat": [37, 38, 39]},
    times=np.arange(7) / 12,
    labels=LABELS,
    time_unit="days",
    start_date=19807.25,  # 25 March 2024, 06:00
    bounds=np.array([[0.0], [30.0]]),
)
VISITS = list(
    zip(pd.date_range("2024-03-25 09:00", periods=3, freq="3h"), [5, 10, 20], strict=True)
)

# The header, and the row for a time t in UTC (e on the east coast) and c in °C (f in °F).
DIALECTS = {
    "USGS RDB": (
        "# Data provided for site 01, 2 parameters\n#\n"
        "agency_cd\tsite_no\tdec_lat_va\tdec_long_va\tdatetime\ttz_cd\t69_00010\t69_00010_cd\n"
        "5s\t15s\t16s\t16s\t20d\t6s\t14n\t10s",
        "USGS\t01646500\t38\t-76\t{e:%Y-%m-%d %H:%M}\tEDT\t{c}\tP",
    ),
    "USGS samples": (
        "site_no\tlat\tlon\tsample_dt\tsample_tm\tsample_end_dt\tsample_start_time_datum_cd\t"
        "r00010\ttemp\tr00618\tp00618\n5s\t5s\t5s\t10d\t5d\t10d\t3s\t1s\t12s\t1s\t12s",
        "01\t38\t-76\t{e:%Y-%m-%d\t%H:%M}\t\tEDT\t\t{c}\t<\t0.04",
    ),
    "NDBC": (
        "#YY  MM DD hh mm  LAT  LON WDIR  TEMP  DEWP\n#yr  mo dy hr mn  deg  deg degT  degF  degC",
        "{t:%Y %m %d %H %M} 38.0 -76.0   MM  {f}    MM",
    ),
    "NDBC before 1999": ("YY MM DD hh lat lon temp", "{t:%y %m %d %H} 38 -76 {c}"),
    "TOA5": (
        '"TOA5","Pier","CR1000","1234","CR1000.Std.32","CPU:pier.CR1","567","Hourly"\n'
        '"TIMESTAMP","RECORD","lat","lon","BattV_Min","Temp"\n'
        '"TS","RN","degrees","degrees","Volts","Deg F"\n"","","Smp","Smp","Min","Avg"',
        '"{t}",{c},38,-76,"NAN",{f}',
    ),
    "day of the year": ("Year,DOY,HHMM,lat,lon,temp", "{t:%Y,%j,%H%M},38,-76,{c}"),
    "HOBO": (
        '"Plot Title: Pier 4"\n"#","Date Time, GMT-04:00","Temp, °F (LGR S/N: 10, SEN S/N: 10)",'
        '"RH, % (LGR S/N: 10)","lat","lon","Stopped (LGR S/N: 10)"',
        "{c},{e:%m/%d/%y %I:%M:%S %p},{f},50.5,38,-76,",
    ),
    "HOBO from a spreadsheet": (
        'Plot Title: 10,,,,,\n#,Date,"Time, GMT-04:00","Temp, °F",lat,lon',
        "{c},{e:%m/%d/%Y,%H:%M:%S},{f},38,-76",
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;QN_9;lat;lon;TT_TU;eor",
        "        433;{t:%Y%m%d%H};    3;38;-76;  {c}.0;eor",
    ),
    "KNMI": (
        "# SOURCE: a survey\n# STN  LON(east)  LAT(north)  ALT(m)  NAME  OF  SITE\n"
        "# 260  -76.0  38.0  1.9  Pier\n# STN,YYYYMMDD,   HH,   DD, lat, lon, temp\n# ",
        "  260,{t:%Y%m%d},   {t.hour},  220, 38, -76, {c}",
    ),
    "EPA AQS": (
        '"State Code","Site Num","Parameter Code","POC","Latitude","Longitude","Datum",'
        '"Parameter Name","Date Local","Time Local","Date GMT","Time GMT","Sample Measurement",'
        '"Units of Measure","MDL","Uncertainty","Qualifier","State Name","Date of Last Change"',
        '"24","0010","62101",1,38,-76,"NAD83","Outdoor Temperature","{e:%Y-%m-%d","%H:%M}",'
        '"{t:%Y-%m-%d","%H:%M}",{f},"Degrees Fahrenheit",-60,"","","ND","2024-07-19"',
    ),
    "ERDDAP": (
        "station,longitude,latitude,time,salinity,temp\n,degrees_east,degrees_north,UTC,1e-3,degree_F",
        "44009,-76.0,38.0,{t:%Y-%m-%dT%H:%M:%SZ},NaN,{f}",
    ),
    "ERDDAP's csvp": (
        "time (UTC),latitude (degrees_north),longitude (degrees_east),temp (degree_C)",
        "{t:%Y-%m-%dT%H:%M:%SZ},38,-76,{c}",
    ),
    "seconds from 1970": (
        "time,lat,lon,temp\nseconds since 1970-01-01T00:00:00Z,degrees_north,degrees_east,degC",
        "{unix},38,-76,{c}",
    ),
    "German": ("Datum;Uhrzeit;lat;lon;temp", "{t:%d.%m.%y;%H:%M};38,0;-76,0;{c},0"),
    "twelve digits": ("TIMESTAMP,lat,lon,temp", "{t:%Y%m%d%H%M},38,-76,{c}"),
    "military time": ("date,time,lat,lon,temp", "{t:%Y%m%d,%H%M},38,-76,{c}"),
    "named zone": ("when,timezone,lat,lon,temp", "{e:%d-%b-%Y %H:%M},America/New_York,38,-76,{c}"),
    "AM and PM apart": ("date|time|half|lat|lon|temp", "{t:%Y/%m/%d|%I:%M|%p}|38|-76|{c}"),
    "zone in the name": ("datetime_edt,lat,lon,temp", "{e},38,-76,{c}"),
    "zone in brackets": ("Date/Time [America/New_York],lat,lon,temp", "{e},38,-76,{c}"),
    "tenths": ("t,lat,lon,temp\n#h,deg,deg,0.1 degC", "{hours},38,-76,{c}0"),
    "listed fields": (
        "# data_fields: site year month day hour value value_unc latitude longitude qcflag",
        "MLO {t:%Y %m %d %H} {c} 0.1 38 -76 ...",
    ),
    "the site's zone": (
        "datetimeUtc,datetimeLocal,timezone,lat,lon,temp",
        "{t},{e},America/New_York,38,-76,{c}",
    ),
    "dates at midnight": ("date,time,lat,lon,temp", "{t:%m/%d/%Y 12:00 AM,%H:%M},38,-76,{c}"),
    "remarks": ("time,lat,lon,temp\nlogger,GPS,GPS,probe 2", "{t},38,-76,{c}"),
}


def written(path, header, row):
    rows = [
        row.format(
            t=t,
            e=t - pd.Timedelta("4h"),
            hours=t.hour - 6,
            unix=t.value // 10**9,
            c=c,
            f=32 + 1.8 * c,
        )
        for t, c in VISITS
    ]
    path.write_text("\n".join([header, *rows]) + "\n", "utf-8")
    return path


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(dialect, tmp_path):
    found = read_readings(written(tmp_path / "a.txt", *DIALECTS[dialect]), BAY)
    assert_allclose(found.frame, [1.5, 3, 4.5])
    assert_allclose(found.value, [5, 10, 20])
    assert_allclose(found.position, [[1, 1]] * 3)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time,A,B", "{t},{c},{c}", "no column lon.*Tables without coordinates"),
        ("#YY MM DD hh mm temp\n#yr mo dy hr mn degC", "{t:%Y %m %d %H %M} {c}", "Found: YY, MM"),
        ("time,lat,lon,temp", "{t:%H:%M},38,-76,{c}", "times of day, and no column holds their"),
        ("time,lat,lon,temp", "03/04/2024 {t:%H:%M},38,-76,{c}", "line 2: .* day or the month"),
        ("time,lat,lon,temp", "{t} IST,38,-76,{c}", "line 2: the time zone 'IST' is unknown"),
        ("time,lat,lon,temp", "2024-02-30 {t:%H:%M},38,-76,{c}", "line 2: '2024-02-30' is no date"),
        ("time,lat,lon,temp\n,38,-76,4", "{t},38,-76,{c}", "line 2: time has no value"),
        ("time,lat,lon,temp\nsoon,38,-76,4", "{t},38,-76,{c}", "line 2: 'soon' is no date"),
        (
            "time,lat,lon,temp\n2024-03-25 08:00Z,38,-76,4",
            "{t},38,-76,{c}",
            "line 3: .* no time zone",
        ),
        (
            "time,lat,lon,temp\n2024-03-25 08:00,38,-76,Ice",
            "{t},38,-76,{c}",
            "line 2.*'Ice' is not",
        ),
        ("time,lat,lon,temp", "{t},38,-76,<{c}", "line 2: '<5' in temp marks a detection limit"),
        ("time,lat,lon,temp\n2024-03-25 08:00,38,-76,ND", "{t},38,-76,{c}", "detection limit"),
        ("time,lat,lon,temp", "{t},38,-76,> {c}.5", "detection limit"),
        ("time,lat,lon,rmk,temp", "{t},38,-76,<,{c}", "'<' in rmk marks a detection limit"),
        ("time,lat,lon,,temp", "{t},38,-76,<,{c}", "detection limit"),
        ("time,lat,lon,remark_code,temp", "{t},38,-76,<,{c}", "detection limit"),
        ("time,lat,lon,temp,note", "{t},38,-76,{c},< what we detect", "detection limit"),
        ("time (IST),lat,lon,temp", "{t},38,-76,{c}", "time zone 'IST' is unknown"),
        ("time,lat,lon,temp", "{unix},38,-76,{c}", "seconds since 1970"),
        ("time,lat,lon,temp,temp_flag", "{t},38,-76,{c},BDL", "detection limit"),
        ("time,lat,lon,temp,censored", "{t},38,-76,{c},TRUE", "detection limit"),
        ("time,lat,lon,parameter_name,value", "{t},38,-76,gas {c},{c}", "no channel 'gas 5'"),
    ],
)
def test_a_refusal_names_the_true_cause(header, row, cause, tmp_path):
    with pytest.raises(SmdpError, match=cause):
        read_readings(written(tmp_path / "a.txt", header, row), BAY)


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    for reader in (read, lambda path: read_readings(path, BAY)):
        with pytest.raises(SmdpError, match=r"Excel.*read_excel"):
            reader(path)


def visits(*temp, **columns):
    time = pd.date_range("2024-03-25 09:00", periods=len(temp), freq="h")
    return pd.DataFrame({"time": time, "lon": -76, "lat": 38, "temp": temp} | columns)


@pytest.mark.parametrize("dtype", [float, "float32", "Float64", object, str])
@pytest.mark.parametrize("fill", [-999.99, -999, -99.9, 99, 999.9, 9999, -6999, -32768, 1e20])
def test_fill_values_are_left_out(fill, dtype):
    with pytest.warns(UserWarning, match="1 reading.* fill values, such as .* in row 1"):
        found = read_readings(visits(4, fill, -9.9).astype({"temp": dtype}), BAY)
    assert_allclose(found.value, [4, -9.9], rtol=1e-6)


def test_only_the_training_range_tells_a_fill_value_from_a_reading():
    pressure = replace(BAY, bounds=np.array([[1005.0], [1020]]))
    assert_allclose(read_readings(visits(1013, 999.9), pressure).value, [1013, 999.9])
    with pytest.warns(UserWarning, match="fill values, such as -999 "):
        read_readings(visits(4, -999), replace(BAY, bounds=np.array([[0.0], [2000]])))
    found = read_readings(visits(4, 152), BAY)
    assert list(found.value) == [4, 152] and "such as 152 in row 1" in " ".join(found.notes)
    assert "152" not in " ".join(read_readings(visits(4, 152, sigma=[1, 100]), BAY).notes)


def test_a_row_without_a_value_needs_nothing_else():
    table = visits(4, None, 6, case=["a", None, "a"], sigma=[1, -9, 1], remark=["", "<", ""])
    table.loc[1, ["time", "lon", "lat"]] = [pd.NaT, 5, np.nan]
    with pytest.warns(UserWarning, match="row 1, are marked as beyond a detection limit"):
        found = read_readings(table, BAY)
    assert (found.cases, list(found.value)) == (["a"], [4, 6])


def test_typed_columns_are_never_printed_and_parsed():
    table = visits(np.float32(0.1), 2).astype({"temp": "float32"})
    assert read_readings(table, BAY).value[0] == np.float32(0.1).item()
    table.columns = pd.MultiIndex.from_arrays([table.columns, ["", "", "", "degF"]])
    assert_allclose(read_readings(table, BAY).value[1], -30 / 1.8)


def test_names_of_cases_stay_text(tmp_path):
    for names in (["007", "7", "07"], ["1.10", "1.1", "1e3"], ["NA", "MM", "nan"]):
        visits(1, 2, 3, case=names).to_csv(tmp_path / "a.csv", index=False)
        assert read_readings(tmp_path / "a.csv", BAY).names == names


def test_a_measured_value_is_no_part_of_a_date():
    days = pd.date_range("2024-01-01", periods=3)
    data = read(pd.DataFrame({"date": days, "hr": [61, 72, 68], "mm": [0, 3, 1]}))
    assert (data.channel_names, list(data.times)) == (("hr", "mm"), [0, 1, 2])
