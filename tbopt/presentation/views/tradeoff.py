"""The least burden for each budget."""

from collections.abc import Iterator
from functools import partial

from tbopt.presentation.blocks import Block, Line, Numeral, Paragraph, Tabular, term, terms, title
from tbopt.presentation.files import Contents
from tbopt.presentation.views.scan import unverified
from tbopt.solution.sentences import decision_digits
from tbopt.studies.tradeoff import Tradeoff
from tbopt.text.digits import Errors


def blocks(result: Tradeoff) -> Iterator[Block]:
    yield title(
        result.problem, f"trade-off of {result.burden} against {result.cost}", f"{result.seconds:.1f} s"
    )
    yield from budgets(result)
    yield Paragraph(result.summary())
    yield from unverified(result.rows, terms("budget"), lambda row: [row.budget])


def files(result: Tradeoff) -> Contents:
    tables = {"tradeoff.csv": result.to_frame(), "tradeoff-policies.csv": result.policies()}
    return {**tables, "tradeoff": result.plot, "tradeoff-controls": partial(result.plot, "controls")}


def budgets(result: Tradeoff) -> Iterator[Block]:
    columns = result._columns()
    headings: dict[str, Line] = {"cost": result.cost, "burden": result.burden, "icer": term("ICER")}
    headings |= {name: term(name) for name in ("budget", "status", "horizon")}
    # The budget is met, and the burden is each solve's objective. The rest follows from the policy's shape.
    errors = Errors.at(result.tolerance)
    for name in columns.keys() - {"budget", "status"}:
        error = errors.objective if name in ("cost", "burden") else errors.shape
        if name in result.problem.decisions:
            columns[name] = [
                Numeral(x, decision_digits(result.problem, name, x, error)) for x in columns[name]
            ]
        else:
            columns[name] = [Numeral.within(x, error) for x in columns[name]]
    rows = list(zip(*columns.values(), strict=True))
    yield Tabular("What each budget buys", [headings.get(name, name) for name in columns], rows, digits=6)
    yield Paragraph(
        f"The ICER is the extra {result.cost} for one more unit of {result.burden} averted, at that budget. "
        "It is infinite where a little more buys nothing.",
        quiet=True,
    )
