"""Where a run's log goes: a CSV file and, with `logger=wandb`, Weights & Biases."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, WandbLogger

from smdp.evaluation.scoring import Metrics
from smdp.support.console import say
from smdp.support.errors import SmdpError, refuse_unknown, unknown_name
from smdp.support.files import write_text
from smdp.training.csv_log import CsvLog
from smdp.training.folder import WANDB_FILE

_MODES = ("online", "offline", "disabled")
_KEYS = {"csv": ["name"], "wandb": ["name", "project", "entity", "group", "tags", "mode", "id"]}
_STEP = "trainer/global_step"


@dataclass(frozen=True)
class Tracker:
    """The open logs of one job. `run` is its W&B run, if it has one."""

    loggers: list[Logger] = field(default_factory=list)
    run: Any = None

    def publish(self, metrics: Metrics, validation: float, report: Path) -> None:
        if self.run is None:
            return
        import wandb

        self.run.summary["validation/final"] = validation
        for method, values in metrics.items():
            self.run.summary.update({f"test/{method}/{name}": v for name, v in values.items()})
        names = list(dict.fromkeys(name for values in metrics.values() for name in values))
        rows = [
            [method, *(_number(values.get(name)) for name in names)]
            for method, values in metrics.items()
        ]
        table = wandb.Table(columns=["method", *names], data=rows)
        self.run.log({"metrics": table, "report": wandb.Image(str(report))})


@contextmanager
def tracking(config: dict[str, Any], folder: Path, resume: Path | None) -> Iterator[Tracker]:
    """The logs that `config["logger"]` asks for. They are closed however the block ends.

    Args:
        resume: the folder of the run that this job continues.
    """
    if (name := config["logger"]["name"]) not in _KEYS:
        raise unknown_name("logger.name", name, _KEYS)
    refuse_unknown(config["logger"], _KEYS[name], "logger.")
    if name == "csv":
        yield Tracker([CsvLog(folder)])
        return
    run = _start_run(config, folder, resume)
    exit_code = 1
    try:
        yield Tracker([CsvLog(folder), WandbLogger(experiment=run)], run)
        exit_code = 0
    finally:
        run.finish(exit_code)


def _start_run(config: dict[str, Any], folder: Path, resume: Path | None) -> Any:
    import wandb

    settings = config["logger"]
    mode = settings["mode"]
    if mode not in (None, *_MODES):
        raise unknown_name("logger.mode", mode, _MODES)
    identity = _identity(settings, resume)
    write_text(folder / WANDB_FILE, json.dumps(identity) + "\n")
    tags = settings["tags"] if isinstance(settings["tags"], list) else [settings["tags"]]
    options: dict[str, Any] = identity | {
        "name": f"{config['name']}-{folder.name}",
        "tags": [str(tag) for tag in tags],
        "config": config,
        "dir": folder,
        "resume": "allow",
        "reinit": "create_new",
    }
    try:
        mode = mode or wandb.setup().settings.mode
        if mode == "online" and not wandb.login(prompt=False, verify=False):
            mode = _go_offline("There is no W&B login", folder)
        try:
            run = wandb.init(mode=mode, **options)
        except (wandb.errors.CommError, TimeoutError) as error:
            wandb.teardown()  # Until then, the failed attempt holds the run's id.
            run = wandb.init(mode=_go_offline(f"W&B failed ({error})", folder), **options)
    except (wandb.Error, ValueError) as error:
        raise SmdpError(f"W&B cannot start: {error} Check logger.*, or use logger=csv.") from error
    # A resumed run repeats the steps since its checkpoint, which W&B's own counter would refuse.
    run.define_metric("*", step_metric=_STEP)
    return run


def _identity(settings: dict[str, Any], resume: Path | None) -> dict[str, Any]:
    """What names a run to W&B: that of the run being resumed, unless `logger.id` says otherwise."""
    keys = ("id", "project", "entity", "group")
    identity = {key: None if settings[key] is None else str(settings[key]) for key in keys}
    if resume and (file := resume / WANDB_FILE).exists():
        try:
            stored = json.loads(file.read_bytes())
            if identity["id"] in (None, stored["id"]):
                return {key: stored[key] for key in keys}
        except (ValueError, LookupError, TypeError) as error:
            raise SmdpError(f"{file} is damaged. Remove it to log to a new W&B run.") from error
    return identity | {"id": identity["id"] or uuid.uuid4().hex[:12]}


def _go_offline(reason: str, folder: Path) -> Any:
    say(f"{reason}, so this run is offline. Upload it with: wandb sync {folder}/wandb/offline-*")
    return "offline"


def _number(value: object) -> object:
    """A column of a W&B table has one type, so a note such as "unavailable" becomes a blank."""
    return None if isinstance(value, str) else value
