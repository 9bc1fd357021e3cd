"""Tables with a row for each point of a grid, as PIV programs write them, and columns' roles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from smdp import SmdpError
from smdp.data.readers import read, read_end_states

X, Y = np.meshgrid(0.5 * np.arange(1, 6), -0.25 * np.arange(4)[::-1], indexing="ij")
TECPLOT = 'TITLE = "B1"\nVARIABLES = {}\nZONE T="Frame 0", I=5, J=4, F=POINT\nSTRANDID=1\n'
PIVLAB = "PIVlab, ASCII chart output\nFRAME: 1, filenames: A: a.tif & B: b.tif, factor xy: 0.5\n"
PIVLAB_NAMES = ["x [m]", "y [m]", "u [m/s]", "v [m/s]", "Vector type [-]"]
# The suffix, the header, the separator, and what ends the row of a good and of a bad vector.
LAYOUTS = {
    "OpenPIV": (".txt", "# x\ty\tu\tv\tflags\tmask\n", "\t", ["1", "0"], ["0", "1"]),
    "no header": (".txt", "", " ", ["0"], None),
    "Insight": (
        ".vec",
        'TITLE="a.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", '
        'DATASETAUXDATA Application="PIV" ZONE I=5, J=4, F=POINT\n',
        ", ",
        ["1"],
        ["-1"],
    ),
    "DaVis": (
        ".txt",
        '#DaVis 8.1 2D-vector 8 4 5 "" "mm" "" "mm" "velocity" "m/s"\n',
        "\t",
        [],
        [],
    ),
    "DaVis 8 dat": (".dat", TECPLOT.format('"x", "y", "Vx", "Vy", "isValid"'), " ", ["1"], ["0"]),
    "DaVis 10 dat": (
        ".dat",
        TECPLOT.format('"x [mm]", "y [mm]", "Velocity u [m/s]", "Velocity v [m/s]", "isValid"'),
        " ",
        ["1"],
        ["0"],
    ),
    "PIVlab": (".txt", PIVLAB + ",".join(PIVLAB_NAMES) + "\n", ",", ["2"], ["0"]),
    "PIVlab spaces": (".txt", PIVLAB + " ".join(PIVLAB_NAMES) + "\n", " ", ["1"], ["0"]),
    "PIVlab no names": (".txt", PIVLAB, ",", ["1"], None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_for_each_frame(layout, tmp_path, refused):
    suffix, header, separator, good, bad = LAYOUTS[layout]
    rng = np.random.default_rng(0)
    u = rng.normal(size=(3, 2, 5, 4)).round(4)
    u[:, :, 1, 2] = 0
    for frame, name in zip(u, (2, 9, 10), strict=True):
        rows = rng.permutation(np.stack([X, Y, *frame], -1).reshape(-1, 4))
        cells = [[*map(str, row), *(good if row[2] or bad is None else bad)] for row in rows]
        text = header + "".join(separator.join(row) + "\n" for row in cells)
        (path := tmp_path / f"B{name}{suffix}").write_text(text)
    u[:, :, 1, 2] = 0 if bad is None else np.nan
    data = read(tmp_path)
    assert_array_equal(data.read(0), u)
    assert (data.shape[0], data.channel_names) == (1, ("u", "v"))
    assert data.labels["coords"]["y"]["values"] == Y[0].tolist()
    model = {"channel_names": ["u", "v"], "coordinates": {"x": X[:, 0], "y": Y[0]}, "gaps": True}
    assert_array_equal(read_end_states(path, (2, 5, 4), **model).states[0], u[-1])
    refused("one frame.*folder", read, path)


@pytest.mark.parametrize("seed", range(3))
def test_order_never_changes_a_long_table(seed, tmp_path):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(2, 3, 2, 5, 4))
    index = [["a", "b"], pd.date_range("2024-01-31", periods=3, freq="6h"), X[:, 0], Y[0]]
    index = pd.MultiIndex.from_product(index, names=["run", "date", "lon", "lat"])
    frame = pd.DataFrame({"p": u[:, :, 0].ravel(), "T [K]": u[:, :, 1].ravel()}, index)
    frame = frame.reset_index().assign(id=range(120), p_std=0.1).sample(frac=1, random_state=seed)
    frame[rng.permutation(frame.columns)].to_csv(tmp_path / "a.csv", index=False)
    data = read(tmp_path / "a.csv")
    assert_array_equal([data.read(0), data.read(1)], u)
    assert_allclose(data.times, [0, 0.25, 0.5])


def test_points_that_fill_no_grid(tmp_path, refused):
    rows = np.random.default_rng(0).normal(size=(30, 4))
    np.savetxt(path := tmp_path / "a.txt", rows, header="x y u v")
    refused("scattered points.*axes=tc", read, path)
    assert_array_equal(read(path, axes="tc").read(0), rows)
    np.savetxt(path, rows > 0, header="x y u v")
    refused("another row has the same point", read, path)


def test_identifiers_noise_and_footers_are_no_channels(tmp_path):
    rows = "".join(f"{i + 1},{i},{i * i},0.{i + 1},{i % 2},28,0.{7 - i}\n" for i in range(4))
    (path := tmp_path / "a.csv").write_text(f"id,hour,a,a_std,qc,sigma,NO\n{rows}Total,,14,,,,\n")
    data = read(path)
    assert (data.shape, data.channel_names) == ((1, 4, 2), ("a", "NO"))
    assert "footer" in data.notes[0] and data.notes[1] == "Not used: id, a_std, qc, sigma"


def test_the_last_row_of_vectors_is_matched_by_name_and_unit(tmp_path):
    (path := tmp_path / "a.csv").write_text("step,B [cm],a\n1,300,1\n0,200,1\n")
    assert_allclose(read_end_states(path, (2,), channel_names=["a", "b [m]"]).states, [[1, 3]])


@pytest.mark.parametrize("place", ["x", "depth", "y"])
@pytest.mark.parametrize("options", [{}, {"axes": "tx"}, {"key": "c"}])
def test_a_long_table_on_a_line(place, options, tmp_path):
    rng = np.random.default_rng(0)
    c, kappa = rng.normal(size=(3, 4, 1, 6)), rng.uniform(1, 2, 3)
    days = pd.date_range("2024-01-01", periods=30)
    rows = [(n, days[9 * n + t], x / 4, kappa[n], c[n, t, 0, x]) for n, t, x in np.ndindex(3, 4, 6)]
    frame = pd.DataFrame(rows, columns=["case", "date", place, "kappa", "c"])
    frame.sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", index=False)
    for data in (read(tmp_path / "a.csv", **options), read(frame, **options)):
        assert_array_equal([data.read(n) for n in range(3)], c)
        assert_array_equal(data.parameters["kappa"], kappa)
        assert_allclose(data.times, range(4))


def test_a_parameter_is_no_cell_but_a_fixed_boundary_is():
    rng = np.random.default_rng(0)
    c, kappa = rng.normal(size=(3, 4, 1, 3)), rng.uniform(1, 2, 3)
    c[..., 0] = kappa[:, None, None] ** 2
    rows = [(n, t, kappa[n], *c[n, t, 0]) for n, t in np.ndindex(3, 4)]
    data = read(pd.DataFrame(rows, columns=["case", "t", "kappa", "c0", "c1", "c2"]), axes="tx")
    assert_array_equal([data.read(n) for n in range(3)], c)
    assert_array_equal(data.parameters["kappa"], kappa)
    frame = pd.DataFrame(rows, columns=["case", "t", "kappa", "inlet", "middle", "outlet"])
    with pytest.raises(SmdpError, match=r"kappa .* could be a parameter or a cell"):
        read(frame, axes="tx")
    data = read(frame, key=["inlet", "middle", "outlet"], axes="tx")
    assert (data.shape, list(data.parameters)) == (c.shape, ["kappa"])
