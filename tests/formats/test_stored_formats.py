"""Files that each release stored still open. Never regenerate them: add a folder for a new version.

Each has RECIPE's model and checkpoint after 10 of its 20 steps, and two test cases.
"""

from pathlib import Path

import numpy as np
import pytest
import torch
from running import cases, logged, train

import smdp
from smdp.data.readers import open_trajectories

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
RECIPE = [
    "experiment=heat",
    "dataset.starts.resolution=8",
    "dataset.frames=4",
    "model.net.resolution=8",
    "model.net.knots=3",
    "curriculum.steps=20",
    *cases(8, 4, 2),
]

pytestmark = pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)


def test_the_model_inverts_the_data_as_it_did(folder):
    model, stored = smdp.load(folder), np.load(folder / "expected.npz")
    data = open_trajectories(folder / "data.h5")
    states = np.stack([data.read(case) for case in range(len(data))])
    np.testing.assert_array_equal(states, stored["states"])
    np.testing.assert_allclose(model.invert(states[:, -1]).mean.cpu(), stored["ode"], atol=1e-5)
    np.testing.assert_array_equal(model.noise.power.cpu(), stored["noise"])


def test_the_checkpoint_resumes(folder, tmp_path):
    run = train(tmp_path / "run", *RECIPE, f"resume='{folder}'", "trainer.log_every_n_steps=1")
    assert logged(run, "step") == list(range(11, 21))
    np.testing.assert_allclose(
        smdp.load(run).score.net.table.cpu(), np.load(folder / "expected.npz")["final"], atol=1e-3
    )


def test_a_checkpoint_from_the_future_is_refused(folder, tmp_path):
    checkpoint = torch.load(folder / "last.ckpt", weights_only=True)
    checkpoint["smdp"]["format_version"] = 1000
    torch.save(checkpoint, "future.ckpt")
    with pytest.raises(smdp.SmdpError, match="Upgrade smdp"):
        train(tmp_path / "run", *RECIPE, "resume=future.ckpt")
