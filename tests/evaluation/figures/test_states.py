import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from PIL import Image

from smdp.errors import SmdpError
from smdp.evaluation.figures import draw_report
from smdp.evaluation.figures.fields import OBSTACLE, Scale
from smdp.evaluation.figures.page import DIVERGED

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
    return {
        title.get_text(): (image.get_array().swapaxes(0, 1), axes.child_axes[0].get_ylim())
        for axes in figure.axes
        for title, image in zip(
            [t for t in axes.texts if t.get_size() == 9], axes.images, strict=False
        )
    }


def shows(field, values, colours):
    pixels, limits = field
    return np.allclose(pixels, Scale(*limits, colours).mappable().to_rgba(values), atol=0.02)


def words(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def test_x_runs_rightward_and_y_upward_in_the_file(tmp_path):
    end, solid = np.zeros((1, 1, 7, 5)), np.zeros((1, 7, 5), bool)
    end[0, 0, 0, 0] = np.nan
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
    shared = ["end state", "true start", "ode", "rival", "sample 1", "sample 2"]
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
    end, ode = (fields(figures[0])[title][1] for title in ("end state", "ode"))
    assert end[1] == pytest.approx(10 * ode[1])


def test_the_colour_map_follows_the_sign():
    field = noise(32, 32)
    assert Scale.fit(field).colours == "RdBu_r"
    assert Scale.fit(np.abs(field) - 0.02).colours == "magma"
    assert Scale.fit(field + 300).low > 290
    for blank in (0.0, np.nan):
        assert Scale.fit(np.full(4, blank)) == Scale(0.0, 1.0, "magma")


def test_what_is_left_out_is_said(tmp_path, figures):
    draw(tmp_path, noise(5, 6, 4, 3, 2), channel_names="abcdef")
    rows = [axes.texts[0].get_text().split("\ncase ") for axes in figures[0].axes]
    assert ["".join(row) for row in rows] == ["a0", "a1", "a2", "b0", "c0", "d0"]
    for note in ("3 of 5 cases", "4 of 6 channels", "middle slice of a 4×3×2 grid"):
        assert note in words(figures[0])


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
    start, ranks = panel(figures[0], "start state"), panel(figures[0], "rank histogram")
    band = start.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(truth.max() + 2)
    assert start.get_ylim()[1] < 5
    assert [bar.get_height() for bar in ranks.patches] == [0.125, 0.125, 0.25, 0.5]
    assert ranks.lines[0].get_ydata()[0] == 0.25
    spectra = panel(figures[0], "power spectrum of the start state")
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
        ({"solid": np.zeros(4, bool)}, "the obstacles"),
        ({"channel_names": ["u", "v"]}, "2 channel names for 1 channels"),
    ],
)
def test_mismatched_input_is_named(tmp_path, given, message):
    with pytest.raises(SmdpError, match=message):
        draw(tmp_path, noise(2, 1, 4), **given)
    assert not any(tmp_path.iterdir())
