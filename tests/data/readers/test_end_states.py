import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

from smdp.data.readers import read_end_states

FIELD = np.array([[0.5, -1.25, 3.0], [2.0, 0.001, -4.5]])
TEXT = "0.5,-1.25,3\n2,1e-3,-4.5\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    ("stored", "state", "cases"),
    [
        ((5, 6), (1, 5, 6), 1),
        ((1, 5, 6), (1, 5, 6), 1),
        ((4, 5, 6), (1, 5, 6), 4),
        ((3, 5, 6), (3, 5, 6), 1),
        ((4, 3, 5, 6), (3, 5, 6), 4),
        ((6,), (1, 6), 1),
        ((6, 1), (1, 6), 1),
        ((4, 6), (1, 6), 4),
        ((), (1,), 1),
        ((4,), (1,), 4),
        ((4, 1), (1,), 4),
        ((1, 4), (1,), 4),
        ((4, 3), (3,), 4),
    ],
)
def test_missing_axes_are_added(stored, state, cases, tmp_path):
    values = np.random.default_rng(0).normal(size=stored)
    np.save(tmp_path / "end.npy", values)
    read = read_end_states(tmp_path / "end.npy", state)
    np.testing.assert_array_equal(read.states, values.reshape(cases, *state), strict=True)


@pytest.mark.parametrize("stored", [(5, 6), (3, 5, 6), (4, 5, 6), (4, 2, 5, 6), (1, 2, 5, 6)])
def test_state_and_context_in_every_container(stored, tmp_path, save_hdf5):
    rng = np.random.default_rng(0)
    arrays = {"state": rng.normal(size=(4, 3, 5, 6)), "context": rng.normal(size=stored)}
    context = arrays["context"].reshape(4 if stored[0] == 4 else 1, -1, 5, 6)
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    torch.save({name: torch.tensor(array) for name, array in arrays.items()}, tmp_path / "a.pt")
    save_hdf5(arrays)
    save_hdf5(arrays, matlab=True, name="b.mat")
    for path in tmp_path.iterdir():
        read = read_end_states(path, (3, 5, 6))
        np.testing.assert_array_equal(read.states, arrays["state"])
        np.testing.assert_array_equal(read.context, np.repeat(context, 4 // len(context), axis=0))


def test_arrays_that_do_not_fit(tmp_path, refused):
    path, state = tmp_path / "end.npz", np.zeros((3, 3, 5, 6))
    np.savez(path, state=state)
    refused(r"\(3, 3, 5, 6\) does not fit.*\(1, 5, 6\).* axes=", read_end_states, path, (1, 5, 6))
    refused(r"shape \(3, 5, 6\), but the model", read_end_states, path, (3, 6, 5), axes="ncxy")
    assert read_end_states(path, (3, 6, 5), axes="ncyx").states.shape == (3, 3, 6, 5)
    np.savez(path, a=state, b=state)
    refused(" key=a", read_end_states, path, (3, 5, 6))
    np.savez(path, state=state, context=state[0])
    refused("cases or channels", read_end_states, path, (3, 5, 6))
    np.savez(path, state=state, context=state[:2])
    refused("context .* does not fit", read_end_states, path, (3, 5, 6))
    state[2, 1, 4, 0] = np.nan
    np.savez(path, state=state)
    refused(r"NaN at case 2, channel 1, cell \(4, 0\)", read_end_states, path, (3, 5, 6))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.replace(",", ", ").replace("\n", "\r\n"),
        TEXT.replace(",", "\t").replace("\n", "\r"),
        "   5.0D-01  -1.25e+00   3.\n   2   .001  -4.5",
        "# saved by NumPy\n% or MATLAB\n\n" + TEXT + "# end\n",
        "Température, run 2,,\n,,\na,b,c\n" + TEXT.replace("\n", ",\n,,,\n"),
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", " "),
        GERMAN.replace(";", "\t"),
        '"0,5","-1,25",3\n2,"0,001","-4,5"\n',
    ],
)
def test_text_spellings(text, encoding, tmp_path):
    (path := tmp_path / "end.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_end_states(path, (1, 2, 3)).states, FIELD[None, None])


@pytest.mark.parametrize("text", ["0.5,-1.25,3", "u\n0.5\n-1.25\n3\n", "0,5\n-1,25\n3,0\n"])
def test_one_dimensional_text(text, tmp_path):
    (path := tmp_path / "end.txt").write_text(text)
    np.testing.assert_array_equal(read_end_states(path, (1, 3)).states, FIELD[None, :1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n", "line 2 has 2 values, but line 1 has 3"),
        ("1,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1\t2\t3\n4\t\t6\n", "line 2, column 2: the cell is empty"),
        ("1,oops,3\n", "line 1, column 2: 'oops'"),
        ("1\n#N/A\n2\n3\n", "line 2, column 1: '#N/A'"),
        ("# title\n1,nan,3\n", "line 2, column 2: 'nan'"),
        ("1,234\t2,500\t3\n", "line 1, column 1: '1,234' could have a decimal comma"),
        ("1,5;1.234;3\n", "'1,5' has a comma, but '1.234'"),
        ("0,5\n1,7\n2,3\n", "row number and a value"),
        ("0,0.1,0.2\n0.5,0.6,0.7\n", "2 rows.*axes=nx"),
        ("1,2,3,4\n", r"\(4,\) does not fit"),
        ("u\nn/a\n2\n3\n", r"titles up to line 2 \('n/a'\)"),
        ("only words\n", "no table of numbers"),
    ],
)
def test_text_that_is_refused(text, message, tmp_path, refused):
    (path := tmp_path / "end.csv").write_text(text)
    refused(message, read_end_states, path, (1, 3))


@pytest.mark.parametrize("style", [{}, {"sep": "\t"}, {"sep": " "}, {"sep": ";", "decimal": ","}])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
def test_what_pandas_saves(index, header, style, tmp_path):
    path, rng = tmp_path / "end.csv", np.random.default_rng(0)
    grid, line = rng.normal(size=(4, 5)), rng.normal(size=5)
    tables = [
        pd.DataFrame(grid),
        pd.DataFrame(grid[:2, :2]),
        pd.DataFrame(grid[:, :4]).rename_axis("x"),
        pd.DataFrame(grid, columns=list("abcde"), index=list("pqrs")),
        pd.DataFrame(rng.integers(9, size=(4, 5))),
        pd.DataFrame(line[None]),
        pd.Series(line),
        pd.Series(line, name="u"),
        pd.Series(line).rename_axis("x"),
    ]
    if header:  # The empty corner marks labels of any kind.
        tables.append(pd.DataFrame(grid, index=np.arange(4) / 4, columns=list("abcde")))
        tables += [pd.Series(line, index=list("abcde"), name="u"), pd.Series([3, 1, 4, 1, 5])]
    for table in tables:
        if style == {"sep": " "} and index and table.index.dtype == float:
            continue  # Spaces show no empty corner.
        table.to_csv(path, index=index, header=header, **style)
        expected = table.to_numpy().squeeze()[None]
        np.testing.assert_array_equal(read_end_states(path, expected.shape).states[0], expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"","V1","V2","V3"\n"1",0.5,-1.25,3\n"2",2,0.001,-4.5\n', FIELD),
        ('"";"V1";"V2";"V3"\n"1";0,5;-1,25;3\n"2";2;0,001;-4,5\n', FIELD),
        ('"V1" "V2" "V3"\n"1" 0.5 -1.25 3\n"2" 2 0.001 -4.5\n', FIELD),
        ('"1" "2" "3"\n"1" 0.5 -1.25 3\n"2" 2 0.001 -4.5\n', FIELD),
        ("V1 V2 V3\n1 0.5 -1.25 3\n2 2 0.001 -4.5\n", FIELD),
        ('"7",0.5,-1.25,3\n"9",2,0.001,-4.5\n', FIELD),
        (",0.0,0.5,1.0\n0.1,0.5,-1.25,3\n0.2,2,0.001,-4.5\n", FIELD),
        ('"","x"\n"1",0.5\n"2",-1.25\n"3",3\n', FIELD[0]),
        ('"x"\n"1" 0.5\n"2" -1.25\n"3" 3\n', FIELD[0]),
        ('"1",5\n"2",7\n"3",3\n', np.array([5, 7, 3])),
        ("0,1,2\n3,4,5\n", np.arange(6).reshape(2, 3)),
        ("0\n0.5\n0.25\n", np.array([0, 0.5, 0.25])),
    ],
)
def test_row_names_and_values_that_resemble_them(text, expected, tmp_path):
    (path := tmp_path / "end.csv").write_text(text)
    np.testing.assert_array_equal(
        read_end_states(path, (1, *expected.shape)).states[0, 0], expected
    )


@pytest.mark.parametrize(("index", "header"), [(True, True), (True, False), (False, True)])
def test_labels_never_fill_up_a_grid_that_is_too_small(index, header, tmp_path, refused):
    grid = np.random.default_rng(0).normal(size=(5 - header, 5 - index))
    pd.DataFrame(grid).to_csv(path := tmp_path / "end.csv", index=index, header=header)
    refused("skipped.* does not fit", read_end_states, path, (1, 5, 5))


def test_a_numbered_header_is_no_case(tmp_path):
    pd.DataFrame(FIELD).to_csv(path := tmp_path / "end.csv", index=False)
    np.testing.assert_array_equal(read_end_states(path, (1, 3), axes="nx").states[:, 0], FIELD)
    np.testing.assert_array_equal(read_end_states(path, (3,)).states, FIELD)
