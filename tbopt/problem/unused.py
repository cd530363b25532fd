"""Warnings about what a problem declares and never uses, which is often a term left out."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from tbopt.expressions.names import NAME, NUMBER, normalise, split_name
from tbopt.problem.equations import Equations
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.rules import constant_formulas, pointwise_formulas
from tbopt.problem.schema import DECLARING_TABLES, FORMULA_TABLES, Entries
from tbopt.text.quoting import plain, printable
from tbopt.text.suggestions import closest, listing, suggestion

_LABELLED = (*DECLARING_TABLES, "outputs", "constraints")
# Beyond this many of a kind, one warning lists them.
_MOST_WARNINGS_OF_A_KIND = 5


def warnings_about(
    equations: Equations, labels: Mapping[str, str], layers: Sequence[Entries], mistakes: Mistakes
) -> tuple[str, ...]:
    """The warnings for a problem. `layers` are the file's tables and then every scenario's, applied or not.

    A scenario's misspelt parameter is a mistake, since the scenario would silently change nothing.
    """
    formulas = [formula for _, formula in (*constant_formulas(equations), *pointwise_formulas(equations))]
    formulas += [*equations.constraint_sides, *equations.outputs.values(), *equations.costs.values()]
    used = {name for formula in formulas for name in formula.names}
    # A family is in use if any entry is, since an offset leaves out the one at an end.
    used |= set(_families(used))
    if not used.issuperset(_families([*equations.parameters, *equations.definitions, *equations.series])):
        used |= _mentioned_in(layers)
    in_the_base = _families(layers[0].get("parameters", ()))
    for name in _families(equations.parameters):
        if name not in used and name not in in_the_base:
            _check_override(name, layers[0], mistakes)
    warnings = [*_unused_names(equations, used), *_idle_controls(equations), *_stray_labels(labels, layers)]
    return tuple(map(printable, warnings + mistakes.warnings))


def _unused_names(equations: Equations, used: set[str]) -> Iterator[str]:
    for kind, declared in (
        ("parameter", equations.parameters),
        ("definition", equations.definitions),
        ("series", equations.series),
        ("decision", equations.decisions),
    ):
        idle = [name for name in _families(declared) if name not in used]
        if len(idle) > _MOST_WARNINGS_OF_A_KIND:
            plural = f"{kind.removesuffix('s')}s"
            yield f"The {plural} {listing(idle)} are unused. Check for missing terms, or remove them."
        else:
            for name in idle:
                yield f"The {kind} '{name}' is unused. Check for a missing term, or remove it."


def _families(names: Iterable[str]) -> dict[str, None]:
    """The names without their indices, each once."""
    return dict.fromkeys(name.partition("[")[0] for name in names)


def _mentioned_in(layers: Sequence[Entries]) -> set[str]:
    """The words in the targets and in every scenario's formulas, found without parsing them."""

    def texts(entry: Any) -> Iterator[str]:
        if isinstance(entry, str):
            yield entry
        elif isinstance(entry, dict | list):
            for inner in entry.values() if isinstance(entry, dict) else entry:
                yield from texts(inner)

    keys = ("targets", *(("horizon", *FORMULA_TABLES) if len(layers) > 1 else ()))
    all_text = " ; ".join(texts([layer.get(key) for layer in layers for key in keys]))
    return {normalise(word) for word in re.findall(rf"{NUMBER}|({NAME})", plain(all_text))}


def _check_override(name: str, base: Entries, mistakes: Mistakes) -> None:
    """Report an unused parameter that a scenario adds, if its name is close to one of the file's."""
    meant = closest(name, base.get("parameters", ()))
    if meant is not None:
        message = f"the problem has no parameter '{name}', and no formula uses it. Did you mean '{meant}'?"
        mistakes.add(f"parameters.{name}", message)


def _idle_controls(equations: Equations) -> Iterator[str]:
    acting = equations.reached([*equations.dynamics.values(), *equations.constraint_sides])
    costed = equations.reached(equations.costs.values())
    for name in equations.controls:
        if name not in acting:
            effect = "affects nothing but its own cost" if name in costed else "affects nothing"
            yield f"The control '{name}' {effect}: no state's equation uses it. Check for a missing term."


def _stray_labels(labels: Mapping[str, str], layers: Sequence[Entries]) -> Iterator[str]:
    declared = dict.fromkeys(name for layer in layers for key in _LABELLED for name in layer.get(key, ()))
    stray = [name for name in labels if name not in declared and name not in ("t", "horizon", "objective")]
    stray = [name for name in stray if split_name(name)[0] not in _families(declared)]
    for name in stray[:_MOST_WARNINGS_OF_A_KIND]:
        yield f"The label for '{name}' is unused, as nothing has that name. {suggestion(name, declared)}"
