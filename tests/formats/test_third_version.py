"""What version 3 added. v3/lead is RECIPE: a model whose later passes have a lead."""

from pathlib import Path

import numpy as np
from running import cases, train

import smdp

FOLDER = Path(__file__).parent / "v3" / "lead"
NET = "{_target_:smdp.nets.unet.UNet,widths:[2],coordinates:false}"
RECIPE = [
    *f"""
    experiment=heat observation=sensors observation.sensors=10 dataset.starts.resolution=8
    dataset.frames=2 solver.diffusion=0 model.net.resolution=8 model.net.knots=3 curriculum.steps=2
    curriculum.S_max=2 fill.curriculum.steps=2 finish.curriculum.steps=2 finish.lead=1
    finish.passes=2 evaluation.methods=[ode] fill.net={NET} finish.sampler_net={NET}
    """.split(),
    *cases(8, 4, 2),
]


def answer(folder, seen):
    return smdp.load(folder, device="cpu").invert(seen, passes=2).mean


def test_the_model_answers_as_it_did_and_the_run_resumes(tmp_path):
    stored = np.load(FOLDER / "expected.npz")
    resumed = train(tmp_path / "run", *RECIPE, f"resume={FOLDER}")
    for folder in (FOLDER, resumed):
        np.testing.assert_allclose(answer(folder, stored["seen"]), stored["start"], atol=1e-2)
