import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image, ImageSequence

from smdp.figures import draw_animation
from smdp.figures.fields import OBSTACLE
from smdp.figures.page import DIVERGED
from smdp.support.errors import SmdpError

pytestmark = pytest.mark.filterwarnings("error")


def shares(path, colour):
    """The share of each frame's pixels that have this colour."""
    with Image.open(path) as gif:
        frames = [np.asarray(frame.convert("RGB")) / 255 for frame in ImageSequence.Iterator(gif)]
    return [(np.abs(frame - to_rgb(colour)).max(axis=2) < 0.1).mean() for frame in frames]


@pytest.mark.parametrize("grid", [(), (7,), (7, 5), (4, 3, 5)])
def test_frames_play_in_order_up_to_a_divergence(tmp_path, grid):
    trajectory = np.random.default_rng(0).normal(size=(3, 1, *grid))
    trajectory[2] = np.inf
    solid = trajectory[0, 0] > 1
    draw_animation(tmp_path / "a.gif", trajectory, np.array([1, 0.5, 0]), solid, ["$\\oops$"])
    assert [share > 0 for share in shares(tmp_path / "a.gif", DIVERGED)] == [False, False, True]


def test_land_is_grey_in_every_frame(tmp_path):
    trajectory = np.random.default_rng(0).normal(size=(2, 1, 60, 4))
    trajectory[:, :, :30] = np.nan
    draw_animation(tmp_path / "a.gif", trajectory, np.arange(2), None, None)
    assert shares(tmp_path / "a.gif", DIVERGED) == [0, 0]
    assert min(shares(tmp_path / "a.gif", OBSTACLE)) > 0.1


@pytest.mark.parametrize(
    ("name", "frames", "message"), [("a.mp4", 2, "gif"), ("a.gif", 3, "times")]
)
def test_bad_input_is_named(tmp_path, name, frames, message):
    with pytest.raises(SmdpError, match=message):
        draw_animation(tmp_path / name, np.zeros((2, 1, 4)), np.arange(frames), None, None)
