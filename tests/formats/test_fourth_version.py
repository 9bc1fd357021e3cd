"""What version 4 added. v4/flow is RECIPE after 2 of its 4 steps: stations, unknowns, the check."""

from pathlib import Path

import numpy as np
from running import cases, train

import smdp

FOLDER = Path(__file__).parent / "v4" / "flow"
RECIPE = [
    *[
        "experiment=release",
        "dataset.starts.resolution=8",
        "dataset.batch=8",
        "observation.count=3",
        "model.net={_target_:smdp.nets.unet.UNet,widths:[2],periodic:[true,true]}",
        "model.bfloat16=false",
        "curriculum.steps=4",
        "curriculum.batch_size=4",
        "calibration.correct_cases=0",
        "calibration.check_cases=8",
        "validation.count=0",
        "evaluation.methods=[ode]",
    ],
    *cases(8, 8, 2),
]


def answer(folder):
    model = smdp.load(folder, device="cpu")
    result = model.invert(FOLDER / "readings.csv", "sde", 2, 0)
    return {"samples": result.samples, "u": result.parameters["u"], "p_value": result.p_value}


def test_the_model_answers_as_it_did_and_the_run_resumes(tmp_path):
    stored = np.load(FOLDER / "expected.npz")
    for name, value in answer(FOLDER).items():
        np.testing.assert_allclose(value, stored[name], atol=1e-3)
    resumed = train(tmp_path / "run", *RECIPE, f"resume={FOLDER}")
    np.testing.assert_allclose(answer(resumed)["samples"], stored["final"], atol=1e-2)
