import socket

import numpy as np
import pytest
from operations.rig import BRIEF, STATEFUL, Command
from running import train


@pytest.fixture(autouse=True)
def contained(monkeypatch):
    """Ranks talk on the loopback interface, and no process outlives its test."""
    names = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", names[0])
    yield
    while Command.started:
        Command.started.pop().kill()


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory, isolated):
    return train(tmp_path_factory.mktemp("unbroken"), *STATEFUL)


@pytest.fixture(scope="session")
def two_stages(tmp_path_factory):
    """The overrides of a run that learns its physics first."""
    path = tmp_path_factory.mktemp("data") / "decay.npy"
    starts = np.random.default_rng(0).normal(size=(12, 1, 1, 8))
    np.save(path, (starts * 0.8 ** np.arange(4)[:, None, None]).astype(np.float32))
    return [
        "experiment=custom",
        f"dataset.path={path}",
        "curriculum.steps=10",
        "curriculum.batch_size=4",
        "surrogate.curriculum.steps=10",
        "surrogate.curriculum.batch_size=4",
        "optimizer.average=0.9",
        "validation.count=2",
        "trainer.accelerator=cpu",
        *BRIEF,
    ]
