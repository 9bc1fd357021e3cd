"""The CSV log. Lightning's own rewrites its file in place, which a full disk would cut off."""

import csv
import io
import os
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from smdp.support.errors import SmdpError
from smdp.support.files import write_text


class CsvLog(Logger):
    """Writes logs/version_N/metrics.csv, where N counts the starts of the run."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        versions = (folder / "logs" / f"version_{number}" for number in count())
        self.path = next(path for path in versions if not path.exists()) / "metrics.csv"
        self.columns: list[str] = []

    @property
    def name(self) -> str:
        return "logs"

    @property
    def version(self) -> str:
        return self.path.parent.name

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """They are in config.yaml."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {"step": step, **metrics}
        if new := [name for name in row if name not in self.columns]:
            earlier = self.path.read_text("utf-8").splitlines() if self.columns else []
            self.columns += new
            header = {name: name for name in self.columns}
            write_text(self.path, self._lines([header, *csv.DictReader(earlier), row]))
        else:
            self._append(self._lines([row]))

    def _lines(self, rows: list[dict[str, Any]]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self.columns, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def _append(self, line: str) -> None:
        size = self.path.stat().st_size
        try:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(line)
        except OSError as error:
            os.truncate(self.path, size)
            raise SmdpError(
                f"Cannot write {self.path}: {error.strerror}. Free some space, and continue with "
                "resume=FOLDER."
            ) from error
