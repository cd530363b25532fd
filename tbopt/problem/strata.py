"""Strata such as age groups, the names that they index, and the entries that a pattern stands for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from tbopt.common import limits
from tbopt.expressions.names import FrozenMap, entry_name, label_of, split_name
from tbopt.problem.mistakes import Mistakes
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing, suggestion

Labels = tuple[str, ...]


@dataclass(frozen=True)
class Strata:
    """Each stratum's `labels`, and for each family (an indexed name) the stratum of each index.

    Outputs, constraints and noise have names of their own, so their families are called `outputs.NAME` and so
    on.
    """

    labels: Mapping[str, Labels] = FrozenMap()
    families: Mapping[str, Labels] = FrozenMap()

    def covered(self, strata: Labels, indices: Labels) -> Iterable[Labels]:
        """The labels of each entry that `indices` stand for. An index is a stratum, or one of its labels."""
        return product(*(self.labels[s] if i == s else (i,) for s, i in zip(strata, indices, strict=True)))

    def index_fault(self, family: str, strata: Labels, indices: Sequence[str]) -> str | None:
        """Why `indices` are not a pattern for the entries of a family, or None if they are."""
        if len(indices) != len(strata):
            return count_fault(family, strata, len(indices))
        pairs = zip(strata, indices, strict=True)
        return next((self.label_fault(family, s, i) for s, i in pairs if i not in (s, *self.labels[s])), None)

    def label_fault(self, family: str, stratum: str, index: str) -> str:
        """The message for an index that does not belong to `stratum`."""
        if index in self.labels:
            return f"this index of {family} runs over {stratum}, not over {index}."
        if owner := next((name for name, labels in self.labels.items() if index in labels), None):
            return f"this index of {family} runs over {stratum}, and '{index}' is a label of {owner}."
        return f"'{index}' is not a label of {stratum}. {suggestion(index, self.labels[stratum])}"

    def matching(self, name: str, among: Iterable[str], namespace: str = "") -> list[str]:
        """The names in `among` that `name` means: itself, a family, or a pattern such as I[port, stage]."""
        names = list(among)
        if name in names:
            return [name]
        family, indices = split_name(name)
        strata = self.families.get(namespace + family, ())
        if self.index_fault(family, strata, indices or strata):
            return []
        entries = {entry_name(family, labels) for labels in self.covered(strata, indices or strata)}
        return [entry for entry in names if entry in entries]


def positions(labels: Labels) -> dict[str, int]:
    return {label: i for i, label in enumerate(labels)}


def count_fault(family: str, strata: Labels, count: int) -> str:
    """The message for a name that has `count` indices, and needs one for each of `strata`."""
    if not strata:
        return f"'{family}' has no index. Leave out the brackets or, to multiply, write {family}*(...)."
    needed = "an index" if len(strata) == 1 else f"{len(strata)} indices"
    return f"'{family}' needs {needed}, as in {family}[{', '.join(strata)}], and has {count or 'none'} here."


def read_strata(entries: Mapping[str, Any], mistakes: Mistakes) -> FrozenMap[Labels]:
    """Read [strata]. A mistake in it ends the reading, since nothing that is indexed could be read."""
    return FrozenMap((name, _labels(name, entry, entries, mistakes)) for name, entry in entries.items())


def _labels(name: str, entry: Any, strata: Iterable[str], mistakes: Mistakes) -> Labels:
    where = f"strata.{name}"
    if not name.isidentifier():
        raise mistakes.fatal(where, f"'{name}' cannot be a name. Use letters, digits and _, as in age_group.")
    counted = type(entry) is int
    listed = isinstance(entry, list) and all(type(label) in (str, int, float) for label in entry)
    if not (counted or listed):
        advice = 'a list of labels in quotes, such as ["young", "old"], or a whole number of groups'
        raise mistakes.fatal(where, f"must be {advice}, not {described(entry)}.")
    if not 1 <= (entry if counted else len(entry)) <= limits.STATES:
        raise mistakes.fatal(where, f"must have from 1 to {limits.STATES:,} groups, the limit on states.")
    labels = tuple(map(label_of, range(1, entry + 1) if counted else entry))
    for number, label in enumerate(labels):
        if not label or not label.isprintable() or not set(label).isdisjoint("[],"):
            fault = "cannot be a label. Use visible characters, with no comma or square bracket."
        elif label in labels[:number]:
            fault = "is listed twice. Remove or rename one."
        elif label in strata:
            fault = f"is a label and a stratum's name at once. The strata are {listing(strata)}: rename one."
        else:
            continue
        raise mistakes.fatal(where, f"{described(label)} {fault}")
    return labels
