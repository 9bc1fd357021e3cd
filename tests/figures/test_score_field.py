import numpy as np
import pytest

from smdp.figures import draw_score_field
from smdp.support.errors import SmdpError

pytestmark = pytest.mark.filterwarnings("error")

TIMES, POSITIONS = np.linspace(0, 1, 20), np.linspace(-2, 2, 9)
PATHS = np.outer(np.resize([1.0, -1.0], 100), 1 - TIMES)


def draw(folder, **given):
    score = -POSITIONS / (TIMES[:, None] + 1e-9)
    arguments = {"times": TIMES, "positions": POSITIONS, "score": score, "paths": {}, **given}
    draw_score_field(folder / "report.png", title="toy", data_paths=PATHS, **arguments)


def test_every_path_is_accounted_for_and_the_score_is_clipped(tmp_path, figures):
    reverse = PATHS.copy()
    reverse[:3, :5], reverse[3:5, 0] = np.nan, 50.0
    draw(tmp_path, paths={"sde": reverse}, rank_histogram=np.ones(5))

    data, sde, ranks = figures[0].axes
    titles = [axes.get_title() for axes in (data, sde, ranks)]
    assert titles == ["training data", "sde, backward", "rank histogram"]
    low, high = data.collections[0].get_clim()
    assert -low == high < 20
    assert {line[0, 1] for line in data.collections[1].get_segments()} == {-1, 1}
    assert sde.child_axes[0].patches[0].get_data().values.sum() == 95
    assert sde.texts[0].get_text() == "3 of 100 diverged, 2 of 100 land outside"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": TIMES[::-1]}, "increasing"),
        ({"score": np.zeros((9, 20))}, r"the score.*\(20, 9\)"),
        ({"paths": {"ode": PATHS.T}}, "the paths of 'ode"),
    ],
)
def test_mismatched_input_is_named(tmp_path, given, message):
    with pytest.raises(SmdpError, match=message):
        draw(tmp_path, **given)
