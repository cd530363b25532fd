"""What counts as a name, which spellings are the same name, and what a misspelt one was meant to be."""

import unicodedata
from collections.abc import Iterable

RESERVED = ("t", "horizon")
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
# Zero-width characters and the soft hyphen, which come along unseen with pasted text.
INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff"))
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# All beyond ASCII but powers, so that accents and every script match. `str.isidentifier` has the last word.
_FOREIGN = rf"[^\x00-\x7f{SUPERSCRIPTS}]"
NAME = rf"(?:[A-Za-z_]|{_FOREIGN})(?:[A-Za-z_0-9]+|{_FOREIGN})*+"
_MOST_LISTED = 12


def normalise(name: str) -> str:
    """One spelling for names that read alike: `µ` is `μ`, `β₁` is `β1`. Powers stay as they are."""
    if name.isascii() or any(letter in SUPERSCRIPTS for letter in name):
        return name
    return unicodedata.normalize("NFKC", name.translate(INVISIBLE))


def one_or_many(names: object) -> list[str]:
    """The names in an option that takes one name, several or `None`."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return [str(name) for name in names]
    return [] if names is None else [str(names)]


def listing(names: Iterable[str]) -> str:
    """`a, b, c`, cut short where there are many."""
    every = list(names)
    shown = ", ".join(every[:_MOST_LISTED]) or "none"
    return shown if len(every) <= _MOST_LISTED else f"{shown} and {len(every) - _MOST_LISTED} more"


def closest(word: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `word` most likely misspells, if any is near."""
    import difflib

    known = list(candidates)
    by_outline = {_outline(candidate): candidate for candidate in reversed(known)}
    outline = _outline(word[:100])
    near = difflib.get_close_matches(outline, by_outline, n=1, cutoff=0.65)
    return by_outline[near[0]] if near else None


def suggestion(word: str, candidates: Iterable[str]) -> str:
    """A sentence that offers the nearest candidate, or else all of them."""
    known = list(candidates)
    near = closest(word, known)
    if near is not None:
        return f"Did you mean '{near}'?"
    return f"The choices are: {listing(known)}." if known else "There are none to choose from."


def _outline(word: str) -> str:
    """`word` without case or underscores, and with Greek letters spelt out, so that `β_1` finds `beta1`."""
    letters = []
    for letter in word.lower().replace("_", ""):
        title = unicodedata.name(letter, "")
        letters.append(title.split()[-1].lower() if title.startswith("GREEK") else letter)
    return "".join(letters)
