import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image, ImageSequence

from smdp.errors import SmdpError
from smdp.evaluation.figures import draw_animation
from smdp.evaluation.figures.page import DIVERGED

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("grid", [(), (7,), (7, 5)])
def test_frames_play_in_order_up_to_a_divergence(tmp_path, grid):
    trajectory = np.random.default_rng(0).normal(size=(3, 1, *grid))
    trajectory[2] = np.inf
    solid = trajectory[0, 0] > 1
    draw_animation(tmp_path / "a.gif", trajectory, np.array([1, 0.5, 0]), solid, ["$\\oops$"])

    with Image.open(tmp_path / "a.gif") as gif:
        frames = [np.asarray(frame.convert("RGB")) / 255 for frame in ImageSequence.Iterator(gif)]
    marked = [(np.abs(frame - to_rgb(DIVERGED)).max(axis=2) < 0.1).any() for frame in frames]
    assert marked == [False, False, True]


@pytest.mark.parametrize(
    ("name", "frames", "message"), [("a.mp4", 2, "gif"), ("a.gif", 3, "times")]
)
def test_bad_input_is_named(tmp_path, name, frames, message):
    with pytest.raises(SmdpError, match=message):
        draw_animation(tmp_path / name, np.zeros((2, 1, 4)), np.arange(frames), None, None)
