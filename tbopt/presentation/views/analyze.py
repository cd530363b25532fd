"""R0, the equilibria and their stability."""

import cmath
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from tbopt.analysis import Analysis
from tbopt.analysis.branches import Branches
from tbopt.analysis.portrait import Portrait
from tbopt.presentation.blocks import (
    Block,
    Bullets,
    Entry,
    Glyph,
    Identity,
    Line,
    Named,
    Numeral,
    Paragraph,
    Tabular,
    title,
)
from tbopt.presentation.files import Contents
from tbopt.problem import parse_expression
from tbopt.text.suggestions import listing

if TYPE_CHECKING:
    import pandas as pd

R0 = Glyph("R0", r"\mathcal{R}_0", "<msub><mi>ℛ</mi><mn>0</mn></msub>")

_MOST_ELASTICITIES = 30
_MOST_EIGENVALUES = 12
_MOST_STRAINS = 4
# A number this near to 1 is printed as 1, and rounding may decide its side.
_NEAR_ONE = 5e-7
_DIRECTIONS = {
    "forward": "The bifurcation is forward.",
    "backward": "The bifurcation is backward: endemic states exist where R0 is below 1.",
    None: "The usual theorem gives no direction, since the eigenvalue 0 is not simple or a is 0.",
}
_POINTS = {
    "Fold": "At a fold, two equilibria meet and vanish.",
    "Hopf point": "At a Hopf point, an oscillation begins, which is not followed.",
    "Invasion": "At an invasion, an absent strain can start to grow.",
}
_VERDICTS = {
    "stable": "locally asymptotically stable",
    "unstable": "unstable",
    "neutral": "stable, but only neutrally: it lies in a continuum of equilibria",
    "undecided": "of a stability that its eigenvalues cannot decide",
    "unknown": "of unknown stability, as the model has a delay",
}


def blocks(result: Analysis | Branches) -> Iterator[Block]:
    if isinstance(result, Branches):
        yield _stretches(result)
        yield from _bifurcations(result)
    else:
        yield title(result.problem, "R0, equilibria and stability")
        yield from findings(result)


def files(analysis: Analysis, branches: Branches | None = None, portrait: Portrait | None = None) -> Contents:
    contents: Contents = {}
    parts: dict[str, Analysis | Branches | Portrait | None] = {
        "analysis": None if analysis.period else analysis,
        "analysis-branches": branches,
        "analysis-portrait": portrait,
    }
    for name, part in parts.items():
        contents[f"{name}.csv"] = part.to_frame() if part else None
        contents[name] = part.plot if part and (part is not analysis or analysis._has_figure) else None
    contents["analysis-curves.csv"] = _curves(branches) if branches else None
    return contents


def _curves(branches: Branches) -> "pd.DataFrame":
    """A line for each point of each curve, for a figure of the user's own."""
    import pandas as pd

    names = [name for name in branches.problem.states if any(name in arc.states for arc in branches.curves)]
    numbers = list(branches.curves[0].r0) if branches.curves else []
    lines = [
        (i, arc.kind, arc.stability, *point)
        for i, arc in enumerate(branches.curves, 1)
        for point in zip(
            arc.values,
            *arc.r0.values(),
            *(arc.states.get(name, arc.values * math.nan) for name in names),
            strict=True,
        )
    ]
    return pd.DataFrame(lines, columns=["curve", "kind", "stability", branches.name, *numbers, *names])


def findings(analysis: Analysis) -> Iterator[Block]:
    if analysis.controls:
        levels = listing(f"{name} = {value:g}" for name, value in analysis.controls.items())
        yield Paragraph(f"Controls: {levels}.")
    if analysis.r0 is not None:
        yield from _reproduction(analysis)
    if analysis.effective is not None:
        when = "the start" if analysis.time is None else f"t = {analysis.time:g}"
        yield Paragraph((f"The effective number at {when} is ", Numeral(analysis.effective, 7), "."))
    if analysis.r0 is not None:
        yield from _elasticities(analysis)
        yield from _thresholds(analysis)
    if analysis.equilibria:
        yield from _equilibria(analysis)
    sentences = []
    for total in analysis.totals:
        summands = (name if weight == 1 else f"{weight:g}*{name}" for name, weight in total.weights.items())
        sentences.append(f"{_sum(list(summands))} stays at {total.value:z.7g}.")
    sentences += analysis.notes
    if analysis.period is None:
        sentences.append(
            f"The search took {analysis.starts} random starts for each set of strains. "
            "Other equilibria may exist."
        )
    yield Paragraph("\n".join(sentences), quiet=True)


def _bifurcations(branches: Branches) -> Iterator[Block]:
    """Where R0 is 1, and a column for each other point at which a curve changes."""
    problem, name = branches.problem, branches.name
    for point in branches.bifurcations:
        where: Line = (
            R0,
            f" is 1 at {name} = ",
            Numeral(point.value, 7),
            f". {_DIRECTIONS[point.direction]}",
        )
        yield Paragraph(where)
        if point.a is not None and point.b is not None:
            scaling = f", with the right null vector 1 in {point.unit}, and its product with the left one 1."
            yield Paragraph(
                (
                    "The coefficients of Castillo-Chavez and Song are a = ",
                    Numeral(point.a, 6),
                    " and b = ",
                    Numeral(point.b, 6),
                    scaling,
                )
            )
    if {point.direction for point in branches.bifurcations} == {"forward"} and any(
        arc.kind == "endemic" and (arc.r0["R0"] < 1 - _NEAR_ONE).any() for arc in branches.curves
    ):
        yield Paragraph("Even so, endemic states exist where R0 is below 1, away from the bifurcation.")
    kinds = {"Fold": branches.folds, "Hopf point": branches.hopf, "Invasion": branches.invasions}
    if points := [(kind, point) for kind, points in kinds.items() for point in points]:
        rows: list[Sequence[Entry]] = [(Named(problem, name), *(point.value for _, point in points))]
        if any(point.r0 is not None for _, point in points):
            rows.append(((R0,), *(point.r0 for _, point in points)))
        if any(point.period for point in branches.hopf):
            rows.append(("Period of the cycle", *(point.period for _, point in points)))
        rows += [
            (Named(problem, state), *(point.state[state] for _, point in points))
            for state in points[0][1].state
        ]
        yield Tabular("Where the branches change", ["At", *(kind for kind, _ in points)], rows, digits=7)
        yield Paragraph(" ".join(_POINTS[kind] for kind in kinds if kinds[kind]), quiet=True)
    yield from map(Paragraph, branches.notes)


def _stretches(branches: Branches) -> Tabular:
    """One row for each stretch of values over which the same kinds of equilibria exist."""
    rows: list[list[Entry]] = []
    for value, r0, equilibria in zip(branches.values, branches.r0, branches.equilibria, strict=True):
        kinds = "; ".join(sorted(f"{point.kind}, {point.stability}" for point in equilibria)) or "none"
        kinds = kinds.replace("unknown", "stability unknown")
        if rows and rows[-1][-1] == kinds:
            rows[-1][1], rows[-1][3] = value, r0
        else:
            rows.append([value, value, r0, r0, kinds])
    headers: list[Line] = ["From", "To", (R0, " from"), (R0, " to"), "Equilibria"]
    return Tabular(f"Against {branches.name}", headers, rows, digits=5, captioned=True)


def _reproduction(analysis: Analysis) -> Iterator[Block]:
    problem, strains = analysis.problem, analysis.strains.values()
    when = "" if analysis.time is None else f" at t = {analysis.time:g}"
    when += f" over a period of {analysis.period:g}" if analysis.period else ""
    infected = f"{when}, with {listing(analysis.infected)} as the infected states."
    largest = "\nIt is the largest of the strains' own numbers." if len(strains) > 1 else ""
    yield Paragraph((R0, " = ", Numeral(analysis.r0, 7), infected, largest))
    if len(strains) > 1:
        for i, strain in enumerate(strains, 1):
            symbol = _strain_symbol(i)
            yield Paragraph((f"For {listing(strain.states)}, ", symbol, " = ", Numeral(strain.r0, 7), "."))
            if strain.formula:
                yield Identity(symbol, strain.formula.text, problem)
            if strain.invasion is not None and strain.resident is not None:
                others = " and ".join(analysis.equilibria[strain.resident].strains)
                verdict = "it can invade" if strain.invasion > 1 else "it cannot invade"
                if abs(strain.invasion - 1) < _NEAR_ONE:
                    verdict = "the number does not decide whether it can invade"
                yield Paragraph(
                    (
                        f"Its invasion number at equilibrium {strain.resident + 1}, with {others}, is ",
                        Numeral(strain.invasion, 7),
                        f", so {verdict}.",
                    )
                )
            elif analysis._delayed:
                yield Paragraph("Under a delay it has no invasion number.", quiet=True)
            elif strain.elasticities:
                yield Paragraph(
                    "It has no invasion number: no otherwise stable endemic state was found without it.",
                    quiet=True,
                )
    elif analysis.formula:
        yield Identity(R0, analysis.formula.text, problem)
    if analysis.formula and parse_expression(problem, analysis.formula.text, "R0").names & set(
        problem.states
    ):
        yield Paragraph("A state in a formula stands for its value without disease.", quiet=True)
    if analysis.conditions and all(analysis.conditions.values()):
        yield Paragraph("The conditions of the next-generation method hold at the disease-free equilibrium.")


def _strain_symbol(i: int) -> Glyph:
    return Glyph(f"R0({i})", rf"\mathcal{{R}}_{{0,{i}}}", f"<msub><mi>ℛ</mi><mn>0,{i}</mn></msub>")


def _elasticities(analysis: Analysis) -> Iterator[Block]:
    """How R0, and that of each of several strains, answers to each parameter."""
    problem, elasticities = analysis.problem, analysis.elasticities
    columns: list[tuple[Line, Mapping[str, float | None]]] = [(("Elasticity of ", R0), elasticities)]
    if 1 < len(analysis.strains) <= _MOST_STRAINS:
        strains = enumerate(analysis.strains.values(), 1)
        columns += [
            (("of ", _strain_symbol(i)), strain.elasticities) for i, strain in strains if strain.elasticities
        ]
    sizes = {
        name: size for name in elasticities if (size := max(abs(column[name] or 0) for _, column in columns))
    }
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:_MOST_ELASTICITIES]
    rows: list[Sequence[Entry]] = [
        (Named(problem, name), problem.parameters[name], *(column[name] for _, column in columns))
        for name in largest
    ]
    if rows:
        yield Tabular(
            "Each parameter", ["Parameter", "Value", *(header for header, _ in columns)], rows, digits=5
        )
    if len(analysis.strains) > _MOST_STRAINS and elasticities:
        yield Paragraph("--json has each strain's own elasticities.", quiet=True)
    if len(rows) < len(sizes):
        yield Paragraph(f"These are the largest of {len(sizes)}. --json has them all.", quiet=True)
    if undefined := [name for name, value in elasticities.items() if value is None]:
        cause = (
            "changing one alone leaves no disease-free equilibrium nearby"
            if any(elasticities.values())
            else "R0 is 0, or is not smooth here"
        )
        yield Paragraph(f"There is no elasticity by {listing(undefined)}: {cause}.")


def _thresholds(analysis: Analysis) -> Iterator[Block]:
    """Each control's levels for R0 = 1 and for the end of the disease, and a sentence where they differ."""
    rows: list[Sequence[Entry]] = []
    cautions, none = [], "none in its bounds"
    for name, threshold in analysis.thresholds.items():
        level, last = threshold.level, threshold.eliminates
        missing = "not known" if threshold.subcritical is None else none if threshold.subcritical else None
        cells = none if level is None else level, missing if last is None else last
        rows.append((Named(analysis.problem, name), *cells, threshold.lowest_r0, threshold.highest_r0))
        if threshold.subcritical:
            reached = (
                f"R0 is below 1 at every level of {name}"
                if level is None
                else f"R0 is 1 at {name} = {level:.7g}"
            )
            lasts = f"at every level of {name} beyond that" if level is not None else "at all of them"
            lasts = lasts if last is None else f"until {name} = {last:.7g}"
            but = f"an endemic state lasts {lasts}"
            if free := threshold.free:
                but = f"endemic states exist with R0 below 1. None was found from {name} = "
                but += f"{free[0]:.7g} to {free[1]:.7g}"
            cautions.append(f"{reached}, but {but}. R0 below 1 is not enough to end the disease.")
    if rows:
        levels: list[Line] = [
            ("Level for ", R0, " = 1"),
            "Last endemic state",
            ("Lowest ", R0),
            ("Highest ", R0),
        ]
        yield Tabular("Constant controls", ["Control, on its own", *levels], rows)
    yield from map(Paragraph, cautions)


def _equilibria(analysis: Analysis) -> Iterator[Block]:
    problem, equilibria = analysis.problem, analysis.equilibria
    points = [equilibrium.state for equilibrium in equilibria]
    states = [name for name in problem.states if any(name in point for point in points)]
    rows = [(Named(problem, name), *(point.get(name) for point in points)) for name in states]
    headers = ["State", *(f"{i}: {equilibrium.kind}" for i, equilibrium in enumerate(equilibria, 1))]
    yield Tabular("The equilibria found", headers, rows, digits=7)
    for i, equilibrium in enumerate(equilibria, 1):
        named = equilibrium.strains and len(analysis.strains) > 1
        kind = equilibrium.kind + (f", with {' and '.join(equilibrium.strains)}" if named else "")
        yield Paragraph(f"Equilibrium {i} ({kind}) is {_VERDICTS[equilibrium.stability]}.")
        evidence = []
        if equilibrium.eigenvalues:
            evidence.append(f"Eigenvalues: {_eigenvalues(equilibrium.eigenvalues)}")
        if equilibrium.polynomial is not None:
            evidence.append(f"Characteristic polynomial: {_polynomial(equilibrium.polynomial)}")
        if equilibrium.routh_hurwitz:
            evidence.append(f"Routh-Hurwitz: {equilibrium.routh_hurwitz}")
        if problem._orders and (
            angles := [abs(cmath.phase(root)) for root in equilibrium.eigenvalues if root]
        ):
            evidence.append(f"Matignon: the least angle is {math.degrees(min(angles)):.5g} degrees")
        if evidence:
            yield Bullets(evidence)


def _eigenvalues(roots: Sequence[complex]) -> str:
    texts = [f"{z.real:z.5g}" + (f" +/- {z.imag:.5g}i" if z.imag else "") for z in roots if z.imag >= 0]
    return ", ".join(texts[:_MOST_EIGENVALUES]) + (", ..." if len(texts) > _MOST_EIGENVALUES else "")


def _polynomial(coefficients: Sequence[float]) -> str:
    monomials = []
    for power, value in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        variable = {0: "", 1: "s"}.get(power, f"s^{power}")
        factor = "" if value == 1 and variable else f"{value:.5g}"
        if value:
            monomials.append("*".join(filter(None, [factor, variable])))
    return _sum(monomials)


def _sum(summands: Sequence[str]) -> str:
    return " + ".join(summands).replace("+ -", "- ")
