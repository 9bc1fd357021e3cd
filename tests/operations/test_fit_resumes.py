"""`smdp.fit` where people run it: interrupted, resumed, on two devices and under Slurm."""

import os
import signal

import lightning as L
import pytest
import torch
from operations.rig import checkpoint
from running import logged

import smdp
from smdp.training import trainer

DATA = torch.randn(20, 1, 2, generator=torch.Generator().manual_seed(0))
DATA = DATA * 0.8 ** torch.arange(3.0)[:, None]


class CtrlC(L.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if (module.stage.trains, trainer.global_step) == ("score", 4):
            signal.raise_signal(signal.SIGINT)


def handlers():
    return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def test_ctrl_c_and_resume(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")  # as under sbatch -n 4
    before = handlers()
    for folder in (None, "run"):
        with pytest.raises(KeyboardInterrupt):
            smdp.fit(DATA, max_steps=11, output_dir=folder, callbacks=[CtrlC()])
        assert handlers() == before
    for change in ({"seed": 1}, {"data": 2 * DATA}, {"dt": 0.5}):
        with pytest.raises(smdp.SmdpError, match=f"was trained with {next(iter(change))}"):
            smdp.fit(**{"data": DATA} | change, resume="run")
    resumed, whole = smdp.fit(DATA, resume="run"), smdp.fit(DATA, max_steps=11)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert {11, 22, 33} <= set(logged(tmp_path / "run", "step"))


def test_a_failed_calibration_loses_no_model(monkeypatch):
    monkeypatch.setattr(trainer, "calibrate", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError, match="not calibrated"):
        smdp.fit(DATA, max_steps=1, output_dir="run")
    assert smdp.load("run").invert(DATA[:, -1]).mean.isfinite().all()


def test_two_devices_in_a_notebook(monkeypatch, tmp_path):
    class Decay(smdp.Physics):
        def step(self, x, dt):
            return x - 0.2 * dt * x

    sizes = []
    note = L.pytorch.callbacks.LambdaCallback(on_fit_end=lambda t, _: sizes.append(t.world_size))
    connector = "lightning.pytorch.trainer.connectors.accelerator_connector"
    monkeypatch.setattr(f"{connector}._IS_INTERACTIVE", True)
    before = dict(os.environ)
    options = {"accelerator": "cpu", "devices": 2, "callbacks": [note]}
    model = smdp.fit(smdp.WindowData(DATA), Decay(), max_steps=2, output_dir="run", **options)
    assert sizes == [2, 2] and not torch.distributed.is_initialized()
    assert "LOCAL_RANK" not in os.environ and os.getenv("MASTER_PORT") == before.get("MASTER_PORT")
    assert checkpoint(tmp_path / "run")["smdp"]["arguments"]["physics"] == ["Decay", {}]
    stored = smdp.load("run", physics=Decay())
    torch.testing.assert_close(stored.state_dict(), model.state_dict(), rtol=0, atol=0)
