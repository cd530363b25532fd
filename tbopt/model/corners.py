"""Models with corners, that is with `abs`, `min` or `max`, and two smooth reformulations of them.

Every corner is one of an absolute value, since max(a, b) = (a + b + |a - b|)/2, and likewise for min.

- `lifted` is the epigraph form. A new control v takes the place of max(a, b), with v >= a and v >= b.
- `smoothed` puts sqrt(a^2 + w^2) in the place of |a|, for a small width w.

What is found on a reformulation is always checked on the real model.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import Array, Mask, finite_or_zero
from tbopt.model.algebra import ALGEBRA, Term, column, number
from tbopt.model.building import model_of
from tbopt.model.calls import Batch
from tbopt.model.compartments import compartments
from tbopt.model.constraints import Constraints
from tbopt.model.model import Model
from tbopt.model.point import Point

# Corners in time are bracketed on this many times, and then narrowed down to rounding.
_CORNER_SAMPLES, _BISECTIONS = 1_001, 45
# A lifted corner gets a far bound on its open side, or the barrier would push it away without end. These are
# the distances, in its own sizes, for `min` and for `max`. A cost can rise far more than a capacity falls.
_ROOM_BELOW, _ROOM_ABOVE = 2, 20
# That bound is just beyond 0 if the corner has one sign at so many points, within this factor of the guess's
# sizes.
_RANDOM_POINTS, _SCATTER = 500, 1e6
# At 0 itself, a corner would have no room where a branch tends to 0 too, and its multipliers no bound.
_JUST_BEYOND = 1e-5
_AT_THE_ENDS = ("terminal", "end", "q", "outputs", "decided_starts")


def smoothed(model: Model, widths: Array) -> Model:
    """Each corner rounded over its entry of `widths`, in the order of `corner_arguments`."""
    remaining = iter(widths.tolist())

    def magnitude(term: Term) -> Term:
        width = next(remaining)
        return Term(casadi.sqrt(term.sx**2 + width**2) if width else casadi.fabs(term.sx))

    return _with_magnitude(model, magnitude)


def corner_arguments(model: Model) -> Batch:
    """A function of the model's `point`: for each corner, what changes sign there.

    It gives 0 for a corner that the optimiser cannot move, or that is not a function of a point.
    """
    traced, arguments = _traced(model)
    totals = casadi.vcat([traced.q, traced.peaks, traced.outputs.integrals, traced.outputs.peaks])
    movable = (
        a if _steered(model, a) and not casadi.depends_on(a.sx, totals) else number(0.0) for a in arguments
    )
    return Batch("corners", model.point, [column(movable)])


def corner_times(model: Model, horizon: float) -> Array:
    """The times inside the horizon at which a corner that depends on time alone is turned, by bisection."""

    def in_time() -> list[Any]:
        return [column([number(1.0), *(term for term in _traced(model)[1] if not _steered(model, term))])]

    def positive(times: Array) -> Mask:
        point = model.at(times, model.initial, model.controls.baseline, horizon)
        return model.batch("corners_in_time", in_time)(*point)[0] > 0

    grid = np.union1d(model.forcing_edges(horizon), np.linspace(0, horizon, _CORNER_SAMPLES))
    signs = positive(grid)
    steps, corners = np.nonzero(signs[1:] != signs[:-1])
    before, after = grid[steps], grid[steps + 1]
    for _ in range(_BISECTIONS if len(steps) else 0):
        middle = (before + after) / 2
        turned = positive(middle)[np.arange(len(steps)), corners] != signs[steps, corners]
        before, after = np.where(turned, before, middle), np.where(turned, middle, after)
    return np.unique(after)


class _Corner(NamedTuple):
    """`symbol` stands for max(a, b) where `side` is 1, and for min(a, b) where it is -1."""

    symbol: Any
    side: float
    a: Any
    b: Any
    absolute: bool


def lifted(model: Model, along: Point) -> tuple[Model, Array]:
    """Each corner as a further control, and the sizes of those controls at the points `along`.

    This is a relaxation, so its optimum is the real one whenever the real model confirms it, as it does
    where `max` is a cost or `min` a capacity.
    """
    relaxed, corners = _with_symbols_for_corners(model)
    symbols, exact, spans = ([casadi.SX(0, 1)] for _ in range(3))
    for symbol, side, a, b, _ in corners:
        # A corner's branches may hold the symbols of the corners before it.
        first, second = casadi.substitute([a, b], [casadi.vcat(symbols)], [casadi.vcat(exact)])
        exact.append(side * casadi.fmax(side * first, side * second))
        spans.append(casadi.fabs(first) + casadi.fabs(second))
        symbols.append(symbol)
    exact_values = Batch("corners", model.point, [casadi.vcat(exact), casadi.vcat(spans)])
    values, sizes = exact_values(*along)
    at_bounds = [along._replace(u=np.where(np.isfinite(own), own, along.u)) for own in model.controls.bounds]
    reachable = np.max([finite_or_zero(exact_values(*point)[1]) for point in at_bounds], axis=(0, 1))
    sizes = np.maximum(sizes.max(axis=0), reachable / _ROOM_ABOVE)
    sizes[sizes == 0] = 1.0

    own, count, sides = model.controls, len(corners), np.array([corner.side for corner in corners])
    room = np.where(sides < 0, _ROOM_BELOW, _ROOM_ABOVE) * sizes
    far = sides * ((sides * values).max(axis=0) + room)
    # Where nothing prices it, the barrier would take a number of doses far below 0, and the states with it.
    one_signed = ~(sides * exact_values(*_anywhere(model, along))[0] > 0).any(axis=0)
    far = np.where(one_signed, sides * _JUST_BEYOND * sizes, far)
    # The barrier keeps a bound at every iteration, and so keeps a norm of absolute values off its apex.
    near = np.where([corner.absolute for corner in corners], 0.0, -np.inf)
    controls = replace(
        own,
        names=own.names + tuple(f"corner {i}" for i in range(count)),
        lower=np.append(own.lower, np.where(sides < 0, far, near)),
        upper=np.append(own.upper, np.where(sides > 0, far, np.inf)),
        baseline=np.append(own.baseline, np.zeros(count)),
        holds=_holds(model, corners),
        decided=np.append(own.decided, np.zeros(count, bool)),
    )
    point = model.point._replace(u=casadi.vcat([model.point.u, *symbols]))
    path = _with_epigraphs(replace(relaxed.path, point=point), corners, sizes)
    return relaxed.with_formulas(point=point, controls=controls, path=path, corners=exact_values), sizes


def _anywhere(model: Model, along: Point) -> Point:
    """Random points at the times `along` a run, far beyond what any run of the model could reach."""
    random, (lower, upper) = np.random.default_rng(0), model.controls.bounds
    rows = random.integers(len(along.t), size=_RANDOM_POINTS)
    some = model.at(along.t[rows[:3]], along.x[rows[:3]], along.u[rows[:3]], along.T)

    def scattered(values: Array, signed: Mask | bool) -> Array:
        sizes = np.where(values.any(axis=0), np.abs(values).max(axis=0), 1.0)
        factors = _SCATTER ** random.uniform(-1, 1, (len(rows), len(sizes)))
        return np.asarray(sizes * factors * np.where(signed, random.choice([-1, 1], factors.shape), 1))

    states, controls = scattered(along.x, ~compartments(model, some)), scattered(along.u, True)
    return model.at(along.t[rows], states, np.clip(controls, lower, upper), along.T)


def _holds(model: Model, corners: list[_Corner]) -> tuple[float | None, ...]:
    """Those of the controls and then of the corners. A corner of controls with one hold has that hold too."""
    point, holds = model.point, list(model.controls.holds)
    varying = casadi.vcat([point.t, point.x, point.m])
    known = casadi.vcat([point.u, *(corner.symbol for corner in corners)])
    for corner in corners:
        branches = casadi.vcat([corner.a, corner.b])
        inside = {holds[j] for j in np.flatnonzero(casadi.which_depends(branches, known, 1, False))}
        # A decision is held for ever, and so fits any period.
        inside = inside - {math.inf} or inside
        holds.append(inside.pop() if len(inside) == 1 and not casadi.depends_on(branches, varying) else None)
    return tuple(holds)


def _with_symbols_for_corners(model: Model) -> tuple[Model, list[_Corner]]:
    """The model with a symbol for each corner that the optimiser can move, and those that it uses."""
    corners: list[_Corner] = []

    def lift(kind: str, a: Term, b: Term, *, absolute: bool = False) -> Term:
        exact: Term = ALGEBRA.functions[kind](a, b)
        if not _steered(model, exact):
            return exact
        corners.append(_Corner(casadi.SX.sym(kind), 1.0 if kind == "max" else -1.0, a.sx, b.sx, absolute))
        return Term(corners[-1].symbol)

    relaxed = _with_functions(
        model,
        abs=lambda a: lift("max", a, -a, absolute=True),
        max=lambda a, b: lift("max", a, b),
        min=lambda a, b: lift("min", a, b),
    )
    # Only what is evaluated at every point can use a control.
    relaxed = relaxed.with_formulas(**{name: getattr(model, name) for name in _AT_THE_ENDS})
    used = casadi.vcat([relaxed.dynamics, relaxed.running, relaxed.integrands, relaxed.path.excess])
    kept: list[_Corner] = []
    for corner in reversed(corners):
        if casadi.depends_on(used, corner.symbol):
            kept.insert(0, corner)
            used = casadi.vcat([used, corner.a, corner.b])
    return relaxed, kept


def _with_epigraphs(path: Constraints, corners: list[_Corner], sizes: Array) -> Constraints:
    """`path`, and for each branch of each corner `side * (branch - symbol) <= 0`."""
    # The size on both sides gives a constraint a scale of its own.
    rights = casadi.SX(casadi.DM(np.repeat(sizes, 2)))
    lefts = (
        casadi.vcat([casadi.SX(0, 1), *(c.side * (x - c.symbol) for c in corners for x in (c.a, c.b))])
        + rights
    )
    count = lefts.numel()
    return Constraints(
        path.point,
        decisions=path.decisions,
        names=path.names + tuple(f"corner {len(path) + i}" for i in range(count)),
        equal=np.append(path.equal, np.zeros(count, bool)),
        direction=np.append(path.direction, np.ones(count)),
        left=casadi.vcat([path.left, lefts]),
        right=casadi.vcat([path.right, rights]),
        excess=casadi.vcat([path.excess, lefts - rights]),
    )


def _traced(model: Model) -> tuple[Model, list[Term]]:
    """The model read once more, and the argument of each absolute value in it."""
    arguments: list[Term] = []

    def magnitude(term: Term) -> Term:
        arguments.append(term)
        return Term(casadi.fabs(term.sx))

    return _with_magnitude(model, magnitude), arguments


def _steered(model: Model, term: Term) -> bool:
    """Whether a term depends on more than time and the constants."""
    given = casadi.symvar(casadi.vcat([model.point.t, model.point.m, *model.point.constants]))
    hashes = {symbol.element_hash() for symbol in given}
    return any(symbol.element_hash() not in hashes for symbol in casadi.symvar(term.sx))


def _with_magnitude(model: Model, magnitude: Callable[[Term], Term]) -> Model:
    half = number(0.5)
    return _with_functions(
        model,
        abs=magnitude,
        min=lambda a, b: half * (a + b - magnitude(a - b)),
        max=lambda a, b: half * (a + b + magnitude(a - b)),
    )


def _with_functions(model: Model, **functions: Callable[..., Term]) -> Model:
    """The problem read again in the model's symbols, less any controls that `lifted` has added."""
    own = model.point._replace(u=model.point.u[: model.declared, :])
    return model_of(
        model.problem, replace(ALGEBRA, functions={**ALGEBRA.functions, **functions}), (own, model.breaks)
    )
