"""Training on measurements of a wave that travels and fades, whose posterior is known."""

import copy
import math
import warnings
from types import SimpleNamespace

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from running import TINY_HEAT, call, metrics, train

import smdp
import smdp.metrics
from smdp.evaluation.cases import Cases
from smdp.inference.data import Calibration
from smdp.inference.samplers.learned import Deviation

N, SIGMA = 32, 0.1
BASIS = torch.stack(
    [
        f(2 * math.pi * k * torch.arange(N) / N) / k
        for k in range(1, 7)
        for f in (torch.sin, torch.cos)
    ]
)


class Wave(smdp.Physics):
    def step(self, x, dt):
        k = torch.arange(N // 2 + 1, device=x.device)
        return torch.fft.irfft(torch.fft.rfft(x) * torch.exp(-dt * (0.3j * k + 0.01 * k**2)), N)


def waves(cases, seed):
    x = torch.randn(cases, 1, len(BASIS), generator=torch.Generator().manual_seed(seed)) @ BASIS
    return torch.stack([Wave().step(x, t) for t in range(3)], 1)


TEST = waves(200, 1)


@pytest.fixture(scope="module")
def model():
    sensors = smdp.Observation(sensors=10, sigma=SIGMA)
    return smdp.fit(waves(400, 0), Wave(), observation=sensors, max_steps=50)


def exact(seen):
    """The posterior's mean and standard deviation."""
    ends, means, stds = Wave().step(BASIS, 2), [], []
    for y in seen[:, 0]:
        A = ends[:, ~y.isnan()]
        covariance = torch.linalg.inv(A @ A.T / SIGMA**2 + torch.eye(len(A)))
        means.append(covariance @ A @ y[~y.isnan()] / SIGMA**2 @ BASIS)
        stds.append((BASIS.T @ covariance @ BASIS).diag().sqrt())
    return torch.stack(means)[:, None], torch.stack(stds)[:, None]


def test_the_estimate_is_near_the_exact_mean_and_the_spread_matches_the_error(model):
    seen, truth = model.observe(TEST, seed=0), TEST[:, 0]
    best = (exact(seen)[0] - truth).square().mean()
    assert best < (model.invert(seen).mean - truth).square().mean() < 1.25 * best
    for noise in ("learned", "fitted"):
        samples = model.invert(seen, "sde", 8, 0, noise=noise).samples
        assert 0.75 < smdp.metrics.SpreadOverSkill()(samples, truth) < 1.25


def test_the_spread_is_small_where_the_sensors_tell_much(model):
    seen = model.observe(TEST[:40], seed=0)
    std, expected = model.invert(seen, "sde", 32, 0).std, exact(seen)[1]
    sure, unsure = expected < expected.quantile(0.2), expected > expected.quantile(0.8)
    for cells in (sure, unsure):
        assert std[cells].mean() / expected[cells].mean() == pytest.approx(1.1, abs=0.4)


def test_many_passes_do_no_harm_and_say_that_they_stopped(model):
    seen, truth = model.observe(TEST[:40], seed=0), TEST[:40, 0]
    with pytest.warns(UserWarning, match="stopped improving before pass 100"):
        many = model.invert(seen, passes=100).mean
    assert (many - truth).norm() < 1.05 * (model.invert(seen).mean - truth).norm()


def test_the_file_stores_the_observation(model):
    model.save("model")
    loaded, seen = smdp.load("model", physics=Wave()), model.observe(TEST[:3], seed=0)
    torch.testing.assert_close(loaded.observe(TEST[:3, -1], seed=0), seen, equal_nan=True)
    masked = np.ma.masked_invalid(seen.numpy())
    options = {"method": "sde", "samples": 2, "seed": 0, "passes": 2, "noise": "learned"}
    assert torch.equal(
        loaded.invert(masked, **options).samples, model.invert(seen, **options).samples
    )


def test_refine_fits_the_measured_values_no_closer_than_their_noise(model):
    seen = model.observe(TEST[:4], seed=0)
    seen[:, :, :] += 0.3 * torch.randn(seen.shape, generator=torch.Generator().manual_seed(0))

    def misfit(**options):
        with warnings.catch_warnings(action="ignore"):
            end = model.simulate(model.invert(seen, **options).mean)
        return (end - seen).square().nanmean((1, 2)).sqrt()

    torch.testing.assert_close(misfit(refine=10), misfit().clamp(max=SIGMA), rtol=0.03, atol=0)
    assert misfit().max() > 1.3 * SIGMA and misfit(refine=10, sigma=0).max() < 0.3 * SIGMA


def test_measurements_unlike_those_in_training(model):
    seen = model.observe(TEST[:2], seed=0)
    few = torch.full_like(seen, torch.nan)
    few[..., :2] = 0.5
    along = torch.stack([seen] * 3, 1)
    unlike = [
        (few, {}, "fewer"),
        (0 * seen, {}, "zeros"),
        (seen.nan_to_num(0), {}, "must be NaN, not 0"),
        (seen, {"sigma": 1}, "sigma"),
        (along, {}, "frames"),
    ]
    for y, options, message in unlike:
        with pytest.warns(UserWarning, match=message):
            model.invert(y, **options)
    with warnings.catch_warnings(action="error"):
        model.invert(seen, "sde", 2, steps=1, trajectory=True)
    with pytest.raises(smdp.SmdpError, match="Case 0 has no measured value"):
        model.invert(seen * torch.nan)
    with pytest.raises(smdp.SmdpError, match="all of the 2 frames"):
        model.invert(seen, steps=1, passes=2)
    with pytest.raises(smdp.SmdpError, match="observation="):
        smdp.load("pretrained:toy").invert([[torch.nan]])


def test_a_range_of_noise_needs_sigma_and_another_channel_is_left_out():
    data = torch.cat([waves(20, 0), waves(20, 1)], 2)
    observation = smdp.Observation(channels=[1], spacing=2, interval=1, sigma={"among": [0, 1]})
    module = smdp.ReverseModule(Wave(), observation=observation)
    L.Trainer(max_steps=2, logger=False).fit(module, datamodule=smdp.WindowData(data))
    seen = module.model.observe(data[:2], seed=0)
    assert seen.shape == (2, 3, 2, N) and (~seen.isnan()).sum() == 2 * 3 * N // 2
    clean = module.model.observe(data[:2], sigma=0)
    assert (clean - data[:2]).nan_to_num().abs().max() == 0
    with pytest.raises(smdp.SmdpError, match="sigma="):
        module.model.invert(seen)
    expected = module.model.invert(seen, sigma=1, passes=2).mean
    seen[:, :, 0] = 1.0
    with pytest.warns(UserWarning, match="channels"):
        assert torch.equal(module.model.invert(seen, sigma=1, passes=2).mean, expected)


def test_the_learned_noise_holds_two_modes():
    """The end state is the square of the start, which is near −1 or 1."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(1000, 1, generator=generator).sign() + 0.1 * torch.randn(
        1000, 1, generator=generator
    )
    model = smdp.fit(torch.stack([x, x**2], 1), max_steps=250)
    samples = model.invert([[1.0]], "sde", 400, seed=0).samples
    assert model.description.noise == "learned" and 0.35 < (samples > 0).float().mean() < 0.65
    assert ((samples.abs() - 1).abs() < 0.3).float().mean() > 0.8


SENSORS = [
    *TINY_HEAT,
    "observation=sensors",
    "observation.sensors=12",
    "fill.curriculum.steps=4",
    "curriculum.steps=4",
    "finish.passes=3",
    "finish.curriculum.steps=12",
    "validation.count=2",
]


@pytest.mark.draws
def test_the_commands(tmp_path):
    run = train(tmp_path / "run", *SENSORS)
    assert {"sensor_misfit", "coverage_75", "spread_error_correlation"} <= metrics(run)[
        "sde"
    ].keys()
    assert metrics(run)["exact_samples"]["sensor_misfit"] == pytest.approx(1, abs=0.3)

    model = smdp.load(run)
    seen = model.observe(0.1 * waves(8, 0)[None, None, :, 0, 0, :8], seed=0)
    x, y = (~seen[0, 0].isnan()).nonzero().T
    pd.DataFrame({"x": x, "y": y, "value": seen[0, 0, x, y]}).to_csv("table.csv", index=False)
    pd.DataFrame(seen[0, 0]).to_csv("grid.csv", index=False, header=False)
    np.save("array.npy", seen)
    for name in ("table.csv", "grid.csv", "array.npy"):
        call(
            "infer",
            f"checkpoint={run}",
            f"input={name}",
            f"output={name}.npz",
            "passes=1",
            "device=cpu",
        )
        expected = model.invert(seen, passes=1).mean
        np.testing.assert_allclose(np.load(f"{name}.npz")["mean"], expected, atol=1e-4)
    pd.read_csv("table.csv").assign(sigma=0.055).to_csv("noisy.csv")
    call("infer", f"checkpoint={run}", "input=noisy.csv", "output=noisy.npz", "passes=1")
    noisier = model.invert(seen, passes=1, sigma=0.055).mean
    np.testing.assert_allclose(np.load("noisy.npz")["mean"], noisier, atol=1e-6)
    assert (noisier - expected).abs().max() > 1e-5

    more = ["+observation.sensors=40", "methods=[exact_mean,mean_field]", "standard_errors=true"]
    call("evaluate", f"checkpoint={run}", "output_dir=more", *more)
    denser = metrics(tmp_path / "more")
    assert (
        denser["exact_mean"]["mse"]
        < metrics(run)["exact_mean"]["mse"]
        < denser["mean_field"]["mse"]
    )
    assert 0 < denser["exact_mean"]["mse_se"] < denser["exact_mean"]["mse"]


def test_the_last_stage_resumes_bit_for_bit(tmp_path):
    whole = train(tmp_path / "whole", *SENSORS)
    half = train(tmp_path / "half", *SENSORS, "trainer.max_steps=6")
    resumed = train(tmp_path / "resumed", *SENSORS, f"resume={half}")
    torch.testing.assert_close(
        *(smdp.load(run).state_dict() for run in (whole, resumed)), rtol=0, atol=0
    )


LEAD = [*SENSORS, "solver.diffusion=0", "finish.lead=1", "finish.curriculum.steps=2"]


def test_passes_with_a_lead_fit_the_measurement_and_number_no_more_than_asked(tmp_path):
    model = smdp.load(train(tmp_path / "run", *LEAD, "finish.passes=2", "evaluation.methods=[ode]"))
    assert model.description.passes <= 2 and model.estimator.iteration is None
    seen = model.observe(model.simulate(waves(8, 0)[None, None, :, 0, 0, :8]), seed=0)
    one, three = (model.simulate(model.invert(seen, passes=n).mean) - seen for n in (1, 3))
    assert three.square().nanmean() < 0.5 * one.square().nanmean()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["finish.passes=1"], "finish.passes is 1"),
        (["finish.passes=1", "finish.lead=0", "finish.mirror=true"], "finish.passes is 1"),
        (["finish.lead=-1"], "finish.lead"),
        (["solver.diffusion=0.1"], "without diffusion"),
        (["finish.pass_net={_target_:smdp.nets.unet.UNet}"], "have no net"),
    ],
)
def test_settings_that_the_passes_cannot_honour_are_refused(tmp_path, options, cause):
    with pytest.raises(smdp.SmdpError, match=cause):
        train(tmp_path / "run", *LEAD, *options)


def test_samples_that_differ_by_a_constant_are_pointed_out(model, monkeypatch):
    model, states = copy.deepcopy(model), TEST[:40]
    batches = [Cases(model, states, model.observe(states, 0), torch.full((40, 1), SIGMA), None)]
    data = SimpleNamespace(cases=lambda *_: [cases.posed for cases in batches])
    with warnings.catch_warnings(action="error"):
        model.deviations.calibrate(data, Calibration())

    def constant(given, *_):
        return Deviation(torch.randn(len(given.x), 1, 1) + 0 * given.x, given.scores)

    monkeypatch.setattr(model.deviations, "deviation", constant)
    with pytest.warns(match="differ mostly by a constant"):
        model.deviations.calibrate(data, Calibration())


def test_clipping_holds_back_the_second_pass_and_spares_the_sampler(tmp_path):
    first = [*SENSORS, "finish.passes=1", "evaluation.methods=[ode]"]
    start = train(tmp_path / "start", *first, "finish.curriculum.steps=0")
    last = [f"model.start_from={start}", "fill.curriculum.steps=0", "curriculum.steps=0"]
    last += ["finish.passes=2", "finish.curriculum.steps=1"]
    free, held = (
        smdp.load(train(tmp_path / clip, *first, *last, f"trainer.gradient_clip_val={clip}"))
        for clip in ("null", "1e-30")
    )
    assert free.estimator.iteration.net.net.head.bias.abs().max() > 1e-6
    assert held.estimator.iteration.net.net.head.bias.abs().max() < 1e-12
    torch.testing.assert_close(*(m.deviations.network.state_dict() for m in (free, held)))
