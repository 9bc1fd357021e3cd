"""Every recipe, through the real entry point, for a few steps."""

from pathlib import Path

import pytest
from running import UNCHECKED, cases, config, logged, metrics, train

import smdp
from smdp.method.losses import ImplicitScoreMatching, Objective
from smdp.nets.count import count_parameters
from smdp.support.specs import build

FOLDER = Path(__file__).parents[2] / "conf" / "experiment"
NAMES = sorted(p.relative_to(FOLDER).with_suffix("").as_posix() for p in FOLDER.rglob("*.yaml"))

FEW = ["trainer.log_every_n_steps=1", "evaluation.samples=2", "validation.count=1"]
SMALL = {
    "heat": ["dataset.batch=4"],
    "toy": ["dataset.frames=20"],
    "affine": ["dataset.frames=20"],
    "buoyancy": ["dataset.starts.resolution=16", "dataset.batch=2"],
    "lorenz": ["dataset.batch=2"],
    "release": ["dataset.batch=2"],
    "sparse_flow": ["dataset.starts.resolution=32", "dataset.batch=2"],
    "kolmogorov": ["dataset.starts.resolution=32", "dataset.batch=2"],
    "turbulence": ["dataset.starts.resolution=32", "dataset.batch=2"],
}
EXTRA = {
    "toy": ["~evaluation.metrics.Q.probe"],
    "paper/heat": ["model.net.circular=true"],
    "paper/buoyancy_dps": ["+evaluation.dps.steps=2", "model.net.width=8"],
    "baseline/buoyancy_dps": ["evaluation.dps.steps=2"],
}


def tiny(name):
    system = next(system for system in SMALL if system in name)
    return [
        f"experiment={name}",
        *cases(2, 2, 1),
        *FEW,
        *UNCHECKED,
        *SMALL[system],
        *EXTRA.get(name, []),
        *[f"{stage}curriculum.batch_size=2" for stage in ("", "fill.", "finish.")],
    ]


DRAWN = [pytest.param(name, marks=pytest.mark.draws) for name in SMALL]


@pytest.mark.parametrize("name", [*DRAWN, *sorted(set(NAMES) - {"custom", *SMALL})])
def test_it_trains_and_writes_a_whole_run(tmp_path, name):
    run = train(tmp_path / "run", *tiny(name), "trainer.max_steps=2")
    for file in ("model.safetensors", "last.ckpt", "config.yaml", "metrics.json", "report.png"):
        assert (run / file).stat().st_size
    assert list(metrics(run)) == config("train", f"experiment={name}").evaluation.methods
    losses = logged(run, "loss")
    assert len(losses) >= 2 and all(abs(loss) < float("inf") for loss in losses)

    model = smdp.load(run)
    published = {"paper/heat": 330_754, "paper/buoyancy": 336_915}
    if name in published:
        assert count_parameters(model.score) == published[name]
    if name == "paper/turbulence":
        assert count_parameters(model.physics) == 465_377


@pytest.mark.parametrize(("net", "count"), [("bnn", 706_035), ("fno", 465_377)])
def test_the_direct_nets_have_the_published_size(tmp_path, net, count):
    overrides = [*tiny("paper/heat_direct"), f"model=direct_{net}", "trainer.max_steps=1"]
    assert count_parameters(smdp.load(train(tmp_path / "run", *overrides)).score) == count


@pytest.mark.parametrize("name", ["heat", "buoyancy"])
def test_the_default_recipes_grow_the_window(tmp_path, name):
    run = train(tmp_path / "run", *tiny(name), "curriculum.steps=12", "finish.curriculum.steps=0")
    sizes = logged(run, "S")
    assert sizes[0] == 2 and sizes[-1] >= 4 and sizes == sorted(sizes)
    assert smdp.load(run).description.reverse_steps >= 6


@pytest.mark.parametrize(
    ("name", "train_cases", "S_max"),
    [("toy", 2500, 10), ("heat", 2500, 32), ("buoyancy", 250, 20), ("turbulence", 1000, 10)],
)
def test_the_papers_recipes_have_its_sizes(name, train_cases, S_max):
    recipe = config("train", f"experiment=paper/{name}")
    assert (recipe.dataset.cases.train, recipe.curriculum.S_max) == (train_cases, S_max)
    assert (recipe.model.stride, recipe.optimizer.name) == (1, "adam")


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("paper/")])
def test_the_cpu_schedules_keep_the_papers_loss_and_sampler(name):
    paper, cpu = (config("train", f"experiment={name}", f"compute={c}") for c in ("paper", "cpu"))
    assert cpu.curriculum.steps <= 6000 and cpu.optimizer.name == "muon"
    cpu.objective.merge_with({k: v for k, v in paper.objective.items() if "checkpointing" in k})
    assert (cpu.objective, cpu.calibration) == (paper.objective, paper.calibration)
    assert cpu.model.net._target_ == paper.model.net._target_


@pytest.mark.parametrize("objective", ["ism", "ssm"])
@pytest.mark.parametrize("name", ["toy", "heat"])
def test_the_papers_stochastic_systems_take_score_matching(name, objective):
    recipe = config("train", f"experiment=paper/{name}", "compute=cpu", f"objective={objective}")
    spec = {key: value for key, value in recipe.objective.items() if key != "C"}
    assert isinstance(build(spec, Objective), ImplicitScoreMatching)


def test_the_cpu_schedule_yields_to_the_users_choices():
    choices = ["optimizer=adam", "solver=phiflow"]
    recipe = config("train", "experiment=paper/buoyancy", "compute=cpu", *choices)
    assert (recipe.optimizer.name, recipe.evaluation.cases) == ("adam", 2)


@pytest.mark.filterwarnings("ignore")
def test_buoyancy_trains_on_phiflow_as_on_the_default_solver(tmp_path):
    short = [
        *tiny("buoyancy"),
        *["dataset.frames=2", "dataset.every=1", "model.stride=1", "model.bfloat16=false"],
        *["curriculum.steps=2", "curriculum.S_max=3", "curriculum.batch_size=1"],
        *["evaluation.methods=[ode]", "calibration.noise=plain", "validation.count=0"],
        *["curriculum.grow=[0.5,0.5]", "finish.curriculum.steps=0"],
    ]
    ours = train(tmp_path / "ours", *short)
    theirs = train(tmp_path / "theirs", *short, "solver=phiflow")
    assert type(smdp.load(theirs).physics).__name__ == "PhiFlowBuoyancy"
    assert logged(theirs, "S") == [2, 3]
    assert logged(theirs, "loss") == pytest.approx(logged(ours, "loss"), rel=1e-2)


def test_learned_physics_is_frozen_in_the_second_stage(tmp_path):
    both = [*tiny("turbulence"), "surrogate.curriculum.steps=3", "calibration.rounds=0"]
    both.append("finish.curriculum.steps=0")
    runs = [train(tmp_path / f"{n}", *both, f"curriculum.steps={n}") for n in (1, 4)]
    assert metrics(runs[0])["physics_only"] == metrics(runs[1])["physics_only"]
    assert metrics(runs[0])["ode"] != metrics(runs[1])["ode"]
    model = smdp.load(runs[0])
    end = [[[[0.0] * 16] * 16]]
    for use in (lambda: model.simulate(end), lambda: model.invert(end, refine=1)):
        with pytest.raises(smdp.SmdpError, match="needs a forward solver"):
            use()


STILL = """
import smdp

class Still(smdp.Physics):
    def step(self, x, dt):
        return x
"""


@pytest.mark.parametrize(
    ("options", "mirrors"),
    [([], True), (["finish.passes=1"], False), (["solver._target_=still.Still"], False)],
)
def test_buoyancys_passes_use_a_mirror_if_they_can(tmp_path, monkeypatch, options, mirrors):
    (tmp_path / "still.py").write_text(STILL)
    monkeypatch.syspath_prepend(tmp_path)
    few = ["curriculum.steps=1", "evaluation.methods=[ode]"]
    run = train(tmp_path / "run", *tiny("buoyancy"), *few, *options)
    assert smdp.load(run, trust_code=True).description.mirrors is mirrors
