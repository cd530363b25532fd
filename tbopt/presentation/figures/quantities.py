"""The panels that the items of `show` make, and their curves and names."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tbopt.errors import ProblemError
from tbopt.expressions.names import canonical, split_name
from tbopt.expressions.printing import expression_of
from tbopt.expressions.printing import text as text_of
from tbopt.expressions.tree import Call, Expression, Name, Node, Sum, functionals_in, rebuilt
from tbopt.presentation.figures import strata, style, symbols
from tbopt.problem import Problem
from tbopt.problem.shown import SWITCHING, Item, Place, adjoint_of, formulas_of, items_of, summed_family
from tbopt.problem.spending import integrand_in
from tbopt.results.result import Show
from tbopt.text.suggestions import listing, suggestion


@dataclass(frozen=True)
class Curve:
    formula: Expression
    place: Place = ()

    @property
    def name(self) -> str | None:
        """The name that the formula is, if it is no more."""
        return self.formula.tree.name if isinstance(self.formula.tree, Name) else None


@dataclass(frozen=True)
class Quantity:
    """One curve, or one for each stratum. `symbol` is `safe` text, and `label` is the user's own or empty."""

    curves: tuple[Curve, ...]
    symbol: str
    label: str = ""

    @property
    def total(self) -> Curve:
        return Curve(expression_of(Sum(tuple(("+", curve.formula.tree) for curve in self.curves))))


def expanded(items: Iterable[Item], problems: Sequence[Problem]) -> list[Item]:
    """Replace "states" and "controls" by a panel for each, unless a problem has such a name itself.

    Each entry of a family of controls has a panel for its switching function.
    """
    panels: list[Item] = []
    for item in items:
        declared = any(item.text in problem._declared for problem in problems)
        if item.text in ("states", "controls") and not declared:
            panels += map(Item, family_names(problems, item.text))
        elif switched := _switched(item, problems):
            panels += [Item(f"{SWITCHING}({name})", item.title) for name in switched]
        else:
            panels.append(item)
    return panels


def _switched(item: Item, problems: Sequence[Problem]) -> list[str]:
    names: list[str] = []
    for problem in problems:
        # A model may lack a control that another has. If all do, the panel says so.
        with suppress(ProblemError):
            if (adjoint := adjoint_of(problem, item.text)) and adjoint.kind == SWITCHING:
                names += adjoint.entries
    return list(dict.fromkeys(names))


def family_names(problems: Sequence[Problem], kind: str) -> list[str]:
    """The "states" or the "controls" of some problems, with each family once."""
    names = (name for problem in problems for name in strata.families(problem, getattr(problem, kind)))
    return list(dict.fromkeys(names))


def quantity_of(problem: Problem, item: Item) -> Quantity:
    """The curves of an item: a name or an output, a family or part of one, its `sum`, or any formula."""
    if family := _named(problem, summed_family(item.text)):
        quantity = Quantity((family.total,), f"Total {family.symbol}", family.label)
    else:
        quantity = _named(problem, item.text) or _derived(problem, item.text)
    if item.title and "\n" in quantity.symbol:
        quantity = replace(quantity, symbol="")
    return replace(quantity, label=item.title or quantity.label)


def picked(show: Show, panels: Iterable[str], problem: Problem, namespace: str = "") -> list[str]:
    """For a figure whose panels are fixed: those that `show` names, and by default all."""
    choices = list(panels)
    if show is None:
        return choices
    selected: list[str] = []
    for item in items_of(show):
        if item.title:
            raise ProblemError(
                f"plot: this figure takes its titles from [labels], so show cannot give {item.title!r}."
            )
        names = problem._matching(item.text, choices, namespace) or problem._matching(item.text, choices)
        selected += names or [chosen("show", item.text, choices)]
    return list(dict.fromkeys(selected))


def picked_controls(show: Show, controls: Mapping[str, Any], problem: Problem) -> list[str]:
    """The controls or decisions that `show` names, and by default those that are not switched off, if any."""
    names = picked(show, controls, problem)
    return [name for name in names if show is not None or not controls[name].off] or names


def chosen(option: str, name: str, choices: Iterable[str]) -> str:
    """The canonical form of an option's value, or a `ProblemError` if it is not among the choices."""
    allowed = list(choices)
    if canonical(name) not in allowed:
        raise ProblemError(f"plot: {option} cannot be {name!r}. {suggestion(str(name), allowed)}")
    return canonical(name)


def _named(problem: Problem, text: str) -> Quantity | None:
    entries = problem._matching(text, problem._names)
    if not entries:
        return _of_output(problem, text)
    if len(entries) == 1:
        (name,) = entries
        label = problem.label(name)
        return Quantity(
            (Curve(expression_of(Name(name))),), style.symbol(problem, name), label * (label != name)
        )
    curves = tuple(Curve(expression_of(Name(name)), strata.place_of(problem, name)) for name in entries)
    family, indices = split_name(text)
    fixed = [index for index in indices if index not in problem.strata]
    symbol = style.symbol(problem, family) + f" ({style.safe(', '.join(fixed))})" * bool(fixed)
    return Quantity(curves, symbol, problem.labels.get(family, ""))


def _of_output(problem: Problem, text: str) -> Quantity | None:
    """What lies behind an output: the rate of an integral, or that of which it is the peak or a value."""
    outputs, curves = problem.equations.outputs, []
    if not (entries := problem._matching(text, outputs, "outputs.")):
        return None
    for name in entries:
        tree = outputs[name].tree
        calls, rate = functionals_in(tree), integrand_in(problem.equations, tree)
        # Values at one time make a formula in time, and values at several do not.
        moments = {call if call.function == "peak" else (call.function, call.arguments[1:]) for call in calls}
        if rate is None and (len(moments) > 1 or any(call.function == "integral" for call in calls)):
            parts = listing(sorted({text_of(call.arguments[0]) for call in calls}))
            raise ProblemError(
                f"plot: '{name}' is an output, one number for a whole run, with no single curve behind it. "
                f"Show a formula in time, such as those that it is made of: {parts}."
            )
        place = strata.place_of(problem, name, "outputs.") if len(entries) > 1 else ()
        curves.append(Curve(rate or expression_of(_in_time(tree, calls)), place))
    label = problem.label(entries[0] if len(entries) == 1 else split_name(text)[0])
    if rate is not None:
        return Quantity(tuple(curves), style.safe(f"{label} per {problem.time_unit or 'unit of time'}", 20))
    formula = curves[0].formula
    written = "" if len(curves) > 1 else symbols.of_formula(problem, formula) or style.safe(formula.text, 20)
    return Quantity(tuple(curves), written, f"The curve behind {label}")


def _in_time(node: Node, calls: Iterable[Call]) -> Node:
    """A formula with each of `calls` replaced by what it is taken of."""
    if isinstance(node, Call) and node in calls:
        return node.arguments[0]
    return rebuilt(node, lambda inner: _in_time(inner, calls))


def _derived(problem: Problem, text: str) -> Quantity:
    curves = [Curve(formula, place) for place, formula in formulas_of(problem, text).items()]
    typeset = None if curves[0].place else symbols.of_formula(problem, curves[0].formula)
    return Quantity(tuple(curves), typeset or style.safe(text, 20))
