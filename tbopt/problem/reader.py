"""From a problem's tables to its `Equations`: each entry has the right kind, and each formula parses."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from tbopt.expressions.names import INDEXED, FrozenMap, normalise
from tbopt.expressions.parser import ExpressionError, constant, parse
from tbopt.expressions.syntax_advice import SWITCH_ADVICE
from tbopt.expressions.tree import Expression, Number, functionals_in
from tbopt.problem.equations import Constraint, ControlRule, Distribution, Equations
from tbopt.problem.expansion import IndexedText, TooLargeError
from tbopt.problem.external import External
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.schema import TOP_KEYS, Entries, check_declarations, table
from tbopt.problem.series import is_number, read_series
from tbopt.problem.strata import Strata
from tbopt.text.quoting import described, plain
from tbopt.text.suggestions import closest, suggestion

# Takes the place of an entry whose mistake is already reported. Later checks pass over it.
UNREADABLE = constant(math.nan)

_Formulas = Mapping[str, Expression]

_RELATION = re.compile(r"([<>=!]=|=[<>]|[<>=≠])")
_SENSES = {"minimize": False, "minimise": False, "maximize": True, "maximise": True}
# For each kind: what its numbers are, and the test that they must pass with its words.
_DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], Callable[..., bool], str]] = {
    "lognormal": (("median", "sd of the log"), lambda median, sd: median > 0 and sd > 0, "both above 0"),
    "normal": (("mean", "sd"), lambda _, sd: sd > 0, "with an sd above 0"),
    "uniform": (("low", "high"), lambda low, high: low < high, "the lowest first"),
    "triangular": (("low", "mode", "high"), lambda a, b, c: a <= b <= c and a < c, "in rising order"),
    "beta": (("a", "b"), lambda a, b: a > 0 and b > 0, "both above 0"),
    "gamma": (("shape", "scale"), lambda shape, scale: shape > 0 and scale > 0, "both above 0"),
    "values": ((), lambda *values: bool(values), "at least one number"),
}


def formula(value: Any, where: str, mistakes: Mistakes, *, functionals: bool = False) -> Expression:
    """Read a finite number or the text of an expression. After a mistake it gives `UNREADABLE`."""
    if isinstance(value, str):
        try:
            if isinstance(value, IndexedText):
                return value.expander.expand(value, functionals=functionals)
            return parse(value, functionals=functionals)
        except TooLargeError as error:
            raise mistakes.fatal(where, str(error)) from None
        except ExpressionError as error:
            mistakes.add(where, str(error))
            return UNREADABLE
    if type(value) is float or (isinstance(value, numbers.Real) and not isinstance(value, bool)):
        try:
            if math.isfinite(value):
                return constant(float(value))
        except OverflowError:
            pass
        mistakes.add(where, f"must be a finite number, not {described(value)}.")
    else:
        fault = f"must be a number or an expression in quotes, not {described(value)}."
        if isinstance(value, list | dict) and where.startswith(("parameters", "states")):
            fault += ' For one value in each group, index the key by a stratum: "name[age]".'
        if isinstance(value, list | dict) and where == "order":
            fault += " All states share one order."
        mistakes.add(where, fault)
    return UNREADABLE


def read_horizon(value: Any, mistakes: Mistakes) -> tuple[Expression, Expression]:
    """The lowest and highest horizon."""
    if isinstance(value, Mapping):
        return _bounds(value.get("bounds"), "horizon.bounds", mistakes, {})
    if isinstance(value, list | tuple):
        advice = "{ bounds = [1, 30] } leaves it free, and start_time gives another start."
        mistakes.add("horizon", f"time starts at 0, so give one number. {advice}")
        return UNREADABLE, UNREADABLE
    fixed = formula(value, "horizon", mistakes)
    return fixed, fixed


def read_texts(entries: Entries, prefix: str, mistakes: Mistakes) -> dict[str, str]:
    """The entries, each of which must be text."""
    for key, value in entries.items():
        if not isinstance(value, str):
            mistakes.add(prefix + key, f"must be text in quotes, not {described(value)}.")
    return {key: value for key, value in entries.items() if isinstance(value, str)}


def read_equations(document: Entries, strata: Strata, external: External, mistakes: Mistakes) -> Equations:
    """The formulas in the file's order. `rules.check` then looks at the names in them."""
    check_declarations(document, mistakes, stratified=bool(strata.labels))

    def formulas(key: str, functionals: bool = False) -> _Formulas:
        return _formulas(document.get(key, {}), key, mistakes, functionals)

    if "horizon" in document:
        horizon = read_horizon(document["horizon"], mistakes)
    else:
        mistakes.add("horizon", "is missing. Put the final time above the first [table], as in horizon = 20.")
        horizon = UNREADABLE, UNREADABLE
    parameters, initial = formulas("parameters"), formulas("states")
    controls = {
        name: _control(entry, f"controls.{name}", mistakes, parameters)
        for name, entry in document.get("controls", {}).items()
    }
    decisions = {
        name: _decision(entry, f"decisions.{name}", mistakes, parameters)
        for name, entry in document.get("decisions", {}).items()
    }
    series = {
        name: read_series(entry, name, strata, external, mistakes)
        for name, entry in document.get("series", {}).items()
    }
    definitions = formulas("definitions")
    dynamics = _by_state(formulas("dynamics"), initial, mistakes)
    objective = dict(document.get("objective", {}))
    maximize = _maximize(objective.pop("sense", "minimize"), mistakes)
    costs = {
        key: formula(cost, f"objective.{key}", mistakes, functionals=key == "total")
        for key, cost in objective.items()
    }
    constraints = {
        name: _constraint(entry, f"constraints.{name}", mistakes)
        for name, entry in document.get("constraints", {}).items()
    }
    order = formula(document["order"], "order", mistakes) if "order" in document else None
    infected, new_infections = _epidemiology(document.get("epidemiology", {}), initial, mistakes)
    return Equations(
        parameters=parameters,
        initial=initial,
        controls=FrozenMap(controls),
        decisions=FrozenMap(decisions),
        series=FrozenMap(series),
        start_time=_start_time(document.get("start_time", 0), mistakes),
        horizon=horizon,
        definitions=definitions,
        dynamics=dynamics,
        running=costs.get("running"),
        terminal=costs.get("terminal"),
        total=costs.get("total"),
        maximize=maximize,
        constraints=FrozenMap((name, rule) for name, rule in constraints.items() if rule is not None),
        outputs=formulas("outputs", functionals=True),
        infected=infected,
        new_infections=new_infections,
        noise=_noise(document.get("noise", {}), initial, mistakes),
        uncertainty=_uncertainty(document.get("uncertainty", {}), [*parameters, *initial], mistakes),
        strata=strata,
        orders=FrozenMap(dict.fromkeys(initial, order) if order else {}),
    )


def _start_time(value: Any, mistakes: Mistakes) -> float:
    if is_number(value):
        return float(value)
    mistakes.add("start_time", f"must be a number in the unit of time, such as 2025, not {described(value)}.")
    return math.nan


def _uncertainty(entries: Entries, names: list[str], mistakes: Mistakes) -> FrozenMap[Distribution]:
    distributions = {}
    for name, entry in entries.items():
        where = f"uncertainty.{name}"
        if name not in names:
            mistakes.add(where, f"'{name}' is not a parameter or a state. {suggestion(name, names)}")
        elif distribution := _distribution(entry, where, mistakes):
            distributions[name] = distribution
    return FrozenMap(distributions)


def _distribution(entry: Any, where: str, mistakes: Mistakes) -> Distribution | None:
    """Read a distribution. None after a mistake, and for `false`, with which a scenario drops one."""
    if entry is False:
        return None
    if not isinstance(entry, Mapping) or len(entry) != 1:
        example = "{ uniform = [1, 2] }"
        mistakes.add(where, f"must be one distribution, such as {example}, not {described(entry)}.")
        return None
    ((kind, values),) = entry.items()
    if kind not in _DISTRIBUTIONS:
        mistakes.add(where, f"there is no distribution '{kind}'. {suggestion(kind, _DISTRIBUTIONS)}")
        return None
    meanings, valid, condition = _DISTRIBUTIONS[kind]
    listed = isinstance(values, list) and all(map(is_number, values))
    if not (listed and len(values) == (len(meanings) or len(values)) and valid(*values)):
        quoted = str(values)[:60] if isinstance(values, list) else described(values)
        mistakes.add(where, f"{kind} takes [{', '.join(meanings) or '...'}], {condition}, not {quoted}.")
        return None
    return Distribution(kind, tuple(map(float, values)))


def _formulas(entries: Entries, key: str, mistakes: Mistakes, functionals: bool = False) -> _Formulas:
    return FrozenMap(
        (name, formula(value, f"{key}.{name}", mistakes, functionals=functionals))
        for name, value in entries.items()
    )


def _limit(entry: Any, where: str, mistakes: Mistakes, parameters: _Formulas) -> Expression:
    """Read a formula that may be infinite."""
    word = plain(entry).replace(" ", "") if isinstance(entry, str) else ""
    if word.lstrip("+-") in ("inf", "∞") and word.lstrip("+-") not in parameters:
        entry = -math.inf if word.count("-") % 2 else math.inf
    infinite = isinstance(entry, float) and math.isinf(entry)
    return constant(entry) if infinite else formula(entry, where, mistakes)


def _max_change(value: Any, where: str, mistakes: Mistakes, parameters: _Formulas) -> tuple[Expression, ...]:
    if not isinstance(value, list | tuple):
        return () if value is False else (_limit(value, where, mistakes, parameters),)
    if len(value) != 2:
        mistakes.add(where, f"must be one number, or [-fall, rise], not {described(value)}.")
    return tuple(_limit(entry, where, mistakes, parameters) for entry in value[:2])


def _bounds(
    value: Any, where: str, mistakes: Mistakes, parameters: _Formulas
) -> tuple[Expression, Expression]:
    if isinstance(value, list | tuple) and len(value) == 2:
        return _limit(value[0], where, mistakes, parameters), _limit(value[1], where, mistakes, parameters)
    if value is None:
        mistakes.add(where, "is missing. Write bounds = [lowest, highest].")
    else:
        comma = " Decimals take a point: 0.5, not 0,5." if isinstance(value, list) and len(value) > 2 else ""
        mistakes.add(where, f"must be [lowest, highest], not {described(value)}.{comma}")
    return UNREADABLE, UNREADABLE


def _control(entry: Any, where: str, mistakes: Mistakes, parameters: _Formulas) -> ControlRule:
    if not isinstance(entry, dict):
        mistakes.add(where, f"must be a table such as {{ bounds = [0, 1] }}, not {described(entry)}.")
        return ControlRule(UNREADABLE, UNREADABLE, UNREADABLE, None, False)
    lower, upper = _bounds(entry.get("bounds"), f"{where}.bounds", mistakes, parameters)
    baseline = formula(entry.get("baseline", 0.0), f"{where}.baseline", mistakes)
    # TOML has no null, so a scenario drops a hold or a max_change with `false`.
    period = entry.get("hold", False)
    hold = None if period is False else formula(period, f"{where}.hold", mistakes)
    max_change = _max_change(entry.get("max_change", False), f"{where}.max_change", mistakes, parameters)
    off = entry.get("off", False)
    if not isinstance(off, bool):
        mistakes.add(f"{where}.off", f"must be true or false, without quotes, not {described(off)}.")
    return ControlRule(lower, upper, baseline, hold, off is True, max_change)


def _decision(entry: Any, where: str, mistakes: Mistakes, parameters: _Formulas) -> ControlRule:
    """Read a decision as a constant control, whose default baseline is its lower bound if that is finite."""
    rule = _control(entry, where, mistakes, parameters)
    if (isinstance(entry, dict) and "baseline" in entry) or rule.lower.tree == Number(-math.inf):
        return rule
    return replace(rule, baseline=rule.lower)


def _by_state(dynamics: _Formulas, states: _Formulas, mistakes: Mistakes) -> _Formulas:
    """The dynamics in the order of the states, with a mistake for each that has no partner."""
    lacking = [name for name in states if name not in dynamics]
    for name in dynamics:
        if name in states or not states:
            continue
        derivative = re.fullmatch(r"d?(.+?)(?:_?/?dt|_?dot|['′])?", name)
        meant = derivative[1] if derivative and derivative[1] in lacking else closest(name, lacking)
        if meant is not None:
            lacking.remove(meant)
            advice = f"Did you mean '{meant}'? The key is the state's own name."
        else:
            advice = "Give it an initial value under [states], or move it to [definitions]."
        mistakes.add(f"dynamics.{name}", f"'{name}' is not a state. {advice}")
    for name in lacking:
        if name in TOP_KEYS:
            advice = "If it is the problem's own key, move it above the first [table]."
        else:
            advice = f'Add {name} = "..." under [dynamics], or move a constant to [parameters].'
        mistakes.add(f"states.{name}", f"the state '{name}' has no equation. {advice}")
    return FrozenMap((name, dynamics.get(name, UNREADABLE)) for name in states)


def _maximize(sense: Any, mistakes: Mistakes) -> bool:
    if isinstance(sense, str) and sense.lower() in _SENSES:
        return _SENSES[sense.lower()]
    mistakes.add("objective.sense", f'must be "minimize" or "maximize", not {described(sense)}.')
    return False


def _constraint(entry: Any, where: str, mistakes: Mistakes) -> Constraint | None:
    """Read a constraint. None after a mistake, and for `false`, with which a scenario drops one."""
    if entry is False:
        return None
    try:
        before, relation, after = _split_at_relation(entry)
    except ExpressionError as error:
        mistakes.add(where, str(error))
        return None
    sides = map(entry.like, (before, after)) if isinstance(entry, IndexedText) else (before, after)
    left, right = (formula(side, where, mistakes, functionals=True) for side in sides)
    if left is UNREADABLE or right is UNREADABLE:
        return None
    calls = functionals_in(left.tree) + functionals_in(right.tree)
    return Constraint(left, relation, right, at_all_times=not calls)


def _split_at_relation(entry: Any) -> tuple[str, str, str]:
    """A constraint's left side, relation and right side. Raises `ExpressionError`."""
    text = plain(entry) if isinstance(entry, str) else ""
    masked = text
    if isinstance(entry, IndexedText):
        # A label may have such a sign, as in I[<5].
        masked = re.sub(INDEXED, lambda name: " " * len(name[0]), text)
    relations = list(_RELATION.finditer(masked))
    if not relations:
        message = f'must compare two sides with <=, >= or ==, as in "I <= 100", not {described(entry)}.'
        raise ExpressionError(message)
    if len(relations) > 1:
        advice = 'Write "a <= x <= b" as two constraints, "x >= a" and "x <= b".'
        advice += f" {SWITCH_ADVICE}" if re.search(r"\bt *[<>]|[<>]=? *t\b", text) else ""
        raise ExpressionError(f"compares more than two sides. {advice}", text, relations[1].start())
    before, relation, after = text[: relations[0].start()], relations[0][0], text[relations[0].end() :]
    if relation not in ("<=", ">=", "=="):
        meant = {"<": "<=", "=<": "<=", ">": ">=", "=>": ">=", "=": "=="}.get(relation, "<=, >= or ==")
        message = f"'{relation}' is not a relation that a constraint can have. Write {meant}."
        raise ExpressionError(message, text, len(before))
    if not before.strip() or not after.strip():
        raise ExpressionError(f"needs an expression on each side of {relation}.", text, len(before))
    return before, relation, after


def _epidemiology(
    entries: Entries, states: _Formulas, mistakes: Mistakes
) -> tuple[tuple[str, ...], _Formulas]:
    """The infected states, and the inflow of new infections by state."""
    listed = entries.get("infected", [])
    where = "epidemiology.infected"
    if not isinstance(listed, list) or not all(isinstance(name, str) for name in listed):
        message = f'must be a list of states in quotes, such as ["E", "I"], not {described(listed)}.'
        mistakes.add(where, message)
        return (), FrozenMap()
    infected = [normalise(name.strip()) for name in listed]
    for index, name in enumerate(infected):
        if name not in states:
            mistakes.add(where, f"'{name}' is not a state. {suggestion(name, states)}")
        elif name in infected[:index]:
            mistakes.add(where, f"'{name}' is listed twice. Remove one.")
    where = "epidemiology.new_infections"
    inflows = _formulas(table(entries.get("new_infections", {}), where, mistakes), where, mistakes)
    for name in inflows:
        if name not in infected:
            advice = "Add it to that list." if name in states else suggestion(name, infected or states)
            mistakes.add(f"{where}.{name}", f"'{name}' is not in epidemiology.infected. {advice}")
    return tuple(infected), inflows


def _noise(entries: Entries, states: _Formulas, mistakes: Mistakes) -> FrozenMap[_Formulas]:
    """The diffusion terms by Wiener process and then by state."""
    processes: dict[str, _Formulas] = {}
    for process, entry in entries.items():
        shared = isinstance(entry, dict)
        key = f"noise.{process}" if shared else "noise"
        processes[process] = _formulas(entry if shared else {process: entry}, key, mistakes)
        for name in processes[process]:
            if name not in states:
                mistakes.add(f"{key}.{name}", f"'{name}' is not a state. {suggestion(name, states)}")
    return FrozenMap(processes)
