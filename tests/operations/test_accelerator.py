"""Apple's GPU, imitated where Lightning looks for it."""

import pytest
import torch
from lightning.fabric.accelerators import MPSAccelerator

from smdp.errors import SmdpError
from smdp.training.fit import _mention_cpu, make_trainer


@pytest.fixture(autouse=True)
def apple(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    _mention_cpu.cache_clear()


def test_auto_is_the_cpu_and_says_so_once(capsys):
    for options in ({"accelerator": "auto"}, {}):
        assert make_trainer(options, 1, [], []).strategy.root_device == torch.device("cpu")
    assert capsys.readouterr().out.count("on the CPU") == 1


@pytest.mark.parametrize("name", ["mps", "gpu"])
def test_asking_for_it_is_refused(name):
    with pytest.raises(SmdpError, match=r"trainer\.accelerator=cpu"):
        make_trainer({"accelerator": name}, 1, [], [])
