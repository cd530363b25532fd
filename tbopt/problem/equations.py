"""A problem's formulas, parsed and checked, before any number is worked out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from tbopt.expressions.names import FrozenMap
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Call, Expression, Name, Node, Number, delayed_in, rebuilt
from tbopt.problem.series import TimeSeries
from tbopt.problem.strata import Strata


@dataclass(frozen=True)
class ControlRule:
    """The formulas in a control's or a decision's table.

    A bound may be infinite. A control's bounds and baseline may depend on time. A fixed decision is `off` at
    its baseline.
    """

    lower: Expression
    upper: Expression
    baseline: Expression
    hold: Expression | None
    off: bool
    # None, one for both directions, or -fall and rise.
    max_change: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class Constraint:
    """`left relation right`, at all times or, with `integral` and `final`, once for the whole run."""

    left: Expression
    relation: str
    right: Expression
    at_all_times: bool


@dataclass(frozen=True)
class Distribution:
    """An entry of [uncertainty], such as "normal" with its mean and standard deviation."""

    kind: str
    numbers: tuple[float, ...]


@dataclass(frozen=True)
class History:
    """[history], with the formulas of the status quo as the user wrote them.

    A rewrite, a rule or a fixed decision changes the plan's formulas, and must leave the past as it was.
    """

    start_time: float
    equilibrium: bool
    decisions: Mapping[str, Expression]
    series: Mapping[str, TimeSeries]
    # With each control defined as its baseline.
    definitions: Mapping[str, Expression]
    dynamics: Mapping[str, Expression]


@dataclass(frozen=True)
class Equations:
    """Every formula of a problem. Parameters and definitions come after those that they use.

    The strata are written out, so each entry such as S[old] is a name like any other.
    """

    parameters: Mapping[str, Expression]
    initial: Mapping[str, Expression]
    controls: Mapping[str, ControlRule]
    decisions: Mapping[str, ControlRule]
    series: Mapping[str, TimeSeries]
    start_time: float
    # The lowest and highest horizon: the same expression twice where it is fixed.
    horizon: tuple[Expression, Expression]
    definitions: Mapping[str, Expression]
    # In the order of `initial`.
    dynamics: Mapping[str, Expression]
    running: Expression | None
    terminal: Expression | None
    total: Expression | None
    maximize: bool
    constraints: Mapping[str, Constraint]
    outputs: Mapping[str, Expression]
    infected: tuple[str, ...]
    new_infections: Mapping[str, Expression]
    # Wiener process, then state, then diffusion term. A state's own process has the state's name.
    noise: Mapping[str, Mapping[str, Expression]]
    uncertainty: Mapping[str, Distribution]
    strata: Strata
    # With a history, `initial` holds at its start.
    history: History | None = None
    # The order of Caputo's derivative, by state. A file gives all states one, and others have order 1.
    orders: Mapping[str, Expression] = FrozenMap()

    @property
    def costs(self) -> dict[str, Expression]:
        """The parts that the objective has."""
        parts = {"running": self.running, "terminal": self.terminal, "total": self.total}
        return {key: part for key, part in parts.items() if part is not None}

    @property
    def has_objective(self) -> bool:
        return bool(self.costs)

    @property
    def constraint_sides(self) -> list[Expression]:
        return [side for rule in self.constraints.values() for side in (rule.left, rule.right)]

    @cached_property
    def timed(self) -> set[str]:
        """The names that change with time by themselves."""
        return self.dependants(["t", *self.series])

    @cached_property
    def evolving(self) -> set[str]:
        """The names that change with the states or the controls."""
        return self.dependants([*self.initial, *self.controls]) | self.remembering

    @property
    def delayed(self) -> list[tuple[str, Call]]:
        """Each value at an earlier time, with the key of its formula."""
        return [(key, call) for key, formula in self.delayed_formulas for call in delayed_in(formula)]

    @cached_property
    def delayed_formulas(self) -> list[tuple[str, Expression]]:
        """The formulas of the run that themselves name a value at an earlier time, with their keys."""
        tables = {
            "definitions": self.definitions.items(),
            "dynamics": self.dynamics.items(),
            "objective": self.costs.items(),
            "constraints": [
                (name, side) for name, r in self.constraints.items() for side in (r.left, r.right)
            ],
            "outputs": self.outputs.items(),
            "epidemiology.new_infections": self.new_infections.items(),
            "noise": [term for terms in self.noise.values() for term in terms.items()],
        }
        return [(f"{key}.{name}", x) for key, table in tables.items() for name, x in table if delayed_in(x)]

    @cached_property
    def shaping_memory(self) -> set[str]:
        """The names that set a delay or an order, however indirectly, even where that is 0 or 1."""
        earlier = (expression_of(call.arguments[1]) for _, call in self.delayed)
        return self.behind([*earlier, *self.orders.values()]) - {"t"}

    @cached_property
    def remembering(self) -> set[str]:
        """The definitions that have a value at an earlier time, however indirectly."""
        return self.dependants(name for name, formula in self.definitions.items() if delayed_in(formula))

    @cached_property
    def varying(self) -> set[str]:
        """The names that change during the run, for either reason."""
        return self.timed | self.evolving

    @cached_property
    def decided(self) -> set[str]:
        """The decisions, and the parameters and definitions that follow them."""
        decided = set(self.decisions)
        for name, expression in self.parameters.items() if decided else ():
            if not decided.isdisjoint(expression.names):
                decided.add(name)
        return self.dependants(decided)

    def varies(self, rule: ControlRule) -> bool:
        """Whether a control's bounds depend on time."""
        return not self.timed.isdisjoint(rule.lower.names | rule.upper.names)

    @property
    def has_varying_bounds(self) -> bool:
        return any(map(self.varies, self.controls.values()))

    @cached_property
    def baseline_curves(self) -> dict[str, Expression]:
        """The baselines that depend on time, by control."""
        baselines = {name: rule.baseline for name, rule in self.controls.items()}
        return {name: curve for name, curve in baselines.items() if not self.timed.isdisjoint(curve.names)}

    def frozen(self, formula: Expression, time: float) -> Expression:
        """A formula of time and constants at one `time`, with definitions written out. Its text stays."""
        if formula.names.isdisjoint(self.timed) and formula.names.isdisjoint(self.definitions):
            return formula
        used = self.reached([formula])
        known: dict[str, Node] = {"t": Number(time)}
        known |= {name: Number(series.value_at(time)) for name, series in self.series.items() if name in used}

        def written_out(node: Node) -> Node:
            return known.get(node.name, node) if isinstance(node, Name) else rebuilt(node, written_out)

        for name in filter(used.__contains__, self.definitions):
            known[name] = written_out(self.definitions[name].tree)
        return Expression(formula.text, written_out(formula.tree), frozenset(used.difference(known)))

    def reached(self, formulas: Iterable[Expression]) -> set[str]:
        """The names that `formulas` use, directly or through definitions."""
        names = {name for formula in formulas for name in formula.names}
        for name, definition in reversed(list(self.definitions.items())):
            if name in names:
                names |= definition.names
        return names

    def behind(self, formulas: Iterable[Expression]) -> set[str]:
        """The names that `formulas` use, directly or through definitions and parameters."""
        names = self.reached(formulas)
        for name, formula in reversed(list(self.parameters.items())):
            if name in names:
                names |= formula.names
        return names

    def dependants(self, names: Iterable[str]) -> set[str]:
        """`names`, and the definitions that use them, however indirectly."""
        dependants = set(names)
        for name, expression in self.definitions.items():
            if not dependants.isdisjoint(expression.names):
                dependants.add(name)
        return dependants
