import numpy as np
import pytest
import torch

from smdp import Observation, SmdpError
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout

SHAPE, SPAN = [2, 8, 12], 6


def operator(**settings):
    settled = Observation(**settings).settled(SHAPE, SPAN, ["a", "b"])
    return GridOperator(settled, Layout(SHAPE, 1.0, SPAN))


def measure(cases=200, **settings):
    instrument = operator(**settings)
    instrument.require_room(None)
    states = torch.zeros(cases, len(instrument.frames), *SHAPE)
    values, sigma, _ = instrument.measure(states, np.random.default_rng(0))
    return ~values.isnan(), values, sigma, instrument.frames


def test_the_arguments_combine():
    mask = np.arange(96).reshape(8, 12) >= 40
    seen, _, _, frames = measure(channels="b", spacing=2, mask=mask, sensors=5, interval=4)
    allowed = np.zeros(SHAPE, bool)
    allowed[1, ::2, ::2] = mask[::2, ::2]
    assert frames == [2, 6] and (seen.flatten(2).sum(2) == 5).all()
    assert (seen[:, 0] == seen[:, 1]).all() and (seen.any(0)[0].numpy() == allowed).all()


def test_ranges_are_drawn_for_each_case():
    seen, *_ = measure(spacing={"among": [2, 4]})
    assert set(seen.flatten(1).sum(1).tolist()) == {2 * 4 * 6, 2 * 2 * 3}
    seen, *_ = measure(sensors={"low": 3, "high": 5})
    assert set(seen.flatten(1).sum(1).tolist()) == {6, 8, 10}
    _, values, sigma, _ = measure(sigma={"low": 1, "high": [2, 20]})
    assert sigma.amax(0).tolist() == pytest.approx([2, 20], rel=0.02)
    assert (values[:, 0] / sigma[..., None, None]).std() == pytest.approx(1, abs=0.02)


def test_sigma_follows_the_order_of_the_named_channels():
    assert measure(channels=[1], sigma=[0.5])[2][0].tolist() == [0, 0.5]
    assert measure(channels=[1], sigma=[0.1, 0.5])[2][0].tolist() == [0, 0.5]
    assert measure(channels=["b", "a"], sigma=[0.25, 0.5])[2][0].tolist() == [0.5, 0.25]


def test_sigma_has_that_order_wherever_it_is_given():
    both, y = operator(channels=["b", "a"], sigma=[0.25, 0.5]), torch.ones(3, *SHAPE)
    read = both.read(y, [0.25, 0.5], y).sigma
    drawn = both.with_sigma([0.25, 0.5]).measure(y[:, None], np.random.default_rng(0)).sigma
    assert read.tolist() == drawn.tolist() == [[0.5, 0.25]] * 3
    assert torch.equal(both.read(y, both.stated(read), y).sigma, read)


def test_a_slice_of_channels_and_a_spacing_beyond_the_grid_work():
    assert measure(channels=slice(1, 2))[0].flatten(3).any(3).any(0).tolist() == [[False, True]]
    with pytest.warns(UserWarning, match="exceeds the grid"):
        assert measure(spacing={"low": 1, "high": 10**9})[0].sum() == 200 * 2


@pytest.mark.parametrize("sigma", ["0.1", [[0.1], [0.1, 0.2]], {"low": 0}, [None], 1j])
def test_a_sigma_that_is_no_array_of_numbers(sigma):
    with pytest.raises(SmdpError, match="sigma"):
        operator(sigma=0.1).read(y := torch.ones(2, *SHAPE), sigma, y)
    with pytest.raises(SmdpError, match="sigma"):
        operator(sigma=sigma)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": ["c"]}, "Choose one of: a, b"),
        ({"channels": [2]}, "no channel 2"),
        ({"channels": []}, "empty"),
        ({"channels": [0, "a"]}, "twice"),
        ({"channels": slice("a", "b")}, "no slice"),
        ({"spacing": 10**30}, "at most"),
        ({"sigma": {"low": "a", "high": 1}}, "a ≤ b"),
        ({"spacing": 0}, "whole number"),
        ({"sensors": 2.5}, "whole number"),
        ({"sensors": 25, "spacing": 2}, "leave 24"),
        ({"sensors": {"low": 5, "high": 2}}, "a ≤ b"),
        ({"sigma": {"amongst": [1]}}, "among"),
        ({"sigma": -1}, "sigma"),
        ({"sigma": [1, 2, 3]}, "3 values"),
        ({"interval": 7}, "exceeds"),
        ({"mask": np.ones((12, 8))}, "shape"),
        ({"mask": np.zeros((8, 12))}, "leave 0"),
        ({"mask": np.full((8, 12), 0.5)}, "must hold 1"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(SmdpError, match=message):
        measure(**settings)
