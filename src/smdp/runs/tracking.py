"""Where a run's log goes."""

from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger


def open_loggers(settings: dict[str, Any], folder: Path) -> list[Logger]:
    return [CSVLogger(folder, name="logs")]
