"""What the four commands share: plain settings from Hydra, and errors without tracebacks.

Heavy imports wait until a command has its config, so that `--help` and typos answer at once.
"""

import os
import sys
import warnings
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any, cast

from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from smdp.errors import Interrupted, SmdpError, unknown_name

CONFIG_PATH = "pkg://smdp.conf"


def run(main: Callable[[], Any]) -> None:
    """Call a Hydra entry point. A fault of the user's ends it with one message."""
    # With this, Hydra passes exceptions on rather than printing them itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        main()
    except MissingConfigException as error:
        sys.exit(f"Error: {_unknown_option(error)}")
    except (SmdpError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"Error: {error}")
    except MemoryError as error:
        sys.exit(f"Error: out of memory ({error}). Ask for fewer cases or a smaller batch.")
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        sys.exit(128 + stop.number)
    except KeyboardInterrupt:
        sys.exit(130)


def settings(config: DictConfig) -> dict[str, Any]:
    """The config as plain containers, with every interpolation resolved."""
    try:
        plain = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise SmdpError(f"{error.full_key}= is required. See --help.") from error
    return cast(dict[str, Any], plain)


def path(value: object) -> Path:
    """A path from the command line, where YAML may have read a name such as 2024 as a number."""
    return Path(str(value)).expanduser().absolute()


def _unknown_option(error: MissingConfigException) -> Exception:
    group, _, name = (error.missing_cfg_file or "").partition("/")
    folder = Path(str(files("smdp.conf"))) / group
    if not (name and folder.is_dir()):
        return error
    options = (file.relative_to(folder).with_suffix("") for file in folder.rglob("*.yaml"))
    return unknown_name(
        group, name, sorted(map(Path.as_posix, options), key=lambda o: ("/" in o, o))
    )
