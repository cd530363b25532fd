"""Which names each formula may use, and the order in which formulas can be worked out."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from tbopt.expressions.functions import FUNCTIONALS, FUNCTIONS
from tbopt.expressions.names import NAME, FrozenMap, split_name
from tbopt.expressions.printing import text
from tbopt.expressions.syntax_advice import position_of
from tbopt.expressions.tree import (
    Call,
    Expression,
    Name,
    children,
    delayed_in,
    functionals_in,
    is_discontinuity,
    names_in,
    walk,
)
from tbopt.problem import memory, windows
from tbopt.problem.equations import Constraint, Equations
from tbopt.problem.mistakes import Mistakes
from tbopt.text.quoting import plain, pointing_at
from tbopt.text.suggestions import closest

# The search for a product written without its signs is quadratic in the letters, so it stops here.
_LONGEST_RUN_TOGETHER = 40
_DISCONTINUOUS = "|".join(name for name, row in FUNCTIONS.items() if row.discontinuous)


def check(equations: Equations, mistakes: Mistakes) -> Equations:
    """Check the names in every formula, and put parameters and definitions after those that they use."""
    equations = in_order(equations, mistakes)
    scope = Scope(equations, mistakes)
    for where, expression in pointwise_formulas(equations):
        scope.check_known(expression, where)
    if equations.terminal is not None:
        scope.check_at_end(equations.terminal.names, equations.terminal, "objective.terminal")
        memory.check_read_at_once(equations, equations.terminal, "objective.terminal", mistakes)
    for name, expression in equations.outputs.items():
        scope.check_known(expression, f"outputs.{name}")
        scope.check_whole_run(expression, f"outputs.{name}")
    if equations.total is not None:
        scope.check_known(equations.total, "objective.total")
        scope.check_optimised(equations.total, "objective.total")
    constraints = {
        name: scope.constraint(rule, f"constraints.{name}") for name, rule in equations.constraints.items()
    }
    return replace(equations, constraints=FrozenMap(constraints))


def check_constants(equations: Equations, mistakes: Mistakes) -> Equations:
    """Order the parameters and check the constant formulas, which is all that new values can upset."""
    low, high = equations.horizon
    fixed = low == high
    allowed = {*equations.parameters, "horizon"} if fixed else set(equations.parameters)
    formulas = {**equations.parameters, "horizon": low} if fixed else equations.parameters
    ordered = _ordered(formulas, "parameters", mistakes)
    parameters = FrozenMap((name, formula) for name, formula in ordered.items() if name != "horizon")
    equations = replace(equations, parameters=parameters)
    # Building a `Scope` visits every name, so a sound change of values goes without one.
    scope, allowed = None, allowed - equations.decided
    for where, expression in constant_formulas(equations):
        if not expression.names <= allowed:
            scope = scope or Scope(equations, mistakes)
            scope.check_constant(expression, where, allowed)
    windows.check_names(equations, mistakes)
    return equations


def in_order(equations: Equations, mistakes: Mistakes) -> Equations:
    """Order the definitions and run `check_constants`, which is enough for rewritten equations."""
    definitions = _ordered(equations.definitions, "definitions", mistakes)
    return check_constants(replace(equations, definitions=definitions), mistakes)


def constant_formulas(equations: Equations) -> Iterator[tuple[str, Expression]]:
    """Each formula that is known before the run starts, with its key."""
    low, high = equations.horizon
    yield from [("horizon", low)] if low == high else [("horizon.bounds", low), ("horizon.bounds", high)]
    yield from _keyed("parameters", equations.parameters)
    yield from _keyed("states", equations.initial)
    yield from (("order", order) for order in dict.fromkeys(equations.orders.values()))
    for key, rules in (("controls", equations.controls), ("decisions", equations.decisions)):
        for name, rule in rules.items():
            yield f"{key}.{name}.bounds", rule.lower
            yield f"{key}.{name}.bounds", rule.upper
            if rule.baseline is not rule.lower:
                yield f"{key}.{name}.baseline", rule.baseline
            if rule.hold is not None:
                yield f"{key}.{name}.hold", rule.hold
            yield from ((f"{key}.{name}.max_change", limit) for limit in rule.max_change)


def pointwise_formulas(equations: Equations) -> Iterator[tuple[str, Expression]]:
    """Each formula of time, states and controls, other than constraints, with its key."""
    yield from _keyed("definitions", equations.definitions)
    yield from _keyed("dynamics", equations.dynamics)
    for key, cost in (("running", equations.running), ("terminal", equations.terminal)):
        if cost is not None:
            yield f"objective.{key}", cost
    yield from _keyed("epidemiology.new_infections", equations.new_infections)
    for process, terms in equations.noise.items():
        yield from _keyed("noise" if list(terms) == [process] else f"noise.{process}", terms)


class Scope:
    """The names that a problem declares, and the checks of one formula against them."""

    def __init__(self, equations: Equations, mistakes: Mistakes) -> None:
        self.equations = equations
        self.mistakes = mistakes
        self.kinds = {
            "pi": "a constant",
            "t": "time",
            "horizon": "the horizon",
            **dict.fromkeys(equations.definitions, "a definition"),
            **dict.fromkeys(equations.parameters, "a parameter"),
            **dict.fromkeys(equations.series, "a series"),
            **dict.fromkeys(equations.decisions, "a decision"),
            **dict.fromkeys(equations.initial, "a state"),
            **dict.fromkeys(equations.controls, "a control"),
        }
        self.controlled = equations.dependants(equations.controls)
        self.evolving, self.varying, self.decided = equations.evolving, equations.varying, equations.decided
        low, high = equations.horizon
        self.with_free_horizon = equations.dependants(["horizon"]) if low != high else set()

    def check_known(self, expression: Expression, where: str) -> None:
        """Report unknown names, wrong delays, and discontinuities whose times would not be known."""
        for fault in memory.check(self.equations, expression, self.kinds):
            self.mistakes.add(where, fault)
        called = {name for call in delayed_in(expression) for name in names_in(call.arguments[0])}
        for name in sorted(expression.names.difference(self.kinds, called)):
            self._report(name, expression, where, self._unknown(name))
        if re.search(_DISCONTINUOUS, expression.text) or not expression.text.isascii():
            for call in filter(is_discontinuity, walk(expression.tree)):
                self._check_discontinuity(call, expression, where)

    def _check_discontinuity(self, call: Call, expression: Expression, where: str) -> None:
        """Check that a discontinuity's times are known before a run, so that meshes can stop there."""
        function, names = call.function, names_in(call)
        takes = "time, parameters and decisions" if function == "step" else "time and parameters"
        if wrong := sorted(names & self.evolving):
            advice = (
                "For a threshold in a state, use a smooth switch, such as (1 + tanh((I - limit)/width))/2."
            )
        elif wrong := sorted(names & self.with_free_horizon):
            advice = "Fix the horizon, or use a parameter or a decision."
        elif (wrong := sorted(names & self.decided)) and function != "step":
            advice = "For a measure that recurs from a chosen day, write step(mod(t, 365) - day)."
        elif wrong and names.isdisjoint(self.equations.timed):
            takes, advice = "a decision only together with time", "Solve once for each side of the jump."
        else:
            return
        message = f"{function} takes {takes}, and {self._nature_of(wrong[0])}. {advice}"
        self._report(wrong[0], expression, where, message)

    def _nature_of(self, name: str) -> str:
        """A clause on what `name` is or, for a parameter or a definition, what it follows."""
        if name == "horizon":
            return "the horizon is free"
        if name in self.equations.parameters or name in self.equations.definitions:
            if name in self.evolving:
                return f"'{name}' depends on a state or a control"
            return f"'{name}' depends on {'a decision' if name in self.decided else 'the horizon'}"
        return f"'{name}' is {self.kinds[name]}"

    def check_constant(self, expression: Expression, where: str, allowed: set[str]) -> None:
        """Report each name that has no value before the run, unless the key at `where` may use it."""
        self.check_known(expression, where)
        if calls := [call for call in delayed_in(expression) if names_in(call.arguments[0]) <= self.varying]:
            self.mistakes.add(where, f"must be known before the run, so it cannot use {text(calls[0])}.")
            return
        # An unknown name has just been reported, and `pi` is constant unless the file declares it.
        declared = {"horizon", *self.varying, *self.decided, *self.equations.definitions}
        key, part = where.partition(".")[0], where.rpartition(".")[2]
        may_follow_decisions = key in ("parameters", "states")
        for name in sorted((expression.names - allowed) & declared):
            if may_follow_decisions and name in self.decided and name not in self.equations.definitions:
                continue
            chosen = name in self.evolving or name in self.decided or name in self.with_free_horizon
            if key == "controls" and part in ("bounds", "baseline") and not chosen:
                continue
            if name in self.decided and not may_follow_decisions:
                advice = "Make it a limit in [constraints]." if part == "bounds" else "Use a parameter."
                message = f"{self._nature_of(name)}, which the solver has yet to choose. {advice}"
            elif name == "horizon":
                message = "the horizon is free, so it has no value yet. Fix it, or use a parameter here."
            else:
                if where.startswith("parameters") and name in self.varying:
                    advice = "What changes during the run goes in [definitions]."
                elif where.endswith("bounds") and name in self.varying:
                    advice = "A limit that changes during the run goes in [constraints]."
                elif (key, part) == ("controls", "baseline"):
                    message = f"{self._nature_of(name)}, and a baseline takes only time and parameters."
                    self._report(name, expression, where, f"{message} To try a rule, use simulate --control.")
                    continue
                else:
                    advice = "Put the number in [parameters], and use that name here."
                message = f"'{name}' is {self.kinds[name]}, and only parameters can be used here. {advice}"
            self._report(name, expression, where, message)

    def check_at_end(self, names: Iterable[str], expression: Expression, where: str) -> None:
        """Report each of `names` that depends on a control, and so cannot be taken at the final time."""
        for name in sorted(self.controlled.intersection(names)):
            verb = "is" if name in self.equations.controls else "depends on"
            message = (
                f"'{name}' {verb} a control, whose value at the final instant has no effect. "
                "Use it in objective.running or inside integral(...)."
            )
            self._report(name, expression, where, message)

    def check_whole_run(self, expression: Expression, where: str) -> None:
        """Check that a formula is one number for the whole run, with no nested functionals."""
        pending = [expression.tree]
        while pending:
            node = pending.pop()
            if isinstance(node, Call) and node.function in FUNCTIONALS:
                if len(functionals_in(node)) > 1:
                    message = "at, integral, final and peak cannot be nested. Add a state for the inner one."
                    self.mistakes.add(where, message)
            elif isinstance(node, Name) and node.name in self.varying:
                name = node.name
                message = (
                    f"'{name}' changes during the run, and this must be one number. "
                    f"Write integral({name}), final({name}) or peak({name})."
                )
                self.mistakes.add(where, message)
            else:
                pending += children(node)

    def check_optimised(self, expression: Expression, where: str) -> None:
        """Check a whole-run formula in the objective or a constraint, where `final` takes no control."""
        self.check_whole_run(expression, where)
        windows.check_optimised_instants(self.equations, expression, where, self.mistakes)
        memory.check_instants(self.equations, expression, where, self.mistakes)
        for call in functionals_in(expression.tree):
            self.check_at_end(names_in(call) if call.function == "final" else (), expression, where)

    def constraint(self, rule: Constraint, where: str) -> Constraint:
        """`rule`, checked. One on the horizon or decisions alone holds once, though it has no functional."""
        names = rule.left.names | rule.right.names
        for side in (rule.left, rule.right):
            self.check_known(side, where)
            if not rule.at_all_times:
                self.check_optimised(side, where)
        if not rule.at_all_times:
            rule = self._without_peak(rule, where)
        if not rule.at_all_times or names & self.evolving or names.difference(self.kinds):
            return rule
        if names & self.decided:
            return replace(rule, at_all_times=bool(names & self.varying))
        if names & self.varying or not names & self.equations.dependants(["horizon"]):
            self.mistakes.add(where, "involves no state or control, so no policy can change it. Remove it.")
        return replace(rule, at_all_times=False)

    def _without_peak(self, rule: Constraint, where: str) -> Constraint:
        """Rewrite `peak(e) <= c` as `e <= c` at all times, and refuse any other peak as not smooth."""
        calls = functionals_in(rule.left.tree) + functionals_in(rule.right.tree)
        if all(call.function != "peak" for call in calls):
            return rule
        lesser = rule.left if rule.relation == "<=" else rule.right
        if rule.relation == "==" or len(calls) > 1 or lesser.tree is not calls[0]:
            message = 'peak can only be capped by a constant, alone on its side, as in "peak(I) <= 100".'
            self.mistakes.add(where, message)
            return rule
        bracketed = re.sub(NAME, "", lesser.text, count=1).strip()
        (tree,) = calls[0].arguments
        source = bracketed[1:-1] if bracketed.startswith("(") else bracketed
        inside = Expression(source.strip(), tree, lesser.names)
        left, right = (inside, rule.right) if lesser is rule.left else (rule.left, inside)
        return Constraint(left, rule.relation, right, at_all_times=True)

    def _report(self, name: str, expression: Expression, where: str, message: str) -> None:
        source = plain(expression.text)
        position = position_of(split_name(name)[0], source)
        self.mistakes.add(where, message + ("" if position is None else pointing_at(source, position)))

    def _unknown(self, name: str) -> str:
        """The message for an undeclared name, with a guess at what was meant."""
        if name in FUNCTIONS or name in FUNCTIONALS:
            return f"'{name}' is a function. Put its argument in brackets: {name}(...)."
        if name in self.equations.strata.labels:
            return f"'{name}' is a stratum, which stands in square brackets, as in S[{name}]."
        if name in self.equations.outputs:
            return f"'{name}' is an output, and formulas cannot use those. Repeat its expression here."
        if name in ("e", "π"):
            return f"unknown name '{name}'. Write {'exp(x) for e^x' if name == 'e' else 'pi'}, or declare it."
        guesses = [
            closest(name, {split_name(declared)[0]: None for declared in self.kinds}),
            "*".join(self._run_together(name)),
        ]
        meant = " or ".join(f"'{guess}'" for guess in guesses if guess)
        advice = f"Did you mean {meant}? If not, declare" if meant else "Declare"
        return f"unknown name '{name}'. {advice} it in [parameters], [states], [controls] or [definitions]."

    def _run_together(self, word: str) -> list[str]:
        """The declared names that spell `word`, as `β`, `S` and `I` spell `βSI`; none if there are none."""
        if len(word) > _LONGEST_RUN_TOGETHER:
            return []
        spellings: dict[int, list[str]] = {0: []}
        for end in range(1, len(word) + 1):
            for start in list(spellings):
                if word[start:end] in self.kinds and word[start:end] != "t":
                    spellings.setdefault(end, [*spellings[start], word[start:end]])
        return spellings.get(len(word), [])


def _keyed(key: str, formulas: Mapping[str, Expression]) -> Iterator[tuple[str, Expression]]:
    return ((f"{key}.{name}", expression) for name, expression in formulas.items())


def _ordered(formulas: Mapping[str, Expression], key: str, mistakes: Mistakes) -> FrozenMap[Expression]:
    """`formulas` with each after those that it uses; in the file's order where that already is so."""
    pending = set(formulas)
    for name, expression in formulas.items():
        if not pending.isdisjoint(expression.names):
            break
        pending.remove(name)
    else:
        return FrozenMap(formulas)
    uses = {
        name: sorted(used for used in formula.names if used in formulas) for name, formula in formulas.items()
    }
    while True:
        try:
            return FrozenMap((name, formulas[name]) for name in TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            shown = " -> ".join(cycle if len(cycle) <= 12 else [*cycle[:6], "...", *cycle[-3:]])
            mistakes.add(
                "horizon" if cycle[0] == "horizon" else f"{key}.{cycle[0]}",
                f"is defined in terms of itself, by the cycle {shown}. Give one of these a value of its own.",
            )
            # Cut this cycle, to find the next.
            uses.update({name: [] for name in cycle})
