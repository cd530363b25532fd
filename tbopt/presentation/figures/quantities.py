"""The user's choice of panels, `show`, and what each item of it means in a problem."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

from tbopt.errors import ProblemError
from tbopt.expressions.names import INDEXED, NAME, canonical, label_of, normalise, split_list, split_name
from tbopt.expressions.printing import expression_of
from tbopt.expressions.tree import Expression, Name, Sum
from tbopt.presentation.figures import strata, style, symbols
from tbopt.problem import Problem, rules
from tbopt.problem.expansion import Expander
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.reader import formula
from tbopt.results.result import Show
from tbopt.text.suggestions import suggestion

# A title, and the formula after its equals sign. Relations are left for the parser to refuse.
_TITLED = re.compile(r"([^=]*[^=<>!])=([^=]+)")
_WORDS = re.compile(r"[^=(\[]*\w +\w[^=]*")


@dataclass(frozen=True)
class Item:
    """One panel as the user asked for it."""

    text: str
    title: str = ""


@dataclass(frozen=True)
class Curve:
    formula: Expression
    place: strata.Place = ()

    @property
    def name(self) -> str | None:
        """The name that the formula is, if it is no more."""
        return self.formula.tree.name if isinstance(self.formula.tree, Name) else None


@dataclass(frozen=True)
class Quantity:
    """One curve, or one for each stratum. `symbol` is `safe` text, and `label` is the user's own or empty."""

    curves: tuple[Curve, ...]
    symbol: str
    label: str = ""

    @property
    def total(self) -> Curve:
        return Curve(expression_of(Sum(tuple(("+", curve.formula.tree) for curve in self.curves))))


def items_of(show: Show) -> list[Item]:
    """From text with commas between its items, a list of such texts, or a mapping from titles to formulas."""
    if isinstance(show, Mapping):
        items = [Item(str(text).strip(), str(title)) for title, text in show.items()]
    else:
        texts = show if isinstance(show, Iterable) and not isinstance(show, str) else [show]
        parts = [part for text in texts for part in _panels_in(str(text)) if part]
        titled = [(part, _TITLED.fullmatch(part)) for part in parts]
        items = [Item(found[2].strip(), found[1].strip()) if found else Item(part) for part, found in titled]
    if not items:
        raise ProblemError("plot: show names nothing. Name a panel, or leave show out.")
    return items


def _panels_in(text: str) -> list[str]:
    """Words in a row are no formula, so the comma after them lies within a title: "Cases per 100,000 = I"."""
    parts: list[str] = []
    for part in split_list(text):
        if parts and _WORDS.fullmatch(parts[-1]):
            parts[-1] += ("," if part[:1].isdigit() else ", ") + part
        else:
            parts.append(part)
    return parts


def expanded(items: Iterable[Item], problems: Sequence[Problem]) -> list[Item]:
    """With a panel for each of the "states" and "controls", unless the problem has such a name itself."""
    found: list[Item] = []
    for item in items:
        if item.text in ("states", "controls") and not any(item.text in one._declared for one in problems):
            names = (name for one in problems for name in strata.families(one, getattr(one, item.text)))
            found += map(Item, dict.fromkeys(names))
        else:
            found.append(item)
    return found


def quantity_of(problem: Problem, item: Item) -> Quantity:
    """A name, a family or part of one, `sum` of such a family, or any formula."""
    summed = re.fullmatch(r"sum\s*\((.*)\)", item.text)
    if whole := summed and _named(problem, summed[1].strip()):
        found = Quantity((whole.total,), f"Total {whole.symbol}", whole.label)
    else:
        found = _named(problem, item.text) or _derived(problem, item.text)
    if item.title and "\n" in found.symbol:
        found = replace(found, symbol="")
    return replace(found, label=item.title or found.label)


def picked(show: Show, known: Iterable[str], problem: Problem, namespace: str = "") -> list[str]:
    """For a figure whose panels are fixed: those of `known` that `show` names, and by default all."""
    choices = list(known)
    if show is None:
        return choices
    found: list[str] = []
    for item in items_of(show):
        if item.title:
            raise ProblemError(
                f"plot: this figure takes its titles from [labels], so show cannot give {item.title!r}."
            )
        names = problem._matching(item.text, choices, namespace) or problem._matching(item.text, choices)
        found += names or [chosen("show", item.text, choices)]
    return list(dict.fromkeys(found))


def chosen(option: str, name: str, choices: Iterable[str]) -> str:
    known = list(choices)
    if canonical(name) not in known:
        raise ProblemError(f"plot: {option} cannot be {name!r}. {suggestion(str(name), known)}")
    return canonical(name)


def _named(problem: Problem, text: str) -> Quantity | None:
    entries = problem._matching(text, problem._names)
    if not entries:
        return None
    if len(entries) == 1:
        (name,) = entries
        label = problem.label(name)
        return Quantity(
            (Curve(expression_of(Name(name))),), style.symbol(problem, name), label * (label != name)
        )
    curves = tuple(Curve(expression_of(Name(name)), strata.place_of(problem, name)) for name in entries)
    family, indices = split_name(text)
    fixed = [index for index in indices if index not in problem.strata]
    symbol = style.symbol(problem, family) + f" ({style.safe(', '.join(fixed))})" * bool(fixed)
    return Quantity(curves, symbol, problem.labels.get(family, ""))


def _derived(problem: Problem, text: str) -> Quantity:
    """A stratum that stands as an index, and is not summed over, gives a curve for each of its labels."""
    indices = (label_of(index) for _, listed in re.findall(INDEXED, text) for index in listed.split(","))
    summed = {normalise(index) for index in re.findall(rf"\bfor\s+({NAME})\s+in\b", text)}
    bare = (re.split(r"\s*[-+]", index)[0] for index in indices)
    free = tuple(dict.fromkeys(index for index in bare if index in problem.strata and index not in summed))
    expander, mistakes = Expander(problem.equations.strata, problem._declared), Mistakes(problem.origin)
    curves = []
    for labels in product(*(problem.strata[stratum] for stratum in free)):
        source = expander.text(text, expander.binding(free, labels)) if problem.strata else text
        if text in problem.equations.outputs:
            mistakes.add(
                "show", f"'{text}' is an output, one number for a whole run. Give a formula in time."
            )
        else:
            expression = formula(source, "show", mistakes)
            rules.Scope(problem.equations, mistakes).check_known(expression, "show")
        mistakes.raise_any()
        curves.append(Curve(expression, tuple(zip(free, labels, strict=True))))
    typeset = None if free else symbols.of_formula(problem, curves[0].formula)
    return Quantity(tuple(curves), typeset or style.safe(text, 20))
