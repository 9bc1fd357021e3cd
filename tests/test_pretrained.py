"""The shipped models keep their accuracy, on a few cases that no recipe has seen."""

import numpy as np
import pytest
import torch
from running import call, metrics

import smdp
from smdp.model.storage import PRETRAINED
from smdp.systems.buoyancy.scenes import SmokeScenes
from smdp.systems.sparse_flow import SparseFlowStarts

PLAIN = "correct=false"  # Correcting a sample of a flow takes seconds.


@pytest.fixture
def scores(tmp_path):
    def evaluate(name, cases, *options):
        fresh = ["+dataset.seed=7", f"+dataset.cases.test={cases}"]
        call("evaluate", f"checkpoint=pretrained:{name}", "output_dir=out", *fresh, *options)
        return metrics(tmp_path / "out")

    return evaluate


def test_each_is_under_4_megabytes():
    sizes = [path.stat().st_size for path in PRETRAINED.glob("*.safetensors")]
    assert len(sizes) == 9 and max(sizes) < 4e6


def test_toy(scores):
    fewer = "+evaluation.metrics.Q.probe=[-0.1,0.1,2000]"
    for method in scores("toy", 10, "methods=[ode,sde]", fewer).values():
        assert method["Q"] > 0.94 and method["diverged"] == 0


def test_heat_reaches_the_exact_posterior(scores):
    got = scores("heat", 50, "methods=[ode,sde,exact_mean,exact_samples]")
    assert got["ode"]["reconstruction_mse"] < 1.1 * got["exact_mean"]["reconstruction_mse"]
    assert got["sde"]["crps"] < 1.03 * got["exact_samples"]["crps"]
    assert got["sde"]["spectral_error"] < 1.1 * got["exact_samples"]["spectral_error"]
    for method in ("sde", "exact_samples"):
        assert got[method]["spread_over_skill"] == pytest.approx(1, abs=0.05)


def test_buoyancy(scores):
    got = scores("buoyancy", 8, "methods=[ode,sde,physics_only]", "samples=4")
    assert got["sde"]["spread_error_correlation"] > 0.3
    assert got["ode"]["smoke_mse"] < 0.15 * got["physics_only"]["smoke_mse"]
    assert 0.6 < got["sde"]["spread_over_skill"] < 1.6
    for method in ("ode", "sde"):
        assert got[method]["divergence"] < 1e-4 and got[method]["smoke_in_obstacles"] == 0
    assert got["physics_only"]["smoke_in_obstacles"] > 0


@pytest.mark.filterwarnings("error:.*ran away")
def test_buoyancy_keeps_every_second_pass_in_its_own_world():
    """The misfit of some of these scenes doubles, although their error falls."""
    model = smdp.load("pretrained:buoyancy")
    scenes = SmokeScenes().draw(range(64), np.random.default_rng(21))
    start, context = (x[[1, 6, 45]] for x in scenes)
    end = model.simulate(start, context)
    one, two = (model.invert(end, context=context, passes=n, check=False).mean for n in (1, 2))
    assert (one != two).flatten(1).any(1).all()


def test_turbulence(scores):
    got = scores("turbulence", 8, "samples=4")
    assert got["ode"]["mse"] < min(0.003, got["physics_only"]["mse"])
    assert got["sde"]["spectral_error"] < got["ode"]["spectral_error"]


def test_buoyancy_camera(scores):
    got = scores("buoyancy_camera", 8, "methods=[ode,sde,physics_only]", "samples=4", PLAIN)
    assert got["ode"]["smoke_mse"] < 0.25 * got["physics_only"]["smoke_mse"]
    assert 0.6 < got["sde"]["spread_over_skill"] < 1.6 and got["sde"]["divergence"] < 1e-4


def test_lorenz_finds_both_modes(scores):
    got = scores("lorenz", 20, "+dataset.batch=20", "+dataset.cases.validation=1")
    assert got["sde"]["folded_energy_score"] < 1.15 * got["exact_samples"]["folded_energy_score"]
    assert got["sde"]["mode_imbalance"] < 0.09


@pytest.mark.parametrize(
    ("name", "setting", "error"),
    [
        ("sparse_flow", [], 0.05),
        ("kolmogorov", ["+observation.spacing=2", "+observation.sigma=1"], 0.34),
    ],
)
def test_the_flow_benchmarks(scores, name, setting, error):
    got = scores(name, 2, "+dataset.batch=2", "methods=[ode,sde]", "samples=2", PLAIN, *setting)
    assert got["ode"]["relative_l2"] < error and 0.7 < got["sde"]["spread_over_skill"] < 1.4


def test_kolmogorovs_samples_differ_in_structure_and_not_by_a_constant():
    model = smdp.load("pretrained:kolmogorov")
    wave = torch.arange(128) * (2 * torch.pi / 128)
    end = 5 * torch.outer((2 * wave).sin(), (3 * wave).cos())
    seen = model.observe(end[None, None], 0, sigma=1)
    samples = model.invert(seen, "sde", 4, 0, sigma=1, passes=1, correct=False, check=False).samples
    assert samples.mean((-2, -1)).var(0) < 0.05 * samples.var(0).mean()


@pytest.fixture(scope="module")
def flow_error():
    """The error of pretrained:sparse_flow on one case, from so many rounded readings."""
    model, rng = smdp.load("pretrained:sparse_flow"), np.random.default_rng(0)
    start = SparseFlowStarts().draw(range(1), rng)[0]
    end, order = model.simulate(start), torch.from_numpy(rng.permutation(128**2)).view(128, 128)

    def error(sensors, decimals=7, **options):
        seen = end.round(decimals=decimals).masked_fill(order >= sensors, torch.nan)
        return (model.invert(seen, **options).mean - start).norm() / start.norm()

    return error


@pytest.mark.filterwarnings("ignore:A case has")
def test_more_sensors_do_no_harm(flow_error):
    with pytest.warns(smdp.SuspectWarning, match="number of readings is outside"):
        errors = torch.tensor([flow_error(sensors) for sensors in (500, 641, 8000)])
    assert errors[0] < 0.06 and (errors.diff() < 0).all()


def test_outer_iterations_that_run_away_are_not_kept(flow_error):
    with pytest.warns(UserWarning, match="ran away in 1 of 1"):
        assert flow_error(500, decimals=2) == flow_error(500, decimals=2, passes=1)


def test_a_stuck_sensor_is_named_although_the_answer_fits_it():
    model = smdp.load("pretrained:sparse_flow")
    start = SparseFlowStarts().draw(range(2), np.random.default_rng(0))[0]
    seen = model.observe(model.simulate(start), seed=0)
    x, y = (~seen[1, 0].isnan()).nonzero()[250].tolist()
    seen[1, 0, x, y] = 1.5
    with pytest.warns(smdp.SuspectWarning, match=f"readings: [^;]*x={x}, y={y} reads 1.5"):
        assert model.invert(seen, passes=3).suspect.tolist() == [False, True]


def test_release(scores):
    few = ["+dataset.cases.train=100", "+dataset.cases.validation=1", "samples=4", "correct=false"]
    got = scores("release", 12, "methods=[ode,sde,mean_field]", *few)
    assert got["ode"]["mse"] < 0.6 * got["mean_field"]["mse"]
    assert 0.6 < got["sde"]["spread_over_skill"] < 1.6
