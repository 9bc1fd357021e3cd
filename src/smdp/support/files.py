"""Reading files with clear errors, and writing them so that a crash never leaves half of one."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from smdp.support.errors import SmdpError, warn
from smdp.support.memory import format_bytes

SAVE_AGAIN = "Save or download it again."
_SUFFIXES = (".nc", ".zarr", ".npy", ".npz", ".pt", ".mat", ".csv", ".txt", ".pkl", ".parquet")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into one message that names the file."""
    try:
        yield
    except SmdpError:
        raise
    except FileNotFoundError as error:
        raise SmdpError(f"{path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise SmdpError(f"{path} may not be read. Check its permissions.") from error
    except BlockingIOError as error:
        raise SmdpError(f"{path} is locked. Close the program that is writing it.") from error
    except Exception as error:  # The parsers share no narrower base class.
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:160]
        raise SmdpError(f"{path} is cut off or damaged ({cause}). {SAVE_AGAIN}") from error


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it to `path` once the block succeeds.

    The temporary name keeps the suffix, because some writers choose their format by it.
    """
    temporary = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        raise SmdpError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "place; any earlier version of the file is unchanged."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def require_disk(path: Path, needed: int) -> None:
    """Raise unless the folder that holds `path` has room for `needed` bytes."""
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise SmdpError(
            f"The data would take {format_bytes(needed)}, and {path.parent} has "
            f"{format_bytes(free)} free. Ask for fewer cases, or choose another place."
        )


def warn_of_suffix(path: Path, written: str, own: Sequence[str]) -> None:
    """Warn if the name promises another format than the one that is `written`."""
    if path.suffix.lower() in _SUFFIXES and path.suffix.lower() not in own:
        warn(f"{path} is written as {written}, whatever its name says. End it in {own[0]}.")


def user_path(path: object) -> Path:
    """With ~ expanded. Path.expanduser raises on a name such as ~old.npy, which is no home."""
    return Path(os.path.expanduser(str(path)))  # noqa: PTH111


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
