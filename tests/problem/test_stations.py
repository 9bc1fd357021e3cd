import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import smdp
from smdp import SmdpError, Stations
from smdp.problem.gaps import with_gaps
from smdp.problem.interpolation import interpolate
from smdp.problem.layout import Layout
from smdp.problem.unknowns import Unknowns

LAYOUT = Layout(
    [2, 12, 10],
    dt=0.5,
    span=6,
    periodic=[True, False],
    channel_names=["a", "b"],
    coordinates={"x": (np.arange(12) / 12).tolist(), "y": (10.0 + 2 * np.arange(10)).tolist()},
)


def field(t, channel, x, y):
    """A wave along the periodic axis, and a cubic in time and along the other."""
    return np.sin(2 * np.pi * x) + (1 + channel) * (t / 3) ** 3 * ((y - 19) / 9) ** 3


def states(cases):
    axes = [0.5 * np.arange(7), np.arange(2), *map(np.array, LAYOUT.coordinates.values())]
    return torch.from_numpy(field(*np.meshgrid(*axes, indexing="ij"))).expand(cases, -1, -1, -1, -1)


def test_readings_lie_between_cells_and_frames_and_survive_their_table():
    count, sigma = {"low": 3, "high": 9}, [1e-6, 2e-6]
    stations = Stations(count, readings=2, times=(0, 3), channels=["b", "a"], sigma=sigma)
    stations = stations.settle(LAYOUT)
    table = stations.write(stations.measure(states(40), np.random.default_rng(0)))
    exact = field(table.t, table.channel == "b", table.x, table.y)
    assert np.abs(table.value - exact).max() < 2e-3 and table.x.max() > 11 / 12
    assert set(table.groupby("case").size()) == set(range(12, 37, 4))
    assert table.groupby("channel").sigma.first().tolist() == [2e-6, 1e-6]
    read = stations.read_table(table, None, torch.zeros((), dtype=torch.float64))
    off = stations(states(40), read.places) - read.values
    assert off.nan_to_num(0).abs().max() < 1e-5 and (~off.isnan()).sum() == len(table)


def test_a_cell_index_may_lie_in_a_periodic_seam_but_not_beyond():
    layout = Layout([1, 12], dt=1.0, span=1, periodic=[True])
    stations = Stations(places=[[11.9], [3.0]], sigma=0.1).settle(layout)
    table = stations.write(stations.measure(torch.zeros(1, 1, 1, 12), np.random.default_rng(0)))
    read = stations.read_table(table, None, torch.zeros(()))
    np.testing.assert_allclose(read.places[0, :, 2].sort().values, [3, 11.9], atol=1e-5)
    with pytest.raises(SmdpError, match="x = 12 lies outside the cell indices"):
        stations.read_table(table.assign(x=[12, 3]), None, torch.zeros(()))


def test_fixed_places_are_in_the_datas_coordinates():
    places = pd.DataFrame({"y": [13.0, 27.5], "x": [0.3, -0.1]})
    stations = Stations(places=places, channels=[0], sigma=1e-6).settle(LAYOUT)
    table = stations.write(stations.measure(states(1), np.random.default_rng(0)))
    np.testing.assert_allclose(table[["t", "x", "y"]], [[3, 0.3, 13], [3, 0.9, 27.5]])
    with pytest.raises(SmdpError, match=r"row 1.*before the end"):
        stations.read_table(table.assign(t=[3, 1]), None, torch.zeros(()))


def test_beside_land_only_the_water_counts_and_gradients_stay_finite():
    x = torch.tensor([[[[1.0, 2, 3, torch.nan, torch.nan, 6]]]], requires_grad=True)
    values = interpolate(x, torch.tensor([[[0, 0, 1.5], [0, 0, 2.5], [0, 0, 3.5]]]), [False])
    torch.testing.assert_close(values, torch.tensor([[2.5, 3, torch.nan]]), equal_nan=True)
    assert torch.autograd.grad(values[0, :2].sum(), x)[0].flatten().tolist() == [
        0,
        0.5,
        1.5,
        0,
        0,
        0,
    ]


def test_training_drops_the_first_frame_most_and_never_everything():
    stations, rng = (
        Stations(5, readings=6, times=(0, 3), sigma=1).settle(LAYOUT),
        np.random.default_rng(0),
    )
    gappy = with_gaps(stations, stations.measure(states(400), rng), rng)
    lost, first = gappy.values.isnan(), gappy.places[..., 1] < 0.5
    assert lost[first].float().mean() > 1.4 * lost[~first].float().mean() > 0.1
    assert not lost.all(1).any() and 0.5 < (~lost.any(1)).float().mean() < 0.7


def test_normal_scores_are_standard_and_map_back_into_the_training_range():
    rng, unknowns = np.random.default_rng(0), Unknowns(["kappa", "sigma", "level"])
    values = torch.tensor(
        np.stack([10 ** rng.uniform(-6, -2, 5000), rng.integers(3, size=5000)], 1)
    )
    unknowns.fit(values)
    given = dict(zip(unknowns.names, values.float().T, strict=True))
    scores = unknowns.scores(given, values)
    assert scores[:, 0].mean().abs() < 0.02 and scores[:, 0].std() == pytest.approx(1, abs=0.02)
    torch.testing.assert_close(unknowns.values(scores), given, rtol=1e-3, atol=1e-9)
    assert unknowns.values(torch.tensor([[-50.0, 50]]))["kappa"] >= values[:, 0].min().float()


def test_times_are_on_the_clock_of_the_training_data():
    clock = {"time": 1900 + 0.5 * np.arange(7)}
    values = np.broadcast_to(clock["time"][:, None], (5, 7, 8))
    data = smdp.WindowData(xr.DataArray(values, dims=["case", "time", "x"], coords=clock))
    layout = Layout([1, 8], data.splits.dt, 6, periodic=[False], labels=data.splits.labels)
    stations, states = (
        Stations(3, times=(1901, 1902), sigma=1e-6).settle(layout),
        torch.tensor(values),
    )
    table = stations.write(stations.measure(states[:, :, None], np.random.default_rng(0)))
    np.testing.assert_allclose(table.value, table.t, atol=1e-4)
    frames = stations.read_table(table, None, states).places[..., 1]
    assert frames.min() >= 2 and frames.max() <= 4


@pytest.mark.parametrize("seed", range(4))
def test_a_cubic_is_read_exactly_on_an_uneven_grid(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0.1, 1, 9).cumsum(), -rng.uniform(0.1, 1, 6).cumsum()
    layout = Layout([1, 9, 6], 1.0, 1, periodic=[False] * 2, coordinates={"x": x, "y": y})
    stations = Stations(30, sigma=1e-12).settle(layout)
    cubic = torch.tensor(x[:, None] ** 3 - x[:, None] * y**2)[None, None, None]
    table = stations.write(stations.measure(cubic, rng))
    np.testing.assert_allclose(table.value, table.x**3 - table.x * table.y**2, atol=1e-8)
    read = stations.read_table(table, None, cubic)
    torch.testing.assert_close(stations(cubic, read.places), read.values, atol=1e-6, rtol=0)


def test_an_uneven_ring_is_read_across_its_seam():
    even = np.arange(40) / 40
    x = even + 0.05 * np.sin(2 * np.pi * (even + 1 / 80))
    stations = Stations(1, sigma=1).settle(
        Layout([1, 40], 1.0, 1, periodic=[True], coordinates={"x": x})
    )
    wave = torch.tensor(np.sin(2 * np.pi * x))[None, None, None]
    places = np.linspace(-0.2, 1.2, 57)
    read = stations.read_table(
        pd.DataFrame({"x": places, "value": np.sin(2 * np.pi * places)}), 1, wave
    )
    torch.testing.assert_close(stations(wave, read.places), read.values, atol=2e-3, rtol=0)
