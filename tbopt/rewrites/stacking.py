"""One problem for many draws: a copy of the states for each, all under the same controls and decisions.

With each draw's own objective J_k, the problem minimises their mean, or the mean of the m largest. That is
the worst case for m = 1, and the conditional value at risk (Rockafellar and Uryasev 2000) for a share m/N.
Every constraint holds in every draw.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from tbopt.errors import ProblemError
from tbopt.expressions.functions import WORST
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.parser import constant
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Call, Expression, Name, Node, Number, Product, Sum, rebuilt
from tbopt.model.history import starts_of
from tbopt.problem.equations import ControlRule, Equations
from tbopt.problem.memory import from_the_start
from tbopt.problem.problem import Problem
from tbopt.problem.strata import Strata
from tbopt.problem.totals import separated
from tbopt.rewrites.posing import with_equations

# Marks a control itself, where its plain name stands for each draw's copy with that draw's past.
_CHOSEN = "the chosen "


def stacked(problem: Problem, draws: Sequence[Mapping[str, float]], worst: float | None) -> Problem:
    """Stack the draws into one problem, without outputs. `worst` is m, or None for the mean of all."""
    equations = separated(problem.equations)
    differing = _differing(equations, draws[0])
    _require_one_policy(problem, differing)
    # Before the start, a control that is delayed has each draw's own baseline.
    pasts = {
        name: from_the_start(equations, name, expression_of(Name(_CHOSEN + name)))
        for name, rule in equations.controls.items()
        if not differing.isdisjoint(rule.baseline.names)
    }
    pasts = {name: formula for name, formula in pasts.items() if len(formula.names) > 1}
    differing = equations.dependants(differing | pasts.keys())
    copies = [_Copy(differing, number) for number in range(1, len(draws) + 1)]

    def table(formulas: Mapping[str, Expression], *, drawn: bool = False) -> FrozenMap[Expression]:
        entries = {name: formula for name, formula in formulas.items() if name not in differing}
        for copy, values in zip(copies, draws, strict=True):
            for name in filter(differing.__contains__, formulas):
                entries[copy.name(name)] = (
                    constant(values[name]) if drawn and name in values else copy(formulas[name])
                )
        return FrozenMap(entries)

    constraints = {}
    for name, rule in equations.constraints.items():
        if differing.isdisjoint(rule.left.names | rule.right.names):
            constraints[name] = rule
        else:
            constraints |= {
                f"{name} in draw {copy.number}": replace(rule, left=copy(rule.left), right=copy(rule.right))
                for copy in copies
            }
    costs: dict[str, Expression | None] = dict.fromkeys(("running", "terminal", "total"))
    if worst is None:
        costs |= {key: _mean([copy(cost).tree for copy in copies]) for key, cost in equations.costs.items()}
    else:
        whole = _as_total(equations)
        costs["total"] = expression_of(Call(WORST, (Number(worst), *(copy(whole).tree for copy in copies))))
    initial = dict(table(equations.initial, drawn=True))
    if equations.history:
        starts = starts_of([problem.with_values(values) for values in draws])
        for copy, start in zip(copies, starts.tolist(), strict=True):
            initial |= zip(map(copy.name, equations.history.dynamics), map(constant, start), strict=True)
    return with_equations(
        problem,
        history=None,
        parameters=table(equations.parameters, drawn=True),
        initial=initial,
        definitions=table({**equations.definitions, **pasts}),
        dynamics=table(equations.dynamics),
        orders=table(equations.orders),
        constraints=constraints,
        controls=_with_certain_baselines(equations, copies[0]),
        running=costs["running"],
        terminal=costs["terminal"],
        total=costs["total"],
        outputs=FrozenMap(),
        infected=(),
        new_infections=FrozenMap(),
        noise=FrozenMap(),
        uncertainty=FrozenMap(),
        strata=Strata(),
    )


class _Copy:
    """Gives formulas the names of one draw."""

    def __init__(self, differing: set[str], number: int) -> None:
        self._differing_names, self.number = differing, number

    def name(self, name: str) -> str:
        differs = name in self._differing_names
        return f"{name} in draw {self.number}" if differs else name.removeprefix(_CHOSEN)

    def __call__(self, formula: Expression) -> Expression:
        return Expression(formula.text, self._renamed(formula.tree), frozenset(map(self.name, formula.names)))

    def _renamed(self, node: Node) -> Node:
        return Name(self.name(node.name)) if isinstance(node, Name) else rebuilt(node, self._renamed)


def _differing(equations: Equations, drawn: Iterable[str]) -> set[str]:
    """Find the names that each draw has for itself."""
    differing = {*drawn, *equations.initial}
    for name, formula in equations.parameters.items():
        differing |= set() if differing.isdisjoint(formula.names) else {name}
    return equations.dependants(differing)


def _require_one_policy(problem: Problem, differing: set[str]) -> None:
    equations = problem.equations
    shared: dict[str, tuple[Expression, ...]] = {"the horizon": equations.horizon}
    for name, rule in {**equations.controls, **equations.decisions}.items():
        parts = (rule.baseline,) if rule.off else (rule.lower, rule.upper, rule.hold or rule.lower)
        shared[f"the {'baseline' if rule.off else 'bounds or the hold'} of {name}"] = parts
        if rule.max_change and not rule.off:
            shared[f"the max_change of {name} or the baseline that it starts from"] = (
                *rule.max_change,
                rule.baseline,
            )
    for what, formulas in shared.items():
        if uncertain := sorted(differing & {name for formula in formulas for name in formula.names}):
            raise ProblemError(
                f"{uncertain[0]} differs between the draws, and sets {what}, which one policy shares "
                "among all. "
                "Leave it certain, or write an uncertain limit under [constraints].",
                origin=problem.origin,
                verbatim=True,
            )


def _with_certain_baselines(equations: Equations, first: _Copy) -> dict[str, ControlRule]:
    """The controls' rules. The baseline of one that is on only guides the search, so any draw's will do."""
    return {name: replace(rule, baseline=first(rule.baseline)) for name, rule in equations.controls.items()}


def _mean(terms: list[Node]) -> Expression:
    return expression_of(
        Product((("*", Sum(tuple(("+", term) for term in terms))), ("/", Number(len(terms)))))
    )


def _as_total(equations: Equations) -> Expression:
    """Write the whole objective as one number."""
    functionals = {"running": "integral", "terminal": "final"}
    parts = (
        Call(functionals[key], (cost.tree,)) if key in functionals else cost.tree
        for key, cost in equations.costs.items()
    )
    return expression_of(Sum(tuple(("+", part) for part in parts)))
