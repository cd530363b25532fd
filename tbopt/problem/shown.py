"""The user's choice of what to `show` in a figure or a table, and the formulas that each item stands for."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product

from tbopt.errors import ProblemError
from tbopt.expressions.names import INDEXED, NAME, label_of, normalise, split_list
from tbopt.expressions.tree import Expression, functionals_in
from tbopt.problem import rules
from tbopt.problem.expansion import Expander
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.problem import Problem
from tbopt.problem.reader import formula
from tbopt.text.quoting import described
from tbopt.text.suggestions import suggestion

# An entry's label in each stratum.
Place = tuple[tuple[str, str], ...]

# A title, and the formula after its equals sign. Relations are left for the parser to refuse.
_TITLED = re.compile(r"([^=]*[^=<>!])=([^=]+)")
_WORDS = re.compile(r"[^=(\[]*\w +\w[^=]*")

COSTATE, SWITCHING = "costate", "switching"
NEEDS_AN_OPTIMUM = (
    "belongs to an optimum's conditions, which a simulation, a robust or sampled policy, a study and a "
    "report do not keep. Ask solve for it, or plot a saved solution."
)
_ADJOINT = re.compile(rf"({COSTATE}|{SWITCHING})\s*\(([^()]*)\)")


@dataclass(frozen=True)
class Adjoint:
    """The costate of a state or the switching function of a control. The `subject` may have many entries."""

    kind: str
    subject: str
    entries: tuple[str, ...]


@dataclass(frozen=True)
class Item:
    """One panel, or one column, as the user asked for it."""

    text: str
    title: str = ""


def items_of(show: object) -> list[Item]:
    """The items in `show`: text with commas, a list of such texts, or a mapping from titles to formulas."""
    if isinstance(show, Mapping):
        items = [Item(str(text).strip(), str(title) * (title != text)) for title, text in show.items()]
    else:
        texts = show if isinstance(show, Iterable) and not isinstance(show, str) else [show]
        parts = [part for text in texts for part in _panels_in(str(text)) if part]
        titled = [(part, _TITLED.fullmatch(part)) for part in parts]
        items = [Item(match[2].strip(), match[1].strip()) if match else Item(part) for part, match in titled]
    if not items:
        raise ProblemError("show names nothing. Name a state or a formula, or leave show out.")
    return items


def _panels_in(text: str) -> list[str]:
    """Split text at its commas, but not after words in a row, which are a title: "Cases per 100,000 = I"."""
    parts: list[str] = []
    for part in split_list(text):
        if parts and _WORDS.fullmatch(parts[-1]):
            parts[-1] += ("," if part[:1].isdigit() else ", ") + part
        else:
            parts.append(part)
    return parts


def summed_family(text: str) -> str:
    """What stands in the brackets of `sum(...)`, which may name a family. It is empty for any other text."""
    summed = re.fullmatch(r"sum\s*\((.*)\)", text)
    return summed[1].strip() if summed else ""


def adjoint_of(problem: Problem, text: str) -> Adjoint | None:
    """What costate(S) or switching(u) stands for. None for any other text."""
    match = _ADJOINT.search(text)
    if match is None or match[1] in problem._declared or re.search(r"\w$", text[: match.start()]):
        return None
    kind, subject = match[1], match[2].strip()
    noun, choices = ("state", problem.states) if kind == COSTATE else ("control", problem.controls)
    if match[0] != text:
        raise ProblemError(f"show: {match[0]} cannot be part of a formula. Give it as an item of its own.")
    if not (entries := problem._matching(subject, choices)):
        advice = suggestion(subject, choices)
        raise ProblemError(f"show: {kind}(...) takes a {noun}, and {described(subject)} is none. {advice}")
    return Adjoint(kind, subject, tuple(entries))


def formulas_of(problem: Problem, text: str, *, functionals: bool = False) -> dict[Place, Expression]:
    """A formula for each label of a stratum that is an index in `text` and is not summed over.

    With `functionals` it may be one number for a stretch of time, as an output is.
    """
    indices = (label_of(index) for _, listed in re.findall(INDEXED, text) for index in listed.split(","))
    summed = {normalise(index) for index in re.findall(rf"\bfor\s+({NAME})\s+in\b", text)}
    bare = (re.split(r"\s*[-+]", index)[0] for index in indices)
    free = tuple(dict.fromkeys(index for index in bare if index in problem.strata and index not in summed))
    expander, mistakes = Expander(problem.equations.strata, problem._declared), Mistakes(problem.origin)
    scope, formulas = rules.Scope(problem.equations, mistakes), {}
    for labels in product(*(problem.strata[stratum] for stratum in free)):
        source = expander.text(text, expander.binding(free, labels)) if problem.strata else text
        expression = formula(source, "show", mistakes, functionals=functionals)
        scope.check_known(expression, "show")
        if functionals_in(expression.tree):
            scope.check_whole_run(expression, "show")
        mistakes.raise_any()
        formulas[tuple(zip(free, labels, strict=True))] = expression
    return formulas
