"""What counts as a name, which spellings are the same name, and a mapping that takes any of them."""

import re
import unicodedata
from collections.abc import ItemsView, Iterable, Iterator, Mapping, ValuesView
from typing import Any, TypeVar

from tbopt.text.quoting import INVISIBLE, SUPERSCRIPTS, plain

RESERVED = ("t", "horizon")
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# All beyond ASCII but powers, so that accents and every script match. `str.isidentifier` has the last word.
_NON_ASCII = rf"[^\x00-\x7f{SUPERSCRIPTS}]"
NAME = rf"(?:[A-Za-z_]|{_NON_ASCII})(?:[A-Za-z_0-9]+|{_NON_ASCII})*+"
# One entry of an indexed name, or a pattern for several, as in I[port, 1] and I[town, stage].
INDEXED = rf"({NAME})\[([^\[\]]*)\]"
Value = TypeVar("Value")


def normalise(name: str) -> str:
    """One spelling for names that read alike: `µ` is `μ`, `β₁` is `β1`. Powers stay as they are."""
    if name.isascii() or any(letter in SUPERSCRIPTS for letter in name):
        return name
    return unicodedata.normalize("NFKC", name.translate(INVISIBLE))


def label_of(text: object) -> str:
    """One spelling for a stratum's label. In brackets it may stand in quotes."""
    return " ".join(normalise(plain(str(text))).strip().strip("'\"").split())


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """A name without its brackets, and the indices in them."""
    match = re.fullmatch(INDEXED, name.strip()) if "[" in name else None
    if match is None:
        return normalise(name), ()
    return normalise(match[1]), tuple(map(label_of, match[2].split(",")))


def entry_name(family: str, indices: Iterable[str]) -> str:
    """The spelling that results use: I[port,1]."""
    listed = ",".join(indices)
    return f"{family}[{listed}]" if listed else family


def canonical(name: object) -> str:
    """`normalise`, for a name that may have indices."""
    return entry_name(*split_name(str(name)))


def split_list(text: str) -> list[str]:
    """Split `text` at the commas that are outside all brackets."""
    items, depth = [""], 0
    for letter in text:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items]


def one_or_many(names: object) -> list[str]:
    """The names in an option that takes one name, several or `None`."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return [str(name) for name in names]
    return [] if names is None else [str(names)]


class FrozenMap(Mapping[str, Value]):
    """A read-only mapping in which any spelling of a name finds its value.

    It keeps its order and equals any mapping with the same items. Unlike `types.MappingProxyType`, it pickles
    and hashes.
    """

    __slots__ = ("_items",)

    def __init__(self, items: Mapping[str, Value] | Iterable[tuple[str, Value]] = ()) -> None:
        self._items: dict[str, Value] = dict(items)

    def __getitem__(self, key: str) -> Value:
        try:
            return self._items[key]
        except KeyError:
            return self._items[canonical(key)]

    def __contains__(self, key: object) -> bool:
        return key in self._items or canonical(key) in self._items

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenMap, (self._items,)

    # The dictionary's own views are read-only too, and far quicker than the inherited ones.
    def items(self) -> ItemsView[str, Value]:
        return self._items.items()

    def values(self) -> ValuesView[Value]:
        return self._items.values()
