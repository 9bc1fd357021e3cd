"""Training from Python, with objects that live in a notebook."""

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from running import metrics, train

import smdp
from smdp.systems.toy import AffineDrift


def solver(rates=(1.0, 2.0)):
    class Logistic(smdp.Physics):
        dt = 0.1

        def __init__(self, rates):
            super().__init__()
            self.rates = rates

        def step(self, x, dt):
            return x + dt * self.rates * (x - x**3)

    return Logistic(torch.tensor(rates, dtype=torch.float64))


def trajectories(physics, cases=100):
    states = [torch.randn(cases, 2, generator=torch.Generator().manual_seed(0)) * 0.3]
    for _ in range(3):
        states.append(physics.step(states[-1], physics.dt).float())
    return torch.stack(states, 1)


DATA = trajectories(solver())
END = DATA[-10:, -1]


def error(model):
    """Over that of copying the end state."""
    start = DATA[-10:, 0]
    return (model.invert(END).mean - start).square().mean() / (END - start).square().mean()


class Net(torch.nn.Linear):
    def forward(self, x, t):
        return super().forward(x)


def test_live_objects_train_save_and_load(tmp_path):
    before = torch.get_rng_state()
    model = smdp.fit(DATA, solver(), net=lambda a, b: Net(a, b), max_steps=60)
    assert error(model) < 0.2 and not any(tmp_path.iterdir())
    assert torch.equal(before, torch.get_rng_state())

    model.save("model.safetensors")
    for missing, given in (("physics=", {"net": Net}), ("net=", {"physics": solver()})):
        with pytest.raises(smdp.SmdpError, match=missing):
            smdp.load("model.safetensors", trust_code=True, **given)
    loaded = smdp.load("model.safetensors", physics=solver((0.0, 0.0)), net=Net)
    assert torch.equal(*(m.invert(END, "sde", 2, 0).samples for m in (model, loaded)))


def test_our_own_physics_is_rebuilt_unless_it_was_changed():
    physics = AffineDrift(0.1, rate=2.0)
    smdp.fit(DATA, physics, max_steps=1).save("model")
    assert (smdp.load("model").physics.rate, smdp.load("model").physics.dt) == (2.0, 0.1)
    physics.rate = 3.0
    smdp.fit(DATA, physics, max_steps=1).save("model")
    with pytest.raises(smdp.SmdpError, match="physics="):
        smdp.load("model")


def test_fit_is_the_custom_experiment(tmp_path):
    np.save("data.npy", DATA)
    model = smdp.fit(DATA.numpy(), max_steps=25, seed=3, output_dir="fitted")
    steps = ["curriculum.steps=25", "surrogate.curriculum.steps=25", "seed=3"]
    run = train(tmp_path / "run", "experiment=custom", "dataset.path=data.npy", *steps)
    torch.testing.assert_close(model.state_dict(), smdp.load(run).state_dict(), rtol=0, atol=0)
    assert metrics(tmp_path / "fitted")["sde"].items() <= metrics(run)["sde"].items()
    with pytest.raises(smdp.SmdpError, match="already holds a run"):
        smdp.fit(DATA, output_dir="fitted")


def test_fit_keeps_the_users_callbacks_and_logger(tmp_path):
    class Steps(L.Callback):
        seen = []  # noqa: RUF012

        def on_train_end(self, trainer, module):
            self.seen.append((module.stage.trains, trainer.global_step, module.S))

    stop = EarlyStopping("val/mse", patience=2, min_delta=1e9)
    best = ModelCheckpoint("best", monitor="val/mse")
    callbacks = [Steps(), stop, best, smdp.GrowWindow(2)]
    smdp.fit(DATA, max_steps=40, callbacks=callbacks, logger=CSVLogger("logs"))
    assert Steps.seen[:2] == [("physics", 12, 2), ("score", 12, 2)] and best.best_model_path
    assert "val/mse" in next(tmp_path.glob("logs/**/metrics.csv")).read_text()


@pytest.mark.parametrize("physics", [solver(), None], ids=["solver", "learned"])
def test_the_parts_under_the_users_trainer(physics):
    module, best = smdp.ReverseModule(physics), ModelCheckpoint(monitor="val/mse")
    callbacks = [smdp.GrowWindow(S_max=4), best, EarlyStopping("val/mse", patience=100)]
    trainer = L.Trainer(max_steps=80, callbacks=callbacks, enable_progress_bar=False)
    trainer.fit(module, datamodule=smdp.WindowData(DATA))
    assert module.S == 4 and error(module.model) < 0.05
    assert module.model.invert(END, "sde", 4).std.min() > 0
    assert {"loss", "S", "val/mse"} <= trainer.callback_metrics.keys()

    loaded = smdp.ReverseModule.load_from_checkpoint(best.best_model_path, physics=physics)
    (scores,) = trainer.validate(loaded, datamodule=smdp.WindowData(DATA), verbose=False)
    loaded.calibrate(smdp.WindowData(DATA))
    assert loaded.model.invert(END, "sde", 4).std.min() > 0
    assert scores["val/mse"] == pytest.approx(float(best.best_model_score), rel=1e-4)


def test_a_context_and_a_time_step_reach_the_model():
    model = smdp.fit(DATA, solver(), context=np.arange(100)[:, None], dt=0.2, span=2, max_steps=1)
    description = model.description
    assert (description.context_shape, description.substeps, description.span) == ([1], 2, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"physics": AffineDrift}, "instance"),
        ({"net": Net(4, 2)}, "function of"),
        ({"context": np.zeros((3, 1))}, "3 cases"),
        ({"max_step": 3}, "no option max_step"),
        ({"overfit_batches": 3}, "no effect"),
        ({"dt": 0}, "positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(smdp.SmdpError, match=message):
        smdp.fit(DATA, **options)


def test_learned_physics_that_overfits_is_no_worse_than_copying():
    """The steps of a random walk cannot be predicted, and a net can learn a few by heart."""
    walks = 5 * torch.randn(40, 1, 12, generator=torch.Generator().manual_seed(0))
    walks = walks + torch.randn(40, 2, 12, generator=torch.Generator().manual_seed(1)) / 10
    found = smdp.fit(walks, max_steps=60).invert(walks[-4:, 1], "physics_only").mean
    assert (found - walks[-4:, 0]).square().mean() < 1.1 * walks[-4:].diff(dim=1).square().mean()
