import csv
import json

import pytest

from smdp.figures import gather
from smdp.figures.jobs import read_jobs
from smdp.figures.sweep import write_summary
from smdp.support.errors import SmdpError

pytestmark = pytest.mark.filterwarnings("error")


def add_job(sweep, overrides, metrics=None):
    folder = sweep / str(len(list(sweep.glob("*/.hydra"))))
    (folder / ".hydra").mkdir(parents=True)
    (folder / ".hydra/overrides.yaml").write_text(json.dumps(overrides.split()))
    if metrics is not None:
        (folder / "metrics.json").write_text(json.dumps(metrics))
    return folder


def read_csv(folder):
    return list(csv.reader((folder / "summary.csv").read_text("utf-8").splitlines()))


def test_seeds_are_pooled_and_numeric_keys_are_ordered(tmp_path, figures):
    for size, errors in (("100", (1, 2, 3)), ("5", (100, 200, 300))):
        for seed, error in enumerate(errors):
            overrides = f"experiment=heat +size={size} seed={seed} resume=run{size}{seed}"
            add_job(tmp_path, overrides, {"ode": {"mse": error}})
    markdown = gather([tmp_path, tmp_path / "0"], tmp_path)

    assert read_csv(tmp_path) == [
        ["size", "method", "metric", "mean", "std", "n", "non_finite", "missing"],
        ["5", "ode", "mse", "200.0", "100.0", "3", "0", "0"],
        ["100", "ode", "mse", "2.0", "1.0", "3", "0", "0"],
    ]
    assert "| 100  | 2.00 ± 1.00 (n=3) |" in markdown
    (axes,) = figures[0].axes
    assert axes.lines[0].get_xydata().tolist() == [[5, 200], [100, 2]]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")


def test_every_job_and_value_is_accounted_for(tmp_path, figures):
    for seed, value in enumerate([1.0, float("nan"), float("inf"), None, "unavailable: no net"]):
        add_job(tmp_path, f"seed={seed}", {"ode": {"mse": value, "q": None}})
    add_job(tmp_path, "seed=5")
    (add_job(tmp_path, "seed=6") / "metrics.json").write_text('{"ode": ')
    add_job(tmp_path, "seed=7", [1, 2])
    markdown = gather([tmp_path], tmp_path)

    assert read_csv(tmp_path)[1] == ["ode", "mse", "1.0", "", "1", "3", "4"]
    for expected in (
        "5 of 8 jobs have metrics",
        "1.00 (n=1, 3 non-finite, 4 missing)",
        "- unavailable: no net",
        "(seed=5): no metrics.json",
        "(seed=6): unreadable",
        "(seed=7): metrics.json is not",
    ):
        assert expected in markdown


def test_checkpoints_are_settings_and_names_stay_text(tmp_path, figures):
    metrics = {"=cmd()": {"$\\oops$\x1b": 1.0}}
    add_job(tmp_path, "checkpoint=@a|b C=1", metrics)
    add_job(tmp_path, "checkpoint=c", metrics)
    markdown = gather([tmp_path], tmp_path, x="checkpoint")

    rows = [row[:3] for row in read_csv(tmp_path)[1:]]
    assert rows == [["'@a|b", "1", "'=cmd()"], ["c", "default", "'=cmd()"]]
    assert r"@a\|b" in markdown and "\x1b" not in markdown


def test_output_dir_is_followed_unless_jobs_share_it(tmp_path):
    for output in ("own", "common", "common"):
        job = add_job(tmp_path / "sweep", f"output_dir={output}")
        launch = {"hydra": {"runtime": {"cwd": str(tmp_path)}}}
        (job / ".hydra/hydra.yaml").write_text(json.dumps(launch))
        (tmp_path / output).mkdir(exist_ok=True)
        (tmp_path / output / "metrics.json").write_text('{"ode": {"mse": 1}}')
    own, *others = read_jobs([tmp_path / "sweep"])
    assert own.metrics == {"ode": {"mse": 1.0}}
    assert all("shares its output_dir" in job.problem for job in others)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"metrics": ["q"]}, "Unknown metric 'q'.*mse"),
        ({"methods": ["sde"]}, "Unknown method 'sde'.*ode"),
        ({"x": "seed"}, "Unknown x key 'seed'.*lr"),
    ],
)
def test_unknown_names_list_the_known_ones(tmp_path, given, message):
    for lr in (1, 2):
        add_job(tmp_path, f"lr={lr}", {"ode": {"mse": 1.0}})
    with pytest.raises(SmdpError, match=message):
        gather([tmp_path], tmp_path, **given)


def test_a_sweep_with_nothing_to_gather_is_an_error(tmp_path):
    job = add_job(tmp_path, "seed=0")
    with pytest.raises(SmdpError, match="None of the 1 jobs has metrics"):
        gather([tmp_path], tmp_path)
    (job / ".hydra/overrides.yaml").write_text("[oops")
    with pytest.raises(SmdpError, match="not a list of key=value"):
        gather([tmp_path], tmp_path)


def test_an_override_may_be_named_as_a_column_of_the_summary(tmp_path, figures):
    for n in (1, 2):
        add_job(tmp_path, f"n={n} method=m{n}", {"_ode": {"mse": n}})
    gather([tmp_path], tmp_path)
    assert read_csv(tmp_path)[2] == ["2", "m2", "_ode", "mse", "2.0", "", "1", "0", "0"]
    (legend,) = figures[0].subfigs[0].legends
    assert [t.get_text().strip() for t in legend.texts] == ["_ode, method=m1", "_ode, method=m2"]


def test_a_wide_table_goes_on_below_and_counts_the_seeds_that_pass(tmp_path):
    for seed in range(3):
        scores = {f"metric_{i}": float(seed) for i in range(9)} | {"calibrated": seed > 0}
        add_job(tmp_path, f"seed={seed}", {"sde": scores})
    narrow = write_summary([tmp_path], [], width=80)
    assert max(len(line) for line in narrow.splitlines() if line.startswith("|")) <= 80
    assert narrow.count("1.00 ± 1.00 (n=3)") == 9 and "True in 2 of 3" in narrow
    assert narrow.count("| sde") == 4
