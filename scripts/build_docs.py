"""Build the manual as a site in site/, with Zensical.

The pages are written to be read in the repository, so the site is built from a copy of them in
build/docs. There README.md is the home page, a link to a file outside docs/ leads to a copy of that
file, and scripts/reference.md.in becomes the page of docstrings.
"""

import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
COPY = ROOT / "build" / "docs"  # the docs_dir of mkdocs.yml
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def copy_pages() -> None:
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(DOCS, COPY)
    pages = {page: page.name for page in DOCS.glob("*.md")}
    pages[README] = "index.md"
    pages[ROOT / "scripts" / "reference.md.in"] = "reference.md"
    for page, name in pages.items():
        text = LINK.sub(partial(address, page), page.read_text("utf-8"))
        (COPY / name).write_text(text, "utf-8")


def address(page: Path, link: re.Match[str]) -> str:
    """Where a link leads in the site. A file outside docs/ is copied there."""
    target = (page.parent / link[0]).resolve()
    if not target.is_file():
        sys.exit(f"Error: {page.relative_to(ROOT)} links to {link[0]}, which is not a file.")
    if target == README:
        return "index.md"
    if target.is_relative_to(DOCS):
        return target.relative_to(DOCS).as_posix()
    # A browser shows a .txt file, where it would download a .yaml or a .py.
    name = f"files/{target.relative_to(ROOT).as_posix()}.txt"
    (COPY / name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(target, COPY / name)
    return name


def main() -> None:
    copy_pages()
    # Zensical's cache does not notice a change of a docstring.
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    sys.exit(subprocess.run(command, cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
