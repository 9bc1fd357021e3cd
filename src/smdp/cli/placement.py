"""Where a job writes and what it resumes from, within a sweep or after a requeue."""

import os
import shutil
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from smdp.cli.job import Job
from smdp.figures.jobs import OUTPUT_POINTER, OVERRIDES
from smdp.support.files import write_text
from smdp.training.checkpoints import CHECKPOINT_FILE


@dataclass(frozen=True)
class SweepJob:
    """One job's place in a Hydra multirun.

    Attributes:
        sweep: Hydra's folder for the sweep.
        subdir: the job's folder within it.
        shares_output: whether the command gave every job the same `output_dir`.
    """

    sweep: Path
    subdir: str
    shares_output: bool

    def folder(self, output_dir: Path) -> Path:
        """This job's own share of `output_dir`."""
        return output_dir / self.subdir if self.shares_output else output_dir

    def place(self, job: Job) -> Job:
        """`job` with a folder, a checkpoint and a W&B run of its own."""
        root = job.output_dir if self.shares_output else self.sweep
        folder = self.folder(job.output_dir)
        defaults = {"group": f"{root.parent.name}/{root.name}"}
        resume = job.resume
        if resume and resume != folder:
            if resume.is_file() or (resume / CHECKPOINT_FILE).exists():
                # Jobs that branch from one run must not all continue its W&B run.
                defaults["id"] = uuid.uuid5(uuid.NAMESPACE_URL, folder.as_uri()).hex[:12]
            elif resume.is_dir() or resume == root:
                resume = resume / self.subdir
        logger = {k: defaults.get(k) if v is None else v for k, v in job.logger.items()}
        return replace(job, output_dir=folder, resume=resume, logger=logger)

    def link(self, output: Path) -> None:
        """Let the results in `output` be gathered from there, and from Hydra's folder too."""
        own = self.sweep / self.subdir
        if own.resolve() != output.resolve() and (own / OVERRIDES).exists():
            (output / OVERRIDES).parent.mkdir(exist_ok=True)
            shutil.copyfile(own / OVERRIDES, output / OVERRIDES)
            write_text(own / OUTPUT_POINTER, str(output))


def continued_if_requeued(job: Job) -> Job:
    """A job that its scheduler has started again continues from its own checkpoint."""
    if _requeued() and (job.resume is None or (job.output_dir / CHECKPOINT_FILE).exists()):
        return replace(job, resume=job.output_dir)
    return job


def _requeued() -> bool:
    if job_id := os.environ.get("SUBMITIT_LOCAL_JOB_ID"):
        # Unlike Slurm, submitit's local executor does not count restarts.
        marker = Path(os.environ["SUBMITIT_FOLDER"].replace("%j", job_id)) / f"{job_id}.started"
        started = marker.exists()
        marker.touch()
        return started
    return os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
