"""The Hydra config groups, installed as `smdp.conf`."""

from omegaconf import OmegaConf

from smdp.support import defaults


def _default(name: str) -> object:
    value = getattr(defaults, name)
    return OmegaConf.create(list(value)) if isinstance(value, tuple) else value


OmegaConf.register_new_resolver("default", _default, replace=True)
