"""python -m smdp.train experiment=NAME"""

import hydra
from omegaconf import DictConfig

from smdp import cli


@hydra.main(cli.CONFIG_PATH, "train", version_base="1.3")
def main(config: DictConfig) -> float:
    """Returns the validation metric, for Hydra's sweepers."""
    settings = cli.settings(config)

    from smdp.cli.job import Job, start
    from smdp.cli.placement import continued_if_requeued
    from smdp.cli.recipe import Recipe

    output_dir, resume = cli.path(settings.pop("output_dir")), settings.pop("resume")
    trainer, logger = settings.pop("trainer"), settings.pop("logger")
    if "path" in settings["dataset"]:
        settings["dataset"]["path"] = str(cli.path(settings["dataset"]["path"]))
    resume = None if resume is None else cli.path(resume)
    with cli.sweep_job(config) as sweep:
        job = Job(Recipe(settings), output_dir, resume, trainer, logger, cli.overridden_keys())
        job = continued_if_requeued(sweep.place(job) if sweep else job)
        score = start(job)
        if sweep:
            sweep.link(job.output_dir)
        return score


if __name__ == "__main__":
    cli.run(main)
