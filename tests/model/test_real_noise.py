"""Declared, correlated and uneven noise, and readings after the end, from `fit` to the result."""

import numpy as np
import pandas as pd
import pytest
import torch
from running import call
from scipy import stats
from torch import distributions as D

import smdp
from smdp import SmdpError

RATE, CELLS, SPAN = 0.8, 4, 3
SHAPE = np.array([1.0, 2.0, 1.5, 0.5])
LEVELS = np.linspace(2, 18, 1601)  # of the one number that varies, whose prior is N(10, 1.5²)


class Decay(smdp.Physics):
    dt = 1.0

    def step(self, x, dt):
        return x * RATE**dt


def counts(predicted, sigma):
    return D.Poisson(predicted)


def student(predicted, sigma):
    return D.StudentT(2, predicted, sigma)


def detector(predicted, sigma):
    return smdp.CensoredNormal(predicted, sigma, 5.0)


def fitted(observation, max_steps=0, **options):
    levels = 10 + 1.5 * stats.norm.ppf((np.random.default_rng(0).permutation(600) + 0.5) / 600)
    data = smdp.simulate(Decay(), np.outer(levels, SHAPE)[:, None], SPAN + 1)
    return smdp.fit(data, Decay(), observation=observation, max_steps=max_steps, **options)


def stations(**options):
    return smdp.Stations(places=[0, 1], readings=3, times=(0, SPAN), **options)


def table_of(times, values, x=0):
    return pd.DataFrame({"x": x, "t": times, "value": values})


def assert_exact(result, log_likelihood):
    """`log_likelihood` has a value for each of LEVELS."""
    weights = np.exp(log_likelihood - log_likelihood.max()) * stats.norm.pdf(LEVELS, 10, 1.5)
    mean = np.average(LEVELS, weights=weights)
    std = np.sqrt(np.average((LEVELS - mean) ** 2, weights=weights))
    assert float(result.mean[0, 0, 0]) == pytest.approx(mean, abs=0.25 * std)
    assert float(result.std[0, 0, 0]) == pytest.approx(std, rel=0.2)


def paths(times):
    return np.outer(LEVELS, RATE ** np.array(times, float))


@pytest.fixture(scope="module")
def counter():
    return fitted(smdp.Observation(interval=1, likelihood=counts))


@pytest.fixture(scope="module")
def drifting():
    return fitted(stations(sigma=0.5, correlation_time=3.0))


def record(values):
    y = np.full((1, len(values), 1, CELLS), np.nan)
    y[0, :, 0, 0] = values
    return y


def test_counts_give_the_exact_posterior_also_after_the_end(counter):
    y = [14, 9, 10, 6, 7, 5]
    result = counter.invert(record(y), samples=400, seed=0)
    assert_exact(result, stats.poisson(paths(range(6))).logpmf(y).sum(1))
    assert result.residuals.shape == (1, 6, 1, CELLS) and not result.suspect.any()
    assert result.to_xarray().sizes["measured_time"] == 6 and result.plot().axes
    from_table = counter.invert(table_of(range(6), y), samples=400, seed=0)
    assert from_table.samples.equal(result.samples)
    assert counter.forecast(result, 1).shape[2] == SPAN + 2


def test_the_check_passes_ordinary_counts_and_flags_another(counter):
    truth = np.outer(np.random.default_rng(1).normal(10, 1.5, 8), SHAPE)[:, None, None]
    y = counter.observe(truth * RATE ** np.arange(4.0)[:, None, None], seed=0)
    y[0, 2, 0, 3] = 25
    with pytest.warns(smdp.SuspectWarning, match="frame 2, x=3"):
        result = counter.invert(y, samples=16, seed=0)
    assert result.suspect.tolist() == [True] + [False] * 7
    assert 0.8 < result.misfit[:, 1:].mean() < 1.2


@pytest.mark.parametrize("value", [-1, 2.5])
def test_a_reading_that_cannot_be_a_count_is_named(counter, value):
    with pytest.raises(SmdpError, match=f"frame 1, x=0 is {value}, which the likelihood counts"):
        counter.invert(record([9, value, 7, 5]), samples=4)


def test_least_squares_refuses_other_noise(counter):
    y = record([9, 8, 7, 5])
    for options in ({"correct": smdp.RML()}, {"correct": smdp.ESMDA()}, {"refine": 1}):
        with pytest.raises(SmdpError, match="not Gaussian"):
            counter.invert(y, samples=4, **options)
    with pytest.raises(SmdpError, match="shares its cell"):
        counter.invert(table_of([1, 1], [6, 8]), samples=4)


@pytest.mark.parametrize(
    "made",
    [
        lambda noise: smdp.Observation(interval=1, likelihood=noise),
        lambda noise: stations(likelihood=noise, sigma=0.1),
        lambda noise: smdp.Operator(lambda x: x.sum(-1), likelihood=noise),
    ],
)
def test_a_stored_model_asks_for_its_likelihood(made, tmp_path):
    model, path = fitted(made(counts)), tmp_path / "model.safetensors"
    y = model.observe(10 * torch.ones(1, SPAN + 1, 1, CELLS), seed=0)
    model.save(path)
    assert "likelihood=counts" in repr(model)
    with pytest.raises(SmdpError, match="observation="):
        smdp.load(path, physics=Decay(), trust_code=True)
    with pytest.raises(SmdpError, match="trained with a likelihood"):
        smdp.load(path, physics=Decay(), observation=made(None))
    loaded = smdp.load(path, physics=Decay(), observation=made(counts))
    first, second = (m.invert(y, samples=4, seed=0, check=False) for m in (model, loaded))
    assert first.samples.equal(second.samples)


@pytest.mark.parametrize("kind", [lambda **k: smdp.Observation(interval=1, **k), stations])
def test_a_likelihood_by_name_needs_trust_and_serves_the_command(kind, tmp_path):
    path, source = tmp_path / "model.safetensors", tmp_path / "readings.csv"
    fitted(kind(likelihood=f"{__name__}.detector", sigma=0.5)).save(path)
    with pytest.raises(SmdpError, match=r"outside smdp, '.*detector'"):
        smdp.load(path, physics=Decay())
    table_of([1, 3, 5], ["7.1", "<5", "<5"]).to_csv(source, index=False)
    files = [f"checkpoint='{path}'", f"input='{source}'", f"output='{tmp_path / 'out.npz'}'"]
    call("infer", *files, "trust_code=true", "inference=sde")
    assert 8 < np.load(tmp_path / "out.npz")["mean"][0, 0, 0] < 10


def test_readings_below_a_detection_limit_are_used():
    model = fitted(stations(sigma=0.5, likelihood=detector))
    result = model.invert(table_of([1, 2, 3], ["<5", "< 5", 5.2]), samples=400, seed=0, check=False)
    predicted = stats.norm(paths([1, 2, 3]), 0.5)
    assert_exact(result, predicted.logcdf(5)[:, :2].sum(1) + predicted.logpdf(5.2)[:, 2])
    remarked = table_of([1, 2, 3], [5, 5, 5.2]).assign(remark=["<", "<", None])
    assert model.invert(remarked, samples=400, seed=0, check=False).samples.equal(result.samples)
    for cell in ("<6", ">5"):
        with pytest.raises(SmdpError, match=r"row 1.*no detection limit there"):
            model.problem(table_of([1, 2], [7, cell]))


def test_an_outlier_of_students_t_neither_pulls_nor_alarms():
    model = fitted(stations(sigma=0.3, likelihood=student))
    y = [10.2, 7.8, 10.0, 5.2]  # The third is 12 σ off.
    result = model.invert(table_of(range(4), y), samples=400, seed=0)
    assert_exact(result, stats.t(2, paths(range(4)), 0.3).logpdf(y).sum(1))
    assert not result.suspect.any()
    assert not any(
        axes.get_legend() for axes in result.plot().axes if "predicted" in axes.get_title()
    )
    with pytest.raises(SmdpError, match="no detection limit"):
        model.problem(table_of([1, 2], [7, "<5"]))


def test_many_numbers_under_other_noise_are_refused_with_the_cost():
    data = smdp.simulate(Decay(), np.random.default_rng(0).normal(size=(400, 1, 80)), 2)
    observation = smdp.Observation(sigma=0.1, likelihood=student)
    with pytest.raises(SmdpError, match=r"only SMC.*particles.*correct=True"):
        smdp.fit(data, Decay(), observation=observation, max_steps=0)
    model = smdp.fit(data, Decay(), observation=observation, max_steps=0, correct=True)
    assert model.correction.refusal(model.problem(np.zeros((1, 1, 80)))) is None


@pytest.mark.parametrize("correct", [smdp.SMC(), smdp.RML(), smdp.ESMDA()])
def test_correlated_errors_and_later_readings_give_the_exact_posterior(drifting, correct):
    times, y = np.array([5, 0, 2, 1, 7, 3]), [3.9, 11.6, 7.6, 9.3, 2.4, 6.0]
    result = drifting.invert(table_of(times, y), samples=400, seed=0, correct=correct)
    covariance = 0.25 * np.exp(-np.abs(times[:, None] - times) / 3)
    assert_exact(result, stats.multivariate_normal(y, covariance).logpdf(paths(times)))
    assert result.residuals.isfinite().sum() == 6 and not result.suspect.any()


def test_later_readings_cost_runs_and_are_checked(drifting):
    problem = drifting.problem(table_of([1, 2, 6], [8, 6.4, 2.6]))
    problem.misfit(torch.ones(1, 1, CELLS))
    assert problem.runs.by_case.tolist() == [2]
    with pytest.warns(UserWarning) as caught:
        result = drifting.invert(table_of([1, 2, 6], [8, 6.4, 7]), samples=16, seed=0)
    assert result.suspect.all() and "t=6" in str(caught[0].message)
    with pytest.raises(SmdpError, match="lies outside"):
        drifting.problem(table_of([3600, 7200], [8, 6.4]))


def test_a_net_does_not_see_later_readings_and_a_heuristic_fits_them():
    model = fitted(stations(sigma=0.5, correlation_time=3.0), 20, correct=False)
    table = table_of([1, 2, 3, 1, 2, 3], [8, 6.4, 5.1, 16, 12.8, 10.2], [0, 0, 0, 1, 1, 1])
    longer = pd.concat([table_of([4.5], [5.0]), table], ignore_index=True)
    with pytest.warns(UserWarning, match="1 reading.* after the end, and were not used"):
        result = model.invert(longer, samples=4, seed=0)
    assert result.samples.equal(model.invert(table, samples=4, seed=0).samples)
    assert result.residuals.isfinite().sum() == 7
    for options in ({"correct": "variational"}, {"correct": "kalman"}, {"refine": 2}):
        fit = model.invert(longer, samples=8, seed=0, **options)
        assert fit.residuals.isfinite().sum() == 7 and fit.misfit.median() < 2
    with pytest.raises(SmdpError, match="net needs one up to the end"):
        model.problem(table_of([4.5], [5.0]))


@pytest.mark.parametrize(
    ("observation", "unknown"),
    [
        (smdp.Observation(likelihood=counts), []),
        (smdp.Observation(sensors=3, sigma=0.3, likelihood=student), []),
        (stations(sigma={"low": 0.1, "high": 0.5}, likelihood=student), ["sigma"]),
    ],
)
def test_a_net_trains_on_other_noise_and_smc_corrects_it(observation, unknown):
    model = fitted(observation, 12, unknown=unknown)
    truth = torch.tensor(10 * SHAPE * RATE ** np.arange(4.0)[:, None]).float()[None, :, None]
    result = model.invert(model.observe(truth, seed=0), samples=32, seed=0)
    assert model.correction.name == "smc" and result.log_evidence.isfinite().all()
    assert abs(result.mean[0, 0, 0] - 10) < 3 * result.std[0, 0, 0]


def test_each_reading_of_an_operator_has_its_own_noise(tmp_path):
    sigma = np.array([0.2, 5.0, 1.0])
    operator = smdp.Operator(lambda x: x[:, 0, :3], sigma=sigma)
    fitted(operator).save(path := tmp_path / "model.safetensors")
    model = smdp.load(path, physics=Decay(), observation=operator)
    drawn = model.observe(torch.zeros(2000, 1, CELLS), seed=0)
    np.testing.assert_allclose(drawn.std(0), sigma, rtol=0.06)
    y = np.array([[5.5, 6.0, 8.0]])
    for stated, correct in ((None, smdp.SMC()), (1.2 * sigma, smdp.RML())):
        result = model.invert(y, samples=400, seed=0, sigma=stated, correct=correct)
        noise = stats.norm(paths([SPAN]) * SHAPE[:3], sigma if stated is None else stated)
        assert_exact(result, noise.logpdf(y).sum(1))
    assert fitted(operator, 12).invert(y, samples=4, seed=0).plot().axes
    with pytest.raises(SmdpError, match=r"shape \(2,\).*readings, \(3,\)"):
        fitted(smdp.Operator(lambda x: x[:, 0, :3], sigma=[1, 2]))


def test_an_operator_along_the_way_goes_on_after_the_end():
    model = fitted(smdp.Operator(lambda x: x[:, 0, 0], sigma=0.5, interval=2))
    y = np.array([8.5, 5.6, 4.4, 2.9])
    result = model.invert(y[None, :, None], samples=400, seed=0)
    assert_exact(result, stats.norm(paths([1, 3, 5, 7]), 0.5).logpdf(y).sum(1))
    assert result.plot().axes


@pytest.mark.parametrize(
    "observation",
    [stations(sigma=0.5), smdp.Operator(torch.square, 0.5), smdp.Observation(spacing=2, sigma=0.5)],
)
def test_a_run_that_fails_in_some_cells_has_no_likelihood(observation):
    model = fitted(observation)
    problem = model.problem(model.observe(torch.full((2, SPAN + 1, 1, CELLS), 5.0), seed=0))
    x = torch.ones(2, 1, CELLS)
    x[0, 0, 3] = torch.nan
    assert problem.log_likelihood(x).isnan().tolist() == [True, False]
