import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from PIL import Image

from smdp.figures import draw_report
from smdp.figures.fields import NO_DATA, OBSTACLE, Scale
from smdp.figures.page import DIVERGED
from smdp.support.errors import SmdpError

pytestmark = pytest.mark.filterwarnings("error")


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def draw(folder, end, **given):
    absent = dict.fromkeys(["truth", "samples", "solid", "channel_names"])
    arguments = {"title": "run", "estimates": {}, **absent, **given}
    draw_report(folder / "report.png", end=end, **arguments)


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title() == title)


def fields(figure):
    """For each title over an image: its pixels (x, y, RGBA), and the range of its colour bar."""
    found, limits = {}, None
    for axes in reversed(figure.axes):  # A colour bar follows the last image that shares it.
        limits = axes.child_axes[0].get_ylim() if axes.child_axes else limits
        if axes.images and axes.get_title():
            found[axes.get_title()] = (axes.images[0].get_array().swapaxes(0, 1), limits)
    return dict(reversed(found.items()))


def shows(field, values, colours):
    pixels, limits = field
    return np.allclose(pixels, Scale(*limits, colours).mappable().to_rgba(values), atol=0.02)


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def test_x_runs_rightward_and_y_upward_in_the_file(tmp_path):
    end, solid = np.zeros((1, 1, 7, 5)), np.zeros((1, 7, 5), bool)
    end[0, 0, 0, 0] = np.inf
    solid[0, 6, 2] = True
    settings = dict(matplotlib.rcParams.copy())
    draw(tmp_path, end, solid=solid)

    assert [file.name for file in tmp_path.iterdir()] == ["report.png"]
    assert dict(matplotlib.rcParams.copy()) == settings
    with Image.open(tmp_path / "report.png") as image:
        pixels = np.asarray(image.convert("RGB")) / 255

    def centre(colour):
        return np.median(np.argwhere(np.abs(pixels - to_rgb(colour)).max(axis=2) < 0.01), axis=0)

    down, right = centre(OBSTACLE) - centre(DIVERGED)
    assert right > 0
    assert -down / right == pytest.approx(2 / 6, abs=0.05)


def test_the_truth_sets_the_scale_and_divergence_is_marked(tmp_path, figures):
    truth, samples = noise(1, 1, 9, 6), noise(3, 1, 1, 9, 6)
    samples[1] = np.inf
    estimates = {"ode": truth + 0.5, "rival": 1e6 * truth}
    draw(tmp_path, truth / 2, truth=truth, estimates=estimates, samples=samples)

    (figure,) = figures
    images = fields(figure)
    shared = ["measurement", "truth", "ode", "rival", "sample 1", "sample 2"]
    assert list(images) == [*shared, "std of samples", "ode − truth"]
    ((low, high),) = {images[title][1] for title in shared}
    assert -low == high == pytest.approx(np.abs(truth).max(), rel=0.1)
    assert shows(images["ode − truth"], np.full((9, 6), 0.5), "RdBu_r")
    assert shows(images["std of samples"], samples[::2, 0, 0].std(axis=0, ddof=1), "viridis")
    assert [t for t in images if np.allclose(images[t][0][..., :3], to_rgb(DIVERGED))] == [
        "sample 2"
    ]
    assert words(figure).splitlines().count("diverged") == 1
    assert "1 of 3 samples diverged" in words(figure)


@pytest.mark.parametrize("has_truth", [True, False])
def test_an_end_state_that_outgrew_the_start_has_its_own_scale(tmp_path, figures, has_truth):
    start = noise(1, 1, 8, 8)
    draw(tmp_path, 10 * start, truth=start if has_truth else None, estimates={"ode": start})
    end, ode = (fields(figures[0])[title][1] for title in ("measurement", "ode"))
    assert end[1] == pytest.approx(10 * ode[1])


def test_the_colour_map_follows_the_sign():
    field = noise(32, 32)
    assert Scale.fit(field).colours == "RdBu_r"
    assert Scale.fit(np.abs(field) - 0.02).colours == "magma"
    assert Scale.fit(field + 300).low > 290
    for blank in (0.0, np.nan):
        assert Scale.fit(np.full(4, blank)) == Scale(0.0, 1.0, "magma")


def test_a_3d_grid_shows_slices_and_what_is_left_out_is_said(tmp_path, figures):
    end = noise(5, 6, 4, 3, 2)
    draw(tmp_path, end, channel_names="abcdef")
    rows = {" ".join(axes.get_ylabel().split()[:-1]): axes for axes in figures[0].axes}
    expected = {
        "a case 0 z = 1": end[0, 0, :, :, 1],
        "a case 0 y = 1": end[0, 0, :, 1],
        "a case 0 x = 2": end[0, 0, 2],
        **{f"a case {case} z = 1": end[case, 0, :, :, 1] for case in (1, 2)},
        **{f"{'abcd'[c]} case 0 z = 1": end[0, c, :, :, 1] for c in (1, 2, 3)},
    }
    assert list(rows) == list(expected)
    for axes, values in zip(rows.values(), expected.values(), strict=True):
        pixels = axes.images[0].get_array().swapaxes(0, 1)
        assert np.allclose(pixels, Scale.fit(values).mappable().to_rgba(values), atol=0.03)
    for note in ("3 of 5 cases", "4 of 6 channels", "slices of a 4×3×2 grid"):
        assert note in " ".join(words(figures[0]).split())


def test_slices_pass_through_the_sensors(tmp_path, figures):
    end = np.full((1, 1, 8, 8, 8), np.nan)
    end[0, 0, 1, 2, 7] = 1.0
    draw(tmp_path, end)
    assert all(place in words(figures[0]) for place in ("x = 1", "y = 2", "z = 7"))


def test_each_sensor_of_the_last_frame_has_a_marker(tmp_path, figures):
    truth, end = noise(1, 2, 128, 128), np.full((1, 3, 2, 128, 128), np.nan)
    cells = np.sort(np.random.default_rng(0).choice(128**2, 100, replace=False))
    x, y = np.unravel_index(cells, (128, 128))
    end[0, 0], end[0, -1, 0, x, y] = 5.0, truth[0, 0, x, y]
    draw(tmp_path, end, truth=truth)

    sensed, unmeasured = figures[0].axes[::2]
    (markers,) = sensed.collections
    assert np.allclose(markers.get_offsets(), np.column_stack([x, y]))
    assert np.allclose(markers.get_facecolors(), fields(figures[0])["truth"][0][x, y])
    assert markers.get_sizes().min() >= 9
    assert np.allclose(unmeasured.images[0].get_array()[..., :3], to_rgb(NO_DATA))
    assert words(figures[0]).count("not measured") == 1
    assert "frame 2, the latest" in words(figures[0]) and "diverged" not in words(figures[0])


def test_every_nth_point_of_a_line_shows(tmp_path, figures):
    end = np.where(np.arange(16) % 4, np.nan, noise(1, 1, 16))
    draw(tmp_path, end, truth=noise(1, 1, 16))
    assert panel(figures[0], "measurement").lines[0].get_marker() == "."
    assert "diverged" not in words(figures[0])


@pytest.mark.parametrize(("grid", "has_truth"), [((6, 5), True), ((6, 5), False), ((6,), False)])
def test_land_is_not_divergence(tmp_path, figures, grid, has_truth):
    start = noise(1, 1, *grid)
    start[0, 0, :2] = np.nan
    samples = np.stack([start, start + 1, start - 1])
    samples[2, 0, 0, 4] = np.nan
    draw(
        tmp_path, start, truth=start if has_truth else None, estimates={"a": start}, samples=samples
    )

    assert "1 of 3 samples diverged" in words(figures[0])
    if len(grid) == 1:
        assert panel(figures[0], "initial state").texts[0].get_text() == "diverged: samples"
    else:
        assert words(figures[0]).count("diverged") == 2 - has_truth  # Or sample 3 shows.
        for pixels, _ in fields(figures[0]).values():
            assert np.allclose(pixels[:2, :, :3], to_rgb(OBSTACLE))


@pytest.mark.parametrize("grid", [(), (6,), (6, 5)])
def test_a_lone_estimate_that_is_nan_everywhere_is_not_land(tmp_path, figures, grid):
    draw(tmp_path, noise(1, 1, *grid), estimates={"ode": np.full((1, 1, *grid), np.nan)})
    assert "diverged" in words(figures[0])


def test_a_measured_series_stands_beside_both_modes(tmp_path, figures):
    truth, end = np.array([[8.0, 25.0]]), np.full((1, 6, 2), np.nan)
    end[0, :, 1] = np.arange(25, 31)
    draw(tmp_path, end, truth=truth, samples=np.stack([truth, truth * (-1, 1)] * 4))
    hidden, measured = figures[0].axes
    low, high = hidden.get_ylim()
    assert low < -8 and high > 8 and "not measured" in hidden.get_ylabel()
    times, values = measured.lines[0].get_data()
    assert values.tolist() == list(range(25, 31)) and (np.diff(times) > 0).all()
    assert measured.collections[0].get_offsets()[:, 0].max() < times[0]


def test_spread_is_drawn_against_error_with_the_diagonal(tmp_path, figures):
    pair = (np.array([0.1, 0.2, np.nan]), np.array([0.3, 0.5, np.inf]))
    draw(tmp_path, noise(3, 1), spread_and_error=pair)
    axes = panel(figures[0], "spread against error")
    assert axes.collections[0].get_offsets()[:2].tolist() == [[0.1, 0.3], [0.2, 0.5]]
    assert axes.get_xlim() == axes.get_ylim() == pytest.approx((0, 0.5), abs=0.1)
    assert axes.lines[0].get_slope() == 1
    assert axes.texts[0].get_text() == "1 of 3 cases diverged"


@pytest.mark.parametrize("grid", [(432, 18), (18, 432)])
def test_each_cell_of_an_oblong_grid_gets_a_pixel_on_the_page(tmp_path, figures, grid):
    start = noise(1, 1, *grid)
    draw(tmp_path, start, truth=start, estimates={"ode": start})
    (figure,) = figures
    assert max(figure.get_size_inches()) < 10 and "not to scale" in words(figure)
    for axes in figure.axes:
        assert (axes.images[0].get_window_extent().size >= grid).all()
        assert all(figure.bbox.contains(*corner) for corner in axes.get_tightbbox().corners())


@pytest.mark.parametrize("grid", [(), (9,), (5, 4)])
def test_odd_names_and_total_divergence_still_draw(tmp_path, figures, grid):
    name, end = "$\\oops$\x1b", noise(1, 1, *grid)
    draw(
        tmp_path,
        end,
        title=name,
        estimates={name: end * np.nan},
        samples=np.stack([end * np.inf, end * 1e300]),
        solid=end[:, 0] > 0,
        channel_names=[name],
    )
    assert r"$\oops$\x1b" in words(figures[0])
    assert "2 of 2 samples diverged" in words(figures[0])


def test_lines_have_a_band_and_diagnostics(tmp_path, figures):
    truth, power = noise(1, 1, 16), np.array([9.0, 1.0, 0.1, 0.01])
    draw(
        tmp_path,
        truth,
        truth=truth,
        estimates={"ode": truth, "rival": truth * 1e9},
        samples=np.stack([truth - 1, truth, truth + 1]),
        rank_histogram=np.array([1, 1, 2, 4]),
        spectra={"truth": power, "rival": power * np.inf, "ode": power * 0},
    )
    start, ranks = panel(figures[0], "initial state"), panel(figures[0], "rank histogram")
    band = start.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(truth.max() + 2)
    assert start.get_ylim()[1] < 5
    assert [bar.get_height() for bar in ranks.patches] == [0.125, 0.125, 0.25, 0.5]
    assert ranks.lines[0].get_ydata()[0] == 0.25
    spectra = panel(figures[0], "power spectrum of the initial state")
    assert (spectra.get_xscale(), spectra.get_yscale()) == ("log", "log")
    assert spectra.lines[0].get_xydata().tolist() == [[1, 1.0], [2, 0.1], [3, 0.01]]
    assert spectra.texts[0].get_text() == "diverged: rival"


def test_both_modes_of_a_vector_show_without_a_truth(tmp_path, figures):
    samples = np.array([-1.0, 1.0, -1.0, 1.0]).reshape(4, 1, 1)
    draw(tmp_path, np.zeros((1, 1)), estimates={"mean": samples.mean(axis=0)}, samples=samples)
    low, high = figures[0].axes[0].get_ylim()
    assert low < -1 and high > 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"truth": noise(2, 1, 5)}, r"the truth of shape \(2, 1, 5\).*\(2, 1, 4\)"),
        ({"estimates": {"ode": noise(2, 4)}}, "the estimate 'ode'"),
        ({"samples": noise(0, 2, 1, 4)}, "the samples"),
        ({"spread_and_error": (np.ones(2), np.ones(3))}, r"the error.*\(2\)"),
        ({"solid": np.zeros(4, bool)}, "the obstacles"),
        ({"channel_names": ["u", "v"]}, "2 channel names for 1 channels"),
    ],
)
def test_mismatched_input_is_named(tmp_path, given, message):
    with pytest.raises(SmdpError, match=message):
        draw(tmp_path, noise(2, 1, 4), **given)
    assert not any(tmp_path.iterdir())
