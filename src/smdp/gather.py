"""python -m smdp.gather FOLDER... [output=FILE]... [metrics=[A,B]] [methods=[A,B]] [x=KEY]

Print one table of the runs, sweeps and evaluations at any depth below the folders.

  output=FILE     write the table (.md, .csv, .tex) or its plot (.png, .pdf); it may repeat
  metrics=[A,B]   the metrics to show, in this order (default: all)
  methods=[A,B]   the methods to show, in this order (default: all)
  x=KEY           the override on the plot's x axis
"""

import io
import math
import shutil
import sys
from collections.abc import Sequence

from smdp.figures import plain
from smdp.support.errors import SmdpError, unknown_name
from smdp.support.files import user_path

SETTINGS = ("output", "metrics", "methods", "x")


def main(argv: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if argv is None else argv
    if "-h" in arguments or "--help" in arguments:
        print(__doc__)
        return
    try:
        _gather(arguments)
    except SmdpError as error:
        sys.exit(f"Error: {plain(error)}")


def _gather(arguments: Sequence[str]) -> None:
    folders = []
    settings: dict[str, list[str]] = {key: [] for key in SETTINGS}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        # Hydra can name a job's folder after its overrides, as in lr=0.1.
        if not equals or user_path(argument).is_dir():
            folders.append(user_path(argument))
        elif key not in settings:
            raise unknown_name("setting", key, SETTINGS)
        else:
            settings[key].append(value)
    if not folders:
        raise SmdpError("Name at least one folder of runs. See --help.")
    if len(settings["x"]) > 1:
        raise SmdpError("The plot has one x axis. Give x= once.")

    from smdp.figures.sweep import write_summary  # It imports pandas and matplotlib.

    files = [user_path(name) for name in settings["output"]]
    table = write_summary(
        folders,
        files,
        metrics=_names(settings["metrics"]),
        methods=_names(settings["methods"]),
        x=next(iter(settings["x"]), None),
        width=shutil.get_terminal_size().columns if sys.stdout.isatty() else math.inf,
    )
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack ±, or a letter of a name.
        sys.stdout.reconfigure(errors="replace")
    print(table)
    for file in files:
        print(f"Wrote {plain(file)}", file=sys.stderr)


def _names(lists: Sequence[str]) -> list[str]:
    """The items of lists such as [a,b], whose brackets may be left out."""
    items = [text.removeprefix("[").removesuffix("]").split(",") for text in lists]
    return [name.strip() for names in items for name in names]


if __name__ == "__main__":
    main()
