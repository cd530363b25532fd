"""The numbers of a problem: parameters, initial values, holds, the horizon, and bounds that may vary."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from tbopt.common import limits
from tbopt.expressions.functions import FUNCTIONS
from tbopt.expressions.names import FrozenMap
from tbopt.expressions.printing import expression_of, text
from tbopt.expressions.tree import (
    DELAYED,
    Algebra,
    Call,
    Expression,
    Node,
    Number,
    delay_of,
    evaluate,
    functionals_in,
)
from tbopt.problem.changes import limits_fault, reach_fault, stages_of
from tbopt.problem.equations import ControlRule, Equations
from tbopt.problem.memory import delays_and_orders, kind_of_memory
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.totals import FLOATS, peak_effects
from tbopt.problem.windows import check_times
from tbopt.text.quoting import described

# Even samples of the run, a prime number of them so that they do not fall in with a season.
_TIME_SAMPLES = 10_007
# A baseline is tried at these shares of the run. A gap between them is named by the run that meets it.
_BASELINE_SHARES = (0.0, 0.13, 0.41, 0.77, 1.0)
# A count of hold periods may exceed its limit by this share. It is not taken from `common.arrays`, so that
# loading a problem does not import NumPy.
_PERIODS_ROUNDING = 1e-12
_REWARDED_PEAK = (
    "is rewarded: the higher it is, the better the objective. A peak can only be a cost, since raising one "
    "has an optimum for each moment. Check the sign and the sense. To raise the lowest value of x, charge "
    "for peak(-x)."
)


@dataclass(frozen=True)
class Control:
    """A control's bounds, its value when `off` and in the run without control, and its hold period.

    Of bounds that depend on time, these are the lowest and the highest that they reach. Of a baseline that
    does, this is its value at the start.
    """

    lower: float
    upper: float
    baseline: float = 0.0
    hold: float | None = None
    off: bool = False
    max_change: tuple[float, float] | None = None
    """(-fall, rise): from one period to the next, or without a hold in a unit of time."""


@dataclass(frozen=True, eq=False, repr=False)
class Numbers:
    """What a problem's constant formulas come to. `Problem` inherits these fields."""

    parameters: Mapping[str, float]
    """Each parameter's value, in the file's order. One that follows a decision has it at its baseline."""
    states: Mapping[str, float]
    """Each state's initial value."""
    controls: Mapping[str, Control]
    """Each control, whether on or off."""
    decisions: Mapping[str, Control]
    """Each constant that the solver chooses. One that has been set is off, and its baseline is that value."""
    horizon_bounds: tuple[float, float]
    """The lowest and highest final time, equal where it is fixed."""
    # Each delay by the text of its formula, and the order of each state where that is below 1.
    _delays: Mapping[str, float]
    _orders: Mapping[str, float]

    @property
    def _memory(self) -> str:
        """What makes the equations other than ordinary ones, in words; empty if nothing does."""
        return kind_of_memory(self._delays, self._orders)

    @property
    def _order(self) -> float:
        """The order that all states of a user's problem share."""
        return min(self._orders.values(), default=1.0)

    def _delay(self, call: Call) -> float:
        """How far back a delayed value looks."""
        return self._delays[text(delay_of(call))]


def time_rounding(start: float, end: float) -> float:
    """By how much a time of the run may be off. A spreadsheet keeps 15 digits, and a sum more."""
    return 1e-14 * max(abs(start), abs(end))


def work_out(equations: Equations, order: Iterable[str], mistakes: Mistakes) -> Numbers:
    """Evaluate and check every constant formula. The parameters are listed in `order`.

    NaN marks a value whose mistake is already reported. It fails every comparison below, so what
    follows from it raises no second complaint. `variations` lists what else than the parameters and the
    initial values is evaluated here.
    """
    parameters = dict.fromkeys(order, math.nan)
    scope = dict(parameters)

    def number(expression: Expression, where: str) -> float:
        if isinstance(expression.tree, Number):
            return expression.tree.value
        return _evaluate(expression, scope, where, mistakes)

    low, high = equations.horizon
    fixed = low == high
    start, decided = equations.start_time, equations.decided
    for name, expression in equations.parameters.items():
        if fixed and "horizon" in expression.names and "horizon" not in scope:
            scope["horizon"] = number(low, "horizon")
        if name not in decided:
            parameters[name] = scope[name] = number(expression, f"parameters.{name}")
    if fixed:
        horizon = (scope.setdefault("horizon", number(low, "horizon")),) * 2
    else:
        horizon = number(low, "horizon.bounds"), number(high, "horizon.bounds")
    if fault := _horizon_fault(*horizon, start, fixed):
        mistakes.add("horizon" if fixed else "horizon.bounds", fault)

    def moment(time: Node, where: str) -> float:
        if isinstance(time, Number):
            return time.value
        if functionals_in(time):
            return math.nan
        formula, known = expression_of(time), dict(scope)
        used = () if formula.names.isdisjoint(equations.definitions) else equations.reached([formula])
        for name in filter(used.__contains__, equations.definitions):
            known[name] = _evaluate(equations.definitions[name], known, f"definitions.{name}", mistakes)
        return _evaluate(formula, known, where, mistakes)

    check_times(equations, moment, horizon, time_rounding(start, horizon[1]), mistakes)
    length = horizon[0] - start - time_rounding(start, horizon[0])

    def first_value(formula: Expression, where: str) -> float:
        if formula.names.isdisjoint(equations.definitions) and formula.names.isdisjoint(equations.timed):
            return number(formula, where)
        mistakes.raise_any()
        values = []
        for share in _BASELINE_SHARES:
            time = start + share * (horizon[1] - start)
            values.append(_evaluate(equations.frozen(formula, time), scope, where, mistakes, time))
            if math.isnan(values[-1]):
                break
        return values[0]

    def control(rule: ControlRule, where: str) -> Control:
        names = rule.lower.names | rule.upper.names
        if names.isdisjoint(equations.definitions) and not equations.varies(rule):
            lower, upper = number(rule.lower, f"{where}.bounds"), number(rule.upper, f"{where}.bounds")
            fault = _bounds_fault(lower, upper)
        else:
            # A name that may not stand here has been reported, and has no value.
            mistakes.raise_any()
            lower, upper, fault = _range_in_time(equations, scope, rule, horizon[1])
        if fault:
            mistakes.add(f"{where}.bounds", fault)
        baseline = lower if rule.baseline is rule.lower else first_value(rule.baseline, f"{where}.baseline")
        hold = None if rule.hold is None else number(rule.hold, f"{where}.hold")
        if hold is not None and (fault := _hold_fault(hold, length if fixed else None)):
            mistakes.add(f"{where}.hold", fault)
        given = [number(limit, f"{where}.max_change") for limit in rule.max_change]
        changes = (given[0] if given[1:] else -given[0], given[-1]) if given else None
        result = Control(lower, upper, baseline, hold, rule.off, changes)
        if given and (fault := limits_fault(given) or out_of_reach(rule, result)):
            mistakes.add(f"{where}.max_change", fault)
        return result

    def out_of_reach(rule: ControlRule, control: Control) -> str | None:
        sound = control.lower <= control.upper and (control.hold is None or control.hold > 0)
        if control.off or control.max_change is None or not (sound and start <= horizon[0] < math.inf):
            return None
        stages = [(start, float(control.hold is not None), control.lower, control.upper)]
        if equations.varies(rule):
            times = sample_times(equations, horizon[0])
            lower, upper = (
                values_in_time(equations, scope, side, times) for side in (rule.lower, rule.upper)
            )
            stages = stages_of(times, lower, upper, control.hold, time_rounding(start, horizon[0]))
        return reach_fault(control.baseline, control.max_change, stages)

    decisions = {name: control(rule, f"decisions.{name}") for name, rule in equations.decisions.items()}
    for call, signs in peak_effects(equations, {n: x for n, x in scope.items() if n not in decided}).items():
        if signs == {-1}:
            mistakes.add("objective.total", f"{text(call)[:80]} {_REWARDED_PEAK}")
    scope |= {name: decision.baseline for name, decision in decisions.items()}
    for name, expression in equations.parameters.items():
        if name in decided:
            parameters[name] = scope[name] = number(expression, f"parameters.{name}")
    states = {name: number(value, f"states.{name}") for name, value in equations.initial.items()}
    controls = {name: control(rule, f"controls.{name}") for name, rule in equations.controls.items()}
    tables = FrozenMap(parameters), FrozenMap(states), FrozenMap(controls), FrozenMap(decisions)
    return Numbers(*tables, horizon, *delays_and_orders(equations, moment, mistakes))


def _range_in_time(
    equations: Equations, constants: Mapping[str, float], rule: ControlRule, end: float
) -> tuple[float, float, str | None]:
    """The lowest and the highest that a control's bounds allow at some time, and what is wrong with them."""
    times = sample_times(equations, end)
    lower, upper = (values_in_time(equations, constants, bound, times) for bound in (rule.lower, rule.upper))
    valid, fault = lower <= upper, None
    for bound, values in ((rule.lower, lower), (rule.upper, upper)):
        valid &= (abs(values) < math.inf) | isinstance(bound.tree, Number)
    if not valid.all():
        first = valid.argmin()
        fault = (
            f"at t = {times[first]:.6g} the lower bound is {lower[first]:g} and the upper {upper[first]:g}. "
            "They must be numbers, with the lowest first, at all times."
        )
    return float(lower.min()), float(upper.max()), fault


def _evaluate(
    expression: Expression, scope: Mapping[str, float], where: str, mistakes: Mistakes, t: float | None = None
) -> float:
    """The value of a constant formula, or of one frozen at `t`. Without one, NaN and a mistake."""
    used = {name: scope.get(name, math.pi if name == "pi" else math.nan) for name in sorted(expression.names)}
    if not all(map(math.isfinite, used.values())):
        return math.nan
    try:
        value = evaluate(expression.tree, used, FLOATS)
        if not isinstance(value, complex) and math.isfinite(value):
            return float(value)
        fault = "is not a real number" if isinstance(value, complex) else "overflows"
    except ZeroDivisionError:
        fault = "divides by zero"
    except OverflowError:
        fault = "overflows"
    except (ValueError, TypeError):
        fault = "is not a real number"
    fault += "" if t is None else f" at t = {t:.6g}"
    listed = ", ".join(f"{name} = {value:g}" for name, value in list(used.items())[:8])
    remedy = f" with {listed}. Change the expression or those values." if used else ". Change the expression."
    mistakes.add(where, f"{described(expression.text)} {fault}{remedy}")
    return math.nan


def _horizon_fault(low: float, high: float, start: float, fixed: bool) -> str | None:
    if fixed:
        if start and low <= start:
            advice = f" It is the final time and not a length: for {low:g} more, write {start + low:g}."
            return f"must be after the start_time of {start:g}, not {low:g}.{advice if low > 0 else ''}"
        if low <= start or low == math.inf:
            return f"must be above 0 and finite, not {low:g}. Time runs from 0 to the horizon."
    elif low > high:
        return f"the bounds are reversed. Write the lowest first: [{high:g}, {low:g}]."
    elif low == high:
        return f"both bounds are {low:g}. To fix the horizon, write horizon = {low:g}."
    elif start and low < start:
        return f"must not be before the start_time of {start:g}, as {low:g} is. The bounds are final times."
    elif low < start or high == math.inf:
        advice = "Give a generous range, such as [1, 100]."
        return f"must be finite and not negative, not [{low:g}, {high:g}]. {advice}"
    return None


def _bounds_fault(lower: float, upper: float) -> str | None:
    if lower > upper:
        advice = f"Write the lowest first: [{upper:g}, {lower:g}]."
        return f"the bounds are reversed: the lower, {lower:g}, is above the upper, {upper:g}. {advice}"
    if lower == math.inf or upper == -math.inf:
        return "no number lies between these. For no bounds, write [-inf, inf]."
    return None


def _hold_fault(hold: float, horizon: float | None) -> str | None:
    # An endless hold, which no file can give, makes a control constant.
    if hold == math.inf:
        return None
    if horizon is None:
        return "a hold needs a fixed horizon, and this one is free. Fix it, or drop the hold."
    if hold <= 0:
        return f"must be above 0, not {hold:g}. Leave it out for a continuous control."
    periods, most = horizon / hold, limits.HOLD_PERIODS
    if periods > most * (1 + _PERIODS_ROUNDING):
        advice = f"Hold for at least {horizon / most:g}, or leave it out for a continuous control."
        return f"{hold:g} cuts the horizon into {periods:,.6g} periods, and the limit is {most:,}. {advice}"
    return None


def values_in_time(
    equations: Equations, constants: Mapping[str, Any], formula: Expression, times: Any
) -> Any:
    """Evaluate a formula at an array of times, with NaN where it has no value.

    `constants` are the parameters, the horizon, and any states and controls at those times. A delayed value
    is read between those times, which must then rise from the start.
    """
    import numpy as np

    algebra = Algebra(np.float64, {name: row.on_arrays(np) for name, row in FUNCTIONS.items()}, math.pi)
    used = equations.reached([formula])
    scope: dict[str, Any] = {name: np.asarray(constants[name], float) for name in used if name in constants}
    scope |= {name: series.at(times) for name, series in equations.series.items() if name in used}
    scope["t"] = times

    def delayed(call: Call) -> Any:
        source, then = expression_of(call.arguments[0]), evaluate(call.arguments[1], scope, algebra)
        before, earlier = then < equations.start_time, dict(constants)
        for name in equations.reached([source]):
            if name in equations.initial or name in equations.controls:
                earlier[name] = (
                    np.interp(then, times, constants[name])
                    if np.ndim(constants[name]) == 1
                    else constants[name]
                )
            if name in equations.controls:
                baseline = values_in_time(equations, constants, equations.controls[name].baseline, then)
                earlier[name] = np.where(before, baseline, earlier[name])
        return values_in_time(equations, earlier, source, then)

    scope[DELAYED] = delayed
    with np.errstate(all="ignore"):
        for name, definition in equations.definitions.items():
            if name in used:
                scope[name] = evaluate(definition.tree, scope, algebra)
        return evaluate(formula.tree, scope, algebra) + np.zeros(np.shape(times))


def sample_times(equations: Equations, end: float) -> Any:
    """Times of the run at which a formula shows its range: even ones, and those of each series."""
    import numpy as np

    start = equations.start_time
    even = np.linspace(start, end, _TIME_SAMPLES)
    times = np.concatenate([even, *(series.times for series in equations.series.values())])
    return np.unique(times[(times >= start) & (times <= end)])
