"""Each strategy, and its cost-effectiveness."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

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
    title,
)
from tbopt.presentation.files import Contents
from tbopt.presentation.views.scan import unverified
from tbopt.studies.strategies.result import Strategies, Strategy, strategy_name

if TYPE_CHECKING:
    import pandas as pd

# More digits than this power of the tolerance gives would only crowd the table. They are shown where they
# set a strategy apart from another, down to the second share of the difference.
_TOLERANCE_POWER, _SHARE_OF_A_GAP = 0.75, 0.01
# A column of ratios is easier to read if none has more than four digits.
_FINEST_RATIO = 1e-4
# The relative error that is assumed of a result which was saved without any.
_ASSUMED_ERROR = 1e-5


def blocks(result: Strategies) -> Iterator[Block]:
    yield title(result.problem, "strategies", f"{result.seconds:.1f} s")
    yield optima(result)
    yield from cost_effectiveness(result)
    yield from over_draws(result)
    yield from _key(result)
    yield Paragraph(result.summary())
    yield from unverified(result.rows, terms(_heading(result)), lambda row: [row.name])


def files(result: Strategies) -> Contents:
    return {
        "strategies.csv": result.to_frame(),
        "strategies": result.plot,
        "strategies-controls": partial(result.plot, "controls") if result.problem.controls else None,
        "strategies-draws.csv": _draws_frame(result),
        "strategies-acceptability.csv": _acceptability_frame(result),
        "strategies-acceptability": partial(result.plot, "acceptability") if result.acceptability else None,
    }


def _draws_frame(result: Strategies) -> "pd.DataFrame | None":
    import pandas as pd

    numbers = pd.RangeIndex(1, result.draws + 1)
    clouds = {
        row.name: pd.DataFrame({"averted": row.averted_draws, "extra_cost": row.extra_cost_draws}, numbers)
        for row in result.rows
        if row.averted_draws is not None
    }
    return pd.concat(clouds, names=[result._heading, "draw"]) if clouds else None


def _acceptability_frame(result: Strategies) -> "pd.DataFrame | None":
    import pandas as pd

    if (curve := result.acceptability) is None:
        return None
    index = pd.Index(curve.willingness, name="willingness")
    return pd.DataFrame(curve.shares.T, index, [row.name for row in result.rows])


def optima(result: Strategies) -> Tabular:
    shown = {name: _resolutions(result, name) for name in result.rows[0].outputs}
    rows: list[tuple[Entry, ...]] = [
        (
            *[row.name * result._is_named(row)] * result._has_names,
            _typeset(result, row.controls),
            row.status,
            Numeral.within(row.objective, result.tolerance),
            *(Numeral.known_to(value, shown[name][row]) for name, value in row.outputs.items()),
        )
        for row in result.rows
    ]
    headers = [
        *terms(*["strategy"] * result._has_names, "controls", "status", "objective"),
        *result.rows[0].outputs,
    ]
    return Tabular("Each strategy's optimum", headers, rows)


def cost_effectiveness(result: Strategies) -> Iterator[Block]:
    cost, burden = result.cost, result.burden
    weighed = [row for row in result.rows if row.dominated is not None]
    if not (cost and burden and weighed):
        return
    weighed.sort(key=lambda row: row.outputs[cost])
    costs, burdens = _resolutions(result, cost), _resolutions(result, burden)
    by_controls, recovered = result._by_controls, result.recovered
    rows: list[tuple[Entry, ...]] = [
        (
            _name(result, row),
            _difference(row.extra_cost, row, result.rows[0], cost, costs[row]),
            _difference(row.averted, row, result.rows[0], burden, burdens[row]),
            _ratio(row.acer, row, result.rows[0], {cost: row.extra_cost, burden: row.averted}),
            _icer(row, by_controls[row.versus or ()], cost, burden),
            *([_iar(row, result.rows[0], burden, recovered)] if recovered else []),
            _verdict(result, row, by_controls[row.versus or ()]),
        )
        for row in weighed
    ]
    headers = [
        *terms(_heading(result), f"extra {cost}"),
        f"{result.problem.label(burden)} averted",
        *terms("ACER", "ICER", *["IAR"] * bool(recovered), "verdict"),
    ]
    yield Tabular("Cost-effectiveness", headers, rows, captioned=True)
    yield Paragraph(
        f"Both ratios are extra {cost} for each unit of {burden} averted: the ACER against no control, and "
        "the ICER against the next cheaper strategy that is not dominated."
        + f" The infection averted ratio, IAR, is {burden} averted over {recovered}."
        * bool(recovered),
        quiet=True,
    )


def over_draws(result: Strategies) -> Iterator[Block]:
    """The intervals of the cost-effectiveness table, and which strategy is best at each price."""
    cost, burden = result.cost or "", result.problem.label(result.burden or "")
    costed = [row for row in result.rows if row.averted_draws is not None]
    if not costed:
        return
    costed.sort(key=lambda row: row.outputs[cost])
    rows: list[tuple[Entry, ...]] = [
        (
            _name(result, row),
            _interval(row.extra_cost_interval),
            _interval(row.averted_interval),
            "no interval" if row.icer_note else _interval(row.icer_interval),
            *[_interval(row.iar_interval)] * bool(result.recovered),
        )
        for row in costed
    ]
    headers = [*terms(_heading(result), f"extra {cost}"), f"{burden} averted"]
    headers += terms("ICER", *["IAR"] * bool(result.recovered))
    yield Tabular(f"95% intervals over {result.draws} draws", headers, rows, captioned=True)
    for row in (row for row in costed if row.icer_note):
        yield Paragraph(("The ICER of ", *_name(result, row), f" has no interval: {row.icer_note}."))
    if (curve := result.acceptability) is None:
        return
    rows = []
    for leader, group in groupby(range(len(curve.willingness)), curve.shares.argmax(axis=0).__getitem__):
        places = list(group)
        prices, shares = curve.willingness[places], 100 * curve.shares[leader, places]
        name, spread = _name(result, result.rows[leader]), (shares.min(), shares.max())
        rows.append((name, _interval((prices[0], prices[-1])), _interval(spread, 3, percent=True)))
    headers = [*terms(_heading(result), "willingness to pay", "draws in which it is best")]
    yield Tabular("Most often the best buy", headers, rows, captioned=True)
    yield Paragraph(
        "Each policy stays the optimum for the file's values. The best buy in a draw has the highest net "
        f"benefit: the willingness to pay times the {result.burden} averted, less the extra {cost}.",
        quiet=True,
    )


def _interval(ends: tuple[float, float] | None, digits: int = 4, *, percent: bool = False) -> Line:
    """Both ends, or one if they read the same."""
    if ends is None:
        return Numeral(None)
    low, high = (Numeral(float(end), digits, percent=percent) for end in ends)
    return low if low.plain() == high.plain() else (low, " to ", high)


def _resolutions(result: Strategies, name: str) -> dict[Strategy, float]:
    """For each row, the error to which an output is shown. It is never below the real one."""
    values = np.array([row.outputs[name] for row in result.rows])
    values[np.isinf(values)] = np.nan
    errors = np.nan_to_num([row.errors.get(name, 0.0) for row in result.rows])
    leaders = [row.controls if row.tied_with is None else row.tied_with for row in result.rows]
    ties, shown = np.unique([strategy_name(leader) for leader in leaders], return_inverse=True)[1], {}
    for row, value, error, tie in zip(result.rows, values, errors, ties, strict=True):
        gaps, finest = np.abs(values - value), np.inf
        # A result that was saved without errors cannot tell a gap from noise.
        if name in (result.cost, result.burden) and name in row.errors:
            finest = _SHARE_OF_A_GAP * gaps[(gaps > errors + error) & (ties != tie)].min(initial=np.inf)
        shown[row] = float(max(error, min(result.tolerance**_TOLERANCE_POWER * abs(value), finest)))
    return shown


def _margin(row: Strategy, versus: Strategy, name: str) -> float:
    """The error of the difference between two rows in an output."""
    return float(
        np.nansum([side.errors.get(name, _ASSUMED_ERROR * abs(side.outputs[name])) for side in (row, versus)])
    )


def _difference(value: float, row: Strategy, none: Strategy, name: str, resolution: float) -> Numeral:
    return Numeral.known_to(value if abs(value) > _margin(row, none, name) else 0 * value, resolution)


def _icer(row: Strategy, cheaper: Strategy, *names: str) -> Numeral:
    return _ratio(row.icer, row, cheaper, {name: row.outputs[name] - cheaper.outputs[name] for name in names})


def _iar(row: Strategy, none: Strategy, burden: str, recovered: str) -> Numeral:
    if not np.isfinite(row.iar):
        return Numeral(None)
    error = (_margin(row, none, burden) + abs(row.iar) * row.errors[recovered]) / row.outputs[recovered]
    return Numeral.known_to(row.iar, max(error, _FINEST_RATIO * abs(row.iar)))


def _ratio(value: float, row: Strategy, versus: Strategy, differences: dict[str, float]) -> Numeral:
    """A ratio with its right digits. Its relative error is the sum of those of its two differences."""
    error = sum(_margin(row, versus, name) / abs(x) for name, x in differences.items() if x)
    return Numeral.known_to(value, max(error, _FINEST_RATIO) * abs(value))


def _verdict(result: Strategies, row: Strategy, versus: Strategy) -> Line:
    """Where a strategy that was weighed stands among the others."""
    if row.tied_with is not None:
        leader = _name(result, result._by_controls[row.tied_with])
        return ("tied with ", *leader, ", and dominated" if row.dominated else "")
    if row.dominance == "extended":
        return "dominated by a mix of others (extended)"
    if row.versus is None:
        return "cheapest on the frontier"
    if not row.dominated:
        return "on the frontier, tied with a mix of others" if row.tied_with_mix else "on the frontier"
    level = [
        f", with the same {name}"
        for name in (result.cost or "", result.burden or "")
        if abs(row.outputs[name] - versus.outputs[name]) <= _margin(row, versus, name)
    ]
    return ("dominated by ", *_name(result, versus), *level)


def _heading(result: Strategies) -> str:
    return "strategy" if result._has_names else "controls"


def _name(result: Strategies, row: Strategy) -> tuple[Inline, ...]:
    return _typeset(result, row.controls) if row.name == strategy_name(row.controls) else (row.name,)


def _typeset(result: Strategies, controls: tuple[str, ...]) -> tuple[Inline, ...]:
    """A strategy's controls, with the symbols that the figures and the equations have."""
    notation = Notation([name for name in controls if name in result.problem._names])
    parts = [symbol_of(notation, name) if name in result.problem._names else name for name in controls]
    return tuple(piece for part in parts for piece in (" + ", part))[1:] or (strategy_name(controls),)


def _key(result: Strategies) -> Iterator[Block]:
    problem = result.problem
    used = dict.fromkeys(name for row in result.rows for name in row.controls)
    if named := [Named(problem, name) for name in used if problem.label(name) != name]:
        listed = [piece for name in named for piece in (", ", name)][1:]
        yield Paragraph(("The controls: ", *listed, "."), quiet=True)
