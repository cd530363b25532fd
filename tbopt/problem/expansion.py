"""Writing out one formula for one entry: each index becomes a label, and each sum its terms.

For the entry S[old] of a file with `age = ["young", "old"]`,

    S[age - 1] - sum(c[age, j]*I[j] for j in age)     becomes     S[young] - (c[old,young]*I[young] + ...)

An entry beyond the ends of its stratum is 0, and takes its whole product with it, so that
`I[age - 1]/N[age - 1]` is 0 too. The expression keeps the text that the user wrote, for messages to quote.
"""

import math
import re
from collections.abc import Collection, Mapping
from itertools import product

from tbopt.common import limits
from tbopt.expressions.names import entry_name
from tbopt.expressions.parser import ExpressionError, parse
from tbopt.expressions.syntax_advice import position_of
from tbopt.expressions.tree import (
    Expression,
    Indexed,
    Name,
    Node,
    Number,
    Product,
    Sum,
    SumOver,
    children,
    is_delayed,
    names_in,
    rebuilt,
    sum_of,
)
from tbopt.problem.strata import Labels, Strata, count_fault, positions
from tbopt.text.quoting import plain
from tbopt.text.suggestions import suggestion

# For each index that has a value: its stratum, and its label. A key may have one stratum several times.
Binding = Mapping[str, tuple[str, Labels]]

# An entry beyond the ends of its stratum. Its identity tells it from a 0 that the user wrote.
_OUT_OF_RANGE = Number(0.0)
_OFFSET = re.compile(r"(.+?) ?([-+]) ?([0-9]{1,6})")


class TooLargeError(ExpressionError):
    """The formulas, written out, would be beyond the limit."""


class _NameError(Exception):
    """A message, and the name to point at."""


class IndexedText(str):
    """The text of a formula in a problem with strata, and the entry for which it is to be read.

    `copies` is the number of entries that share it.
    """

    expander: "Expander"
    binding: Binding
    copies: int

    def like(self, text: str) -> "IndexedText":
        """Another text, to be read for the same entry."""
        return self.expander.text(text, self.binding, self.copies)


class Expander:
    """Writes out the formulas of one problem. `declared` has its plain names and its entries."""

    def __init__(self, strata: Strata, declared: Collection[str]) -> None:
        self.strata, self._declared = strata, declared
        self._places = {name: positions(labels) for name, labels in strata.labels.items()}
        self._parsed: dict[tuple[str, bool], Expression] = {}
        self._terms = 0

    def text(self, text: str, binding: Binding, copies: int = 1) -> IndexedText:
        indexed = IndexedText(text)
        indexed.expander, indexed.binding, indexed.copies = self, binding, copies
        return indexed

    def binding(self, strata: Labels, labels: Labels) -> Binding:
        """The value of each index for the entry with these labels."""
        pairs = list(zip(strata, labels, strict=True))
        return {name: (name, tuple(label for over, label in pairs if over == name)) for name in strata}

    def expand(self, text: IndexedText, *, functionals: bool) -> Expression:
        """Parse `text` and write it out for its entry. Raises `TooLargeError` beyond the limit on terms."""
        key = (str(text), functionals)
        if key not in self._parsed:
            self._parsed[key] = parse(str(text), functionals=functionals, strata=True)
        written = self._parsed[key]
        size = self._size(written.tree)
        if max(self._terms + size, size * text.copies) > limits.TERMS:
            raise TooLargeError(
                f"written out for all its strata, the problem would have over {limits.TERMS:,} terms. "
                "Merge some groups, or name an inner sum in [definitions] so that it is written once."
            )
        self._terms += size
        try:
            tree = self._expanded(written.tree, text.binding)
        except _NameError as fault:
            message, name = fault.args
            source = plain(written.text)
            raise ExpressionError(message, source, position_of(name, source, called=name == "sum")) from None
        return Expression(written.text, tree, frozenset(names_in(tree)))

    def _size(self, node: Node) -> int:
        """The number of names and numbers in `node` once its sums are written out."""
        inner = sum(map(self._size, children(node))) or 1
        ranges = node.ranges if isinstance(node, SumOver) else ()
        return inner * math.prod(len(self.strata.labels.get(over, ".")) for _, over in ranges)

    def _expanded(self, node: Node, binding: Binding) -> Node:
        if isinstance(node, Name):
            return self._entry(node, binding) if isinstance(node, Indexed) else self._unindexed(node, binding)
        if isinstance(node, SumOver):
            bindings = self._summed_bindings(node, binding)
            node = Sum(tuple(("+", self._expanded(node.arguments[0], inner)) for inner in bindings))
        else:
            node = rebuilt(node, lambda child: self._expanded(child, binding))
        if isinstance(node, Sum):
            terms = [term for term in node.terms if term[1] is not _OUT_OF_RANGE]
            return sum_of(terms) if terms else _OUT_OF_RANGE
        if is_delayed(node) and node.arguments[0] is _OUT_OF_RANGE:
            return _OUT_OF_RANGE
        if not isinstance(node, Product):
            return node
        operators = {operator for operator, factor in node.factors if factor is _OUT_OF_RANGE}
        if operators == {"/"}:
            fault = "this divides by an entry beyond the end of its stratum, which is 0."
            raise _NameError(f"{fault} Give the entry at that end a formula of its own.", "")
        return _OUT_OF_RANGE if operators else node

    def _summed_bindings(self, node: SumOver, binding: Binding) -> list[Binding]:
        """The binding for each term of a sum over strata."""
        strata = self.strata.labels
        for _, over in node.ranges:
            if over not in strata:
                raise _NameError(f"'{over}' is not a stratum. {suggestion(over, strata)}", over)
        choices = ([(index, (over, (label,))) for label in strata[over]] for index, over in node.ranges)
        return [{**binding, **dict(chosen)} for chosen in product(*choices)]

    def _unindexed(self, node: Name, binding: Binding) -> Node:
        """A name without brackets: itself or, if it is an index, its label as a number."""
        name = node.name
        if strata := self.strata.families.get(name):
            total = f" For the total, write sum({name}[i] for i in {strata[0]})." if len(strata) == 1 else ""
            raise _NameError(count_fault(name, strata, 0) + total, name)
        if name in self._declared or name not in binding or name in ("t", "horizon"):
            return node
        stratum, labels = binding[name]
        if len(labels) > 1 or not re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", labels[0]):
            advice = f'Put the numbers in a parameter, such as "value[{stratum}]" = [...].'
            raise _NameError(
                f"'{name}' stands for a label of {stratum}, which is not one number. {advice}", name
            )
        return Number(float(labels[0]))

    def _entry(self, node: Indexed, binding: Binding) -> Node:
        family, strata = node.name, self.strata.families.get(node.name, ())
        if not strata and family not in self._declared:
            families = (name for name in self.strata.families if "." not in name)
            raise _NameError(f"unknown name '{family}'. {suggestion(family, families)}", family)
        if len(node.indices) != len(strata):
            raise _NameError(count_fault(family, strata, len(node.indices)), family)
        labels = [
            self._label(family, strata, place, index, binding) for place, index in enumerate(node.indices)
        ]
        if None in labels:
            return _OUT_OF_RANGE
        if (name := entry_name(family, filter(None, labels))) not in self._declared:
            advice = f"Declare it, or all of them as {family}[{', '.join(strata)}]."
            raise _NameError(f"this needs {name}, which is not declared. {advice}", family)
        return Name(name)

    def _label(self, family: str, strata: Labels, place: int, index: str, binding: Binding) -> str | None:
        """The label that the index at `place` stands for, or None beyond the ends of its stratum."""
        stratum, shift = strata[place], 0
        places = self._places[stratum]
        if index not in binding and index not in places and (offset := _OFFSET.fullmatch(index)):
            index, shift = offset[1], int(offset[2] + offset[3])
        if index in binding:
            over, labels = binding[index]
            if over != stratum:
                raise _NameError(self.strata.label_fault(family, stratum, over), family)
            if len(labels) not in (1, strata.count(stratum)):
                advice = "Give a list, or write the formula where it is used, with a summed index."
                raise _NameError(f"the key has {index} twice, so this could mean either. {advice}", family)
            index = labels[strata[:place].count(stratum) % len(labels)]
        elif index == stratum:
            raise _NameError(
                f"nothing says which {stratum} is meant, as the key has no index {stratum}. Name one label, "
                f"or write sum(... for i in {stratum}) with i as the index.",
                family,
            )
        elif index not in places:
            raise _NameError(self.strata.label_fault(family, stratum, index), family)
        shifted = places[index] + shift
        return self.strata.labels[stratum][shifted] if 0 <= shifted < len(places) else None
