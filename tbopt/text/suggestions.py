"""What a misspelt word was meant to be, and lists of the choices."""

import unicodedata
from collections.abc import Iterable

_MOST_LISTED = 12
# By difflib's ratio. This is just below 2/3, the ratio of two words of three letters that differ in one.
_LEAST_SIMILARITY = 0.65


def listing(names: Iterable[str]) -> str:
    """Join names as `a, b, c`, cut short where there are many."""
    items = list(names)
    shown = ", ".join(items[:_MOST_LISTED]) or "none"
    return shown if len(items) <= _MOST_LISTED else f"{shown} and {len(items) - _MOST_LISTED} more"


def closest(word: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `word` most likely misspells, if any is near."""
    import difflib

    by_spelling = {simple_spelling(candidate): candidate for candidate in reversed(list(candidates))}
    near = difflib.get_close_matches(simple_spelling(word[:100]), by_spelling, n=1, cutoff=_LEAST_SIMILARITY)
    return by_spelling[near[0]] if near else None


def suggestion(word: str, candidates: Iterable[str]) -> str:
    """A sentence that offers the nearest candidate, or else all of them."""
    choices = list(candidates)
    near = closest(word, choices)
    if near is not None:
        return f"Did you mean '{near}'?"
    return f"The choices are: {listing(choices)}." if choices else "There are none to choose from."


def offer(near: str | None, kind: str, candidates: Iterable[str]) -> str:
    """Sentences that offer `near`, if there is one, and then name all of a `kind`."""
    return (f"Did you mean '{near}'? " if near else "") + f"The {kind} are: {', '.join(candidates)}."


def simple_spelling(word: str) -> str:
    """`word` without case or underscores, and with Greek letters spelt out, so that `β_1` finds `beta1`."""
    letters = []
    for letter in word.lower().replace("_", ""):
        title = unicodedata.name(letter, "")
        letters.append(title.split()[-1].lower() if title.startswith("GREEK") else letter)
    return "".join(letters)
