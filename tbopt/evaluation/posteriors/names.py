"""The entry of a problem for which a sampler's variable stands, such as beta[old] for beta.3."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbopt.data.labels import Axis
from tbopt.data.table import Table
from tbopt.errors import ProblemError
from tbopt.expressions.names import entry_name, split_name
from tbopt.problem import Problem
from tbopt.text.quoting import described
from tbopt.text.suggestions import listing, simple_spelling

# ArviZ heads a column with a tuple: the group if there are several, the variable, and its coordinates.
_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(?<![\w.])(-?\d[\d.]*)""")
_GROUP = re.compile(r"(\w+_)?(posterior|prior|sample_stats|log_likelihood|predictions)(_\w+)?")
# Only Stan and R write these, and both count from 1.
_FROM_ONE = re.compile(r".*__|\.(chain|iteration|draw)|Iteration|\w+(\.\d+)+\.?")
# By a way to read an index, which is "labels" or the number of the first place, the label for each value.
_Readings = dict[str | int, dict[str, str]]


class Variable(NamedTuple):
    """One number in each draw. Its `indices` are as the table has them: labels, or places from 0 or 1."""

    heading: str
    family: str
    indices: tuple[str, ...]


class Names:
    """The parameters and states of a problem. `axes` has the strata of each name, if any."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.entries = problem, [*problem.parameters, *problem.states]
        axes = {name: Axis(name, labels) for name, labels in problem.strata.items()}
        self.axes = {
            family: [axes[name] for name in problem.equations.strata.families.get(family, ())]
            for family, _ in map(split_name, self.entries)
        }

    def variable(self, heading: str) -> Variable | None:
        """What a heading names, or None in a group of ArviZ's that is not the posterior."""
        items = ["".join(item) for item in _ITEM.findall(heading)] if heading.startswith("('") else []
        name, *coordinates = list(filter(None, items)) or [heading.removeprefix("posterior ")]
        if coordinates and _GROUP.fullmatch(name):
            if name != "posterior":
                return None
            name, *coordinates = coordinates
        family, indices = split_name(name)
        # Stan writes beta.1.2, and R turns beta[1,2] into beta.1.2. and beta[0-4] into beta.0.4.
        stem, _, rest = family.removesuffix(".").partition(".")
        axes, parts = self.axes.get(stem, []), tuple(rest.split("."))
        if len(axes) == 1 and axes[0].place(rest) is not None:
            family, indices = stem, (rest,)
        elif rest.replace(".", "").isdecimal() or any(axis.place(parts[0]) is not None for axis in axes):
            family, indices = stem, parts
        return Variable(heading, family, tuple(coordinates) or indices)

    def wanted(self, variables: Sequence[Variable]) -> list[Variable]:
        """Those that are meant for the problem, whether or not their indices are right."""

        def fits(variable: Variable) -> bool:
            return len(variable.indices) == len(self.axes[variable.family])

        known = [variable for variable in variables if variable.family in self.axes]
        given = {variable.family for variable in known if fits(variable)}
        states = {split_name(name)[0] for name in self.problem.states}
        # A state with one more index is its course in time, which a sampler often saves.
        courses = {
            v.family for v in known if v.family in states and len(v.indices) > len(self.axes[v.family])
        }
        outputs = self.problem.equations.outputs
        return [v for v in known if fits(v) or not (v.family in given | courses or v.heading in outputs)]

    def matched(self, variables: Sequence[Variable], named: Sequence[str], table: Table) -> list[str]:
        """The entry for each variable. The headings and all that is `named` may show who wrote them."""
        headings = [*table.names, *named]
        variables = [self._unflattened(v, variables) if "lp__" in headings else v for v in variables]
        used: dict[tuple[str, int], dict[str, str]] = {}
        for heading, family, indices in variables:
            if len(indices) != len(axes := self.axes[family]):
                form = entry_name(family, (axis.name for axis in axes)) if axes else "one number"
                raise ProblemError(
                    f"{table.origin}: {described(heading)} has {len(indices) or 'no'} "
                    f"{'indices' if len(indices) > 1 else 'index'}, but in the problem {family} is {form}. "
                    "Give one column for each entry, or rename this one if it is something else."
                )
            for k, index in enumerate(indices):
                used.setdefault((family, k), {}).setdefault(index, heading)
        readings = {(f, k): _readings(self.axes[f][k], used[f, k], table.origin) for f, k in used}
        # One program wrote the table, so an index that can only count one way speaks for the others.
        starts = {start for start in (0, 1) if any(list(ways) == [start] for ways in readings.values())}
        starts |= {1} if any(map(_FROM_ONE.fullmatch, headings)) else set()
        sampled = any(heading.lower() == "chain" or heading.startswith("('") for heading in headings)
        labels = {key: _chosen(readings[key], used[key], starts, table, sampled=sampled) for key in used}
        entries = [
            entry_name(f, (labels[f, k][i] for k, i in enumerate(indices))) for _, f, indices in variables
        ]
        # Too short a vector may be one over other groups. A fit's own table has labels, and may have few.
        counted = {family for (family, _), ways in readings.items() if starts or "labels" not in ways}
        expected = [
            *self.problem.equations.uncertainty,
            *(n for n in self.entries if split_name(n)[0] in counted),
        ]
        if absent := [name for name in dict.fromkeys(expected) if name not in entries]:
            table.warnings.append(
                f"{table.origin} has no column for {listing(absent)}, so the problem's own value is used."
            )
        return entries

    def _unflattened(self, variable: Variable, variables: Sequence[Variable]) -> Variable:
        """R writes a matrix from RStan's `extract` as C.1 to C.9, with the first index running fastest."""
        shape = [len(axis.labels) for axis in self.axes[variable.family]]
        if len(shape) < 2 or len(variable.indices) != 1:
            return variable
        flat = [f"{variable.family}.{i + 1}" for i in range(np.prod(shape))]
        if flat != [other.heading for other in variables if other.family == variable.family]:
            return variable
        places = np.unravel_index(flat.index(variable.heading), shape, order="F")
        return variable._replace(indices=tuple(str(place + 1) for place in places))

    def pass_over(self, others: Sequence[Variable], wanted: Sequence[Variable], table: Table) -> None:
        """Report the `others`, and refuse one that nearly names something for which there is no column."""
        given = {variable.family for variable in wanted}
        absent = {split_name(name)[0]: name for name in self.entries if split_name(name)[0] not in given}
        declared = {split_name(name)[0] for name in [*self.problem._names, *self.problem.equations.outputs]}
        for name, heading in {v.family: v.heading for v in others if v.family not in declared}.items():
            if meant := next((family for family in absent if self._nearly(name, family)), None):
                raise ProblemError(
                    f"{table.origin}: {described(heading)} nearly names {meant}, which has no column. "
                    f"Spell it as in {absent[meant]!r}, or remove it if it is something else."
                )
        if not wanted:
            raise ProblemError(
                f"{table.origin}: no column names a parameter or a state. The table has "
                f"{listing(described(v.heading) for v in others)}, and the names are {listing(self.entries)}."
            )
        if others:
            table.warnings.append(
                f"{table.origin}: these columns name no parameter or state, and are passed over: "
                f"{listing(variable.heading for variable in others)}."
            )

    def _nearly(self, name: str, family: str) -> bool:
        axes = self.axes[family]
        state = entry_name(family, (axis.labels[0] for axis in axes)) in self.problem.states
        if state and len(family) == 1:
            return False  # Beside the compartment R, r is a rate and R0 a ratio.
        # An index without its brackets, as in beta_1 and beta_old.
        rest = name.removeprefix(family).strip("_ ()") if name.startswith(family) else ""
        if axes and rest and (re.fullmatch(r"[\d_, ]+", rest) or axes[0].place(rest) is not None):
            return True
        name = re.sub(r"\s*[(\[].*", "", name)
        words = [re.findall(r"[A-Z]?[a-z]+|[^\W_]", text) for text in (name, family)]
        differing = [(a.lower(), b.lower()) for a, b in zip(*words, strict=False) if a.lower() != b.lower()]
        slip = len(words[0]) == len(words[1]) and len(differing) == 1 and _is_slip(*differing[0])
        return slip or simple_spelling(re.sub(r"[-. ]", "", name)) == simple_spelling(family)


def _is_slip(word: str, meant: str) -> bool:
    """Whether one keystroke parts them. Short words differ so by design, as do beta, eta and zeta."""
    start = max(k for k in range(len(meant) + 1) if word.startswith(meant[:k]))
    a, b = word[start:], meant[start:]
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    changed = start > 0 and (a[1:] in (b, b[1:]) or a == b[1:])
    return max(len(word), len(meant)) > 3 and (swapped or changed)


def _readings(axis: Axis, headings: dict[str, str], origin: str) -> _Readings:
    """The ways in which all the values of an index, the keys of `headings`, fit a stratum."""
    ways: _Readings = {}
    labelled = {i: axis.labels[place] for i in headings if (place := axis.place(i)) is not None}
    # Some entries may be given by their labels, and others by their places.
    worded = {
        i: label for i, label in labelled.items() if not i.isdecimal() and len(labelled) < len(headings)
    }
    for way in ("labels", 0, 1):
        places = {str(place): label for place, label in enumerate(axis.labels, int(way == 1))}
        numbered = labelled if way == "labels" else places | worded
        if headings.keys() <= numbered.keys():
            ways[way] = {index: numbered[index] for index in headings}
    if not ways:
        strange = [index for index in headings if axis.place(index) is None]
        raise ProblemError(
            f"{origin}: {described(headings[strange[-1]])} does not fit {axis.name}, whose labels are "
            f"{listing(axis.labels)}. The table has {listing(headings)} for that index. "
            "Use the labels, or their places counted from 0 or from 1."
        )
    return ways


def _chosen(
    ways: _Readings, headings: dict[str, str], starts: set[int], table: Table, *, sampled: bool
) -> dict[str, str]:
    """The reading from where the table `starts` to count, or else by labels, which are tbopt's own names."""
    known = len(starts) == 1 and starts <= ways.keys()
    labels = ways[min(starts) if known else next(iter(ways))]
    for index, heading in headings.items():
        if len({way[index] for way in ways.values()}) == 1:
            continue
        meanings = " or ".join(
            f"{way[index]!r} {'as a label' if how == 'labels' else f'counted from {how}'}"
            for how, way in ways.items()
        )
        doubt = f"{table.origin}: in {described(heading)}, {index} may be {meanings}."
        advice = "To settle it, give every entry, or name the entries by labels that are not numbers."
        if not known and "labels" not in ways:
            raise ProblemError(f"{doubt} ArviZ counts from 0, and Stan from 1. {advice}")
        if ways.get("labels", labels) != labels if known else sampled or starts:
            table.warnings.append(f"{doubt} It is taken for {labels[index]!r}. {advice}")
        break
    return labels
