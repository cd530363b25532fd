"""The table [strategies]: combinations of controls, under the names that a paper gives them."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from tbopt.expressions.names import FrozenMap, canonical, split_name
from tbopt.problem.mistakes import Mistakes
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

if TYPE_CHECKING:
    from tbopt.problem.problem import Problem

# The brackets keep it apart from a control that is called none.
NO_CONTROL = "(none)"


def read_strategies(
    problem: "Problem", table: Mapping[str, Any], mistakes: Mistakes
) -> FrozenMap[tuple[str, ...]]:
    """Each strategy's controls and decisions as written, so that one may be a family or a pattern."""
    strategies = {}
    for name, entry in table.items():
        # A scenario drops a strategy with false.
        if entry is False:
            continue
        if not name.strip() or not name.isprintable() or name == NO_CONTROL:
            advice = f"Use visible characters on one line, other than {NO_CONTROL}."
            mistakes.add("strategies", f"{described(name)} cannot be a name. {advice}")
            continue
        listed = [entry] if isinstance(entry, str) else entry
        if faults := list(_faults(problem, listed)):
            for fault in faults:
                mistakes.add(f"strategies.{name}", fault)
        else:
            strategies[name] = tuple(dict.fromkeys(map(canonical, listed)))
    return FrozenMap(strategies)


def _faults(problem: "Problem", listed: Any) -> Iterator[str]:
    choices, strata = [*problem.controls, *problem.decisions], problem.equations.strata
    families = list(dict.fromkeys(split_name(name)[0] for name in choices))
    example = "[" + ", ".join(f'"{name}"' for name in families[:2] or ["u"]) + "]"
    if not isinstance(listed, list) or not all(isinstance(name, str) for name in listed):
        yield f"must be a list of controls in quotes, such as {example}, not {described(listed)}."
        return
    if not listed:
        yield f"names no control. List some, as in {example}. The run without control is always included."
    for name in listed:
        if problem._matching(name, choices):
            continue
        family, indices = split_name(name)
        indexed = indices and family in families and family in strata.families
        fault = strata.index_fault(family, strata.families[family], indices) if indexed else None
        yield f"'{name}' names no control" + (f": {fault}" if fault else f". {suggestion(name, families)}")
