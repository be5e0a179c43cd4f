"""Names, comments and numbers that are safe in C."""

import re
import textwrap
import urllib.parse
from collections.abc import Iterable, Sequence

import numpy as np

from .._checks.arrays import check_type
from .._compiler.c_operations import literal

WIDTH = 100

_KEYWORDS = """auto break case char const continue default do double else enum extern float for goto if
    inline int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while"""
# NAME.h would hide one of these headers, or NAME_t would be one of the standard types.
_HEADERS = """assert complex ctype endian errno features fenv float inttypes iso646 limits locale math
    newlib setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time unistd
    wchar wctype"""
_TYPES = r"u?int(_least|_fast)?(\d+|ptr|max)|s?size|ptrdiff|wint|clock|l*div|fpos|nullptr|char\d+"
_TYPES += "|max_align|mbstate|off|pid|mode|key|id|dev|timer"


def check_name(name: str) -> None:
    check_type(name, str, "name", "a string")
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name) or name in _KEYWORDS.split():
        raise ValueError(
            "name must be a C identifier: a letter, then letters, digits and underscores, and no "
            f"keyword; got {name!r}."
        )
    if name.lower() in _HEADERS.split() or re.fullmatch(_TYPES, name):
        raise ValueError(
            f"name={name!r} would clash with a standard header or type. Choose another."
        )


def suffixes(names: Sequence[str], what: str) -> list[str]:
    """Users' names as the ends of macros: `"left wheel"` gives `LEFT_WHEEL`."""
    found: dict[str, str] = {}
    for name in names:
        spelt = "".join(c if c.isascii() else f"_U{ord(c):04X}_" for c in name)
        suffix = "_".join(re.findall("[A-Z0-9]+", spelt.upper())) or "UNNAMED"
        if suffix in found:
            raise ValueError(
                f"The {what} {found[suffix]!r} and {name!r} would both be {suffix} in C. Give them "
                "names that differ in a letter or a digit."
            )
        found[suffix] = name
    return list(found)


def quoted(name: str) -> str:
    """A user's text for a comment. What could end one, or a line, is escaped as in a URL."""
    return urllib.parse.quote(name, safe=" []'(),:=+", errors="surrogatepass")


def comment(*paragraphs: str) -> str:
    lines = "\n\n".join(textwrap.fill(" ".join(x.split()), WIDTH - 6) for x in paragraphs)
    return "/* " + re.sub("\n(?!\n)", "\n   ", lines) + " */"


def listed(head: str, items: Iterable[str], tail: str, indent: int = 0) -> str:
    """Items with commas between them, in lines that break only there."""
    text = head + ", ".join(item.replace(" ", "\0") for item in items) + tail
    first, later = " " * indent, " " * (indent + 4)
    lines = textwrap.TextWrapper(
        WIDTH, first, later, break_long_words=False, break_on_hyphens=False
    )
    return lines.fill(text).replace("\0", " ")


def initializer(head: str, values: np.ndarray, indent: int) -> str:
    """A number or a flat array within the braces of a struct."""
    opening, closing = ("{", "},") if values.ndim else ("", ",")
    return listed(head + opening, map(literal, values.flat), closing, indent)
