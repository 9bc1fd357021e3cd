"""A result in a notebook: its repr, its table, its picture and its Dataset."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import smdp
from smdp.cli import inversion
from smdp.figures import page
from smdp.figures.fields import Scale
from smdp.labels import from_xarray
from smdp.model.result import Inversion

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:numpy.ndarray")

LON, LAT = np.array([160.0, 170, 180, 190]), np.array([-10.0, 0, 10])


@pytest.fixture(autouse=True)
def without_layout(monkeypatch):
    """Placing the panels takes most of a figure's time."""
    monkeypatch.setattr(page, "lay_out", lambda _: None)


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def result_of(samples, **rest):
    return Inversion(samples, torch.zeros(samples.shape[:2], dtype=torch.bool), **rest)


def panels(figure, title):
    return [axes for axes in figure.axes if axes.get_title() == title]


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def pacific(name="heat"):
    coords = {"lon": ("lon", LON, {"units": "degrees_east"}), "lat": LAT}
    variables = {name: (("case", "lon", "lat"), np.zeros((2, 4, 3)), {"units": "K"})}
    return xr.Dataset(variables | {"nu": ("case", [1.0, 2], {"units": "m2 s-1"})}, coords)


@pytest.fixture
def converted():
    """The input was in other units, ran from north to south, and was cut at the date line."""
    given = pacific().assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon").sortby("lat", False)
    given.heat.attrs["units"], given.nu.attrs["units"] = "degF", "cm2 s-1"
    labels = from_xarray(given, None, None, trained=from_xarray(pacific(), None, None)[3])[3]
    samples = 280 + noise(5, 2, 1, 4, 3)
    residuals = torch.zeros(2, 1, 4, 3)
    residuals[1, 0, 1, 2], residuals[1, 0, 0, 0] = 5.0, torch.nan
    return result_of(
        samples,
        labels=labels,
        measurement=samples[0] + residuals,
        sigma=torch.full((2, 1, 1, 1), 0.5),
        residuals=residuals,
        misfit=noise(5, 2).abs(),
        p_value=torch.tensor([0.01, 0.009]),
        parameters={"nu": noise(5, 2).exp(), "sigma": noise(5, 2, 1, seed=1).exp()},
    )


def test_a_field_is_drawn_in_the_units_and_on_the_coordinates_of_its_input(converted):
    figure = converted.plot(case=1)
    (mean,), (std,) = panels(figure, "mean"), panels(figure, "std of samples")
    assert np.diff(mean.get_xlim()) == 40 and mean.get_xlim()[0] % 360 == 155
    assert mean.get_ylim() == (-15, 15)
    limits = panels(figure, "sample 3")[0].child_axes[0].get_ylim()
    wanted = Scale(*limits, "magma").mappable().to_rgba(1.8 * converted.mean[1, 0].numpy() - 459.67)
    assert_allclose(mean.images[0].get_array().swapaxes(0, 1), wanted, atol=0.02)
    assert std.child_axes[0].get_ylim()[1] == pytest.approx(
        1.8 * converted.std[1].numpy().max(), rel=0.02
    )
    for text in ("degF", "nu (cm2 s-1)", "sigma_heat (degF)", "suspect: case 1"):
        assert text in words(figure)

    (fit,) = panels(figure, "measured against predicted")
    worst = fit.lines[1]
    assert worst.get_label() in (f"10 σ at lon = {lon}, lat = 10" for lon in (170, -190))
    assert worst.get_ydata() - worst.get_xdata() == pytest.approx(9, abs=1e-3)
    assert len(fit.lines[0].get_xdata()) == 11


def test_the_table_and_the_dataset_agree_in_the_units_of_the_input(converted):
    table, dataset = converted.summary(), converted.to_xarray()
    assert list(table.loc[1].index) == ["heat", "nu", "sigma_heat"]
    assert table.suspect.tolist() == [False] * 3 + [True] * 3 == [*dataset.suspect.values.repeat(3)]
    heat, nu = table.loc[1, "heat"], table.loc[1, "nu"]
    assert heat["max"] == pytest.approx(float(dataset.heat[1].max()), abs=1e-3)
    assert heat["std"] == pytest.approx(
        1.8 * converted.std[1].square().mean().sqrt().item(), rel=1e-3
    )
    assert_allclose(dataset.nu_samples, 1e4 * converted.parameters["nu"], rtol=1e-5)
    assert_allclose([nu["mean"], nu["std"]], [dataset.nu[1], dataset.nu_std[1]], rtol=1e-5)
    assert nu["95%"] == pytest.approx(float(dataset.nu_samples[:, 1].quantile(0.95)))
    assert (
        nu.units == dataset.nu.units == "cm2 s-1" and nu.misfit == converted.misfit[:, 1].median()
    )
    assert_allclose(dataset.sigma_heat_samples, 1.8 * converted.parameters["sigma"][..., 0], 1e-5)
    assert float(dataset.heat_residuals[1].sel(lon=170, lat=10)) == pytest.approx(9)


def test_the_table_leaves_out_land_and_hides_no_divergence():
    samples = noise(3, 3, 1, 4)
    samples[..., 0] = samples[0, 1, 0, 2] = samples[:, 2] = torch.nan
    diverged = torch.tensor([[0, 1, 1], [0, 0, 1], [0, 0, 1]]).bool()
    table = (result := Inversion(samples, diverged)).summary()
    assert_allclose(table["mean"], [samples[:, 0, 0, 1:].mean(), np.nan, np.nan], rtol=1e-5)
    assert table.diverged.tolist() == [0, 1, 3] and "4 of 9" in repr(result)
    assert "diverged: 3 of 3" in words(result.plot(-1))
    with pytest.raises(smdp.SmdpError, match="case must be at most 2"):
        result.plot(3)


@pytest.mark.parametrize("grid", [(), (8,), (8, 6), (8, 6, 4)])
def test_stations_are_dots_and_their_readings_follow_the_time(grid):
    cells = torch.tensor([[1.5, 2.25, 3], [7.75, 0, 1]])[[0, 0, 1, 1], : len(grid)]
    places = torch.cat([torch.tensor([[0, 1.5], [0, 0.5], [0, 2], [0, 0]]), cells], 1)[None]
    y = torch.tensor([[3.0, 4, 5, torch.nan]])
    given = {"measurement": y, "places": places, "frame_times": torch.tensor([10.0, 12, 14])}
    result = result_of(noise(1, 1, 1, *grid), residuals=0.1 * y, **given)
    figure = result.plot()
    (series,) = panels(figure, "measurement")
    drawn = sorted(point for line in series.lines for point in line.get_xydata().tolist())
    assert drawn == [[11, 4], [13, 3], [14, 5]] and len(series.lines) == 1 + bool(grid)
    if len(grid) > 1:
        dots = panels(figure, "estimate")[0].collections[0].get_offsets()
        assert dots.tolist() == [[1.5, 2.25], [1.5, 2.25], [-0.25, 0]]
    assert_allclose(result.to_xarray().residuals, 0.1 * y[0])


@pytest.mark.parametrize("shape", [(), (5,), (1, 5), (5, 2), (2, 3, 4)])
def test_the_output_of_a_function_is_a_line_or_an_image(shape):
    y = noise(2, *shape)
    result = result_of(noise(4, 2, 2), measurement=y, residuals=y / 2, frame_times=torch.arange(3))
    result = replace(result, sigma=torch.tensor(1e-3))
    *_, measured, fit = result.plot(1).axes
    if shape in ((5, 2), (2, 3, 4)):
        assert measured.images[0].get_array().shape[:2] == shape[:-3:-1]
    else:
        assert_allclose(measured.lines[0].get_ydata(), y[1].flatten())
    assert abs(fit.lines[1].get_ydata()) == y[1].abs().max()
    assert result.to_xarray().residuals.shape == y.shape


def test_a_pair_plot_holds_the_parameters_and_the_state():
    samples, rate = noise(50, 2, 2), noise(50, 2, seed=1)
    figure = result_of(samples, parameters={"rate": rate}).plot(1)
    (pair,) = (a for a in figure.axes if (a.get_xlabel(), a.get_ylabel()) == ("rate", "state_1"))
    assert len(figure.axes) == 6
    assert_allclose(pair.lines[0].get_xydata(), torch.stack([rate[:, 1], samples[:, 1, 1]], 1))


def red_marks(result):
    (fit,) = panels(result.plot(), "measured against predicted")
    return [line.get_label() for line in fit.lines if line.get_color() == "C3"]


@pytest.mark.parametrize(("count", "bound"), [(1, 2.576), (100, 3.891), (10_000, 4.892)])
def test_only_a_residual_that_chance_would_not_produce_is_red(count, bound):
    residuals = noise(1, count).clamp(-2.5, 2.5)
    for size, marks in ((bound - 0.01, 0), (bound + 0.01, 1)):
        residuals[0, 0] = -size
        given = {"measurement": noise(1, count), "sigma": torch.tensor(0.1)}
        result = result_of(noise(1, 1, 1, 3), residuals=0.1 * residuals, **given)
        assert len(red_marks(result)) == marks


def test_a_reading_without_noise_is_red_only_in_a_suspect_case():
    y, residuals = noise(1, 1, 200), 1e-3 * noise(1, 1, 200, seed=1)
    residuals[0, 0, 7] = 0.5
    result = result_of(y[None], measurement=y, residuals=residuals, p_value=torch.tensor([1e-4]))
    assert red_marks(result) == ["0.5 at x = 7"]
    assert not red_marks(replace(result, p_value=torch.tensor([0.5])))


def test_the_truth_of_a_field_is_drawn_in_the_units_of_the_input_however_it_comes(converted):
    truth = 280 + noise(2, 1, 4, 3, seed=5)
    labelled = pacific().copy(data={"heat": truth[:, 0].numpy(), "nu": [1.5, 2.5]})
    celsius = labelled.assign(heat=(labelled.heat - 273.15).assign_attrs(units="degC"))
    turned = celsius.transpose("lat", "case", "lon").sortby("lon", False)
    for given in (truth.clone().requires_grad_(), truth.numpy(), labelled.heat, turned):
        figure = converted.plot(1, truth=given)
        scale = Scale(*panels(figure, "sample 2")[0].child_axes[0].get_ylim(), "magma")
        wanted = scale.mappable().to_rgba(1.8 * truth[1, 0].numpy() - 459.67)
        pixels = panels(figure, "truth")[0].images[0].get_array().swapaxes(0, 1)
        assert_allclose(pixels, wanted, atol=0.02)
    (nu,) = (line for a in figure.axes for line in a.lines if line.get_label() == "truth")
    assert_allclose(nu.get_xdata(), 2.5e4)


def test_the_truth_of_a_vector_is_in_view_even_far_from_the_samples():
    truth = np.array([[0, 0], [9.0, -7]])
    for given in (truth, xr.DataArray(truth, dims=("case", "channel"))):
        first, pair, second = result_of(noise(20, 2, 2)).plot(1, truth=given).axes
        assert pair.lines[-1].get_xydata().tolist() == [[9, -7]]
        assert pair.get_xlim()[1] > 9 and pair.get_ylim()[0] < -7
        assert [a.lines[-1].get_xdata()[0] for a in (first, second)] == [9, -7]


def test_a_truth_with_values_on_land_makes_no_sample_diverge():
    samples = noise(3, 1, 1, 5, 4)
    samples[..., 0, 0] = torch.nan
    assert "diverged" not in words(result_of(samples).plot(truth=noise(1, 1, 5, 4)))


def test_a_truth_that_does_not_fit_is_refused(converted):
    for truth, message in [
        (noise(1, 4, 3), r"truth has shape \(1, 4, 3\)"),
        (noise(1, 1, 4, 3), "truth has 1 cases, and the result has 2"),
        (pacific().heat.expand_dims(time=[0.0, 1]), r"2 frames along time.*isel\(time=0\)"),
        (pacific().assign_coords(lat=2 * LAT), "truth does not fit.*grids differ"),
    ]:
        with pytest.raises(smdp.SmdpError, match=message):
            converted.plot(truth=truth)


def test_a_name_stays_text_and_keeps_its_variable():
    name = "<b>\x1b$\\x$"
    labels = from_xarray(pacific(name).assign(misfit=lambda d: d[name]), None, None)[3]
    result = result_of(noise(2, 2, 2, 4, 3), labels=labels, misfit=torch.ones(2, 2))
    html = result._repr_html_()
    assert html.count("&lt;b&gt;") == 3 and "<b>" not in html and "\x1b" not in repr(result)
    assert result.to_xarray().misfit.units == "K" and result.to_xarray().misfit_.shape == (2, 2)


def test_a_shipped_model_and_its_result_are_short_and_the_result_pickles():
    model = smdp.load("pretrained:lorenz")
    y = model.observe(torch.full((1, 49, 3), 20.0), seed=0)
    model.physics.unpicklable = lambda: None
    result = pickle.loads(pickle.dumps(model.invert(y, "sde", 3, seed=0, passes=1)))
    assert "3 samples" in repr(result) and "Lorenz" in repr(model) and "z; " in model._repr_html_()
    assert max(len(repr(x).splitlines()) for x in (model, result)) <= 8
    figure = result.plot()
    times, values = panels(figure, "measurement")[0].lines[0].get_data()
    assert_allclose(times, np.linspace(0, 1.2, 13), atol=1e-6)
    assert_allclose(values, y[0, ::4, 2])
    assert figure._repr_png_().startswith(b"\x89PNG") and figure.canvas.manager is None
    residuals = replace(result, residuals=y).to_xarray().z_residuals
    assert_allclose(residuals.dropna("measured_time").measured_time, times)


@pytest.mark.parametrize("suffix", [".npz", ".nc"])
def test_infer_prints_writes_and_draws_the_check(suffix, tmp_path, monkeypatch, capsys):
    model, drawn = smdp.load("pretrained:toy"), []
    checked = {"p_value": torch.tensor([0.5, 1e-3]), "misfit": torch.ones(4, 2)}
    result = result_of(noise(4, 2, 1), parameters={"rate": noise(4, 2)}, **checked)
    monkeypatch.setattr(model, "invert", lambda *_, **__: result)
    monkeypatch.setattr(Figure, "savefig", lambda f, path: (drawn.append(f), path.touch()))
    np.save(tmp_path / "y.npy", np.zeros((2, 1)))
    options = {"key": None, "axes": None, "overwrite": False, "parameters": {}, "trajectory": False}
    inversion.invert_file(model, tmp_path / "y.npy", output := tmp_path / f"x{suffix}", **options)
    written = dict(np.load(output)) if suffix == ".npz" else xr.load_dataset(output)
    assert_allclose(written["rate_samples"], result.parameters["rate"])
    assert list(written["suspect"]) == [False, True] and written["misfit"].shape == (4, 2)
    assert "suspect: case 1" in " ".join(capsys.readouterr().out.split())
    assert "case 1 (of 2 cases)" in words(drawn[0])
