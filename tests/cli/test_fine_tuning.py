"""model.start_from."""

import pytest
import torch
from running import TINY_HEAT, train

import smdp
from smdp.support.errors import SmdpError


def test_training_starts_from_the_stored_weights_and_scales(heat_run, tmp_path):
    other = ["seed=1", "dataset.seed=1", "curriculum.lr=0"]
    run = train(tmp_path / "run", *TINY_HEAT, f"model.start_from={heat_run}", *other)
    stored, tuned = smdp.load(heat_run), smdp.load(run)
    torch.testing.assert_close(tuned.score.state_dict(), stored.score.state_dict(), rtol=0, atol=0)
    assert not torch.equal(tuned.noise.power, stored.noise.power)


def test_a_stage_of_0_steps_leaves_no_net_untrained(tmp_path):
    skipped = ["observation=coarse", "fill.curriculum.steps=0", "curriculum.steps=0"]
    with pytest.raises(SmdpError, match=r"fill\.curriculum\.steps=0 skips"):
        train(tmp_path / "run", *TINY_HEAT, *skipped, "finish.curriculum.steps=1")


@pytest.mark.parametrize(
    ("source", "message"), [("pretrained:toy", "has another net"), ("absent", "no model at")]
)
def test_a_model_that_does_not_fit_is_refused(tmp_path, source, message):
    with pytest.raises(SmdpError, match=message):
        train(tmp_path / "run", *TINY_HEAT, f"model.start_from={source}")
    assert not (tmp_path / "run" / "last.ckpt").exists()
