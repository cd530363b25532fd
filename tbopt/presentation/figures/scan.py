"""Figures of a scan: outputs against a name, families of controls, heat maps and the trade-off curve."""

from collections.abc import Container, Iterator, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from tbopt.common.arrays import Array
from tbopt.errors import ProblemError
from tbopt.presentation.figures import strata, style, symbols
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.contours import THRESHOLD, draw_contours
from tbopt.presentation.figures.courses import MOST_RUNS, Course, evenly_chosen, runs_of_rows
from tbopt.presentation.figures.quantities import chosen, picked, picked_controls
from tbopt.problem import Problem
from tbopt.results.result import Show
from tbopt.studies.batch import Row
from tbopt.studies.batch.tables import figures_of, sought
from tbopt.studies.scan.result import Scan, middle_of

OUTPUTS = "outputs."
_FIGURES = ("outputs", "controls", "heatmap", "tradeoff")
_FIGURES_OF_R0 = ("outputs", "heatmap")
# Keywords for `Axes.plot`: a point without a verified optimum.
_FAILED = style.mixed(color=style.COLOURS[-1], marker="x", linestyle="", clip_on=False)
# Keywords for `Axes.plot`: where the best policy jumps from one local optimum to another.
_CROSSING = style.mixed(color=style.COLOURS[1], linewidth=2.5, label="The best policy jumps", zorder=4)
# In inches, with its colour bar.
_NARROWEST_MAP = 2.2
_MOST_LINES = 6
_MOST_CURVES = 12
_MOST_MARKED = 30


def scan_figure(
    scan: Scan, kind: str | None, x: str | None, y: str | None, show: Show, canvas: Canvas
) -> Figure:
    names = _varying(scan)
    kind = kind or ("heatmap" if len(names) > 1 else "outputs")
    chosen("kind", kind, _FIGURES if scan.solved else _FIGURES_OF_R0)
    if kind == "tradeoff":
        if show is not None:
            raise ProblemError(
                "plot: the trade-off has one panel, so show has no use. Choose its axes with x and y."
            )
        first, second = _traded(scan.problem)
        quantities = [*scan.rows[0].outputs, "objective"]
        return _tradeoff(
            scan, chosen("x", x or first, quantities), chosen("y", y or second, quantities), canvas
        )
    x = chosen("x", x or next((name for name in names if name != y), names[0]), scan.grid)
    if kind == "controls":
        return _controls(scan, x, show, canvas)
    remaining = [name for name in scan.grid if name != x]
    second_name = chosen("y", y, remaining) if y else next((name for name in names if name != x), None)
    if kind == "outputs":
        return _outputs(scan, x, second_name, show, canvas)
    if second_name is None:
        raise ProblemError('A heat map needs a scan of two names. Use plot("outputs") for one.')
    return _heatmap(scan, x, second_name, show, canvas)


def runs(scan: Scan) -> Iterator[Course]:
    varied = [name for name, axis in scan.grid.items() if len(axis) > 1] or list(scan.grid)
    named = {
        ", ".join(f"{style.symbol(scan.problem, name)} = {row.values[name]:g}" for name in varied): row
        for row in evenly_chosen([row for row in scan.rows if row.time is not None], MOST_RUNS)
    }
    return runs_of_rows(scan.problem, named, len(scan.rows), varied=True)


def quantities_shown(problem: Problem, quantities: Sequence[str | None], show: Show) -> list[str]:
    """Those of a study's quantities that `show` names. Its objective, None, has the empty name in figures."""
    names = picked(show, [name or "objective" for name in quantities], problem, OUTPUTS)
    return [name if name in quantities else "" for name in names]


def with_decisions(
    problem: Problem, quantities: Sequence[str | None], varied: Container[str] = ()
) -> list[str | None]:
    """A study's quantities, followed by the decisions that the solver chose, which are not `varied`."""
    free = [name for name, decision in problem.decisions.items() if not decision.off and name not in varied]
    return list(dict.fromkeys([*quantities, *(free if None in quantities else ())]))


def _results(scan: Scan, show: Show) -> list[str]:
    return quantities_shown(scan.problem, with_decisions(scan.problem, scan._quantities, scan.grid), show)


def _values(rows: Sequence[Row], quantity: str) -> list[float]:
    if not quantity or quantity in rows[0].outputs:
        return figures_of(rows, quantity or None)
    return [row.decisions.get(quantity, np.nan) for row in rows]


def quantity_label(problem: Problem, output: str, width: int = 34) -> str:
    if not output:
        return "Objective"
    if output not in problem.equations.outputs and problem._matching(output, problem.decisions):
        return style.label(problem, output, width)
    return symbols.of_r0(problem, problem.label(output)) or style.safe(problem.label(output), width)


def mark_failures(axes: Axes, positions: Sequence[float], solved: bool) -> None:
    """Mark failed points with crosses along the foot of a panel."""
    if len(positions):
        foot, label = axes.get_xaxis_transform(), f"No {sought(solved)}"
        axes.plot(positions, np.zeros(len(positions)), transform=foot, label=label, **_FAILED)


def _outputs(scan: Scan, x: str, family: str | None, show: Show, canvas: Canvas) -> Figure:
    """Draw each output against `x`. Its strata share a panel, and are then at the median of `family`."""
    problem, outputs = scan.problem, _results(scan, show)
    groups = strata.families(problem, outputs, OUTPUTS)
    if stratified := len(groups) < len(outputs):
        family = None
    along, lines = np.unique(scan.grid[x]), _lines(scan, x, family)
    for axes, (name, entries) in zip(canvas.panels(len(groups)), groups.items(), strict=True):
        alone = {"color": "black"} if stratified else {}
        looks = strata.looks_of(axes, problem, entries, OUTPUTS) if len(entries) > 1 else [alone]
        for entry, stratum in zip(entries, looks, strict=True):
            for i, (label, rows) in enumerate(lines.items()):
                # Where lines are too short to see, as beside a failed point, markers still show.
                marker = "o" if len(along) <= _MOST_MARKED or scan.failed else ""
                look = style.mixed(style.line(i, marker=marker, markersize=2.5), stratum, markevery=None)
                axes.plot(along, _values(rows, entry), label=label, **look)
                for pair in _crossed(scan, rows):
                    axes.plot([row.values[x] for row in pair], _values(pair, entry), **_CROSSING)
        drawn = [row for rows in lines.values() for row in rows]
        mark_failures(axes, [row.values[x] for row in drawn if row.failed], scan.solved)
        if _crosses_threshold(scan, entries[0], drawn):
            axes.axhline(1, label=THRESHOLD["label"], **style.BOUND)
        _scale(axes, "x", along)
        axes.set_xlabel(style.label(problem, x, style.letters(axes)))
        style.title(axes, quantity_label(problem, name, style.letters(axes)))
    return _finish(canvas, scan, (x, family))


def _controls(scan: Scan, x: str, show: Show, canvas: Canvas) -> Figure:
    """Draw each control along `x`. Colours stand for `x` here, so each stratum has a panel of its own."""
    problem = scan.problem
    if not problem.controls:
        raise ProblemError('plot: the problem has decisions, and no controls to draw. Use plot("outputs").')
    names = picked_controls(show, problem.controls, problem)
    panels = canvas.panels(len(names))
    rows = [row for row in _plane(scan, x, None)[0] if row.time is not None]
    colours = _colour_bar(panels, scan, x)
    for axes, name in zip(panels, names, strict=True):
        for row in evenly_chosen(rows, _MOST_CURVES):
            colour = colours.to_rgba(np.array(row.values[x]))
            axes.plot(np.asarray(row.time), row.curves[name], color=colour, linewidth=1.1)
        style.name_panel(axes, problem, name)
    style.time_axis(panels, problem, max((row.horizon for row in rows), default=problem.horizon_bounds[1]))
    return _finish(canvas, scan, (x,))


def _heatmap(scan: Scan, x: str, y: str, show: Show, canvas: Canvas) -> Figure:
    outputs = _results(scan, show)
    panels = canvas.panels(len(outputs), narrowest=_NARROWEST_MAP)
    plane, across, up = _plane(scan, x, y), np.unique(scan.grid[x]), np.unique(scan.grid[y])
    failed = [(row.values[x], row.values[y]) for rows in plane for row in rows if row.failed]
    for axes, output in zip(panels, outputs, strict=True):
        values = np.ma.masked_invalid([_values(rows, output) for rows in plane])
        cells = axes.pcolormesh(_edges(across), _edges(up), values, cmap=style.COLOUR_MAP, rasterized=True)
        bar = axes.figure.colorbar(cells, ax=axes)
        bar.ax.tick_params(labelsize=style.SMALL_TEXT)
        bar.ax.ticklabel_format(useOffset=False, scilimits=(-3, 5), useMathText=True)
        bar.ax.yaxis.get_offset_text().set_fontsize(style.SMALL_TEXT)
        for border in _borders(scan, plane, _edges(across), _edges(up)):
            axes.plot(*border, **_CROSSING)
        if failed:
            size = min(6, 80 / max(len(across), len(up)))
            axes.plot(*np.transpose(failed), ms=size, label=f"No {sought(scan.solved)}", **_FAILED)
        _scale(axes, "x", across)
        _scale(axes, "y", up)
        if min(values.shape) > 1 and _is_r0(scan, output):
            draw_contours(axes, across, up, values)
        axes.set(xlabel=style.label(scan.problem, x, 22), ylabel=style.label(scan.problem, y, 20))
        style.title(axes, quantity_label(scan.problem, output, style.letters(axes) - 6))
    return _finish(canvas, scan, (x, y))


def _tradeoff(scan: Scan, x: str, y: str, canvas: Canvas) -> Figure:
    along, family = [*_varying(scan), None][:2]
    assert along is not None
    outputs = [name if name in scan.rows[0].outputs else "" for name in (x, y)]
    (axes,) = canvas.panels(1, height=min(0.75 * canvas.width, 3.4))
    colours = _colour_bar([axes], scan, along)
    for i, (label, rows) in enumerate(_lines(scan, along, family).items()):
        across, up = (_values(rows, output) for output in outputs)
        axes.plot(across, up, label=label, **(style.line(i) if family else style.BASELINE))
        axes.scatter(across, up, s=16, c=colours.to_rgba(np.unique(scan.grid[along])), zorder=3)
    axes.set(xlabel=quantity_label(scan.problem, outputs[0]), ylabel=quantity_label(scan.problem, outputs[1]))
    return _finish(canvas, scan, (along, family))


def _is_r0(scan: Scan, output: str) -> bool:
    """Whether `output` is an R0 that the scan added."""
    return output in scan.rows[0].outputs and not (scan.solved and output in scan.problem.equations.outputs)


def _crosses_threshold(scan: Scan, output: str, rows: Sequence[Row]) -> bool:
    values = np.array(_values(rows, output))
    return _is_r0(scan, output) and bool((values < 1).any() and (values > 1).any())


def _crossed(scan: Scan, rows: Container[Row]) -> list[list[Row]]:
    """The pairs of `rows` between which the best policy jumps."""
    pairs = [[scan.rows[position] for position in crossing.rows] for crossing in scan.crossings]
    return [pair for pair in pairs if pair[0] in rows and pair[1] in rows]


def _borders(
    scan: Scan, plane: Sequence[Sequence[Row]], across: Array, up: Array
) -> list[tuple[Array, Array]]:
    """The borders between cells at which the best policy jumps, each as its two x and its two y."""
    cells, borders = {row: (i, j) for j, rows in enumerate(plane) for i, row in enumerate(rows)}, []
    for before, after in _crossed(scan, cells):
        i, j = cells[after]
        sideways = cells[before][1] == j
        borders.append((across[[i, i]], up[[j, j + 1]]) if sideways else (across[[i, i + 1]], up[[j, j]]))
    return borders


def _varying(scan: Scan) -> list[str]:
    """The names with more than one value, or failing that the first."""
    return [name for name, axis in scan.grid.items() if len(set(axis)) > 1] or [next(iter(scan.grid))]


def _traded(problem: Problem) -> tuple[str, str]:
    """The trade-off's default axes: `cost` and `cases`, or else other outputs and then the objective."""
    outputs = list(problem.equations.outputs)
    spare = iter([*(name for name in outputs if name not in ("cost", "cases")), "objective", "objective"])
    return "cost" if "cost" in outputs else next(spare), "cases" if "cases" in outputs else next(spare)


def _plane(scan: Scan, x: str, y: str | None) -> list[list[Row]]:
    """Rows by rising `y` and then rising `x`, with each other name at its median."""
    names = list(scan.grid)
    positions = [
        np.unique(axis, return_index=True)[1] if name in (x, y) else np.array([middle_of(axis)])
        for name, axis in scan.grid.items()
    ]
    indices = np.ravel_multi_index(np.ix_(*positions), [len(axis) for axis in scan.grid.values()])
    lines = np.moveaxis(indices, names.index(x), -1).reshape(-1, len(positions[names.index(x)]))
    return [[scan.rows[i] for i in line] for line in lines]


def _lines(scan: Scan, x: str, family: str | None) -> dict[str, list[Row]]:
    """Rows along `x` for a few values of `family`, by their entry in the legend."""
    plane = _plane(scan, x, family)
    if family is None:
        return {"": plane[0]}
    name = style.label(scan.problem, family)
    return {f"{name} = {rows[0].values[family]:g}": rows for rows in evenly_chosen(plane, _MOST_LINES)}


def _is_logarithmic(values: Array) -> bool:
    """Whether rising values span a decade, and are more evenly spaced in their logarithms."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    plain, logarithmic = (steps.std() / steps.mean() for steps in (np.diff(values), np.diff(np.log(values))))
    return bool(logarithmic < plain)


def _scale(axes: Axes, side: str, values: Array) -> None:
    """Make an axis logarithmic if its values are."""
    if not _is_logarithmic(values):
        return
    axes.set(**{f"{side}scale": "log"})
    if values[-1] < 100 * values[0]:
        # Matplotlib would name every tick of so short a range, and the names would overlap.
        axis = axes.xaxis if side == "x" else axes.yaxis
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _edges(centres: Array) -> Array:
    """The borders of cells around rising values."""
    log = _is_logarithmic(centres)
    at = np.log(centres) if log else centres
    first, last = np.diff(at)[[0, -1]] if len(at) > 1 else [abs(at[0]) or 1.0] * 2
    edges = np.concatenate([[at[0] - first / 2], (at[1:] + at[:-1]) / 2, [at[-1] + last / 2]])
    return np.asarray(np.exp(edges) if log else edges)


def _colour_bar(panels: Sequence[Axes], scan: Scan, name: str) -> ScalarMappable:
    values = np.unique(scan.grid[name])
    scale = (LogNorm if _is_logarithmic(values) else Normalize)(values[0], values[-1])
    # The lightest shades would not show as lines on white.
    colours = ScalarMappable(scale, ListedColormap(colormaps[style.COLOUR_MAP](np.linspace(0, 0.88, 256))))
    bar = panels[0].figure.colorbar(colours, ax=panels, aspect=30)
    bar.set_label(style.label(scan.problem, name, 26), fontsize=style.TEXT)
    bar.ax.tick_params(labelsize=style.SMALL_TEXT)
    return colours


def _finish(canvas: Canvas, scan: Scan, drawn: Sequence[str | None]) -> Figure:
    """Add the legend, and say where the names that the figure does not vary are held."""
    fixed = [
        f"{style.symbol(scan.problem, name)} = {axis[middle_of(axis)]:g}"
        for name, axis in scan.grid.items()
        if name not in drawn
    ]
    return canvas.finish(f"At {canvas.note(fixed)}" * bool(fixed))
