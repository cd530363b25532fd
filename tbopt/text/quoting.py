"""Users' text: the keyboard's version of pasted signs and spaces, and how a message quotes a value."""

import re
from collections.abc import Mapping

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
# Zero-width characters and the soft hyphen, which come along unseen with pasted text.
INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff"))
SPACES = "\x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
MINUS_SIGNS = "−–—‐‑‒－"
_LOOKALIKES = {
    " ": "\t\n\r\f\v" + SPACES,
    "-": MINUS_SIGNS,
    "*": "·×⋅∙•∗＊\u2062",
    "/": "÷∕⁄／",
    "+": "＋",
    "^": "ˆ＾",
    "(": "（",
    ")": "）",
    "<=": "≤⩽≦",
    ">=": "≥⩾≧",
}
_PLAIN: dict[int, str | None] = {
    **INVISIBLE,
    **{ord(letter): sign for sign, letters in _LOOKALIKES.items() for letter in letters},
}
_EXCERPT_WIDTH = 70
# Control characters but for tab and newline, and the marks that reorder a line or break it unseen.
_HARMFUL = re.compile("[\\x00-\\x08\\x0b-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069]")


def plain(text: str) -> str:
    """`text` on one line, in the keyboard's signs."""
    return text.translate(_PLAIN)


def printable(text: str, *, prose: bool = False) -> str:
    """`text` with unprintable characters spelt out, so that it cannot drive a terminal or spoil an SVG.

    A message spells out all of them, since one may be the mistake. `prose`, such as a label, keeps the
    harmless ones: tabs, special spaces, and the joiners that some scripts need.
    """
    if prose:
        return _HARMFUL.sub(lambda match: ascii(match[0])[1:-1], text.replace("\r\n", "\n"))
    return "".join(char if char == "\n" or char.isprintable() else ascii(char)[1:-1] for char in text)


def pointing_at(text: str, position: int) -> str:
    """Two indented lines: the part of `text` around `position`, and a caret under that place."""
    start = max(0, position - _EXCERPT_WIDTH // 2) if len(text) > _EXCERPT_WIDTH else 0
    end = start + _EXCERPT_WIDTH
    opening, closing = "..." if start else "", "..." if end < len(text) else ""
    excerpt = "".join(letter if letter.isprintable() else " " for letter in text[start:end])
    return f"\n    {opening}{excerpt}{closing}\n    {' ' * (len(opening) + position - start)}^"


def described(value: object) -> str:
    """Describe a value for a message, in the words of the file format, and cut short if it is long."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    shown = repr(value) if isinstance(value, str) else str(value)
    return shown if len(shown) <= _EXCERPT_WIDTH else shown[:_EXCERPT_WIDTH] + "..."
