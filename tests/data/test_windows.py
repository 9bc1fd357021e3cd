import numpy as np
import pytest
import torch

from smdp.data.splits import divided
from smdp.data.trajectories import ArrayTrajectories
from smdp.data.windows import Windows
from smdp.systems.heat import Heat

HEAT = Heat(dt=0.01, diffusion=0.0)


def heat_windows(**settings):
    start = torch.randn(10, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    states = torch.stack([HEAT.step(start, frame * HEAT.dt) for frame in range(13)], dim=1)
    splits = divided(ArrayTrajectories(states.numpy()), HEAT.dt, None, "heat")
    return start, Windows(splits, physics=HEAT, **settings)


@pytest.mark.parametrize("settings", [{}, {"early_share": 1.0}, {"time_jitter": 0.5}])
@pytest.mark.parametrize("stride", [1, 3])
def test_each_state_is_the_solution_at_its_time(stride, settings):
    start, windows = heat_windows(stride=stride, **settings)
    rng, firsts, gaps = np.random.default_rng(0), set(), set()
    for _ in range(60):
        batch = windows.draw(np.array([5, 2]), 3, rng)
        for case, states, times in zip((5, 2), batch.states, batch.times, strict=True):
            exact = torch.stack([HEAT.step(start[case], t) for t in times.tolist()])
            torch.testing.assert_close(states, exact)
            assert (times.diff() / HEAT.dt).tolist() == pytest.approx(batch.frames, abs=1e-4)
            firsts.add(round(times[0].item() / HEAT.dt / stride))
        gaps.update(batch.frames)
    assert firsts == set(range(windows.states - 2))
    assert (gaps == {stride}) == ("time_jitter" not in settings)


def test_shifts_move_a_whole_window_along_the_symmetry():
    _, windows = heat_windows(stride=1, shifts=[[1, -1]])
    original, rng = torch.from_numpy(windows.source.read(0)), np.random.default_rng(0)
    shifted = [original.roll((n, -n), (2, 3)) for n in range(8)]
    drawn = [windows.draw(np.array([0]), 13, rng).states[0] for _ in range(40)]
    assert {[torch.equal(x, y) for y in shifted].index(True) for x in drawn} == set(range(8))
