"""python -m smdp.infer checkpoint=MODEL input=FILE output=FILE.npz"""

import hydra
from omegaconf import DictConfig

from smdp import cli


@hydra.main(cli.CONFIG_PATH, "infer", version_base="1.3")
def main(config: DictConfig) -> None:
    settings = cli.settings(config)

    from smdp.cli.inversion import invert_file
    from smdp.model.storage import load

    checkpoint, trust_code = str(settings.pop("checkpoint")), settings.pop("trust_code") is True
    model = load(checkpoint, trust_code=trust_code, device=settings.pop("device"))
    source, output = cli.path(settings.pop("input")), cli.path(settings.pop("output"))
    inference = settings.pop("inference")
    chosen = cli.overridden_keys() or ()
    if inference["method"] == "ode" and not {"inference", "inference.method"} & {*chosen}:
        inference["method"] = None  # Several samples are then drawn from the posterior.
    invert_file(model, source, output, **inference, **settings)


if __name__ == "__main__":
    cli.run(main)
