import argparse
import random
import runpy
import sys
import warnings

import numpy as np
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from running import TINY_HEAT

from smdp.cli.arguments import as_typed

KEYS = """
    output_dir resume input output checkpoint dataset.path +dataset.path ++model.start_from key
    dataset.key +rivals.old evaluation.metrics.lpips.backbone observation.mask hydra.run.dir
    hydra.sweep.dir logger.id
""".split()  # noqa: SIM905
NUMBERS = ["2024_01_15", "0.50", "1e3", "0000", "+1", "true", "False", "inf", "nan", "NULL"]
NAMES = ["Re=100.npy", "end (1).npy", "données.npy", "a,b.npy", "[1].npy", "[a]", "{a:1}", "a#b "]
NAMES += ["it's.npy", '"a".npy', "'", r"C:\runs\(1).npy", r"\\host\runs", "runs\\", "range(3)"]


def read(*arguments):
    """What Hydra makes of the last argument: a value, or those of a sweep."""
    parser = OverridesParser.create()
    override = parser.parse_override(as_typed(arguments)[-1])
    if not override.is_sweep_override():
        return override.value()
    return [parser.parse_override(f"k={v}").value() for v in override.sweep_string_iterator()]


@pytest.mark.parametrize("key", KEYS)
def test_a_path_stays_as_typed(key):
    assert [read(f"{key}={text}") for text in NUMBERS + NAMES] == NUMBERS + NAMES


def test_random_names_stay_as_typed():
    draw = random.Random(0)
    for _ in range(300):
        text = "".join(draw.choices("01e._-a é=,:()[]{}'\"\\$#*", k=draw.randint(1, 6))) + ")"
        if not text.endswith("\\)"):  # That is Hydra's own escape.
            assert read(f"input={text}") == text


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("input='a,b (1).npy'", "a,b (1).npy"),
        ('output_dir="0.50"', "0.50"),
        (r"input=Re\=100\,a.npy", "Re=100,a.npy"),
        ("resume=null", None),
        ("resume='null'", "null"),
        ("output_dir=null", "null"),
        ("output_dir=runs/${seed}", "runs/${seed}"),
        ("output_dir=Re=${seed} (é)", "Re=${seed} (é)"),
        ("observation.mask=[[1,0],[0,1]]", [[1, 0], [0, 1]]),
        ("seed=1_000", 1000),
        ("+solver.key=3", 3),
    ],
)
def test_what_is_meant_for_hydra_keeps_its_meaning(argument, value):
    assert read(argument) == read("-m", argument) == value


@pytest.mark.parametrize("flag", ["-m", "--multirun", "--multi", "hydra.mode=MULTIRUN"])
def test_in_a_multirun_a_comma_sweeps(flag):
    assert read(flag, "resume=0.50,Re=1,null, 'a,b',it's") == ["0.50", "Re=1", None, "a,b", "it's"]
    assert read(flag, "input=choice(0.50,é)") == ["0.50", "é"]
    assert read(flag, "input=range(2)") == [0, 1]
    assert read(flag, "input=${oc.env:A,b}/é,c") == ["${oc.env:A,b}/é", "c"]
    assert read(flag, "hydra.sweep.dir=a,b") == "a,b"


def test_a_value_that_needs_no_quotes_gets_none():
    line = ["-m", "checkpoint=pretrained:heat,runs/a-1", "--cfg", "job", "~resume"]
    assert as_typed(line) == line


@pytest.fixture
def command(monkeypatch):
    """`python -m smdp.NAME`, in this process."""
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    monkeypatch.setattr("logging.config.dictConfig", lambda _: None)  # Keeps pytest's handlers.

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        monkeypatch.delitem(sys.modules, f"smdp.{name}", raising=False)
        runpy.run_module(f"smdp.{name}", run_name="__main__")

    return run


def test_the_commands_use_the_paths_as_typed(tmp_path, heat_run, command):
    (tmp_path / "0.50").symlink_to(heat_run)
    np.savez("~Re=1,é (1).npz", **{"0000": np.zeros((2, 1, 8, 8)), "0": np.zeros((3, 1, 8, 8))})
    command("infer", "checkpoint=0.50", "input=~Re=1,é (1).npz", "key=0000", "output=[a]'s.npz")
    assert len(np.load("[a]'s.npz")["mean"]) == 2
    command("generate", *TINY_HEAT, "output=a=1,b.h5", "hydra.run.dir=2024_01_15")
    assert (tmp_path / "a=1,b.h5").is_file() and (tmp_path / "2024_01_15").is_dir()


@pytest.mark.parametrize("name", ["train", "infer", "evaluate", "generate"])
def test_help_passes_the_check_of_python_3_14(monkeypatch, capsys, command, name):
    add_argument = argparse.ArgumentParser.add_argument

    def checked(parser, *names, **options):
        action = add_argument(parser, *names, **options)
        parser.format_help()  # Python 3.14 expands each help text as it is added.
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    with pytest.raises(SystemExit, match="0"):
        command(name, "--help")
    assert f"python -m smdp.{name}" in capsys.readouterr().out
