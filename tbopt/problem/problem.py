"""The `Problem`: checked once, never changed, and cheap to vary."""

import enum
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from tbopt.errors import ProblemError
from tbopt.expressions.names import FrozenMap, canonical, one_or_many, split_name
from tbopt.expressions.tree import Expression
from tbopt.problem import rules, schema, writer
from tbopt.problem.equations import Equations
from tbopt.problem.expansion import Expander
from tbopt.problem.external import External
from tbopt.problem.history import history_table, with_history
from tbopt.problem.indexed_keys import spread_over, without_strata
from tbopt.problem.memory import with_order
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.notebook import html_table
from tbopt.problem.reader import formula, read_equations, read_horizon, read_texts
from tbopt.problem.series import is_number, outside_the_run
from tbopt.problem.strategies import read_strategies
from tbopt.problem.targets import Target, read_targets
from tbopt.problem.unused import warnings_about
from tbopt.problem.values import Numbers, time_rounding, values_in_time, work_out
from tbopt.results.kinds import imported
from tbopt.text.quoting import described, printable
from tbopt.text.suggestions import listing, suggestion
from tbopt.version import FORMAT

Value = float | str


class _Keep(enum.Enum):
    UNCHANGED = "unchanged"

    def __repr__(self) -> str:
        return "<unchanged>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem(Numbers):
    """A model and its control problem. Make one with `tbopt.load` or `Problem.from_dict`.

    Two problems are equal when they say the same, whichever file and scenarios they came from.
    """

    name: str
    description: str
    source: str
    time_unit: str
    origin: str
    """The file or built-in name that messages quote."""
    scenario: tuple[str, ...]
    """The scenarios applied, in order."""
    scenarios: tuple[str, ...]
    """The scenarios that the file offers."""
    labels: Mapping[str, str]
    equations: Equations
    warnings: tuple[str, ...]
    _targets: Mapping[str, Target] = FrozenMap()
    _strategies: Mapping[str, tuple[str, ...]] = FrozenMap()
    _set: tuple[str, ...] = ()  # The names that --set has given values.

    @property
    def horizon(self) -> float | None:
        """The final time, or `None` where it is free."""
        low, high = self.horizon_bounds
        return low if low == high else None

    @property
    def start_time(self) -> float:
        return self.equations.start_time

    @property
    def strata(self) -> Mapping[str, tuple[str, ...]]:
        """Each stratum's labels."""
        return self.equations.strata.labels

    @property
    def _names(self) -> list[str]:
        """All that the problem declares."""
        derived = (*self.equations.definitions, *self.decisions, *self.equations.series)
        return [*self.states, *self.controls, *self.parameters, *derived]

    def _matching(self, name: object, among: Iterable[str], namespace: str = "") -> list[str]:
        """Those of `among` that a user's `name` stands for. A family's bare name means all its entries."""
        candidates = list(among)
        if name in candidates:
            return [str(name)]
        return self.equations.strata.matching(canonical(name), candidates, namespace)

    def _for_entry(self, value: Any, name: str = "") -> Any:
        """A value as `formula` takes it, with the indices in its text read for the entry `name`."""
        if not (isinstance(value, str) and self.strata):
            return value
        (family, labels), expander = split_name(name), Expander(self.equations.strata, self._declared)
        return expander.text(value, expander.binding(self.equations.strata.families.get(family, ()), labels))

    @cached_property
    def _declared(self) -> frozenset[str]:
        return frozenset(self._names)

    def _when(self, elapsed: float, digits: int = 4) -> str:
        """The time so long after the start, as text. A start such as 2025 adds to the `digits`."""
        start = self.start_time
        more = math.ceil(math.log10(1 + abs(start) / (self.horizon_bounds[1] - start)))
        return f"{start + elapsed:.{digits + more}g}"

    @property
    def _time_rounding(self) -> float:
        return time_rounding(self.start_time, self.horizon_bounds[1])

    def _bounds_at(self, name: str, times: Any) -> tuple[Any, Any]:
        """A control's lower and upper bound at each of some times."""
        rule = self.equations.controls[name]
        constants = {**self.parameters, "horizon": self.horizon_bounds[1]}
        lower, upper = (
            values_in_time(self.equations, constants, side, times) for side in (rule.lower, rule.upper)
        )
        return lower, upper

    def _baseline_at(self, name: str, times: Any) -> Any:
        """The baseline of a control or a decision at each of some times, or one number if it is constant."""
        if name not in self.equations.baseline_curves:
            return (self.controls.get(name) or self.decisions[name]).baseline
        constants = {**self.parameters, "horizon": self.horizon_bounds[1]}
        return values_in_time(self.equations, constants, self.equations.baseline_curves[name], times)

    def label(self, name: str) -> str:
        """What figures and tables call `name`."""
        family, labels = split_name(name)
        if name not in self.labels and self.strata and labels and family in self.labels:
            return ", ".join([self.labels[family], *labels])
        return self.labels.get(name, name)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], scenario: str | Sequence[str] | None = None) -> "Problem":
        """The problem that a file with these tables would give."""
        name = data.get("name") if isinstance(data, Mapping) else None
        origin = name if isinstance(name, str) and name else "problem"
        return build(data, scenario, Mistakes(origin), "problem", Path())

    def to_dict(self) -> dict[str, Any]:
        """The problem as it stands, scenarios and changes applied, in the form that `from_dict` takes."""
        texts = {key: getattr(self, key) for key in schema.TEXTS if getattr(self, key)}
        further = {
            "history": history_table(self) if self.equations.history else None,
            "targets": {name: target.to_dict() for name, target in self._targets.items()},
            "strategies": {name: list(used) for name, used in self._strategies.items()},
            "labels": dict(self.labels),
        }
        tables = writer.tables(self.equations, self.parameters)
        return {
            "format": FORMAT,
            **texts,
            **tables,
            **{key: table for key, table in further.items() if table},
        }

    def to_toml(self) -> str:
        """The text of a problem file that loads as this problem."""
        import tomli_w

        return tomli_w.dumps(self.to_dict(), multiline_strings=True)

    def to_latex(self, *, standalone: bool = True) -> str:
        """The parameters, initial values and bounds as LaTeX tables: a document, or its body alone."""
        view = imported("views.problem.blocks")(self)
        return str(imported("latex.render")(view, standalone=standalone))

    def with_values(self, mapping: Mapping[str, Value] | None = None, /, **values: Value) -> "Problem":
        """A copy with other parameters, initial values or `horizon`. What is defined from them follows.

        A value for a decision fixes it. The bare name of an indexed parameter or state takes one value for
        all its entries, a list, or a mapping by label.
        """
        mistakes = Mistakes(self.origin)
        if mapping is not None and not hasattr(mapping, "items"):
            message = f"takes names with values, such as beta=2, not {described(mapping)}."
            raise mistakes.fatal("with_values", message)
        old, numbers_only = self.equations, True
        tables = {"parameters": dict(old.parameters.items()), "states": dict(old.initial.items())}
        decisions, horizon = dict(old.decisions.items()), old.horizon
        for key, new_value in [*(() if mapping is None else mapping.items()), *values.items()]:
            for name, value in self._by_entry(canonical(key), new_value, mistakes).items():
                numbers_only &= isinstance(value, float | int)
                value = self._for_entry(value, name)
                if name == "horizon":
                    horizon = read_horizon(value, mistakes)
                elif name in decisions:
                    fixed = formula(value, f"decisions.{name}", mistakes)
                    decisions[name] = replace(decisions[name], baseline=fixed, off=True)
                else:
                    table = "parameters" if name in old.parameters else "states"
                    tables[table][name] = formula(value, f"{table}.{name}", mistakes)
        parameters, initial = map(FrozenMap, tables.values())
        new = replace(
            old, parameters=parameters, initial=initial, decisions=FrozenMap(decisions), horizon=horizon
        )
        # A formula may bring in a decision, which not every place allows.
        check = rules.check if old.decisions else rules.check_constants
        return self._with(new if numbers_only else check(new, mistakes), mistakes)

    def _by_entry(self, name: str, value: Any, mistakes: Mistakes) -> dict[str, Any]:
        value = value.tolist() if hasattr(value, "tolist") else value
        if name == "horizon" or name in self.parameters or name in self.states:
            return {name: value}
        entries = self._matching(name, [*self.parameters, *self.states, *self.decisions])
        if not entries:
            mistakes.add("", cannot_set(self, name))
        if len(entries) > 1 and isinstance(value, list | tuple | Mapping):
            listed = dict(value) if isinstance(value, Mapping) else list(value)
            spread = spread_over(listed, name, self.equations.strata, mistakes)
            return {entry: spread[entry] for entry in entries}
        return dict.fromkeys(entries, value)

    def with_controls(
        self,
        *,
        off: str | Iterable[str] = (),
        on: str | Iterable[str] = (),
        hold: Value | Mapping[str, Value | None] | _Keep | None = _Keep.UNCHANGED,
    ) -> "Problem":
        """A copy with controls switched `off` (kept at their baseline) or `on`, or with other holds.

        `hold` is one period for all controls, `None` for no holds, or either of these by control.
        """
        mistakes = Mistakes(self.origin)
        controls, decisions = dict(self.equations.controls), dict(self.equations.decisions)

        def existing(names: str | Iterable[str], option: str, choices: list[str]) -> list[str]:
            entries = []
            for name in one_or_many(names):
                if not (matches := self._matching(name, choices)):
                    advice = suggestion(name, choices)
                    mistakes.add(option, f"there is no control '{canonical(name)}'. {advice}")
                entries += matches
            return entries

        switchable = [*controls, *decisions]
        switched_off, switched_on = existing(off, "off", switchable), existing(on, "on", switchable)
        for name in switched_off + switched_on:
            if name in switched_off and name in switched_on:
                mistakes.add("off", f"'{name}' is switched both off and on. Choose one.")
            table = controls if name in controls else decisions
            table[name] = replace(table[name], off=name in switched_off)
        if not isinstance(hold, _Keep):
            for key, period in (hold if isinstance(hold, Mapping) else dict.fromkeys(controls, hold)).items():
                for name in existing([key], "hold", list(controls)):
                    where = f"controls.{name}.hold"
                    rule = None if period is None else formula(self._for_entry(period, name), where, mistakes)
                    controls[name] = replace(controls[name], hold=rule)
        equations = replace(self.equations, controls=FrozenMap(controls), decisions=FrozenMap(decisions))
        return self._with(rules.check_constants(equations, mistakes), mistakes)

    def _with(self, equations: Equations, mistakes: Mistakes) -> "Problem":
        numbers = work_out(equations, {**self.parameters, **equations.parameters}, mistakes)
        mistakes.raise_any()
        return replace(self, equations=equations, **vars(numbers))

    def _content(self) -> tuple[Any, ...]:
        texts = (self.name, self.description, self.source, self.time_unit, self.labels, self._strategies)
        return *texts, tuple(self.states), tuple(self.controls), self.equations, self._targets

    def __eq__(self, other: object) -> bool:
        return self._content() == other._content() if isinstance(other, Problem) else NotImplemented

    def __hash__(self) -> int:
        return hash((self.name, self.parameters, self.states, self.controls, self.horizon_bounds))

    def __deepcopy__(self, memo: object) -> "Problem":
        return self

    def _summary(self) -> dict[str, str]:
        low, high = self.horizon_bounds
        controls = (f"{name} (off)" if rule.off else name for name, rule in self.controls.items())
        return {
            "scenario": " + ".join(self.scenario),
            "states": listing(self.states),
            "controls": listing(controls),
            "decisions": listing(self.decisions) if self.decisions else "",
            "order": f"{self._order:g} (Caputo)" if self._orders else "",
            "start": f"{self.start_time:g}" if self.start_time else "",
            "horizon": f"{low:g}" if low == high else f"free from {low:g} to {high:g}",
        }

    def __repr__(self) -> str:
        parts = "; ".join(f"{key} {text}" for key, text in self._summary().items() if text)
        return f"<Problem {self.name!r}: {parts}>"

    def _repr_html_(self) -> str:
        return html_table(self)


def build(
    data: Any, scenario: str | Sequence[str] | None, mistakes: Mistakes, default_name: str, folder: Path
) -> Problem:
    """The problem in `data`, or a `ProblemError` with every mistake found, earlier ones included.

    The paths in it are relative to `folder`.
    """
    if not isinstance(data, Mapping):
        message = f"a problem is a mapping of tables, not {described(data)}. For a file, use tbopt.load."
        raise mistakes.fatal("", message)
    base, scenarios = schema.tidy(data, mistakes)
    chosen = schema.choose(scenario, base, scenarios, mistakes)
    document = schema.merge(base, scenarios, chosen, mistakes)
    unit, start = document.get("time_unit", ""), document.get("start_time", 0)
    external = External(folder, mistakes, str(unit), start if is_number(start) else 0)
    document, strata = without_strata(with_order(document), external, mistakes)
    texts = read_texts({key: document.get(key, "") for key in schema.TEXTS}, "", mistakes)
    labels = read_texts(document.get("labels", {}), "labels.", mistakes)
    equations = rules.check(read_equations(document, strata, external, mistakes), mistakes)
    equations = with_history(equations, document.get("history"), mistakes)
    numbers = work_out(equations, document.get("parameters", ()), mistakes)
    mistakes.raise_any()
    mistakes.warnings += outside_the_run(
        equations.series, (equations.history or equations).start_time, numbers.horizon_bounds[1]
    )
    # Only now: a formula that could not be read would make its names look unused.
    warnings = warnings_about(equations, labels, [base, *scenarios.values()], mistakes)
    mistakes.raise_any()
    problem = Problem(
        name=texts["name"] or default_name,
        description=texts["description"],
        source=texts["source"],
        time_unit=texts["time_unit"],
        origin=mistakes.origin,
        scenario=chosen,
        scenarios=tuple(scenarios),
        labels=FrozenMap(labels),
        equations=equations,
        warnings=warnings,
        **vars(numbers),
    )
    known = len(mistakes.warnings)
    targets = read_targets(problem, document.get("targets", {}), external, mistakes)
    strategies = read_strategies(problem, document.get("strategies", {}), mistakes)
    mistakes.raise_any()
    warnings += tuple(map(printable, mistakes.warnings[known:]))
    return replace(problem, _targets=targets, _strategies=strategies, warnings=warnings)


def parse_expression(problem: Problem, text: str, where: str, *, functionals: bool = False) -> Expression:
    """A further expression in the problem's names. `where` says in messages which option gave it.

    `functionals` allows `integral`, `final` and `peak`, and leaves their placing to the caller.
    """
    mistakes = Mistakes(problem.origin)
    expression = formula(problem._for_entry(text), where, mistakes, functionals=functionals)
    rules.Scope(problem.equations, mistakes).check_known(expression, where)
    mistakes.raise_any()
    return expression


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"Expected a Problem, not {problem!r}. Make one with tbopt.load or Problem.from_dict."
        )


def cannot_set(problem: Problem, name: str) -> str:
    """Why `with_values` does not take `name`, and what to do instead."""
    family, indices = split_name(name)
    strata = problem.equations.strata
    indexed = indices and family in strata.families
    if indexed and (fault := strata.index_fault(family, strata.families[family], indices)):
        return f"cannot set '{name}': {fault}"
    if problem._matching(name, problem.controls):
        advice = "It is a control: change its bounds or baseline in the file, or switch it off."
    elif name == "start_time" or problem._matching(name, problem.equations.series):
        advice = "Change it in the file, or in a scenario."
    elif name == "order" and name not in problem._names:
        advice = "For Caputo's derivative, set the parameter that the file's order names, or add order = 1."
    elif problem._matching(name, problem.equations.definitions):
        advice = "It is a definition: set the parameters in it, or move it to [parameters]."
    else:
        advice = suggestion(name, [*problem.parameters, *problem.states, *problem.decisions, "horizon"])
    return f"cannot set '{name}', which is not a parameter, a state or the horizon. {advice}"
