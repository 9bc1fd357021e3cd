import os
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest
from operations import tasks
from operations.rig import PATIENCE, wait_until

from smdp.support.errors import SmdpError
from smdp.training import launcher

PARENT = """
from operations.tasks import wait_for_signal
from smdp import cli
from smdp.training.launcher import launch
cli.run(lambda: launch(wait_for_signal, 2))
"""


def test_the_result_is_that_of_the_first_rank():
    assert launcher.launch(tasks.rank, 3) == 0


@pytest.mark.parametrize(
    ("how", "kind", "message"),
    [
        ("input", SmdpError, "^Bad input.$"),
        ("killed", SmdpError, "died with status -9"),
        ("bug", RuntimeError, "(?s)tasks.py.*KeyError: 'a bug'"),
    ],
)
def test_one_rank_failing_ends_them_all(monkeypatch, how, kind, message):
    monkeypatch.setattr(launcher, "_GRACE_SECONDS", 0)
    before = psutil.Process().children()
    with pytest.raises(kind, match=message):
        launcher.launch(partial(tasks.fail, how), 2)
    assert set(psutil.Process().children()) <= set(before)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_ranks_follow_their_parent(tmp_path, number):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, "-c", PARENT], env=env) as parent:
        wait_until(lambda: len(list(tmp_path.glob("running-*"))) == 2)
        parent.send_signal(number)
        status = parent.wait(PATIENCE)
    pids = [int(path.name.partition("-")[2]) for path in tmp_path.glob("running-*")]
    wait_until(lambda: all(map(has_ended, pids)))
    if number != signal.SIGKILL:
        assert status == 128 + number
        assert Path("stopped-0").exists() and Path("stopped-1").exists()
