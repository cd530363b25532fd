"""The public `derive`: the necessary conditions of Pontryagin's principle, as formulas.

For the objective phi(x(T), T) + integral of L(t, x, u) dt and the dynamics dx/dt = f(t, x, u):

    Hamiltonian       H = L + sum_i lambda_i f_i
    adjoints          d lambda_i/dt = -dH/dx_i
    transversality    lambda_i(T) = d phi/dx_i
    controls          u(t) minimises H within its bounds, or maximises it if the objective is maximised

These are the conditions of Lenhart and Workman (2007). `decisions` adds those for decisions and a free
horizon, and `totals` those for peaks and ratios. `delays` adds the advanced terms, and `memory` the
operators of a fractional order. Constraints are left out, and a note says so.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from tbopt.common.interrupts import interruptible
from tbopt.derivation import memory
from tbopt.derivation.calculus import Calculus, definitions
from tbopt.derivation.decisions import ObjectiveDerivatives
from tbopt.derivation.delays import DelayCalculus
from tbopt.derivation.laws import DerivedLaw, LawFinder
from tbopt.derivation.model_sheet import sheet_of
from tbopt.derivation.result import ControlLaw, Derivation
from tbopt.derivation.symbolic import NotRealError, Writer
from tbopt.derivation.totals import Totals
from tbopt.errors import ProblemError
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import Call, Name, Node, Number, Sum, delayed_in, names_in, terms_of, times, walk
from tbopt.expressions.typesetting import Equation, Items, Notation, Note
from tbopt.expressions.typesetting.layout import Layout
from tbopt.expressions.typesetting.notation import Box, subscripted, symbol
from tbopt.problem import Problem, require_problem
from tbopt.problem.equations import Equations
from tbopt.problem.windows import timed_calls
from tbopt.rewrites.simplification import simplified
from tbopt.text.suggestions import listing

# The problem's own step takes the place of the one that differentiating min and max gives.
_PROBLEMS_STEP = " is 1 where its argument is at least 0, and otherwise 0."
_MEANINGS = {
    "step": " is 1 where its argument is positive, 0 where it is negative, and 1/2 at 0.",
    "sign": " is 1 where its argument is positive, -1 where it is negative, and 0 at 0.",
    "mean": " is the mean of its argument over one of the control's hold periods.",
    "lowest": " is the lowest value of its argument in one of the control's hold periods.",
    "highest": " is the highest value of its argument in one of the control's hold periods.",
    "floor": " is the greatest whole number that does not exceed its argument.",
}


@interruptible
def derive(problem: Problem) -> Derivation:
    """Write out the Hamiltonian, the adjoint equations, the transversality conditions and the control laws.

    Raises:
        ProblemError: There is nothing to choose or no objective, or a formula cannot be differentiated.
    """
    require_problem(problem)
    where = problem.origin
    if not problem.controls and not problem.decisions:
        raise ProblemError(f"{where}: there is no control to derive a law for. Add a [controls] table.")
    if not problem.equations.has_objective:
        raise ProblemError(f"{where}: there is no objective. Add [objective] with running or terminal.")
    total = problem.equations.total
    for call in (call for call in timed_calls(total.tree) if call.function == "at") if total else ():
        used = problem.equations.reached([expression_of(call)])
        if controls := [name for name in problem.controls if name in used]:
            raise ProblemError(
                f"{where}: objective.total: derive has no law for a control inside at(...), as {controls[0]} "
                "is. Write its mean over that hold period with integral(x, from, to)."
            )
    try:
        return replace(_Deriver(memory.without_zero_delays(problem)).derivation(), problem=problem)
    except (NotRealError, OverflowError):
        raise ProblemError(
            "a formula or its derivative is infinite or not real. Look for a division by 0, "
            "a huge power, or the root or logarithm of a negative number.",
            origin=where,
        ) from None
    except RecursionError:
        raise ProblemError(
            "a formula is nested too deeply to differentiate. Move parts of it to [definitions].",
            origin=where,
        ) from None


class _Deriver:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.notation = notation = Notation(problem._names, problem.start_time)
        letter = notation.unused(["lambda", "p", "psi", "xi", "eta", "q", "costate"])
        self.costates = {state: f"{letter}_{state}" for state in problem.states}
        for state, costate in self.costates.items():
            notation.add(costate, subscripted(symbol(letter), notation.symbols[state]))
        self.hamiltonian = notation.unused(["H", "Hamiltonian"])
        script = Box(r"\mathcal{H}", "<mi>ℋ</mi>", 1.8)
        notation.add(self.hamiltonian, None if self.hamiltonian == "H" else script)
        self.totals = Totals(problem.equations, notation)
        self.equations = self.totals.equations
        # Factors are written in this order, as papers have them: beta*u*S.
        constants = [*self.totals.multipliers.values(), *problem.parameters, *problem.decisions, "horizon"]
        series, defined = self.equations.series, self.equations.definitions
        variables = ["t", *series, *problem.controls, *problem.states, *defined]
        self.write = Writer(constants + variables, list(self.costates.values()))
        self.calculus = self._calculus_of(self.equations)
        self.terminal = self.calculus.formula(self.equations.terminal)
        self.order = memory.order_of(problem)
        self.prices = {state: memory.price_of(name, self.order) for state, name in self.costates.items()}
        self.later = self.calculus.with_later_values(self.hamiltonian)
        # What the controls minimise.
        self.minimised = notation.fresh(["K", "G", "M"], 1)[0] if self.later else self.hamiltonian
        # The sign that the objective's derivative may have at a lower bound, and at an upper one.
        self.signs = ("negative", "positive") if self.equations.maximize else ("positive", "negative")
        self.free = [name for name, decision in problem.decisions.items() if not decision.off]
        self.objective = ObjectiveDerivatives(
            self.calculus, self.write, self.hamiltonian, self.free, self.totals.instants, self.prices
        )

    def _calculus_of(self, equations: Equations) -> DelayCalculus:
        of_peaks = [name for call, name in self.totals.multipliers.items() if call.function == "peak"]
        return DelayCalculus(self.problem, equations, self.costates, self.notation, self.write, of_peaks)

    def derivation(self) -> Derivation:
        problem, calculus, write = self.problem, self.calculus, self.write
        order, past = self.order, memory.before_the_start(problem)
        sign = -1 if order is None else 1
        adjoints = {state: write(sign * calculus.hamiltonian_by(state)) for state in problem.states}
        at_end = {calculus.symbols["t"]: calculus.symbols["horizon"]}
        gradient = {state: calculus.derivative(self.terminal, state) for state in problem.states}
        ends = {state: write(slope.xreplace(at_end)) for state, slope in gradient.items()}
        charged = any(slope != 0 for slope in gradient.values())
        self._require_conditions(charged=charged)
        laws = {name: self._law(name) for name in problem.controls}
        value = self._hamiltonian_value()
        horizon = self.objective.by_horizon() if problem.horizon is None else None
        decisions = {name: self.objective.by_decision(name) for name in self.free}
        breaks = tuple(self.objective.explained())
        totals = list(self.totals.formulas(self._terminal_slope))
        jumps = list(self.objective.costate_jumps())
        defined = {name: rule.tree for name, rule in definitions(self.equations).items()}
        defined |= self._named_derivatives()
        rates = {
            state: Call("rate", (Name(name),))
            if order is None
            else Call("right_derivative", (Name(name), order))
            for state, name in self.costates.items()
        }
        dynamics = self.equations.dynamics if problem._memory else {}
        verb = "maximise" if self.equations.maximize else "minimise"
        plain = problem.controls and not self.later
        convention = [Note(f"The optimal controls {verb} the Hamiltonian.")] if plain else []
        sections: dict[str, Items] = {
            "State equations": (
                *memory.on_caputo(problem),
                *(Equation(memory.rate_of(Name(x), order), "=", rate.tree) for x, rate in dynamics.items()),
            ),
            "Before the start": tuple(memory.earlier_value(problem, Name(x), past[x].tree) for x in past),
            "Hamiltonian": (
                *convention,
                Equation(Name(self.hamiltonian), "=", value),
                *self._about_delays(verb),
            ),
            "Definitions": tuple(Equation(Name(name), "=", tree) for name, tree in defined.items()),
            f"Integrals{', instants' if self.totals.instants else ''} and peaks": tuple(
                self.totals.explained(totals)
            ),
            "Adjoint equations": (
                *memory.on_adjoints(order),
                *(Equation(rates[state], "=", rate) for state, rate in adjoints.items()),
            ),
            "Jumps of the costates": tuple(Equation(left, "=", right) for left, right in jumps),
            "Transversality conditions": (
                *(
                    Equation(Call("at_end" if order is None else "final", (self.prices[state],)), "=", end)
                    for state, end in ends.items()
                ),
                *memory.on_the_end(order, charged=charged),
                *self._about_the_end(ends, horizon),
            ),
            "Control laws": tuple(item for law in laws.values() for item in law.items),
            "Decisions": tuple(self._about_decisions(decisions)),
            "Steps that move": breaks,
        }
        notes = tuple(self._notes(laws, [item for items in sections.values() for item in items]))
        return Derivation(
            problem=problem,
            costates=FrozenMap(self.costates),
            hamiltonian=text(value),
            definitions=FrozenMap({name: text(tree) for name, tree in defined.items()}),
            adjoints=FrozenMap({state: text(rate) for state, rate in adjoints.items()}),
            transversality=FrozenMap({state: text(end) for state, end in ends.items()}),
            horizon_condition=None if horizon is None else text(horizon),
            controls=FrozenMap({name: self._public(name, law) for name, law in laws.items()}),
            decisions=FrozenMap({name: text(slope) for name, slope in decisions.items()}),
            breaks=FrozenMap({name: text(write(zero)) for name, zero in self.objective.breaks.items()}),
            totals=FrozenMap({text(left): text(right) for left, right in totals + jumps}),
            notes=tuple(map(str, notes)),
            order=problem._order,
            before_start=FrozenMap({name: text(formula.tree) for name, formula in past.items()}),
            _sheet=sheet_of(problem, "Pontryagin's conditions", {**sections, "Notes": notes}, self.notation),
        )

    def _require_conditions(self, *, charged: bool) -> None:
        """Refuse what memory leaves without a condition. `charged`: the final states have a cost."""
        problem = self.problem
        if self.order is not None and charged and problem.horizon is None:
            raise ProblemError(
                "derive has no condition for a free horizon with a fractional order and a terminal cost, "
                "since the Hamiltonian is infinite at the end. Fix the horizon.",
                origin=problem.origin,
            )
        delayed = self.calculus.delayed_names
        controls = [name for name, control in problem.controls.items() if name in delayed and not control.off]
        if controls and self.objective.breaks:
            raise ProblemError(
                "derive has no condition for a step that moves with a decision, if a control has a delay, "
                f"as {controls[0]} has. Fix the decision.",
                origin=problem.origin,
            )

    def _about_delays(self, verb: str) -> Iterator[Equation | Note]:
        if self.later:
            yield Note(
                "A value acts again after each delay, unless the run has ended by then. So in the adjoint "
                "equations and the control laws, the sum below takes the place of the Hamiltonian, as a "
                "function of the values at t. A term whose step is 0 is left out."
                + f" The optimal controls {verb} this sum."
                * bool(self.problem.controls)
            )
            yield Equation(Name(self.minimised), "=", self.later)

    def _law(self, name: str) -> DerivedLaw:
        """A control's law, for any values of the parameters if there is one, and else for these values."""
        law = LawFinder(self.problem, self.calculus, self.write, self.minimised, name).find()
        if law.kind != "implicit" or self._simplified is None:
            return law
        special = LawFinder(self.problem, self._simplified, self.write, self.minimised, name).find()
        if special.kind == "implicit":
            return law
        note = Note("With these values and bounds the Hamiltonian is simpler in ", Name(name), ".")
        return replace(special, items=(note, *special.items))

    @cached_property
    def _simplified(self) -> Calculus | None:
        """The calculus of the formulas as they simplify at the problem's values, or None if they do not."""
        plain = simplified(replace(self.problem, equations=self.equations))
        if plain.equations is self.equations:
            return None
        return self._calculus_of(plain.equations)

    def _public(self, name: str, law: DerivedLaw) -> ControlLaw:
        control = self.problem.controls[name]
        return ControlLaw(
            kind=law.kind,
            derivative=None if law.slope is None else text(law.slope),
            law=None if law.value is None else text(law.value),
            lower=control.lower,
            upper=control.upper,
            hold=control.hold,
        )

    def _hamiltonian_value(self) -> Node:
        running = self.equations.running
        terms = [] if running is None else list(terms_of(running.tree))
        for state, rate in self.equations.dynamics.items():
            terms.append(("+", times(Name(self.costates[state]), rate.tree)))
        return Sum(tuple(terms))

    def _terminal_slope(self, name: str) -> Node:
        tree = self.write(self.calculus.derivative(self.terminal, name))
        return tree if self.equations.varying.isdisjoint(names_in(tree)) else Call("final", (tree,))

    def _about_decisions(self, slopes: dict[str, Node]) -> Iterator[Equation | Note]:
        if slopes:
            yield Note(
                "The objective's derivative by a decision is 0 between its bounds. "
                f"It may be {self.signs[0]} at the lower bound and {self.signs[1]} at the upper bound."
            )
            (objective,) = self.notation.fresh(["J", "Phi", "Psi"], 1)
            for name, slope in slopes.items():
                yield Equation(Call("partial", (Name(objective), Name(name))), "=", slope)
        for name, rule in self.equations.decisions.items():
            if rule.off:
                yield Equation(Name(name), "=", rule.baseline.tree, "(fixed)")

    def _about_the_end(self, ends: dict[str, Node], horizon: Node | None) -> Iterator[Equation | Note]:
        if any(map(names_in, ends.values())):
            yield Note("The right sides are taken at the final time.")
        if horizon is not None:
            yield Note(
                "The horizon is free. Between its bounds it meets the condition below, whose left side may "
                f"be {self.signs[0]} at its lower bound and {self.signs[1]} at its upper bound."
            )
            yield Equation(horizon, "=", Number(0.0))

    def _named_derivatives(self) -> dict[str, Node]:
        """The derivatives that have a line of their own. Each gets a partial derivative as its symbol."""
        layout = Layout(self.notation.symbols, room=math.inf)
        for name, (definition, by, _) in self.calculus.named.items():
            self.notation.add(name, layout.box(Call("partial", (Name(definition), Name(by)))))
        for series, name in self.calculus.slopes.items():
            self.notation.add(name, layout.box(Call("rate", (Name(series),))))
        return {name: self.write(rate) for name, (_, _, rate) in self.calculus.named.items()}

    def _notes(self, laws: dict[str, DerivedLaw], items: list[Equation | Note]) -> Iterator[Note]:
        if constraints := self.equations.constraints:
            along = [name for name, rule in constraints.items() if rule.at_all_times]
            once = [name for name, rule in constraints.items() if not rule.at_all_times]
            yield Note("These conditions leave out the constraints, so they hold only if none binds.")
            if along:
                yield Note(
                    f"A constraint at all times ({listing(along)}) adds a term to the Hamiltonian while it "
                    "binds. That changes the adjoints or the control laws, and costates may jump."
                )
            if once:
                yield Note(
                    f"A budget or end condition ({listing(once)}) has a constant multiplier. It adds the "
                    "integrands to the Hamiltonian, and the final values' gradients to the final costates."
                )
            sides = self.equations.constraint_sides
            if any(any(timed_calls(side.tree)) for side in sides):
                yield Note(
                    "An integral over a window adds its integrand within that window alone. A value at a "
                    "time makes the costates jump there, by the multiplier times its gradient."
                )
            if any(map(delayed_in, sides)) or self.equations.reached(sides) & self.equations.remembering:
                yield Note("A delayed value in a constraint also adds an advanced term.")
        if self.order is not None and (constraints or self.totals.values):
            yield Note("What is said of a costate's jump or final value holds for its fractional integral.")
        if self.calculus.coincide:
            yield Note("Some delays are equal at these values, and the formulas rely on that.")
        if limited := [name for name, c in self.problem.controls.items() if c.max_change and not c.off]:
            yield Note(
                f"The laws leave out the max_change of {listing(limited)}, so they hold only where it does "
                "not bind. Over a stretch in which it does, the control moves as fast as it may."
            )
        slopes = {name: law.slope for name, law in laws.items() if law.slope is not None}
        if any(slopes.keys() & self.calculus.names_used(names_in(slopes[name])) - {name} for name in slopes):
            yield Note("Some laws mention other controls, so they must be solved together.")
        if series := self.equations.series:
            yield Note(
                f"The problem file gives {listing(series)} as series, which are known functions of time."
            )
        formulas = (part for item in items for part in item.parts if not isinstance(part, str))
        used = {node.function for formula in formulas for node in walk(formula) if isinstance(node, Call)}
        placeholder = self.notation.unused(["x", "y", "z"])
        for function in (function for function in _MEANINGS if function in used):
            if placeholder not in self.notation.symbols:
                self.notation.add(placeholder)
            meaning = _PROBLEMS_STEP if function == "step" and self._has_steps() else _MEANINGS[function]
            yield Note(Call(function, (Name(placeholder),)), meaning)

    def _has_steps(self) -> bool:
        equations = self.equations
        bounds = (side for rule in equations.controls.values() for side in (rule.lower, rule.upper))
        formulas = (*definitions(equations).values(), *equations.dynamics.values(), *equations.costs.values())
        nodes = (node for formula in (*formulas, *bounds) for node in walk(formula.tree))
        return any(isinstance(node, Call) and node.function == "step" for node in nodes)
