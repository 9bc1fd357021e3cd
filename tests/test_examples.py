"""The scripts in examples/ run at a small size, and do what they say."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import smdp

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))


@pytest.fixture
def run(monkeypatch):
    """Runs a script in the test's folder, checks its picture, and returns its variables."""

    def run(name, **sizes):
        for key, value in sizes.items():
            monkeypatch.setenv(key, str(value))
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        assert plt.imread(f"{name}.png").std() > 0.05
        return names

    plt.switch_backend("agg")
    yield run
    plt.close("all")


def mse(x, y):
    return float(((x - y) ** 2).mean())


def test_own_solver(run):
    v = run("own_solver", STEPS=6, CASES=20)
    uncorrected = v["model"].invert(v["end"], method="physics_only").mean
    assert mse(v["estimate"], v["truth"]) < 0.7 * mse(uncorrected, v["truth"])


def test_own_netcdf(run):
    v = run("own_netcdf", STEPS=4, CASES=12)
    start, truth = xr.load_dataset("start.nc"), v["spill"].dye[0]
    assert start.dye.units == "mg/l" and start.x.units == "km"
    assert truth.isnull().any() and (start.dye.isnull() == truth.isnull()).all()
    assert 0 < start.dye_std.mean() < np.inf


def test_sensors(run):
    v = run("sensors", STEPS=5, CASES=30)
    truth = v["truth"][0, 0]
    assert v["seen"].isfinite().sum() == 16
    assert mse(v["mean"], truth) < 0.5 * truth.var()
    assert ((v["mean"] - truth).abs() < 2 * v["std"]).float().mean() > 0.6


def test_camera(run):
    v = run("camera")
    seen, estimate, truth = v["seen"][0], v["estimate"][0], v["truth"][0]
    assert seen[0].isfinite().all() and seen[1:].isnan().all()
    # Both the smoke and the unseen velocity beat a guess of zero.
    assert mse(estimate[0], truth[0]) < 0.7 * mse(0, truth[0])
    assert mse(estimate[1:], truth[1:]) < 0.7 * mse(0, truth[1:])


def test_broken_sensor(run):
    with pytest.warns(smdp.SuspectWarning, match="worst readings: [^;]*x=20, y=9"):
        v = run("broken_sensor")
    assert v["broken"].suspect.all() and not v["sound"].suspect.any()
    assert v["worst"] == (20, 9)


def test_release(run, monkeypatch):
    monkeypatch.setattr("smdp.support.defaults.CORRECT_CASES", 0)
    v = run("release", STEPS=2, CASES=20)
    u = v["result"].parameters["u"]
    assert len(v["table"]) == 64 and u.abs().max() <= 0.3 and u.std() > 0.05
    # The wind and the diffusion move the pollutant, and keep its amount.
    amounts = (x.sum((2, 3, 4)) for x in (v["tomorrow"], v["result"].samples))
    np.testing.assert_allclose(*amounts, atol=1e-2)


def test_lynx_hare(run):
    """An unknown noise makes this posterior a funnel, in which SMC's particles easily lag."""
    v = run("lynx_hare")
    stan = {"alpha": (0.547, 0.063), "gamma": (0.800, 0.089), "sigma": (0.248, 0.043)}
    for name, (mean, deviation) in stan.items():
        found = v["result"].parameters[name].reshape(400, -1)[:, 0]
        assert abs(found.mean() - mean) < 0.5 * deviation
        assert 0.8 < found.std() / deviation < 1.35
    sigma, paths = v["result"].parameters["sigma"], v["paths"]
    assert sigma.shape == (400, 1, 2) and sigma.min() >= 0.05 and sigma.max() <= 1
    assert paths.shape == (400, 29, 2) and np.median(paths[:, 0]) > 1


def test_own_trainer(run):
    v = run("own_trainer", STEPS=60, CASES=200)
    assert v["error"] < 0.7 * v["uncorrected"]
    assert v["log"]["S"].max() == 5


def test_error_bars(run):
    v = run("error_bars", CASES=4)
    assert 0.5 < v["ratio"] < 2 and 0.6 < v["coverage"] < 0.9
    assert v["spread"].shape == v["error"].shape == (4,)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_each_script_is_tested_and_in_the_gallery(script):
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert f"test_{script.stem}" in globals()
    (section,) = (part for part in gallery.split("\n## ") if f"(../examples/{script.name})" in part)
    (excerpt,) = re.findall(r"^```py\n(.*?)^```", section, re.M | re.S)
    assert excerpt in script.read_text("utf-8"), "Copy these lines from the script again."
    assert f"(images/{script.stem}.png)" in section
    assert (ROOT / f"docs/images/{script.stem}.png").stat().st_size < 100_000


def test_the_reference_has_every_public_name():
    reference = (ROOT / "scripts/reference.md.in").read_text("utf-8")
    listed = re.findall(r"^::: smdp\.(\w+)$", reference, re.M)
    assert sorted(listed) == sorted([*smdp.__all__, "metrics"])
