import json

import pytest
import safetensors.torch
import torch

import smdp
from smdp.model.file import FORMAT_VERSION


def edited(run, path, change):
    """A copy of the run's model file, with `change` applied to its header."""
    source = run / "model.safetensors"
    with safetensors.safe_open(source, "pt") as file:
        header = json.loads(file.metadata()["smdp"])
    change(header)
    metadata = {"smdp": json.dumps(header)}
    safetensors.torch.save_file(safetensors.torch.load_file(source), path, metadata)
    return path


def test_a_model_survives_a_round_trip(heat_run, tmp_path):
    model, end = smdp.load(heat_run), torch.zeros(1, 1, 8, 8)
    model.save(tmp_path / "copy")
    copy = smdp.load(tmp_path / "copy")
    assert copy.description == model.description
    assert torch.equal(*(m.invert(end, "sde", seed=0).samples for m in (model, copy)))


def test_foreign_code_runs_only_when_trusted(heat_run, tmp_path, monkeypatch):
    (tmp_path / "marks_import.py").write_text(
        "open('imported', 'w').close()\n"
        "from smdp.systems.heat import Heat\n"
        "class Mine(Heat): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    physics = {"_target_": "marks_import.Mine"}
    path = edited(heat_run, tmp_path / "m", lambda h: h["description"].update(physics=physics))
    with pytest.raises(smdp.SmdpError, match="trust_code=True"):
        smdp.load(path)
    assert not (tmp_path / "imported").exists()
    assert type(smdp.load(path, trust_code=True).physics).__name__ == "Mine"
    assert (tmp_path / "imported").exists()


@pytest.mark.parametrize(
    "target",
    ["pathlib.Path", "smdp.data.splits.Path", "smdp.data.splits:Path", "smdp.data.splits.divided"],
)
def test_foreign_code_is_found_behind_our_names_and_in_arguments(heat_run, tmp_path, target):
    def nest(header):
        header["description"]["physics"]["dt"] = {"_target_": target}

    with pytest.raises(smdp.SmdpError, match="trust_code=True"):
        smdp.load(edited(heat_run, tmp_path / "m", nest))


def test_a_newer_format_is_refused(heat_run, tmp_path):
    path = edited(heat_run, tmp_path / "m", lambda h: h.update(format_version=FORMAT_VERSION + 1))
    with pytest.raises(smdp.SmdpError, match="Upgrade smdp"):
        smdp.load(path)


def test_a_header_that_declares_a_huge_model_is_refused(heat_run, tmp_path):
    def enlarge(header):
        header["description"]["parts"]["estimator"]["net"].update(knots=10**12)

    path = edited(heat_run, tmp_path / "m", enlarge)
    with pytest.raises(smdp.SmdpError, match="memory"):
        smdp.load(path)


@pytest.mark.parametrize("length", [0, 50, -50])
def test_a_cut_off_file_is_named(heat_run, tmp_path, length):
    (tmp_path / "cut").write_bytes((heat_run / "model.safetensors").read_bytes()[:length])
    with pytest.raises(smdp.SmdpError, match="cut is not an smdp model file, or is cut off"):
        smdp.load(tmp_path / "cut")


def test_unknown_sources():
    with pytest.raises(smdp.SmdpError, match="buoyancy, buoyancy_camera, heat"):
        smdp.load("pretrained:smoke")
    with pytest.raises(smdp.SmdpError, match="no model at absent"):
        smdp.load("absent")
