"""A problem's own equations, with the terms in the file's order and the indices that its author wrote."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from tbopt.derivation import memory
from tbopt.expressions.names import split_name
from tbopt.expressions.parser import parse
from tbopt.expressions.printing import text
from tbopt.expressions.tree import Call, Expression, Indexed, Name, Node, Number, Sum, SumOver, terms_of, walk
from tbopt.expressions.typesetting import Equation, Items, Notation, Note, Sheet
from tbopt.problem import Problem
from tbopt.problem.equations import ControlRule
from tbopt.problem.values import Control

Formulas = Sequence[Expression]


class _Shared(NamedTuple):
    """Formulas that hold for `subject`. The `words` say for which labels, and `entry` is an example."""

    subject: Name
    entry: str
    formulas: list[Node]
    words: tuple[str, ...]


class _IndexedForms:
    """Puts written-out formulas back into indexed form, and gives `notation` the symbols that they need."""

    def __init__(self, problem: Problem, notation: Notation) -> None:
        self._strata, self._notation = problem.equations.strata, notation

    def of(self, formula: Expression) -> Node:
        """A formula's tree as it was written, with its indices and its sums."""
        if not self._strata.labels or formula.text == text(formula.tree):
            return formula.tree
        if isinstance(formula.tree, Number) and not math.isfinite(formula.tree.value):
            return formula.tree
        return self._with_symbols(parse(str(formula.text), functionals=True, strata=True).tree)

    def shared(
        self, table: Mapping[str, Formulas], space: str = "", kind: Callable[[str], object] = lambda _: None
    ) -> Iterator[_Shared]:
        """Group the entries of each family that have the same texts and are of the same `kind`."""
        families: dict[str, dict[object, list[str]]] = {}
        for name, formulas in table.items():
            key = (kind(name), *(formula.text for formula in formulas))
            families.setdefault(split_name(name)[0], {}).setdefault(key, []).append(name)
        for family, alike in families.items():
            strata = self._strata.families.get(space + family, ())
            groups = sorted(alike.values(), key=len)
            complete = sum(map(len, groups)) == math.prod(len(self._strata.labels[name]) for name in strata)
            for names in groups:
                words = self._pattern(strata, names)
                if words is None and complete and names is groups[-1]:
                    words = ("otherwise",)
                if words is None or (len(names) == 1 and strata):
                    for name in names:
                        yield _Shared(Name(name), name, [formula.tree for formula in table[name]], ())
                    continue
                subject = Indexed(family, strata) if strata else Name(family)
                if not space:
                    self._with_symbols(subject)
                yield _Shared(subject, names[0], list(map(self.of, table[names[0]])), words)

    def _pattern(self, strata: Sequence[str], names: list[str]) -> tuple[str, ...] | None:
        """The words for entries that have one label of some strata and every label of the others."""
        columns = zip(*(split_name(name)[1] for name in names), strict=True)
        used = list(zip(strata, map(set, columns), strict=False))
        fixed = [(name, labels) for name, labels in used if len(labels) < len(self._strata.labels[name])]
        if len(names) < math.prod(len(labels) for _, labels in used):
            return None
        if any(len(labels) > 1 or strata.count(name) > 1 for name, labels in fixed):
            return None
        return (f"for {' and '.join(f'{name} = {min(labels)}' for name, labels in fixed)}",) if fixed else ()

    def _with_symbols(self, tree: Node) -> Node:
        notation, nodes = self._notation, list(walk(tree))
        running = [*self._strata.labels]
        running += [index for node in nodes if isinstance(node, SumOver) for index, _ in node.ranges]
        for name in running:
            if name not in notation.symbols:
                notation.add(name)
        for node in nodes:
            if isinstance(node, Indexed) and text(node) not in notation.symbols:
                notation.add(text(node), notation.entry(text(node), running))
        return tree


def model_sheet(problem: Problem) -> Sheet:
    """The dynamics, definitions, objective, bounds and constraints, with indexed equations given once."""
    equations, notation = problem.equations, Notation(problem._names, problem.start_time)
    forms = _IndexedForms(problem, notation)
    rates, defined, past = (
        forms.shared({name: [rule] for name, rule in table.items()})
        for table in (equations.dynamics, equations.definitions, memory.before_the_start(problem))
    )
    order = memory.order_of(problem)
    parts: dict[str, Items] = {
        "Strata": tuple(_strata(problem)),
        "Dynamics": (
            *memory.on_caputo(problem),
            *(Equation(memory.rate_of(x.subject, order), "=", *x.formulas, *x.words) for x in rates),
        ),
        "Before the start": tuple(
            memory.earlier_value(problem, x.subject, x.formulas[0], *x.words) for x in past
        ),
        "Definitions": tuple(Equation(x.subject, "=", *x.formulas, *x.words) for x in defined),
        "Objective": _objective(problem, notation, forms),
        "Controls": tuple(_ranges(equations.controls, problem.controls, forms)),
        "Decisions": tuple(_ranges(equations.decisions, problem.decisions, forms)),
        "Constraints": tuple(_constraints(problem, forms)),
    }
    return sheet_of(problem, "the model", parts, notation)


def sheet_of(problem: Problem, subject: str, parts: Mapping[str, Items], notation: Notation) -> Sheet:
    """A section for each of `parts` that is not empty."""
    scenario = f" (scenario {' + '.join(problem.scenario)})" if problem.scenario else ""
    sections = {heading: items for heading, items in parts.items() if items}
    return Sheet(f"{problem.name}{scenario}: {subject}", sections, notation)


def _strata(problem: Problem) -> Iterator[Note]:
    for name, labels in problem.strata.items():
        counted = labels == tuple(map(str, range(1, len(labels) + 1)))
        span = f"from 1 to {len(labels)}" if counted else f"over {', '.join(labels)}"
        yield Note(f"{name} runs {span}.")
    if problem.strata:
        yield Note("An equation with an index holds for each label. An entry beyond the ends is 0.")


def _objective(problem: Problem, notation: Notation, forms: _IndexedForms) -> Items:
    equations, functions = problem.equations, {"running": "integral", "terminal": "final"}
    terms: list[tuple[str, Node]] = []
    for key, cost in equations.costs.items():
        tree = Call(functions[key], (forms.of(cost),)) if key in functions else forms.of(cost)
        terms += terms_of(tree)
    if not terms:
        return ()
    (letter,) = notation.fresh(["J", "Phi", "Psi"], 1)
    low, high = map(forms.of, equations.horizon)
    end = Name("horizon")
    return (
        Note("Maximise" if equations.maximize else "Minimise"),
        Equation(Name(letter), "=", Sum(tuple(terms))),
        Equation(low, "<=", end, "<=", high) if problem.horizon is None else Equation(end, "=", low),
    )


def _ranges(
    rules: Mapping[str, ControlRule], values: Mapping[str, Control], forms: _IndexedForms
) -> Iterator[Equation]:
    """The bounds, the hold and the max_change of each control or decision."""
    table = {
        name: [rule.baseline] if rule.off else [rule.lower, rule.upper, *filter(None, [rule.hold])]
        for name, rule in rules.items()
    }
    changes = {
        name: list(rule.max_change) for name, rule in rules.items() if rule.max_change and not rule.off
    }
    for subject, entry, formulas, words in forms.shared(table):
        if rules[entry].off:
            yield Equation(subject, "=", *formulas, "(switched off)", *words)
            continue
        (lower, upper, *hold), control = formulas, values[entry]
        below = (lower, "<=") if math.isfinite(control.lower) else (Number(-math.inf), "<")
        above = ("<=", upper) if math.isfinite(control.upper) else ("<", Number(math.inf))
        yield Equation(*below, subject, *above, *(["held for periods of"] if hold else []), *hold, *words)
    for subject, entry, limits, words in forms.shared(changes, kind=lambda name: rules[name].hold is None):
        unit = "from one period to the next" if rules[entry].hold else "in a unit of time"
        extent = ["at most", *limits] if len(limits) == 1 else ["between", limits[0], "and", limits[1]]
        yield Equation(subject, "changes by", *extent, unit, *words)


def _constraints(problem: Problem, forms: _IndexedForms) -> Iterator[Equation | Note]:
    rules = problem.equations.constraints
    sides = {name: [rule.left, rule.right] for name, rule in rules.items()}
    shared = forms.shared(sides, "constraints.", lambda name: rules[name].relation)
    for subject, entry, (left, right), words in shared:
        yield Note(text(subject) + (", at all times:" if rules[entry].at_all_times else ":"))
        yield Equation(left, rules[entry].relation, right, *words)
