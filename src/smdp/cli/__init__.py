"""What the four commands share: plain settings from Hydra, and errors without tracebacks.

Heavy imports wait until a command has its config, so that `--help` and typos answer at once.
"""

import errno
import io
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

import smdp.conf  # noqa: F401  It registers ${default:NAME}, in a launcher's workers too.
from smdp.cli.arguments import as_typed, help_as_text
from smdp.support.errors import Interrupted, SmdpError, unknown_name
from smdp.support.files import user_path

if TYPE_CHECKING:
    from smdp.cli.placement import SweepJob

CONFIG_PATH = "pkg://smdp.conf"

# Torch reports a failed allocation as a RuntimeError, which only its text tells from others.
_NO_MEMORY = ("can't allocate memory", "out of memory", "bad_alloc", "size calculation overflowed")
_NO_PLACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.ENOTDIR)
_RETURN_VALUE: property = vars(JobReturn)["return_value"]


def run(main: Callable[[], Any]) -> None:
    """Call a Hydra entry point. A fault of the user's ends it with one message."""
    # With this, Hydra passes exceptions on rather than printing them itself.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    cast(Any, JobReturn).return_value = _RETURN_VALUE.getter(_quiet_return_value)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    sys.argv[1:] = as_typed(sys.argv[1:])
    try:
        with help_as_text():
            main()
    except Exception as error:
        if (message := _explain(error)) is None:
            raise
        sys.exit(" ".join([f"Error: {message}", *getattr(error, "__notes__", [])]))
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


def overridden_keys() -> list[str] | None:
    """The keys that the command line sets. None if a program composed the config."""
    if not HydraConfig.initialized():
        return None
    keys = (override.partition("=")[0] for override in HydraConfig.get().overrides.task)
    return [key.lstrip("+~").rpartition("@")[2] for key in keys]


def path(value: object) -> Path:
    """A path from the config, where an interpolation such as ${seed} may have left a number."""
    return user_path(value).absolute()


@contextmanager
def sweep_job(config: DictConfig) -> Iterator["SweepJob | None"]:
    """This job's place in a multirun, if it is in one. An error in the block names the job."""
    if not HydraConfig.initialized() or (hydra := HydraConfig.get()).mode != RunMode.MULTIRUN:
        yield None
        return
    from smdp.cli.placement import SweepJob

    literal = not OmegaConf.is_interpolation(config, "output_dir")
    note = Path(hydra.runtime.output_dir) / "error.txt"
    note.unlink(missing_ok=True)
    try:
        yield SweepJob(path(hydra.sweep.dir), str(hydra.sweep.subdir), literal)
    except Exception as error:
        error.add_note(f"(Job {hydra.job.num} of the sweep.)")
        # Hydra runs the remaining jobs, and then reports only the first failure.
        with suppress(OSError):
            note.write_text(f"{_explain(error) or traceback.format_exc()}\n", encoding="utf-8")
        raise


def _quiet_return_value(job: JobReturn) -> Any:
    """Hydra's own getter, without the line of overrides that it prints before a job's error."""
    with redirect_stderr(io.StringIO()):
        return _RETURN_VALUE.__get__(job)


def _explain(error: Exception) -> str | None:
    """The message for an error that the user can fix. None for a bug."""
    if isinstance(error, MissingConfigException):
        return str(_unknown_option(error))
    if isinstance(error, SmdpError | HydraException | OmegaConfBaseException):
        return str(error)
    if isinstance(error, OSError) and error.errno in _NO_PLACE:
        return f"{error}. Free some space or choose another place."
    lines = str(error).splitlines()
    if type(error).__module__.startswith("submitit."):
        return f"A submitted job did not finish. {lines[0]} Its log is under the sweep's .submitit."
    causes = [line for line in lines if any(sign in line for sign in _NO_MEMORY)]
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and causes):
        cause = (causes or lines or ["an allocation failed"])[-1]
        return f"out of memory ({cause}). Ask for fewer cases or a smaller batch."
    return None


def _unknown_option(error: MissingConfigException) -> Exception:
    group, _, name = (error.missing_cfg_file or "").partition("/")
    folder = Path(str(files("smdp.conf"))) / group
    if not (name and folder.is_dir()):
        return error
    options = (file.relative_to(folder).with_suffix("") for file in folder.rglob("*.yaml"))
    return unknown_name(
        group, name, sorted(map(Path.as_posix, options), key=lambda o: ("/" in o, o))
    )
