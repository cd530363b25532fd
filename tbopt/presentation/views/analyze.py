"""R0, the equilibria and their stability."""

from collections.abc import Iterator, Sequence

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

R0 = Glyph("R0", r"\mathcal{R}_0", "<msub><mi>ℛ</mi><mn>0</mn></msub>")

_MOST_ELASTICITIES = 30
_MOST_EIGENVALUES = 12
_VERDICTS = {
    "stable": "locally asymptotically stable",
    "unstable": "unstable",
    "neutral": "stable, but only neutrally: it lies in a continuum of equilibria",
    "undecided": "of a stability that its eigenvalues cannot decide",
}


def blocks(result: Analysis | Branches) -> Iterator[Block]:
    if isinstance(result, Branches):
        yield _stretches(result)
    else:
        yield title(result.problem, "R0, equilibria and stability")
        yield from findings(result)


def files(analysis: Analysis, branches: Branches | None = None, portrait: Portrait | None = None) -> Contents:
    contents: Contents = {}
    parts: dict[str, Analysis | Branches | Portrait | None] = {
        "analysis": analysis,
        "analysis-branches": branches,
        "analysis-portrait": portrait,
    }
    for name, part in parts.items():
        contents[f"{name}.csv"] = part.to_frame() if part else None
        contents[name] = part.plot if part else None
    return contents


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
        yield from _elasticities_and_thresholds(analysis)
    if analysis.equilibria:
        yield from _equilibria(analysis)
    sentences = []
    for total in analysis.totals:
        summands = (name if weight == 1 else f"{weight:g}*{name}" for name, weight in total.weights.items())
        sentences.append(f"{_sum(list(summands))} stays at {total.value:z.7g}.")
    search = f"The search took {analysis.starts} random starts for each set of strains."
    yield Paragraph(
        "\n".join([*sentences, *analysis.notes, f"{search} Other equilibria may exist."]), quiet=True
    )


def _stretches(branches: Branches) -> Tabular:
    """One row for each stretch of values over which the same kinds of equilibria exist."""
    rows: list[list[Entry]] = []
    for value, r0, equilibria in zip(branches.values, branches.r0, branches.equilibria, strict=True):
        kinds = (
            "; ".join(f"{equilibrium.kind}, {equilibrium.stability}" for equilibrium in equilibria) or "none"
        )
        if rows and rows[-1][-1] == kinds:
            rows[-1][1], rows[-1][3] = value, r0
        else:
            rows.append([value, value, r0, r0, kinds])
    headers: list[Line] = ["From", "To", (R0, " from"), (R0, " to"), "Equilibria"]
    return Tabular(f"Against {branches.name}", headers, rows, digits=5, captioned=True)


def _reproduction(analysis: Analysis) -> Iterator[Block]:
    problem, strains = analysis.problem, analysis.strains.values()
    when = "" if analysis.time is None else f" at t = {analysis.time:g}"
    infected = f"{when}, with {listing(analysis.infected)} as the infected states."
    largest = "\nIt is the largest of the strains' own numbers." if len(strains) > 1 else ""
    yield Paragraph((R0, " = ", Numeral(analysis.r0, 7), infected, largest))
    if len(strains) > 1:
        for i, strain in enumerate(strains, 1):
            symbol = Glyph(f"R0({i})", rf"\mathcal{{R}}_{{0,{i}}}", f"<msub><mi>ℛ</mi><mn>0,{i}</mn></msub>")
            yield Paragraph((f"For {listing(strain.states)}, ", symbol, " = ", Numeral(strain.r0, 7), "."))
            if strain.formula:
                yield Identity(symbol, strain.formula.text, problem)
    elif analysis.formula:
        yield Identity(R0, analysis.formula.text, problem)
    if analysis.formula and parse_expression(problem, analysis.formula.text, "R0").names & set(
        problem.states
    ):
        yield Paragraph("A state in a formula stands for its value without disease.", quiet=True)
    if all(analysis.conditions.values()):
        yield Paragraph("The conditions of the next-generation method hold at the disease-free equilibrium.")


def _elasticities_and_thresholds(analysis: Analysis) -> Iterator[Block]:
    """How R0 answers to each parameter and to each control."""
    problem, elasticities = analysis.problem, analysis.elasticities
    sizes = {name: abs(value) for name, value in elasticities.items() if value}
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:_MOST_ELASTICITIES]
    rows: list[Sequence[Entry]]
    if rows := [(Named(problem, name), problem.parameters[name], elasticities[name]) for name in largest]:
        yield Tabular("Each parameter", ["Parameter", "Value", ("Elasticity of ", R0)], rows, digits=5)
    if len(rows) < len(sizes):
        yield Paragraph(f"These are the largest of {len(sizes)}. --json has them all.", quiet=True)
    if undefined := [name for name, value in elasticities.items() if value is None]:
        cause = (
            "changing one alone leaves no disease-free equilibrium nearby"
            if rows
            else "R0 is 0, or is not smooth here"
        )
        yield Paragraph(f"There is no elasticity by {listing(undefined)}: {cause}.")
    rows = []
    for name, threshold in analysis.thresholds.items():
        level: Entry = "none in its bounds" if threshold.level is None else threshold.level
        rows.append((Named(problem, name), level, threshold.lowest_r0, threshold.highest_r0))
    if rows:
        levels = [("Level for ", R0, " = 1"), ("Lowest ", R0), ("Highest ", R0)]
        yield Tabular("Constant controls", ["Control, on its own", *levels], rows)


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
            evidence.append(f"Routh-Hurwitz: {equilibrium.routh_hurwitz}")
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
