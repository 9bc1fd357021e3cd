"""`resume` and `load` tell another solver, operator or data set by its behaviour."""

import shutil
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

import smdp

STARTS = np.random.default_rng(0).normal(size=(40, 2))


def decay(rate):
    return smdp.Simulator(lambda state, dt: state * np.exp(-rate * dt), 0.5, batched=True)


def gauge(channel):
    return smdp.Operator(lambda x: x[:, channel : channel + 1], sigma=0.5)


def arguments():
    data = smdp.simulate(decay(1.0), STARTS, 2)
    return {"data": data, "physics": decay(1.0), "observation": gauge(0), "max_steps": 6}


class Stop(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            raise InterruptedError


@pytest.fixture(scope="module")
def runs(tmp_path_factory, isolated):
    folder = tmp_path_factory.mktemp("runs")
    with pytest.raises(InterruptedError):
        smdp.fit(**arguments(), output_dir=folder / "stopped", callbacks=[Stop()])
    smdp.fit(**arguments(), correct=False).save(folder / "model")
    return folder


def other_data():
    data = arguments()["data"]
    data.state.values[1:3] *= -1
    return data


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("physics", lambda: decay(1.01), "physics is not that of the checkpoint"),
        ("observation", lambda: gauge(1), "observation is not that of the checkpoint"),
        ("data", other_data, "trained with data"),
    ],
)
def test_resume_refuses_a_change(runs, name, make, message):
    with pytest.raises(smdp.SmdpError, match=message):
        smdp.fit(**arguments() | {name: make()}, resume=shutil.copytree(runs / "stopped", "run"))


def test_load_warns_of_a_change_and_of_nothing_else(runs):
    with warnings.catch_warnings(action="error"):
        smdp.load(runs / "model", physics=decay(1.0), observation=gauge(0)).save("again")
    for path in (runs / "model", "again"):
        with pytest.warns(UserWarning, match="physics does not behave as in training"):
            smdp.load(path, physics=decay(1.01), observation=gauge(0))
    with pytest.warns(UserWarning, match="observation does not behave as in training"):
        smdp.load(runs / "model", physics=decay(1.0), observation=gauge(1))


def test_a_forecast_of_another_models_result_is_refused():
    release = smdp.load("pretrained:release")
    table = release.observe(torch.zeros(1, 9, 1, 32, 32), seed=0)
    with pytest.raises(smdp.SmdpError, match="another model's"):
        smdp.load("pretrained:heat").forecast(release.invert(table, check=False), 1)
