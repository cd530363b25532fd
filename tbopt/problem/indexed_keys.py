"""From tables with indexed keys to tables with one key for each entry, so that no later step knows of strata.

A key such as I[town, 1] is a pattern, and where several cover an entry, the one with the most labels wins.
Its value is one formula for all, or a list, a table by label or a file with a value for each.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

from tbopt.common import limits
from tbopt.expressions.names import FrozenMap, entry_name, label_of, split_name
from tbopt.problem.expansion import Binding, Expander
from tbopt.problem.external import External
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.schema import DECLARING_TABLES, MOST_ENTRIES, Entries
from tbopt.problem.strata import Labels, Strata, positions, read_strata
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing, suggestion

# These tables have names of their own. The others refer to the declared ones.
_SEPARATE_NAMESPACES = ("outputs", "constraints", "noise")
# An entry of these is itself a table, and so is never spread over labels.
_TABLES_OF_TABLES = ("controls", "decisions", "series", "uncertainty")
_UNBOUND: Binding = FrozenMap()


class _Entry(NamedTuple):
    """An entry's value, the key that gave it, and how many entries have that value from it."""

    strata: Labels
    labels: Labels
    key: str
    value: Any
    copies: int


def without_strata(document: Entries, external: External, mistakes: Mistakes) -> tuple[Entries, Strata]:
    """`document` with a key for each entry, and with each formula as an `IndexedText`."""
    if not document.get("strata"):
        return document, Strata()
    labels = read_strata(document["strata"], mistakes)
    strata = Strata(labels, FrozenMap(_families(document, labels, mistakes)))
    mistakes.raise_any()
    return _Tables(strata, external, mistakes).written_out(document), strata


def _families(document: Entries, labels: Mapping[str, Labels], mistakes: Mistakes) -> dict[str, Labels]:
    """The strata of each indexed name.

    An index belongs to the stratum that some key names in its place, or else to the only one with that label.
    """
    keys: dict[str, dict[str, Labels]] = {}
    table_of: dict[str, str] = {}
    for table in (*DECLARING_TABLES, *_SEPARATE_NAMESPACES):
        for key, value in document.get(table, {}).items():
            family, indices = split_name(key)
            if table in DECLARING_TABLES and table_of.setdefault(family, table) != table:
                message = f"'{family}' is used twice: it is in [{table_of[family]}] too. Rename one."
                mistakes.add(f"{table}.{key}", message)
            # A state's own noise has the state's name.
            elif indices and (table != "noise" or isinstance(value, dict)):
                namespace = f"{table}." if table in _SEPARATE_NAMESPACES else ""
                keys.setdefault(namespace + family, {})[f"{table}.{key}"] = indices
    families = {}
    for family, patterns in keys.items():
        where, first = next(iter(patterns.items()))
        strata = []
        for place, index in enumerate(first):
            column = [indices[place] for indices in patterns.values() if len(indices) == len(first)]
            fitting = [i for i in column if i in labels][:1] or [s for s in labels if index in labels[s]]
            if len(fitting) == 1:
                strata += fitting
            elif fitting:
                advice = f"Add a key with the stratum's name in its place, as in [{fitting[0]}]."
                mistakes.add(where, f"'{index}' is a label of {' and of '.join(fitting)}. {advice}")
            else:
                advice = suggestion(index, chain(labels, *labels.values()))
                mistakes.add(where, f"'{index}' is neither a stratum nor a label. {advice}")
        families[family] = tuple(strata)
    return families


class _Tables:
    """Writes out each table of a document with a key for each entry."""

    def __init__(self, strata: Strata, external: External, mistakes: Mistakes) -> None:
        self._strata, self._external, self._mistakes = strata, external, mistakes
        self._declared: set[str] = set()
        self._expander = Expander(strata, self._declared)

    def written_out(self, document: Entries) -> Entries:
        tables = dict(document)
        for table in DECLARING_TABLES:
            tables[table] = self._table(document.get(table, {}), table)
            self._declared.update(tables[table])
        for table in ("dynamics", "uncertainty"):
            tables[table] = self._table(document.get(table, {}), table, only=self._declared)
        for table in ("outputs", "constraints"):
            tables[table] = self._table(document.get(table, {}), table, space=f"{table}.")
        tables["noise"] = self._noise(document.get("noise", {}))
        for key in {"horizon", "objective"} & set(document):
            tables[key] = self._with_binding(document[key], {}, 1)
        tables["epidemiology"] = self._epidemiology(document.get("epidemiology", {}), tables["states"])
        tables["labels"] = self._labels(document.get("labels", {}))
        # An entry that is missing after a mistake would only be reported again wherever it is used.
        self._mistakes.raise_any()
        return tables

    def _table(
        self,
        table: Entries,
        where: str,
        *,
        space: str = "",
        only: set[str] | None = None,
        outer: Binding = _UNBOUND,
    ) -> Entries:
        """One table, written out.

        With `only`, a pattern covers those names alone. `outer` fixes some strata for the whole table.
        """
        written = {}
        for name, entry in self._entries(table, where, space, outer).items():
            if only is None or name in only or entry.copies == 1:
                binding = {**outer, **self._expander.binding(entry.strata, entry.labels)}
                written[name] = self._with_binding(entry.value, binding, entry.copies)
                if entry.copies > 1:
                    self._mistakes.written_as[f"{where}.{name}"] = f"{where}.{entry.key}"
        return written

    def _entries(self, table: Entries, where: str, space: str, outer: Binding) -> dict[str, _Entry]:
        """A table's entries, in the order of each family's first key and then of the labels."""
        by_family: dict[str, dict[str, Labels]] = {}
        for key in table:
            family, indices = split_name(key)
            by_family.setdefault(family, {})[key] = indices
        entries: dict[str, _Entry] = {}
        for family, patterns in by_family.items():
            strata = self._strata.families.get(space + family, ())
            members = self._family(table, where, family, strata, patterns, outer, len(entries))
            places = [positions(self._strata.labels[name]) for name in strata]
            for labels in sorted(members, key=lambda labels: list(map(dict.__getitem__, places, labels))):
                entries[entry_name(family, labels)] = members[labels]
        return entries

    def _family(
        self,
        table: Entries,
        where: str,
        family: str,
        strata: Labels,
        patterns: dict[str, Labels],
        outer: Binding,
        so_far: int,
    ) -> dict[Labels, _Entry]:
        """The entries of one family by their labels. `so_far` counts the table's earlier entries."""
        members: dict[Labels, _Entry] = {}
        # A key with more labels is more specific, and overrides those with fewer.
        ranks = {key: sum(i not in self._strata.labels for i in indices) for key, indices in patterns.items()}
        ties: dict[Labels, str] = {}
        for key in sorted(patterns, key=ranks.__getitem__):
            if fault := self._strata.index_fault(family, strata, patterns[key]):
                if not strata and family not in self._declared:
                    fault = f"'{family}' is not declared. {suggestion(family, self._strata.families)}"
                self._mistakes.add(f"{where}.{key}", fault)
                continue
            indices = tuple(outer[i][1][0] if i in outer else i for i in patterns[key])
            free = [name for name, index in zip(strata, indices, strict=True) if name == index]
            count = math.prod(len(self._strata.labels[name]) for name in free)
            self._check_size(where, key, so_far + max(count, len(members)))
            values = self._values(table[key], free, where, key, family)
            for labels, value in zip(self._strata.covered(strata, indices), values or (), strict=False):
                earlier = members.get(labels)
                ties.pop(labels, None)
                if earlier and ranks[earlier.key] == ranks[key]:
                    ties[labels] = f"{earlier.key} and {key}"
                if earlier and where in ("controls", "decisions") and isinstance(earlier.value, dict):
                    value = earlier.value | value if isinstance(value, dict) else value
                shared = count if value is table[key] else 1
                members[labels] = _Entry(strata, labels, key, value, shared)
        if ties:
            labels, keys = next(iter(ties.items()))
            name = entry_name(family, labels)
            fault = f"{keys} both give {name}, and neither is more specific. Add a key {name}."
            self._mistakes.add(where, fault)
        return members

    def _check_size(self, where: str, key: str, count: int) -> None:
        if count > (limit := MOST_ENTRIES.get(where, limits.ENTRIES)):
            message = f"this makes {count:,} {where}, and the limit is {limit:,}. Merge some groups."
            raise self._mistakes.fatal(f"{where}.{key}", message)

    def _values(self, value: Any, free: list[str], table: str, key: str, family: str) -> list[Any] | None:
        """A value for each entry of a key whose `free` indices are strata, or None after a mistake."""
        axes, where = [(name, self._strata.labels[name]) for name in free], f"{table}.{key}"
        if not free or table in _TABLES_OF_TABLES or not isinstance(value, list | dict):
            return [value] * math.prod(len(labels) for _, labels in axes)
        if isinstance(value, dict) and "file" in value and "file" not in axes[0][1]:
            return self._external.array(value, axes, family, where)
        try:
            return list(_flat(value, axes, ()))
        except _ShapeError as fault:
            self._mistakes.add(where, str(fault))
            return None

    def _with_binding(self, value: Any, binding: Binding, copies: int) -> Any:
        """`value` with each text in it as an `IndexedText`."""
        if isinstance(value, dict):
            return {key: self._with_binding(inner, binding, copies) for key, inner in value.items()}
        if isinstance(value, list):
            return [self._with_binding(inner, binding, copies) for inner in value]
        return self._expander.text(value, binding, copies) if isinstance(value, str) else value

    def _noise(self, table: Entries) -> Entries:
        """The table [noise]. An indexed process becomes one for each label, with the terms of that label."""
        shared = {key: terms for key, terms in table.items() if isinstance(terms, dict)}
        unshared = {key: term for key, term in table.items() if key not in shared}
        processes = self._table(unshared, "noise", only=self._declared)
        for key, terms in shared.items():
            for name, entry in self._entries({key: key}, "noise", "noise.", {}).items():
                outer = self._expander.binding(entry.strata, entry.labels)
                processes[name] = self._table(terms, f"noise.{name}", only=self._declared, outer=outer)
        order = {family: i for i, family in reversed(list(enumerate(split_name(key)[0] for key in table)))}
        return dict(sorted(processes.items(), key=lambda item: order[split_name(item[0])[0]]))

    def _epidemiology(self, table: Entries, states: Entries) -> Entries:
        table, listed = dict(table), table.get("infected")
        if isinstance(listed, list) and all(isinstance(name, str) for name in listed):
            matches = (self._strata.matching(name, states) or [name] for name in listed)
            table["infected"] = [entry for entries in matches for entry in entries]
        if isinstance(table.get("new_infections"), dict):
            where = "epidemiology.new_infections"
            table["new_infections"] = self._table(table["new_infections"], where, only=self._declared)
        return table

    def _labels(self, table: Entries) -> Entries:
        """The table [labels]. A family's text stays under its bare name, for `Problem.label` to complete."""
        labels, families = {}, self._strata.families
        for key, text in table.items():
            family, indices = split_name(key)
            space = next((s for s in ("", "outputs.", "constraints.") if s + family in families), None)
            for_family = space is not None and indices == families[space + family] and isinstance(text, str)
            if space is None or not indices or for_family:
                labels[key if space is None else family] = text
                continue
            for name, entry in self._entries({key: text}, "labels", space, {}).items():
                rest = [label for label, index in zip(entry.labels, indices, strict=True) if label != index]
                shared = entry.copies > 1 and isinstance(text, str)
                if not shared or name not in table:
                    labels[name] = ", ".join([text, *rest]) if shared else entry.value
        return labels


class _ShapeError(Exception):
    """A list or a table by label does not fit the strata of its key."""


def _flat(value: Any, axes: list[tuple[str, Labels]], above: Labels) -> Iterator[Any]:
    """The values of nested lists, or of tables by label, with the last index running fastest."""
    place = f"the {'row' if axes else 'value'} for {', '.join(above)}" if above else "this"
    if not axes:
        if isinstance(value, list | dict):
            raise _ShapeError(
                f"{place} is {described(value)}, where one value belongs. Add an index to the key."
            )
        yield value
        return
    (stratum, labels), inner = axes[0], axes[1:]
    if isinstance(value, dict):
        by_label = {label_of(key): entry for key, entry in value.items()}
        if unknown := [label for label in by_label if label not in labels]:
            raise _ShapeError(f"'{unknown[0]}' is not a label of {stratum}. {suggestion(unknown[0], labels)}")
        if lacking := [label for label in labels if label not in by_label]:
            raise _ShapeError(
                f"{place} has no value for {listing(lacking)}. Give one for each label of {stratum}."
            )
        value = [by_label[label] for label in labels]
    if not isinstance(value, list) or len(value) != len(labels):
        item = "a row" if inner else "a value"
        raise _ShapeError(
            f"{place} is {described(value)}, and {stratum} has {len(labels)} labels. "
            f"Give a list with {item} for each of {listing(labels)}."
        )
    for label, entry in zip(labels, value, strict=True):
        yield from _flat(entry, inner, (*above, label))


def spread_over(value: Any, name: str, strata: Strata, mistakes: Mistakes) -> dict[str, Any]:
    """By entry, the values of a list or a table by label that is given for a family or a pattern."""
    family, indices = split_name(name)
    family_strata = strata.families.get(family, ())
    pattern = indices or family_strata
    axes = [(s, strata.labels[s]) for s, index in zip(family_strata, pattern, strict=True) if s == index]
    names = (entry_name(family, labels) for labels in strata.covered(family_strata, pattern))
    try:
        return dict(zip(names, _flat(value, axes, ()), strict=True))
    except _ShapeError as fault:
        raise mistakes.fatal(name, str(fault)) from None
