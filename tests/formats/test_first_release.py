"""What the first release wrote, in v1/, and the names that programs written for it use."""

import importlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from running import call, cases, metrics, train

import smdp
from smdp.data.simulation import Simulation
from smdp.support.moved import MOVED, first_name
from smdp.support.specs import locate

FOLDER = Path(__file__).parent / "v1"
ANSWERS = np.load(FOLDER / "answers.npz")
END = np.random.default_rng(0).normal(size=(2, 1, 8, 8)).astype("f4") * 0.3
AVERAGED = """
    experiment=heat dataset.starts.resolution=8 dataset.frames=4 curriculum.steps=20
    curriculum.batch_size=4 model=unet model.net.widths=[4] model.bfloat16=false
    evaluation.methods=[ode] calibration.noise=plain objective.C.ode=1.0 optimizer=muon
    optimizer.average=0.9 objective.noise=0.1 validation.keep_best=true
"""


def same(name, got, atol=1e-5):
    np.testing.assert_allclose(got, ANSWERS[name], atol=atol)


def load(source):
    return smdp.load(source, device="cpu")


@pytest.mark.parametrize("name", ["toy", "heat"])
def test_shipped_models_give_the_same_answers(name):
    model = load(f"pretrained:{name}")
    end = np.random.default_rng(0).normal(size=(1, *model.description.state_shape)).astype("f4")
    same(f"{name}_ode", model.invert(0.03 * end).mean, 1e-4)
    same(f"{name}_sde", model.invert(0.03 * end, "sde", 1, 0).samples, 1e-4)


@pytest.mark.parametrize("solver", ["smdp.physics.heat.Heat", "smdp.systems.heat.Heat"])
def test_a_run_resumes_with_its_average_and_its_cached_data(tmp_path, monkeypatch, solver):
    monkeypatch.setenv("SMDP_CACHE", str(shutil.copytree(FOLDER / "cache", tmp_path / "cache")))
    monkeypatch.setattr(Simulation, "write", lambda *_: pytest.fail("The data was made anew."))
    recipe = [*AVERAGED.split(), *cases(6, 4, 2), f"solver._target_={solver}"]
    run = train(tmp_path / "run", *recipe, f"resume={FOLDER / 'averaged'}")
    same("averaged", load(run).invert(END).mean, 1e-4)


def test_a_raw_context_keeps_its_answers_and_resumes(tmp_path):
    data = FOLDER / "two_stages/decay.npz"
    end, context = np.load(data)["u"][:, -1], np.load(data)["context"]
    model = load(FOLDER / "two_stages")
    same("context_ode", model.invert(end, context=context).mean)
    same("context_sde", model.invert(end, "sde", 2, 0, context=context).samples)

    checkpoint = torch.load(FOLDER / "two_stages/last.ckpt", weights_only=True)
    checkpoint["smdp"]["recipe"]["dataset"]["path"] = str(data)
    torch.save(checkpoint, "moved.ckpt")
    net = "{_target_:smdp.nets.mlp.MLP,widths:[8],zero_output:true}"
    recipe = f"""
        experiment=custom dataset.axes=ntc model.net={net} surrogate.net={net} curriculum.steps=20
        surrogate.curriculum.steps=10 optimizer.average=0.9 validation.count=2
        evaluation.methods=[ode]
    """
    run = train(tmp_path / "run", *recipe.split(), f"dataset.path={data}", "resume=moved.ckpt")
    same("two_stages", load(run).invert(end, context=context).mean, 2e-3)


def test_stored_rivals_give_the_same_answers(tmp_path):
    direct = load(FOLDER / "direct")
    same("direct", direct.invert(END).mean)
    assert isinstance(direct, locate("smdp.evaluation.rivals.direct.DirectNet"))
    dps = ["methods=[dps]", f"+rivals.dps={FOLDER / 'prior'}", "+evaluation.dps.steps=3"]
    call("evaluate", f"checkpoint={FOLDER / 'direct'}", "output_dir=out", *dps)
    same("dps_mse", metrics(tmp_path / "out")["dps"]["mse"], 1e-3)


@pytest.mark.parametrize("old", MOVED)
def test_every_earlier_name_imports(old):
    module, _, name = old.rpartition(".")
    if name.islower():
        found = importlib.import_module(old)
        present = vars(importlib.import_module(MOVED[old]))
        assert all(hasattr(found, key) for key in present if key[0] != "_")
        assert all(getattr(found, k) is x for k, x in present.items() if isinstance(x, type))
    else:
        found = getattr(importlib.import_module(module), name)
        assert found is locate(old) and locate(first_name(MOVED[old])) is found


def test_the_documented_imports():
    from smdp.data.smoke_scenes import SmokeScenes
    from smdp.physics import Physics
    from smdp.physics.buoyancy import Buoyancy
    from smdp.physics.buoyancy.phiflow import PhiFlowBuoyancy
    from smdp.physics.phiflow_adapter import PhiFlowPhysics

    assert Physics is smdp.Physics and issubclass(SmokeScenes, smdp.Starts)
    assert all(issubclass(kind, Physics) for kind in (Buoyancy, PhiFlowBuoyancy, PhiFlowPhysics))
