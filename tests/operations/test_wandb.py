"""The real client. Without a login, its server is a socket of the test's that nothing may call."""

import json
import os
import select
import socket
import struct

import pytest
from operations.rig import QUICK, Command
from running import logged, metrics

LOGGED = [*QUICK, "logger=wandb"]


@pytest.fixture(autouse=True)
def no_login(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("WANDB_", "XDG_", "NETRC"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for part in ("STATS", "META", "MACHINE_INFO"):
        monkeypatch.setenv(f"WANDB_X_DISABLE_{part}", "true")
    with socket.create_server(("127.0.0.1", 0)) as server:
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.getsockname()[1]}")
        yield
        assert not select.select([server], [], [], 0)[0]


def records(folder, kind):
    """The records of one kind in the folder's offline run, which is a LevelDB log."""
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, header, block, found, pieces = path.read_bytes(), 7, 32768, [], b""
    at = header
    while at + header <= len(data):
        _, length, part = struct.unpack_from("<IHB", data, at)
        pieces += data[at + header : at + header + length]
        at += header + length
        at += -at % block if -at % block < header else 0
        if part in (1, 4):  # A whole record, or its last piece.
            found.append(Record.FromString(pieces))
            pieces = b""
    return [getattr(record, kind) for record in found if record.HasField(kind)]


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_an_offline_run_holds_everything_and_resumes_under_its_id(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    options = ["logger.project=p", "logger.entity=e", "logger.group=g", "logger.tags=[a,1]"]
    output = Command(*LOGGED, *options, f"output_dir={first}", "trainer.max_steps=10").succeeds()
    assert "no W&B login, so this run is offline" in output

    run = records(first, "run")[0]
    assert (run.project, run.entity, run.run_group, run.tags) == ("p", "e", "g", ["a", "1"])
    assert values(run.config.update)["curriculum"]["steps"] == 20
    history = [values(record.item) for record in records(first, "history")]
    for name in ("loss", "S", "validation/reconstruction_mse"):
        assert [row[name] for row in history if name in row] == logged(first, name) != []
    summary = values(item for record in records(first, "summary") for item in record.update)
    assert summary["test/ode/mse"] == metrics(first)["ode"]["mse"]
    (files,) = first.glob("wandb/offline-run-*/files")
    table = json.loads((files / history[-1]["metrics.path"]).read_text())
    assert table["data"] == [["ode", *metrics(first, timed=True)["ode"].values()]]
    assert (files / history[-1]["report.path"]).read_bytes() == (first / "report.png").read_bytes()
    assert records(first, "exit")[0].exit_code == 0

    Command(*LOGGED, "logger.mode=offline", f"output_dir={second}", f"resume={first}").succeeds()
    resumed = records(second, "run")[0]
    assert (resumed.run_id, resumed.project, resumed.run_group) == (run.run_id, "p", "g")
    assert values(records(second, "history")[0].item)["trainer/global_step"] > 10


def test_each_job_of_a_sweep_is_a_run_and_a_failed_one_is_closed(tmp_path):
    sweep = ["objective.channel_weights=[1,2],[1]", "hydra.sweep.dir=sweeps/weights"]
    assert "channel_weights" in Command("-m", *LOGGED, *sweep).error()
    jobs = [tmp_path / "sweeps/weights" / number for number in "01"]
    runs = [records(job, "run")[0] for job in jobs]
    assert runs[0].run_id != runs[1].run_id
    assert [run.run_group for run in runs] == ["sweeps/weights"] * 2
    assert [records(job, "exit")[0].exit_code for job in jobs] == [1, 0]

    sweep = ["objective.channel_weights=[1]", "curriculum.lr=0.1,0.2", "output_dir=b"]
    Command("-m", *LOGGED, *sweep, f"resume={jobs[1]}").succeeds()
    branches = [records(tmp_path / "b" / number, "run")[0] for number in "01"]
    assert len({run.run_id for run in (runs[1], *branches)}) == 3


def test_with_a_key_and_no_connection_the_run_goes_offline(tmp_path):
    with socket.socket() as closed:  # Bound, so that the port is ours, but not listening.
        closed.bind(("127.0.0.1", 0))
        variables = {
            "WANDB_BASE_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "WANDB_API_KEY": "0" * 40,
            "WANDB_INIT_TIMEOUT": 1,
        }
        output = Command(*LOGGED, "output_dir=run", env=variables).succeeds()
    assert "W&B failed" in output and "so this run is offline" in output
    identity = json.loads((tmp_path / "run/wandb.json").read_text())
    assert records(tmp_path / "run", "run")[0].run_id == identity["id"]
    assert records(tmp_path / "run", "history")


def test_a_bad_option_is_one_message():
    assert "logger.mode" in Command(*LOGGED, "logger.mode=sideways").error()
    assert "W&B cannot start" in Command(*LOGGED, "logger.project=a/b").error()
