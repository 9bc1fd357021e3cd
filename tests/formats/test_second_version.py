"""The parts that version 2 added. v2/measured is RECIPE, stopped halfway through its last stage."""

from pathlib import Path

import numpy as np
from running import cases, train

import smdp

FOLDER = Path(__file__).parent / "v2" / "measured"
NET = "{_target_:smdp.nets.unet.UNet,widths:[2],coordinates:false}"
RECIPE = [
    *f"""
    experiment=heat observation=sensors observation.sensors=10 dataset.starts.resolution=8
    dataset.frames=2 model.net.resolution=8 model.net.knots=3 curriculum.steps=2 curriculum.S_max=2
    fill.curriculum.steps=2 finish.curriculum.steps=4 finish.passes=2 evaluation.methods=[ode]
    fill.net={NET} finish.pass_net={NET} finish.sampler_net={NET}
    """.split(),
    *cases(8, 4, 2),
]


def answer(folder, seen):
    model = smdp.load(folder, device="cpu")
    return model.invert(seen, "sde", 2, 0, noise="learned", passes=2).samples


def test_the_model_answers_as_it_did_and_the_run_resumes(tmp_path):
    stored = np.load(FOLDER / "expected.npz")
    np.testing.assert_allclose(answer(FOLDER, stored["seen"]), stored["half"], atol=1e-3)
    run = train(tmp_path / "run", *RECIPE, f"resume={FOLDER}")
    np.testing.assert_allclose(answer(run, stored["seen"]), stored["final"], atol=2e-2)
