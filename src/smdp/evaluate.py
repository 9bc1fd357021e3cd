"""python -m smdp.evaluate checkpoint=MODEL"""

import hydra
from omegaconf import DictConfig

from smdp import cli


@hydra.main(cli.CONFIG_PATH, "evaluate", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = cli.settings(config)

    from smdp.cli.rescoring import rescore

    checkpoint, output_dir = str(settings.pop("checkpoint")), cli.path(settings.pop("output_dir"))
    trust_code, rivals = settings.pop("trust_code") is True, settings.pop("rivals")
    device = settings.pop("device")
    changes = {
        name: settings.pop(name)
        for name in ("dataset", "solver", "observation", "inference", "evaluation")
    }
    changes["evaluation"] |= {key: value for key, value in settings.items() if value is not None}
    with cli.sweep_job(config) as sweep:
        folder = sweep.folder(output_dir) if sweep else output_dir
        rescore(
            checkpoint, folder, changes, {k: str(v) for k, v in rivals.items()}, trust_code, device
        )
        if sweep:
            sweep.link(folder)


if __name__ == "__main__":
    cli.run(main)
