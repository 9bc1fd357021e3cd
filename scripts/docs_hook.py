"""MkDocs hooks that let pages written for the repository serve as a site too.

The home page is README.md. A link to a file outside docs/ leads to a copy of it in the site.
The sections of docstrings become Markdown.
"""

import os
import re
import textwrap
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
SECTION = re.compile(r"^(Args|Attributes|Example):\n((?:\n*    .*)+)", re.M)


class Docstrings(griffe.Extension):
    """Griffe's own parser would garble doctests, and entries that name several arguments."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = SECTION.sub(_section, obj.docstring.value)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    targets = set()
    for page in files.documentation_pages():
        source = _source(page)
        links = LINK.findall(source.read_text("utf-8"))
        targets |= {(source.parent / link).resolve() for link in links}
    for target in sorted(filter(_is_copied, targets)):
        files.append(File.generated(config, _address(target), abs_src_path=str(target)))
    return files


def on_page_read_source(page: Page, config: MkDocsConfig) -> str:
    source = _source(page.file)

    def moved(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if source.parent == DOCS and target.is_relative_to(DOCS):
            return link[0]
        return _address(target)

    return LINK.sub(moved, source.read_text("utf-8"))


def _section(section: re.Match[str]) -> str:
    title, body = section[1], textwrap.dedent(section[2])
    if title == "Example":
        body = "```pycon\n" + re.sub(r" *# doctest:.*", "", body) + "\n```"
    else:
        body = re.sub(r"^(\w[\w, ]*):", r"- `\1`:", body, flags=re.M)
    return f"**{title}**\n\n{body}"


def _source(page: File) -> Path:
    return ROOT / "README.md" if page.src_uri == "index.md" else DOCS / page.src_uri


def _is_copied(target: Path) -> bool:
    outside = target.is_relative_to(ROOT) and not target.is_relative_to(DOCS)
    return outside and target.is_file() and target != ROOT / "README.md"


def _address(target: Path) -> str:
    """Its path in the site. One that leads nowhere is left for MkDocs to report."""
    if target == ROOT / "README.md":
        return "index.md"
    if _is_copied(target):
        # A browser shows a .txt file, where it would download a .yaml or a .py.
        return f"files/{target.relative_to(ROOT).as_posix()}.txt"
    return Path(os.path.relpath(target, DOCS)).as_posix()
