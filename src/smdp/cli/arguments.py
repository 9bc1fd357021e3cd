"""The command line, before Hydra reads it: paths and names stay as they were typed.

Hydra's grammar reads 2024_01_15 as a number and refuses `Re=100.npy`, so such values get quotes.
"""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# The keys that take a path or a name. For the optional ones, `null` means none.
_REQUIRED = (
    r"output_dir|input|output|checkpoint|name|rivals\.[^=]+|dataset\.(\w+\.)?path"
    r"|hydra\.(run\.dir|sweep\.dir|sweep\.subdir|launcher\.submitit_folder)"
)
_OPTIONAL = (
    r"resume|(dataset\.(\w+\.)?)?key|model\.start_from|observation\.mask|trainer\.default_root_dir"
    r"|evaluation\.metrics\.\w+\.backbone|logger\.(id|project|entity|group)"
)
_OVERRIDE = re.compile(
    rf"\+{{0,2}}(?P<key>{_REQUIRED}|(?P<optional>{_OPTIONAL}))=(?P<value>.*)", re.DOTALL
)

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# One value of a sweep. It ends at a comma that is not quoted, escaped or inside ${...}.
_ALTERNATIVE = re.compile(rf"(?:^|,)(\s*(?:{_QUOTED})\s*(?=,|$)|(?:\$\{{.*?\}}|\\,|[^,])*)")
_ARRAY = re.compile(r"\[([][\d\s,.]|true|false)*\]", re.IGNORECASE)
_ESCAPE = re.compile(r"\\[][(){}:=, ]")
_FUNCTION = re.compile(r"(range|glob|sort|shuffle|str)\(.*\)")
_CHOICE = re.compile(r"choice\((.*)\)")


def as_typed(arguments: Sequence[str]) -> list[str]:
    """`arguments`, with each path or name written so that Hydra reads it as that text.

    Quotes and escapes that are meant for Hydra, `null` and `${...}` keep their meaning, and in a
    multirun a comma separates the values of a sweep.
    """
    multirun = any(map(_asks_for_multirun, arguments))
    return [_override(argument, multirun) for argument in arguments]


def _asks_for_multirun(argument: str) -> bool:
    abbreviated = argument.startswith("--m") and "--multirun".startswith(argument)
    return abbreviated or argument.lstrip("+") in ("-m", "hydra.mode=MULTIRUN")


def _override(argument: str, multirun: bool) -> str:
    if not (match := _OVERRIDE.fullmatch(argument)):
        return argument
    key, value = match["key"], match["value"]
    if key == "observation.mask" and _ARRAY.fullmatch(value):
        return argument
    values = [value]
    if multirun and not key.startswith("hydra."):  # Hydra cannot sweep its own settings.
        if _FUNCTION.fullmatch(value):
            return argument
        choice = _CHOICE.fullmatch(value)
        values = [text.strip() for text in _ALTERNATIVE.findall(choice[1] if choice else value)]
    texts = (text if match["optional"] and text == "null" else _text(text) for text in values)
    return argument[: match.start("value")] + ",".join(texts)


def _text(text: str) -> str:
    """`text` itself where Hydra reads it rightly, for tables and folders are named after it."""
    try:
        read = OverridesParser.create().parse_override(f"key={text}").value()
    except HydraException:
        read = None
    if isinstance(read, str) and (
        read == text or re.fullmatch(_QUOTED, text) or _ESCAPE.search(text)
    ):
        return text
    return QuotedString(text, Quote.single).with_quotes()


@contextmanager
def help_as_text() -> Iterator[None]:
    """Hydra gives argparse an object as the help of one flag, which Python 3.14 refuses."""
    add_argument = argparse.ArgumentParser.add_argument

    def add(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"]).replace("%", "%%")
        return add_argument(parser, *names, **options)

    cast(Any, argparse.ArgumentParser).add_argument = add
    try:
        yield
    finally:
        cast(Any, argparse.ArgumentParser).add_argument = add_argument
