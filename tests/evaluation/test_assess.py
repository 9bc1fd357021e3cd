"""Any method is scored like ours, on problems whose posterior is known."""

import numpy as np
import pytest
import torch
import xarray as xr
from running import call, metrics

import smdp
from smdp.evaluation.joint import uniform_ranks, uniformity

N, SIGMA = 6, 0.1
GAINS = torch.tensor([2.0, 1.0, 0.5, 0.1, 0.03, 0.01])
TURN = torch.linalg.qr(torch.randn(N, N, generator=torch.Generator().manual_seed(0)))[0]
A = GAINS[:, None] * TURN
WIDTHS = (1 + (GAINS / SIGMA) ** 2).rsqrt()


class Linear(smdp.Physics):
    def step(self, x, dt):
        return x @ A.T


class Decay(smdp.Physics):
    def step(self, x, dt):
        return x * torch.exp(-self.case_parameters["rate"] * dt)


def normal(*shape, seed):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def exact(problem, samples, rng):
    mean = WIDTHS**2 * GAINS * problem.measurement.values[:, -1] / SIGMA**2
    return (mean + WIDTHS * torch.randn(samples, *mean.shape, generator=rng)) @ TURN


def shuffled(problem, samples, rng):
    states = exact(problem, samples, rng)
    return states.gather(0, torch.rand(states.shape, generator=rng).argsort(0))


@pytest.fixture(scope="module")
def linear(isolated):
    x = normal(1000, N, seed=1)
    data = torch.stack([x, x @ A.T], dim=1)
    return smdp.fit(data, Linear(), observation=smdp.Observation(sigma=SIGMA), max_steps=0)


def drawn(model, count, seed):
    x = normal(count, N, seed=1000 + seed)
    return x, model.observe(model.simulate(x), seed=seed)


def test_joint_calibration_passes_exact_samples_and_fails_their_shuffled_cells(linear):
    methods = {"exact": exact, "shuffled": shuffled}
    tables = [smdp.assess(linear, *drawn(linear, 20, s), methods, seed=s) for s in range(40)]
    assert np.mean([table.calibrated["exact"] for table in tables]) >= 0.95
    assert not any(table.calibrated["shuffled"] for table in tables)
    for table in tables:  # No score of single cells can tell them apart.
        assert table.crps["exact"] == pytest.approx(table.crps["shuffled"])


@pytest.mark.parametrize("rounded", [False, True], ids=["continuous", "ties"])
def test_the_p_value_of_the_ranks_keeps_its_level(rounded):
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(400, 5, 30))
    trials = trials.round() if rounded else trials
    p = np.array([uniformity(uniform_ranks(x[1:], x[0], rng)) for x in trials])
    assert 0.02 < np.mean(p < 0.1) < 0.13


@pytest.mark.parametrize(("shift", "width"), [(0.5, 1), (0, 0.5), (0, 2)])
def test_the_ranks_find_a_bias_and_a_wrong_width(shift, width):
    rng = np.random.default_rng(0)
    samples = rng.normal(shift, width, (8, 200))
    assert uniformity(uniform_ranks(samples, rng.normal(size=200), rng)) < 0.001


def test_a_few_cases_are_no_pass(linear):
    table = smdp.assess(linear, *drawn(linear, 3, 0), {"exact": exact})
    assert table.calibrated["exact"].startswith("unknown")


def test_a_function_its_stored_samples_and_the_textbook_agree(linear):
    x, y = drawn(linear, 30, 0)
    stored = exact(linear.problem(y), 8, torch.Generator().manual_seed(0)).numpy()
    methods = {"mine": exact, "stored": stored, "textbook": "rml", "true": "truth"}
    table = smdp.assess(linear, x, y, methods)
    assert list(table.index) == list(methods)
    assert table.crps["stored"] == table.crps["mine"]
    assert table.crps["textbook"] == pytest.approx(table.crps["mine"], abs=table.crps_se["mine"])
    errors = np.square(stored - x.numpy()).mean((0, 2))
    assert table.mse_se["mine"] == pytest.approx(errors.std(ddof=1) / 30**0.5)
    assert table.sensor_misfit.tolist() == pytest.approx([1] * 4, abs=0.15)
    assert table.solver_runs["mine"] == 0 and table.solver_runs["textbook"] > 8 * 2 * 10
    assert table.seconds_per_case["mine"] > 0
    assert table.loc["stored", ["solver_runs", "seconds_per_case"]].isna().all()


def test_our_runs_are_those_of_the_result(linear):
    x, y = drawn(linear, 1, 0)
    table = smdp.assess(linear, x, y, {"ours": "sde"})
    result = linear.invert(y, samples=8, seed=0, check=False)
    assert table.solver_runs["ours"] == result.solver_runs.item()


@pytest.mark.parametrize(
    ("call", "runs"),
    [
        (lambda problem, x: problem.misfit(x), 1),
        (lambda problem, x: problem.log_likelihood(x.requires_grad_()).sum().backward(), 2),
        (lambda problem, x: problem.rollout(x.repeat(5, 1)), 5),
        (lambda problem, x: problem.take(torch.arange(4).repeat(3)).residual(x.repeat(3, 1)), 3),
        (lambda problem, x: problem.dynamics.advance(x, 3), 3),
        (lambda problem, x: problem.dynamics.physics.step(x, problem.dynamics.layout.dt), 1),
    ],
)
def test_runs_count_by_whichever_way_they_reach_the_solver(linear, call, runs):
    def method(problem, samples, rng):
        call(problem, torch.zeros(len(problem), N))
        return exact(problem, samples, rng)

    with torch.inference_mode():
        table = smdp.assess(linear, *drawn(linear, 4, 0), {"mine": method})
    assert table.solver_runs["mine"] == runs
    assert type(linear.physics) is Linear


def test_a_method_that_changes_its_problem_changes_no_score(linear):
    def careless(problem, samples, rng):
        states = exact(problem, samples, rng)
        problem.measurement.values.zero_()
        return states

    table = smdp.assess(linear, *drawn(linear, 4, 0), {"careless": careless, "exact": exact})
    assert table.sensor_misfit["careless"] == table.sensor_misfit["exact"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda problem, samples, rng: torch.zeros(4, N), r"gave the shape \(4, 6\)"),
        (lambda problem, samples, rng: None, "must be an array"),
        (lambda problem: None, r"function of \(problem, samples, rng\)"),
        (np.zeros((8, 1, N)), r"\(samples, 4, 6\) is needed"),
        (smdp.Ensemble(torch.zeros(2, 4, N), {"rate": torch.zeros(2, 4)}), "rate"),
        ("sed", "Unknown method 'sed'"),
        ("mean_field", "needs the training data"),
    ],
)
def test_a_bad_method_is_refused(linear, method, message):
    with pytest.raises(smdp.SmdpError, match=message):
        smdp.assess(linear, *drawn(linear, 4, 0), {"mine": method})


@pytest.fixture(scope="module")
def decay(isolated):
    """The initial state is known, and the rate and the noise are not."""
    rates = np.random.default_rng(0).uniform(0.1, 1.0, 300)
    data = smdp.simulate(Decay(dt=1.0), np.ones((300, 4)), 2, {"rate": rates})
    seen = smdp.Observation(sigma={"low": 0.02, "high": 0.1})
    settings = {"unknown": ["rate", "sigma"], "max_steps": 0, "correct": smdp.SMC(particles=64)}
    return smdp.fit(data, Decay(dt=1.0), observation=seen, **settings)


def test_unknown_parameters_are_hidden_and_scored(decay):
    x = torch.ones(20, 4)
    rate = torch.linspace(0.12, 0.98, 20)
    y = decay.observe(decay.simulate(x, parameters={"rate": rate}), seed=0, sigma=0.03)

    def peek(problem, samples, rng):
        assert problem.measurement.sigma.unique().tolist() == pytest.approx([0.06])
        seen = problem.parameters["rate"]
        assert seen.unique().tolist() == pytest.approx([0.55], abs=0.01)
        return smdp.Ensemble(x.expand(samples, -1, -1), {"rate": seen.expand(samples, -1)})

    methods = {"peek": peek, "ours": "sde", "states": x.expand(2, -1, -1), "truth": "truth"}
    table = smdp.assess(decay, x, y, methods, parameters={"rate": rate, "sigma": 0.03})
    assert table["rate.mse"]["peek"] == pytest.approx(rate.numpy().var(), rel=0.01)
    assert table["rate.crps"]["ours"] < 0.15 * table["rate.crps"]["peek"]
    assert 0 < table["sigma.crps"]["ours"] < 0.03
    assert table.sensor_misfit["truth"] == pytest.approx(1, abs=0.2)
    assert table.sensor_misfit["ours"] < 2 < table.sensor_misfit["peek"]
    assert table["rate.rank_p"]["peek"] < 0.01 < table["rate.rank_p"]["ours"]
    assert not table.calibrated["peek"]
    assert table.calibrated["states"].startswith("unknown")
    with pytest.raises(smdp.SmdpError, match="Give its true values"):
        smdp.assess(decay, x, y)


class Heated(smdp.Physics):
    def step(self, x, dt):
        return x + dt * self.case_forcing["power"] * self.case_parameters["source"]


def heated(state, dt, power, source):
    return state + dt * power[:, None, None] * source[:, None]


@pytest.mark.parametrize("gradients", [True, False], ids=["torch", "simulator"])
def test_a_forcing_reaches_every_method_and_a_field_is_scored(gradients, tmp_path):
    rng = np.random.default_rng(0)
    source = rng.normal(size=(300, 5))
    power = rng.uniform(0.5, 2, (300, 4))
    starts = np.zeros((300, 1, 5))
    physics = Heated(dt=1.0) if gradients else smdp.Simulator(heated, 1.0, batched=True)
    data = smdp.simulate(physics, starts, 3, {"source": source}, forcing={"power": power})
    correct = smdp.RML() if gradients else smdp.ESMDA(members=50, rounds=1)
    settings = {"unknown": ["source"], "max_steps": 0, "correct": correct, "output_dir": "run"}
    model = smdp.fit(data, physics, observation=smdp.Observation(sigma=0.1), **settings)
    assert metrics(tmp_path / "run")["sde"]["source.mse"] < 0.02

    def solve(problem, samples, rng):
        zeros = torch.zeros(len(problem), 1, 5)
        unit = problem.given({"source": torch.ones(len(problem), 5)})
        gain = unit.rollout(zeros)[:, 0, 0]
        for _ in range(2):
            unit.dynamics.advance(zeros, 3)  # beyond the span, as far as the forcing reaches
        noise = 0.1 * torch.randn(samples, *gain.shape, generator=rng)
        found = (problem.measurement.values[:, 0, 0] + noise) / gain
        return smdp.Ensemble(zeros.expand(samples, -1, -1, -1), {"source": found})

    given = {"parameters": {"source": source[:20]}, "forcing": {"power": power[:20]}}
    y = model.observe(model.simulate(starts[:20], **given), seed=0)
    table = smdp.assess(model, starts[:20], y, {"mine": solve, "ours": "sde"}, **given)
    assert table["source.crps"].max() < 0.04
    assert table.sensor_misfit.tolist() == pytest.approx([1, 1], abs=0.15)
    assert table.calibrated.tolist() == [True, True]
    assert table.solver_runs["mine"] == 1 + 2 * 3 / 2


def test_a_labelled_truth_is_matched_to_the_cases_of_the_measurement(linear):
    x, y = drawn(linear, 4, 0)
    about = {"dims": ["case", "channel"], "coords": {"case": list("abcd")}}
    truth = xr.DataArray(x.numpy(), **about).isel(case=[2, 0, 3, 1])
    table = smdp.assess(linear, truth, xr.DataArray(y.numpy(), **about), {"same": x[None]})
    assert table.mse["same"] == 0


MINE = """
import torch


def sampler(problem, samples, rng):
    end = problem.measurement.values[:, -1]
    problem.rollout(end)
    return end + torch.randn(samples, *end.shape, generator=rng)
"""


def test_the_command_scores_a_users_function_and_a_rivals_samples(heat_run, tmp_path, monkeypatch):
    (tmp_path / "benched.py").write_text(MINE)
    monkeypatch.syspath_prepend(tmp_path)
    methods = ["methods=[ode,sde,benched.sampler,twin]", f"+rivals.twin={heat_run}"]
    call("evaluate", f"checkpoint={heat_run}", "output_dir=out", *methods)
    scores = metrics(tmp_path / "out", timed=True)
    assert scores["benched.sampler"].keys() == scores["sde"].keys()
    assert scores["benched.sampler"]["solver_runs"] == 1
    assert scores["twin"]["mse"] == scores["ode"]["mse"]
    assert scores["twin"]["crps"] == scores["sde"]["crps"]
    assert scores["twin"]["samples.solver_runs"] == scores["sde"]["solver_runs"]


def test_a_stored_model_imports_no_method_unless_it_is_trusted(heat_run, tmp_path, monkeypatch):
    (tmp_path / "foreign.py").write_text(MINE + "open('imported', 'w').close()\n")
    monkeypatch.syspath_prepend(tmp_path)
    model = smdp.load(heat_run)
    model.recipe["evaluation"]["methods"] = ["foreign.sampler"]
    model.save("model.safetensors")
    with pytest.raises(smdp.SmdpError, match="trust_code"):
        call("evaluate", "checkpoint=model.safetensors", "output_dir=out")
    assert not (tmp_path / "imported").exists()
    call("evaluate", "checkpoint=model.safetensors", "output_dir=out", "trust_code=true")
    assert list(metrics(tmp_path / "out")) == ["foreign.sampler"]
