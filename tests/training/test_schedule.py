import pytest

from smdp.support.errors import SmdpError
from smdp.training.schedule import Epochs, GrowingWindow


@pytest.mark.parametrize("S_max", [2, 3, 4, 9])
def test_the_window_visits_every_size_in_order(S_max):
    schedule = GrowingWindow(200, S_max, 4, 0.1, cases=10, states=9)
    settings = [schedule.at(step) for step in range(200)]
    sizes = [setting.S for setting in settings]
    assert sizes == sorted(sizes) and set(sizes) == set(range(2, S_max + 1))
    assert max(setting.lr for setting in settings) == 0.1
    assert 0 < settings[-1].lr < 1e-4 and settings[0].lr < 0.02


def test_an_epoch_updates_once_for_each_window_of_each_batch():
    phases = [
        {"S": 2, "grow": 2, "epochs": 1, "lr": 1.0},
        {"S": 5, "epochs": 4, "lr": 1.0, "halve_every": 2},
    ]
    schedule = Epochs(phases, S_max=5, batch_size=4, cases=8, states=6)
    seen = [(s.S, s.lr) for s in map(schedule.at, range(schedule.steps))]
    assert seen == [(2, 1)] * 10 + [(4, 1)] * 6 + [(5, 1)] * (4 + 8) + [(5, 0.5)] * 8


@pytest.mark.parametrize(("S_max", "message"), [(1, "at least 2"), (10, "at most 9")])
def test_impossible_windows(S_max, message):
    with pytest.raises(SmdpError, match=message):
        GrowingWindow(10, S_max, 4, 0.1, cases=10, states=9)
