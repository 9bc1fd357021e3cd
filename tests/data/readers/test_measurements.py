"""End states with unmeasured points: NaN, empty cells, and tables of sensors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from smdp.data.readers import read_end_states

SHAPE = (1, 4, 3)


@pytest.fixture
def table(tmp_path):
    def save(text):
        (tmp_path / "end.csv").write_text(text)
        return tmp_path / "end.csv"

    return save


def measured(states):
    return {tuple(map(int, i)): float(states[tuple(i)]) for i in np.argwhere(~np.isnan(states))}


@pytest.mark.parametrize(
    "style", [{}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"na_rep": "NA"}]
)
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
def test_empty_cells_keep_their_place(index, header, style, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "end.csv"
    for shape in [(5, 4), (6,)] * 10:
        grid = np.where(rng.random(shape) < rng.random(), np.nan, rng.normal(size=shape))
        grid.flat[rng.integers(grid.size)] = 0.5
        pd.DataFrame(grid).to_csv(path, index=index, header=header, **style)
        end = read_end_states(path, (1, *shape), gaps=True)
        assert_array_equal(end.states[0, 0], grid, path.read_text())


def test_a_spreadsheets_column_and_corner(table):
    assert measured(read_end_states(table("\n1.5\n\n2\n\n"), (1, 5), gaps=True).states) == {
        (0, 0, 1): 1.5,
        (0, 0, 3): 2,
    }
    end = read_end_states(table("1.5,,\n,,\n,2.5,\n"), (1, 3, 2), gaps=True)
    assert measured(end.states) == {(0, 0, 0, 0): 1.5, (0, 0, 2, 1): 2.5}
    end = read_end_states(table(",2.5\n3,4\n"), (1, 2, 2), gaps=True)
    assert_array_equal(end.states[0, 0], [[np.nan, 2.5], [3, 4]])


def test_a_model_of_whole_states_names_the_option(table, tmp_path, refused):
    for text in ("1,2,3\n4,,6\n" * 2, "1,2,3\n4,nan,6\n" * 2, "x,y,value\n1,1,0.5\n"):
        refused("observation=", read_end_states, table(text), SHAPE)
    np.save(tmp_path / "end.npy", np.full(SHAPE, np.nan))
    refused("observation=", read_end_states, tmp_path / "end.npy", SHAPE)
    refused("no measured value", read_end_states, tmp_path / "end.npy", SHAPE, gaps=True)


def test_sensors_by_index(table):
    end = read_end_states(table("value,y,x\n0.5,2,3\n1,0,1\n2,0,1\n"), SHAPE, gaps=True)
    assert measured(end.states) == {(0, 0, 3, 2): 0.5, (0, 0, 1, 0): 1.5}
    assert end.notes == ["1 cell(s) with several sensors hold their mean."]


def test_sensors_by_coordinates_with_cases_channels_and_times(table):
    path = table("case;t;lon;lat;v;u\n10;0,5;20,4;3;1,5;\n2;1;0;1;;7\n")
    model = {"channel_names": ["u", "v"], "times": [0, 0.5, 1], "gaps": True}
    coordinates = {"lon": [0, 10, 20, 30], "lat": [3, 2, 1]}
    end = read_end_states(path, (2, 4, 3), coordinates=coordinates, **model)
    assert measured(end.states) == {(1, 2, 0, 0, 2): 7, (0, 1, 1, 2, 0): 1.5}
    assert "at most 0.04 cells" in end.notes[0] and end.cases == [10, 2]


def test_vectors_are_matched_by_name(table):
    names = {"channel_names": ["x", "y", "z"]}
    end = read_end_states(table("t,z\n0,5\n2,6\n"), (3,), gaps=True, times=[0, 1, 2], **names)
    assert measured(end.states) == {(0, 0, 2): 5, (0, 2, 2): 6}
    assert read_end_states(table("z,x,y\n3,1,2\n6,4,5\n"), (3,), **names).states.tolist() == [
        [1, 2, 3],
        [4, 5, 6],
    ]
    end = read_end_states(table("t,z,x,y\n0,3,1,2\n1,6,4,5\n"), (3,), **names)
    assert end.states.tolist() == [[4, 5, 6]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y,value\n0,0,1\n4,0,1\n", {}, "line 3: x = 4 lies outside the cell indices"),
        ("x,y,value\n0,-1,1\n", {}, "y = -1 lies outside"),
        ("x,y,value\n0.5,0,1\n", {}, "line 2: the place lies between the cell indices"),
        ("x,y,value\n3.6,0,1\n", {"coordinates": [range(4), range(3)]}, "outside the grid's"),
        ("x,y,value\n,0,1\n", {}, "x has no value"),
        ("case,x,y,value\n0,0,0,1\n1,0,0,\n", {}, "case 1 has no measured value"),
        ("t,x,y,value\n0.3,0,0,1\n", {"times": [0, 1]}, "between the model's frames"),
        ("t,x,y,value\n1,0,0,1\n", {}, "only the end state"),
        ("x,y,a,b\n0,0,1,2\n", {}, "which channel"),
        ("x,y,z,value\n0,0,1,2\n", {}, "column z"),
    ],
)
def test_sensors_that_are_refused(text, options, message, table, refused):
    refused(message, read_end_states, table(text), SHAPE, gaps=True, **options)


def test_arrays_along_the_way(tmp_path):
    seen = np.random.default_rng(0).random((2, 5, *SHAPE))
    seen[:, 1::2] = np.nan
    np.save(tmp_path / "a.npy", seen)
    np.savez(tmp_path / "a.npz", state=seen)
    for path in tmp_path.iterdir():
        assert_array_equal(read_end_states(path, SHAPE, gaps=True, times=range(5)).states, seen)
    assert_array_equal(read_end_states(tmp_path / "a.npy", SHAPE).states, seen[:, -1])
