"""The scoring at the end of a run, where a correction makes it costly."""

import re

import pytest
from running import call, cases, metrics, train

import smdp

RECIPE = [
    *["experiment=heat", "solver.diffusion=0", "dataset.starts.resolution=4", "dataset.frames=2"],
    *["observation=sensors", "observation.sensors=3", *cases(200, 4, 9), "evaluation.samples=2"],
    *["trainer.max_steps=0", "evaluation.methods=[ode,sde,mean_field]", "correct=rml"],
]


def counts(folder):
    return {name: row["cases"] for name, row in metrics(folder).items()}


@pytest.fixture(scope="module")
def run(tmp_path_factory, isolated):
    return train(tmp_path_factory.mktemp("budget") / "run", *RECIPE, "evaluation.runs=0")


def test_corrected_methods_get_a_few_cases_at_least(run):
    assert counts(run) == {"sde": 3, "mean_field": 9}


def test_the_estimate_of_a_model_without_a_net_shares_the_budget(run, tmp_path):
    call("evaluate", f"checkpoint={run}", "output_dir=out", "runs=14000")
    assert counts(tmp_path / "out") == {"ode": 4, "sde": 4, "mean_field": 9}


def test_the_budget_sets_the_cases_and_is_announced(run, tmp_path, capsys):
    call("evaluate", f"checkpoint={run}", "output_dir=out", "methods=[sde]", "runs=1000")
    count, runs = re.search(r"on (\d) of 9 .* about (\d+) runs", capsys.readouterr().out).groups()
    assert counts(tmp_path / "out") == {"sde": int(count)}
    assert 3 < int(count) < 9 and int(runs) <= 1000 < int(runs) * (1 + 1 / int(count))


@pytest.mark.parametrize("key", ["cases", "+dataset.cases.test"])
def test_a_number_of_cases_is_honoured(run, tmp_path, key):
    call("evaluate", f"checkpoint={run}", "output_dir=out", "methods=[sde]", f"{key}=7")
    assert counts(tmp_path / "out") == {"sde": 7}


def test_the_textbook_methods_take_settings_and_are_left_out_with_a_reason(run, tmp_path, capsys):
    both = [f"checkpoint={run}", "methods=[rml,smc]", "samples=8", "+evaluation.smc.particles=8"]
    call("evaluate", *both, "output_dir=out")
    assert "Leaving out smc. It cannot serve this problem: the prior" in capsys.readouterr().out
    assert metrics(tmp_path / "out")["rml"]["sensor_misfit"] == pytest.approx(1, abs=0.5)
    with pytest.warns(UserWarning, match="rml did not converge"):
        call("evaluate", *both, "output_dir=short", "+evaluation.rml.iterations=1")


def test_a_model_without_a_prior_gets_one_for_the_textbook_methods(run, tmp_path):
    model = smdp.load(run)
    model.prior = None
    model.save("old.safetensors")
    for name, source in (("with", run), ("without", "old.safetensors")):
        call("evaluate", f"checkpoint={source}", f"output_dir={name}", "methods=[rml]")
    assert metrics(tmp_path / "without") == metrics(tmp_path / "with")
