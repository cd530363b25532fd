"""Each subset of the controls, and its cost-effectiveness."""

from collections.abc import Iterator
from functools import partial

from tbopt.expressions.typesetting import Notation
from tbopt.presentation.blocks import (
    Block,
    Entry,
    Inline,
    Line,
    Named,
    Numeral,
    Paragraph,
    Tabular,
    symbol_of,
    terms,
)
from tbopt.presentation.files import Contents
from tbopt.presentation.views.scan import unverified
from tbopt.presentation.wording import title
from tbopt.studies.strategies.result import Strategies, Strategy, strategy_name

# These solves go on past the tolerance, so the error of an output is this power of it and not its square
# root.
_SHARPENED = 0.75
# A column of ratios is easier to read if none has more than four digits.
_FINEST_RATIO = 1e-4


def blocks(result: Strategies) -> Iterator[Block]:
    yield title(result.problem, "strategies", f"{result.seconds:.1f} s")
    yield optima(result)
    yield from cost_effectiveness(result)
    yield from _key(result)
    yield Paragraph(result.summary())
    yield from unverified(result.rows, terms("controls"), lambda row: [row.name])


def files(result: Strategies) -> Contents:
    return {
        "strategies.csv": result.to_frame(),
        "strategies": result.plot,
        "strategies-controls": partial(result.plot, "controls") if result.problem.controls else None,
    }


def optima(result: Strategies) -> Tabular:
    error = result.tolerance**_SHARPENED
    rows: list[tuple[Entry, ...]] = [
        (
            _typeset(result, row.controls),
            row.status,
            Numeral.within(row.objective, result.tolerance),
            *(Numeral.within(value, error) for value in row.outputs.values()),
        )
        for row in result.rows
    ]
    headers = [*terms("controls", "status", "objective"), *result.rows[0].outputs]
    return Tabular("Each strategy's optimum", headers, rows)


def cost_effectiveness(result: Strategies) -> Iterator[Block]:
    cost, burden = result.cost, result.burden
    weighed = [row for row in result.rows if row.dominated is not None]
    if not (cost and burden and weighed):
        return
    weighed.sort(key=lambda row: row.outputs[cost])
    rows: list[tuple[Entry, ...]] = [
        (_typeset(result, row.controls), *_economics(result, row, cost, burden), _verdict(result, row))
        for row in weighed
    ]
    headers = [
        *terms("controls", f"extra {cost}"),
        f"{result.problem.label(burden)} averted",
        *terms("ACER", "ICER", "verdict"),
    ]
    yield Tabular("Cost-effectiveness", headers, rows, captioned=True)
    yield Paragraph(
        f"Both ratios are extra {cost} for each unit of {burden} averted: the ACER against no control, and "
        "the ICER against the next cheaper strategy that is not dominated.",
        quiet=True,
    )


def _economics(result: Strategies, row: Strategy, cost: str, burden: str) -> Iterator[Numeral]:
    """Extra cost, burden averted and both ratios. A small difference of outputs has few right digits."""
    error, own = result.tolerance**_SHARPENED, row.outputs
    yield Numeral.within(row.extra_cost, error, own[cost])
    yield Numeral.within(row.averted, error, own[burden])
    cheaper = next((other.outputs for other in result.rows if other.controls == row.versus), None)
    steps = [own[name] - cheaper[name] if cheaper else 0.0 for name in (cost, burden)]
    for ratio, differences in ((row.acer, (row.extra_cost, row.averted)), (row.icer, steps)):
        growth = [abs(own[name] / x) for name, x in zip((cost, burden), differences, strict=True) if x]
        yield Numeral.within(ratio, max(error * max([1.0, *growth]), _FINEST_RATIO))


def _verdict(result: Strategies, row: Strategy) -> Line:
    """Where a strategy that was weighed stands among the others."""
    if row.tied_with is not None:
        return ("tied with ", *_typeset(result, row.tied_with), ", and dominated" if row.dominated else "")
    if row.dominance == "extended":
        return "dominated by a mix of others (extended)"
    if row.versus is None:
        return "cheapest on the frontier"
    return ("dominated by ", *_typeset(result, row.versus)) if row.dominated else "on the frontier"


def _typeset(result: Strategies, controls: tuple[str, ...]) -> tuple[Inline, ...]:
    """A strategy's name, with the symbols that the figures and the equations have."""
    notation = Notation([name for name in controls if name in result.problem._names])
    parts = [symbol_of(notation, name) if name in result.problem._names else name for name in controls]
    return tuple(piece for part in parts for piece in (" + ", part))[1:] or (strategy_name(controls),)


def _key(result: Strategies) -> Iterator[Block]:
    problem = result.problem
    if named := [Named(problem, name) for name in result.rows[-1].controls if problem.label(name) != name]:
        listed = [piece for name in named for piece in (", ", name)][1:]
        yield Paragraph(("The controls: ", *listed, "."), quiet=True)
