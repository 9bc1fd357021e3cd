"""Gather Hydra multiruns into summary.md, summary.csv and summary.png.

`python -m smdp.gather` is installed with smdp, and also writes LaTeX and PDF.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from smdp.figures import gather, plain
from smdp.support.errors import SmdpError


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="+", type=Path, metavar="SWEEP_DIR")
    parser.add_argument("--metrics", nargs="+", help="the metrics to show (default: all)")
    parser.add_argument("--methods", nargs="+", help="the methods to show (default: all)")
    parser.add_argument("--x", metavar="KEY", help="the override on the figure's x axis")
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: the first SWEEP_DIR")
    args = parser.parse_args(argv)

    output = args.output or args.sweeps[0]
    try:
        print(gather(args.sweeps, output, metrics=args.metrics, methods=args.methods, x=args.x))
    except SmdpError as error:
        sys.exit(f"Error: {plain(error)}")
    print(f"Wrote summary.md, summary.csv and summary.png to {plain(output)}", file=sys.stderr)


if __name__ == "__main__":
    main()
