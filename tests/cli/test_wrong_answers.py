"""Inputs that could give a wrong answer in silence."""

import io
import warnings

import numpy as np
import pytest
import torch
from running import TINY_HEAT, call, logged, metrics, train

import smdp
from smdp.data.noise_channels import noise_channels
from smdp.data.splits import divided
from smdp.data.trajectories import ArrayTrajectories
from smdp.support import console

RNG = np.random.default_rng(0)
QUICK = ["experiment=custom", "calibration.rounds=1", "evaluation.samples=4", "validation.count=1"]
SHORT = ["surrogate.curriculum.steps=40", "curriculum.steps=3", "surrogate.curriculum.batch_size=8"]
END = RNG.standard_normal((2, 1, 32, 32)).astype(np.float32) * 0.1


def waves(cases=40, frames=3, speed=0.5):
    x, t, k = np.arange(16) / 16, np.linspace(0, 1, frames), np.arange(1, 4)
    amplitude = np.random.default_rng(1).normal(size=(cases, 3, 2)) @ [1, 1j] / k
    decay = np.exp(-t[:, None] * (0.1 * k**2 + 1j * speed * k))
    u = np.einsum("nk,tk,kx->ntx", amplitude, decay, np.exp(2j * np.pi * k[:, None] * x))
    return u.real[:, :, None]


WAVES = waves()
WHITE = RNG.standard_normal(WAVES.shape)


def fitted(folder, states, *overrides, **context):
    """The run, and each channel's squared error on the test cases over that of copying."""
    np.savez(folder.with_suffix(".npz"), u=states, **context)
    data = [f"dataset.path={folder.with_suffix('.npz')}", "dataset.key=u", "dataset.axes=ntcx"]
    run = train(folder, *QUICK, *SHORT, *data, "evaluation.methods=[ode,sde]", *overrides)
    given = {name: array[-4:] for name, array in context.items()}
    start = smdp.load(run).invert(states[-4:, -1], **given).mean.double().numpy()
    error, copy = (np.square(x - states[-4:, 0])[:, 0].mean() for x in (start, states[-4:, -1]))
    return run, error / copy


@pytest.mark.parametrize(
    ("second", "kind"),
    [
        (0 * WHITE + 3, "one value"),
        (np.float32(0.7) + np.sign(WHITE) * 2.0**-24, "only round-off"),
        (1e-9 * WHITE, "white noise"),
        (5 * WHITE, "white noise"),
        (1e-8 * WAVES[::-1], None),
        (1e-8 * waves(speed=9.0), None),
        (1e-8 * WHITE[:, :1] * 0.9 ** np.arange(3)[:, None, None], None),
        (np.stack([np.roll(WHITE[:, 0], 3 * t, -1) for t in range(3)], 1), None),
    ],
)
def test_noise_is_told_from_faint_fast_or_rough_fields(second, kind):
    states = torch.tensor(np.concatenate([WAVES, second], 2))
    constant = torch.tensor([False, np.ptp(second) == 0])
    assert noise_channels(states[:, :2], constant, 2.0**-23) == ({1: kind} if kind else {})


def test_round_off_beside_a_field_is_as_good_as_zeros(tmp_path, capsys):
    errors = [
        fitted(tmp_path / str(n), np.concatenate([WAVES, second], 2), "windows.shifts=[]")[1]
        for n, second in enumerate([0 * WHITE, 1e-9 * WHITE])
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.05) and errors[0] < 0.1
    assert "Channel 1 holds white noise" in capsys.readouterr().out


def test_the_units_of_state_and_context_do_not_matter(tmp_path):
    flag = np.arange(40)[:, None, None] % 2 * np.ones((1, 1, 16))
    results = [
        fitted(tmp_path / str(n), size * WAVES, context=low + flag * (high - low))
        for n, (size, low, high) in enumerate([(1, -1, 1), (1e-22, 3, 1e6), (1e24, 0, 1e-9)])
    ]
    for run, error in results[1:]:
        assert error == pytest.approx(results[0][1], rel=0.1)
        spread = metrics(results[0][0])["sde"]["spread_over_skill"]
        assert metrics(run)["sde"]["spread_over_skill"] == pytest.approx(spread, rel=0.1)


@pytest.mark.parametrize("most", [8, 10, 81, 200])
def test_a_few_cases_span_their_split(most):
    case, frame = np.mgrid[:100, :201]
    splits = divided(ArrayTrajectories(np.stack([case, frame], -1) * 1.0), 1.0, 5, "ramp")
    for split, cases in (("train", 80), ("test", 10)):
        starts = next(splits.end_points(split, most, torch.empty(0)))[0]
        assert len(starts[:, 0].unique()) >= 0.7 * min(most, cases)
        assert starts[:, 1].max() - starts[:, 1].min() > 75


@pytest.fixture(scope="module")
def heat():
    return smdp.load("pretrained:heat")


def test_masked_entries_are_nan(heat):
    masked = np.ma.masked_greater(END, 0.2)
    for given in (masked, list(masked)):
        for use in (heat.invert, heat.simulate):
            with pytest.raises(smdp.SmdpError, match="nan at index"):
                use(given)
    assert torch.equal(heat.invert(np.ma.asarray(END)).mean, heat.invert(END).mean)


def test_steps_off_the_stride_are_refused():
    with pytest.raises(smdp.SmdpError, match="10, 20, 30"):
        smdp.load("pretrained:buoyancy").invert(np.zeros((1, 3, 64, 64)), steps=25)


def test_copies_come_with_a_warning(heat):
    with pytest.warns(UserWarning, match='method="sde"'):
        assert not heat.invert(END, "ode", samples=3, check=False).std.any()
    with warnings.catch_warnings(action="error"):
        assert heat.invert(END, samples=2, check=False).std.min() > 0


def test_langevin_chooses_a_step_that_suits_the_model(tmp_path):
    methods = "methods=[ode,langevin,langevin_denoised]"
    call(
        "evaluate", "checkpoint=pretrained:heat", "output_dir=out", "+dataset.cases.test=8", methods
    )
    ode, *chains = metrics(tmp_path / "out").values()
    for chain in chains:
        assert ode["mse"] != chain["mse"] < 3 * ode["mse"]
        assert chain["reconstruction_mse"] < 3 * ode["reconstruction_mse"]


@pytest.mark.parametrize(
    "override",
    [
        "+trainer.overfit_batches=2",
        "+trainer.limit_train_batches=0.1",
        "+trainer.val_check_interval=5",
        "+trainer.fast_dev_run=true",
        "+trainer.precision=bf16-true",
        "+trainer.precision=16-mixed",
        "+dataset.num_workers=2",
        "+dataset.cases.valid=2",
        "+objective.C.oed=1",
        "+evaluation.langevin.eps=1",
    ],
)
def test_a_setting_without_effect_is_refused_by_name(tmp_path, override):
    with pytest.raises(smdp.SmdpError, match=override.partition("=")[0].rpartition(".")[2]):
        train(tmp_path, *TINY_HEAT, "trainer.accelerator=cpu", override)


def test_a_file_takes_no_unknown_setting(tmp_path):
    np.save("u.npy", WAVES)
    with pytest.raises(smdp.SmdpError, match=r"dataset\.num_workers"):
        train(tmp_path, *QUICK, "dataset.path=u.npy", "+dataset.num_workers=2")


def test_precision_is_honoured(tmp_path, heat_run):
    mixed, double = (
        train(tmp_path / name, *TINY_HEAT, f"+trainer.precision={name}", "evaluation.methods=[sde]")
        for name in ("bf16-mixed", "64-true")
    )
    usual = logged(heat_run, "loss")
    assert usual != logged(mixed, "loss") == pytest.approx(usual, rel=0.05)
    assert smdp.load(double).invert(END[..., :8, :8]).mean.dtype == torch.float64


@pytest.mark.parametrize("name", ["toy", "heat", "turbulence"])
def test_float64_works_and_half_is_refused(name):
    model = smdp.load(f"pretrained:{name}", device="cpu")
    end = RNG.normal(size=(1, *model.description.state_shape)) * 0.02
    single, double = model.invert(end).mean, model.double().invert(end).mean
    torch.testing.assert_close(double, single.double(), atol=1e-3, rtol=0)
    with pytest.raises(smdp.SmdpError, match="float32 or float64"):
        model.half().invert(end)


def test_float64_as_the_default_type(tmp_path):
    torch.set_default_dtype(torch.float64)
    try:
        assert fitted(tmp_path / "run", 1e9 + WAVES)[1] < 0.1
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("fault", ["objective.resimulation=0.1", "evaluation.methods=[lbfgs]"])
def test_a_recipe_is_checked_before_its_data_is_made(tmp_path, monkeypatch, fault):
    monkeypatch.setenv("SMDP_CACHE", str(tmp_path / "cache"))
    with pytest.raises(smdp.SmdpError, match="needs a forward solver"):
        train(tmp_path / "run", "experiment=turbulence", fault)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(("disabled", "lines"), [("", True), ("1", False)])
def test_progress_in_a_log_is_plain_lines(monkeypatch, disabled, lines):
    monkeypatch.setattr("sys.stderr", log := io.StringIO())
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setenv("TQDM_DISABLE", disabled)
    assert list(console.progress_bar("work", 3, iterable="abc", leave=True)) == [*"abc"]
    assert "\r" not in log.getvalue() and ("work: 3/3 [" in log.getvalue()) == lines
