"""smdp.infer, smdp.evaluate and smdp.generate, and bad input to all four commands."""

import json

import h5py
import numpy as np
import pytest
import torch
from operations.rig import Command
from PIL import Image
from running import TINY_HEAT, call, metrics, shell, train

import smdp

END = np.random.default_rng(0).standard_normal((2, 1, 8, 8)).astype(np.float32) * 0.3


def test_infer_writes_what_the_api_returns(heat_run, tmp_path):
    np.save("end.npy", END)
    options = ["inference=sde", "inference.C=0.9", "samples=3", "seed=0", "trajectory=true"]
    done = shell("infer", f"checkpoint={heat_run}", "input=end.npy", "output=out.npz", *options)
    assert done.returncode == 0, done.stderr
    expected, written = smdp.load(heat_run).invert(END, "sde", 3, 0, C=0.9), np.load("out.npz")
    for name in ("samples", "mean", "std"):
        np.testing.assert_array_equal(written[name], getattr(expected, name))
    assert {p.name for p in tmp_path.iterdir()} == {"end.npy", "out.npz", "out.png", "out.gif"}
    assert Image.open("out.gif").n_frames == written["trajectory"].shape[2] == 9


def test_evaluate_repeats_the_figures_of_the_run(heat_run, tmp_path):
    call("evaluate", f"checkpoint={heat_run}", "output_dir=again")
    assert metrics(tmp_path / "again") == metrics(heat_run)


def test_rivals_that_need_gradients_evaluate_in_inference_mode(heat_run, tmp_path):
    recipe = [override for override in TINY_HEAT if "model.net" not in override]
    prior = [
        "model=unet",
        "model.net.widths=[4]",
        "model.update=diffusion_prior",
        "objective=denoising",
    ]
    train(tmp_path / "prior", *recipe, *prior, "evaluation.methods=[physics_only]")
    methods = "methods=[ode,lbfgs,dps,langevin,langevin_denoised]"
    with torch.inference_mode():
        options = [methods, "+rivals.dps=prior", "+evaluation.dps.steps=3", "timing=true"]
        call("evaluate", f"checkpoint={heat_run}", "output_dir=out", *options)
    results = metrics(tmp_path / "out", timed=True)
    assert results["lbfgs"]["reconstruction_mse"] < results["ode"]["mse"]
    assert all(row["mse"] > 0 and row["seconds_per_case"] > 0 for row in results.values())


def test_a_sweep_of_evaluations_shifts_the_test_cases(heat_run, tmp_path):
    sweep = ["-m", f"checkpoint={heat_run}", "output_dir=out", "+solver.diffusion=0.1,0.5"]
    Command(*sweep, "methods=[exact_mean]", command="evaluate").succeeds()
    usual, noisy = (metrics(tmp_path / "out" / job)["exact_mean"] for job in "01")
    assert usual == metrics(heat_run)["exact_mean"] and noisy["mse"] > 3 * usual["mse"]


def test_generated_data_trains_as_a_users_file(tmp_path):
    call("generate", *TINY_HEAT, "output=heat.h5")
    with h5py.File("heat.h5") as file:
        assert file["states"].shape == (50, 9, 1, 8, 8) and file.attrs["format_version"] == 1
    with pytest.raises(smdp.SmdpError, match="overwrite=true"):
        call("generate", *TINY_HEAT, "output=heat.h5")
    run = train(
        tmp_path / "run", "experiment=custom", "dataset.path=heat.h5", "trainer.max_steps=2"
    )
    assert smdp.load(run).description.dt == pytest.approx(0.00625)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("curriculum.S_max=1", "at least 2"),
        ("curriculum.S_max=10", "beyond the trajectory"),
        ("evaluation.samples=0", "samples must be"),
        ("evaluation.methods=[oed]", "Unknown method 'oed'.*ode, sde"),
        ("model.update=both", "joint, separate"),
        ("model.stride=3", "must divide"),
        ("validation.metric=Q", "Unknown validation.metric"),
        ("solver._target_=absent.Solver", "Cannot import"),
        ("dataset.cases.train=1000000000000", "would take"),
        ("curriculum.batch_size=1000000000000", "memory"),
        ("curriculum.lr=-1", "curriculum.lr"),
        ("curriculum.lr=fast", "curriculum.lr"),
        ("+windows.flip=true", "Unknown setting 'windows.flip'"),
        ("validation.cases=0", "validation.cases"),
        ("calibration.cases=0", "calibration.cases"),
    ],
)
def test_bad_settings_leave_no_run(tmp_path, override, message):
    with pytest.raises(smdp.SmdpError, match=message):
        train(tmp_path / "run", *TINY_HEAT, override)
    assert not list(tmp_path.glob("run/*.ckpt"))


@pytest.mark.parametrize(
    ("state", "checkpoint", "message"),
    [
        (None, None, "end.npy"),
        (END[..., :5], None, r"end.npy.*\(2, 1, 8, 5\)"),
        (END * np.nan, None, "end.npy.*NaN"),
        (END, "pretrained:hot", "heat, kolmogorov"),
        (np.zeros((1, 3, 64, 64)), "pretrained:buoyancy", "end.npy.*needs a context"),
        (END, None, "out.npz exists"),
    ],
)
def test_infer_refuses_and_overwrites_nothing(heat_run, tmp_path, state, checkpoint, message):
    if state is not None:
        np.save("end.npy", state)
    (tmp_path / "out.npz").write_text(json.dumps("kept"))
    with pytest.raises(smdp.SmdpError, match=message):
        call("infer", f"checkpoint='{checkpoint or heat_run}'", "input=end.npy", "output=out.npz")
    assert json.loads((tmp_path / "out.npz").read_text()) == "kept"


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("train", ["experiment=smoke"], "buoyancy, custom, heat"),
        ("train", ["experiment=custom"], "dataset.path= is required"),
        ("evaluate", ["checkpoint=absent"], "no model at absent"),
        ("generate", [], "output= is required"),
    ],
)
def test_an_error_is_one_line_and_a_status(command, arguments, message):
    done = Command(*arguments, command=command)
    assert done.status == 1 and message in done.output
    assert len(done.output.strip().splitlines()) == 1
