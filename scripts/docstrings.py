"""A Griffe extension that turns the sections of docstrings into Markdown, for the site."""

import re
import textwrap
from typing import Any

import griffe

SECTION = re.compile(r"^(Args|Attributes|Example):\n((?:\n*    .*)+)", re.M)


class Docstrings(griffe.Extension):
    """Griffe's own parser would garble doctests, and entries that name several arguments."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = SECTION.sub(_section, obj.docstring.value)


def _section(section: re.Match[str]) -> str:
    title, body = section[1], textwrap.dedent(section[2])
    if title == "Example":
        body = "```pycon\n" + re.sub(r" *# doctest:.*", "", body) + "\n```"
    else:
        body = re.sub(r"^(\w[\w, ]*):", r"- `\1`:", body, flags=re.M)
    return f"**{title}**\n\n{body}"
