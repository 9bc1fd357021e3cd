"""python -m smdp.generate experiment=NAME output=FILE.h5"""

import hydra
from omegaconf import DictConfig

from smdp import cli


@hydra.main(cli.CONFIG_PATH, "generate", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = cli.settings(config)

    from smdp.cli.datasets import export

    output = cli.path(settings["output"])
    source = settings["dataset"], settings["solver"], settings["split"]
    export(*source, output, settings["overwrite"], settings["device"])


if __name__ == "__main__":
    cli.run(main)
