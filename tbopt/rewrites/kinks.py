"""Two smooth forms of a model with kinks, that is with `abs`, `min` or `max` of a state or a control."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Self

import casadi
import numpy as np

from tbopt.checks import Candidate
from tbopt.common.arrays import Array, Mask, finite_or_zero
from tbopt.method import GUESS_DEGREE, Start
from tbopt.model import Batch, Model, Point
from tbopt.model.algebra import ALGEBRA, Term
from tbopt.model.compartments import compartments
from tbopt.model.constraints import Constraints
from tbopt.model.controls import Controls
from tbopt.model.kinks import is_steered, kink_arguments, with_functions, with_magnitude
from tbopt.rewrites.rewrite import Context, Exactness, Homotopy, Rewrite, Stage
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import chebyshev, merge, spread

# An auxiliary control gets a far bound on its open side, or the barrier would push it away without end. These
# are the distances, in its own sizes, for `min` and for `max`. A cost can rise far more than a capacity
# falls.
_ROOM_BELOW, _ROOM_ABOVE = 2, 20
# That bound is just beyond 0 if the kink has one sign at so many points, within this factor of the start's.
_RANDOM_POINTS, _SCATTER = 500, 1e6
# At 0 itself, the control would have no room where a branch tends to 0 too, and its multipliers no bound.
_JUST_BEYOND_ZERO = 1e-5
# The formulas that are not evaluated at every point, and so cannot use a control.
_AT_THE_ENDS = ("terminal", "end", "q", "instants", "outputs", "decided_starts")
# The widths over which kinks are smoothed in turn, as shares of what changes sign there.
_WIDTHS = np.geomspace(1e-1, 1e-10, 19)


class _Kink(NamedTuple):
    """`symbol` stands for max(a, b) where `side` is 1, and for min(a, b) where it is -1."""

    symbol: Any
    side: float
    a: Any
    b: Any
    absolute: bool


class KinkEpigraph(Rewrite):
    """The epigraph form: an auxiliary control v takes the place of max(a, b), with v >= a and v >= b.

    This is a relaxation, so its optimum is the original's whenever the re-run confirms it, as it does where
    `max` is a cost or `min` a capacity.
    """

    stage, exactness, linearisable = Stage.COLLOCATION, Exactness.APPROXIMATE, True

    def __init__(self, original: Model, relaxed: Model, kinks: list[_Kink], along: Point) -> None:
        self._exact = _exact_values(original, kinks)
        self._sizes, controls = _auxiliary_controls(original, kinks, self._exact, along)
        point = original.point._replace(u=casadi.vcat([original.point.u, *(kink.symbol for kink in kinks)]))
        path = _with_epigraphs(replace(relaxed.path, point=point), kinks, self._sizes)
        super().__init__(original, relaxed.with_formulas(point=point, controls=controls, path=path))

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        assert context.simulation is not None
        relaxed, kinks = _with_symbols_for_kinks(model) if model.kinked else (model, [])
        if not kinks:
            return None
        times = spread(context.simulation.states.edges, chebyshev(GUESS_DEGREE)).ravel()
        return cls(model, relaxed, kinks, context.simulation.at(model, times))

    def carry(self, start: Start) -> Start:
        assert start.simulation is not None
        policy = self.consistent_policy(start.simulation)
        survey = self.extended(start, np.zeros(len(self._sizes)), self._sizes).survey
        return replace(
            start, policy=policy, survey=survey, simulation=replace(start.simulation, policy=policy)
        )

    def consistent_policy(self, candidate: Candidate) -> Policy:
        """Give each auxiliary control its kink's true value.

        The barrier can leave one far off, where a cost that levels out no longer pulls it back.
        """
        edges, nodes = merge(candidate.policy.edges, candidate.states.edges), chebyshev(GUESS_DEGREE)
        point = candidate.on(self.model, edges, nodes)
        controls = point.u[:, :, : self.original.nu]
        exact = self._exact(*point._replace(u=controls))[0]
        values = np.concatenate([controls, exact.reshape(*controls.shape[:2], -1)], axis=2)
        return Policy(Piecewise.through(edges, nodes, values), *self.model.controls.bounds)


class Smoothing(Homotopy):
    """|a| becomes sqrt(a^2 + w^2), for ever smaller widths w. That serves a kink in a terminal cost too."""

    stage, linearisable = Stage.RECOVERY, True
    description = "rounding off the model's corners"

    def __init__(self, original: Model, sizes: Array, step: int) -> None:
        self._sizes, self._step = sizes, step
        widths = iter((_WIDTHS[step] * sizes).tolist())

        def magnitude(term: Term) -> Term:
            width = next(widths)
            return Term(casadi.sqrt(term.sx**2 + width**2) if width else casadi.fabs(term.sx))

        super().__init__(original, with_magnitude(original, magnitude))

    @classmethod
    def apply(cls, model: Model, context: Context) -> Self | None:
        assert context.simulation is not None
        point = context.simulation.at(model, context.simulation.states.edges)
        sizes = np.abs(kink_arguments(model)(*point)[0]).max(axis=0)
        return cls(model, sizes, 0) if sizes.any() else None

    def closer(self) -> Self | None:
        step = self._step + 1
        return type(self)(self.original, self._sizes, step) if step < len(_WIDTHS) else None


def _with_symbols_for_kinks(model: Model) -> tuple[Model, list[_Kink]]:
    """Put a symbol for each kink that the optimiser can move, and list those that the model then uses."""
    kinks: list[_Kink] = []

    def symbol_for(kind: str, a: Term, b: Term, *, absolute: bool = False) -> Term:
        exact: Term = ALGEBRA.functions[kind](a, b)
        if not is_steered(model, exact):
            return exact
        kinks.append(_Kink(casadi.SX.sym(kind), 1.0 if kind == "max" else -1.0, a.sx, b.sx, absolute))
        return Term(kinks[-1].symbol)

    relaxed = with_functions(
        model,
        abs=lambda a: symbol_for("max", a, -a, absolute=True),
        max=lambda a, b: symbol_for("max", a, b),
        min=lambda a, b: symbol_for("min", a, b),
    )
    relaxed = relaxed.with_formulas(**{name: getattr(model, name) for name in _AT_THE_ENDS})
    formulas = casadi.vcat([relaxed.dynamics, relaxed.running, relaxed.integrands, relaxed.path.excess])
    used: list[_Kink] = []
    for kink in reversed(kinks):
        if casadi.depends_on(formulas, kink.symbol):
            used.insert(0, kink)
            formulas = casadi.vcat([formulas, kink.a, kink.b])
    return relaxed, used


def _exact_values(model: Model, kinks: list[_Kink]) -> Batch:
    """Make the function of `point` that gives each kink's value, and |a| + |b|."""
    symbols, exact, spans = ([casadi.SX(0, 1)] for _ in range(3))
    for symbol, side, a, b, _ in kinks:
        # A kink's branches may hold the symbols of the kinks before it.
        first, second = casadi.substitute([a, b], [casadi.vcat(symbols)], [casadi.vcat(exact)])
        exact.append(side * casadi.fmax(side * first, side * second))
        spans.append(casadi.fabs(first) + casadi.fabs(second))
        symbols.append(symbol)
    return Batch("kinks", model.point, [casadi.vcat(exact), casadi.vcat(spans)])


def _auxiliary_controls(
    model: Model, kinks: list[_Kink], exact: Batch, along: Point
) -> tuple[Array, Controls]:
    """Find the kinks' sizes at the points `along` a run, and append a control for each to the model's."""
    controls, count, sides = model.controls, len(kinks), np.array([kink.side for kink in kinks])
    values, sizes = exact(*along)
    at_bounds = [along._replace(u=np.where(np.isfinite(bound), bound, along.u)) for bound in controls.bounds]
    reachable = np.max([finite_or_zero(exact(*point)[1]) for point in at_bounds], axis=(0, 1))
    sizes = np.maximum(sizes.max(axis=0), reachable / _ROOM_ABOVE)
    sizes[sizes == 0] = 1.0

    room = np.where(sides < 0, _ROOM_BELOW, _ROOM_ABOVE) * sizes
    far = sides * ((sides * values).max(axis=0) + room)
    # Where it costs nothing, the barrier would take a number of doses far below 0, and the states with it.
    one_signed = ~(sides * exact(*_anywhere(model, along))[0] > 0).any(axis=0)
    far = np.where(one_signed, sides * _JUST_BEYOND_ZERO * sizes, far)
    # The barrier keeps a bound at every iteration, and so keeps a norm of absolute values off its apex.
    near = np.where([kink.absolute for kink in kinks], 0.0, -np.inf)
    return sizes, replace(
        controls,
        names=controls.names + tuple(f"corner {i}" for i in range(count)),
        lower=np.append(controls.lower, np.where(sides < 0, far, near)),
        upper=np.append(controls.upper, np.where(sides > 0, far, np.inf)),
        baseline=np.append(controls.baseline, np.zeros(count)),
        holds=_holds(model, kinks),
        decided=np.append(controls.decided, np.zeros(count, bool)),
    )


def _anywhere(model: Model, along: Point) -> Point:
    """Draw random points at the times `along` a run, far beyond what any run of the model could reach."""
    random, (lower, upper) = np.random.default_rng(0), model.controls.bounds
    rows = random.integers(len(along.t), size=_RANDOM_POINTS)
    probes = model.at(along.t[rows[:3]], along.x[rows[:3]], along.u[rows[:3]], along.T)

    def scattered(values: Array, signed: Mask | bool) -> Array:
        sizes = np.where(values.any(axis=0), np.abs(values).max(axis=0), 1.0)
        factors = _SCATTER ** random.uniform(-1, 1, (len(rows), len(sizes)))
        return np.asarray(sizes * factors * np.where(signed, random.choice([-1, 1], factors.shape), 1))

    states, controls = scattered(along.x, ~compartments(model, probes)), scattered(along.u, True)
    return model.at(along.t[rows], states, np.clip(controls, lower, upper), along.T)


def _holds(model: Model, kinks: list[_Kink]) -> tuple[float | None, ...]:
    """List the holds of the controls and then of the kinks. A kink of controls with one hold has it too."""
    point, holds = model.point, list(model.controls.holds)
    varying = casadi.vcat([point.t, point.x, point.m])
    controls = casadi.vcat([point.u, *(kink.symbol for kink in kinks)])
    for kink in kinks:
        branches = casadi.vcat([kink.a, kink.b])
        inside = {holds[j] for j in np.flatnonzero(casadi.which_depends(branches, controls, 1, False))}
        # A decision is held for ever, and so fits any period.
        inside = inside - {math.inf} or inside
        holds.append(inside.pop() if len(inside) == 1 and not casadi.depends_on(branches, varying) else None)
    return tuple(holds)


def _with_epigraphs(path: Constraints, kinks: list[_Kink], sizes: Array) -> Constraints:
    """Append `side * (branch - symbol) <= 0` for each branch of each kink."""
    # The size on both sides gives a constraint a scale of its own.
    rights, count = casadi.SX(casadi.DM(np.repeat(sizes, 2))), 2 * len(kinks)
    lefts = casadi.vcat([k.side * (branch - k.symbol) for k in kinks for branch in (k.a, k.b)]) + rights
    return replace(
        path,
        names=path.names + tuple(f"corner {len(path) + i}" for i in range(count)),
        equal=np.append(path.equal, np.zeros(count, bool)),
        direction=np.append(path.direction, np.ones(count)),
        left=casadi.vcat([path.left, lefts]),
        right=casadi.vcat([path.right, rights]),
        excess=casadi.vcat([path.excess, lefts - rights]),
    )
