"""Problems that have no optimum, although a policy can pass the checks at some tolerance.

The checks look at policies nearby, and the best may lie beyond all of them. Three ways of that are known
here:

    a ray        a control without a bound does better the further it goes
    an impulse   it does as well with the same dose in an ever shorter time
    chattering   a control in which H is concave lies between its bounds, so that it would gain by jumping
                 between them ever faster

The first two are shown by running such policies. The third breaks the condition of Legendre and Clebsch, that
d2H/du2 >= 0 between the bounds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbopt.checks import Candidate
from tbopt.checks.changes import report_changes
from tbopt.checks.constraints import report_constraints
from tbopt.common.arrays import Mask
from tbopt.common.deadline import Deadline
from tbopt.common.limits import LOOSEST_TOLERANCE
from tbopt.method import Method, Outcome, Settings, Start
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.model.traits import Traits
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import gauss, merge

# A ray is followed to these multiples of the control's largest value.
_MULTIPLES = np.array([1e1, 1e3, 1e5])
# The tolerance of those runs, and the share of the objective below which their differences mean nothing.
_RUN_TOLERANCE, _NOISE = 1e-9, 1e-8
# A ray from the start must come within this share of what the method has found.
_NEAR_THE_METHOD = 1e-3
# The objective has no limit if the last stretch of a ray gains this share of what the one before did. A
# logarithm gains the same in both.
_UNDIMINISHED = 0.5
# A spike is where a control is so many times its mean, and is tried in this share of its time, and
# over this share of the horizon.
_SPIKE, _SQUEEZED, _SPREAD = 5, 1e-3, 0.05
# A control is between its bounds if this share of its range parts it from both. That is no ramp of a jump if
# it lasts for the second share of the horizon, which is more than two intervals of a first mesh.
_OFF_A_BOUND, _LONGEST_RAMP = 0.01, 0.1
# IPOPT's barrier can keep a control there that is worth less than this share of the objective.
_WORTH_CHATTERING = 1e-4


class Existence:
    """An `Attempt` whose outcomes are `without_optimum` where that can be shown."""

    def __init__(self, method: Method, model: Model, settings: Settings, start: Start) -> None:
        self._model, self._attempt = model, method(model, settings, start)
        self._start, self._tolerance = start.policy, settings.tolerance
        self._proven: Outcome | None = None

    def coarse_solve(self, deadline: Deadline) -> Outcome:
        """Solve coarsely. A ray or chattering ends the attempt at once, since finer meshes would chase it."""
        outcome = self._attempt.coarse_solve(deadline)
        self._proven = self._on_a_ray(outcome, finished=False) or self._chattering(outcome)
        return self._proven or outcome

    def finish(self, deadline: Deadline) -> Outcome:
        if self._proven:
            return self._proven
        outcome = self._attempt.finish(deadline)
        with deadline.with_overtime().enforced():
            on_a_ray = self._on_a_ray(outcome, finished=True)
            return on_a_ray or self._impulsive(outcome) or self._chattering(outcome) or outcome

    def _on_a_ray(self, outcome: Outcome, *, finished: bool) -> Outcome | None:
        if outcome.infeasible or outcome.unbounded:
            return None
        model = self._model
        # Without corners the formulas are analytic, and an objective is level nowhere or everywhere.
        smooth = not (model.kinked or model.peaks.numel() or model.draw_objectives.numel())
        least = -_NOISE if finished and smooth else _NOISE
        for side, bound in zip((-1, 1), model.controls.bounds, strict=True):
            for j in np.flatnonzero(np.isinf(bound)).tolist():
                if model.controls.changes.get(j, (np.inf, np.inf))[side > 0] < np.inf:
                    continue
                for policy, pieces in self._rays(outcome, j, side, finished=finished):
                    if proven := self._along(outcome, policy, j, pieces, side, least):
                        return proven
        return None

    def _rays(
        self, outcome: Outcome, control: int, side: int, *, finished: bool
    ) -> Iterator[tuple[Policy, Mask]]:
        """Yield the policies at which rays begin, each with the pieces in which the control is to move."""
        model, candidate = self._model, outcome.candidate
        # With a peak, the costates are those of the epigraph form.
        has_hamiltonian = not model.controls.decided[control] and not model.peaks.numel()
        if has_hamiltonian and candidate is not None and candidate.has_costates:
            policy = candidate.policy
            middles, widths = (policy.edges[:-1] + policy.edges[1:]) / 2, np.diff(policy.edges)
            point, adjoints = candidate.at(model, middles), candidate.adjoints(model, middles)
            step = side * (policy.curve.sizes()[control] or 1.0) * np.eye(model.nu)[control]
            moved = (point._replace(u=point.u + multiple * step) for multiple in _MULTIPLES)
            by_control = Hamiltonian.of(model).by_control
            slopes = side * np.array(
                [by_control(*far_point, *adjoints)[1][:, control] for far_point in moved]
            )
            if model.controls.held[control]:
                periods = model.controls.period_of(control, middles, policy.horizon)
                slopes = np.array([np.bincount(periods, row * widths)[periods] for row in slopes])
            if (never_uphill := (slopes <= 0).all(axis=0)).any():
                yield policy, np.asarray(never_uphill)
        if not has_hamiltonian or outcome.accuracy > (self._tolerance if finished else LOOSEST_TOLERANCE):
            policy = outcome.run.policy if outcome.run and outcome.optimal else self._start
            yield policy, np.ones(len(policy.edges) - 1, bool)

    def _along(
        self, outcome: Outcome, policy: Policy, control: int, pieces: Mask, side: int, least: float
    ) -> Outcome | None:
        """Follow a ray, as long as each stretch gains more than the `least` share of the objective."""
        values = [self._objective(policy)[0]]
        size = abs(values[0]) or 1.0
        for step in side * _MULTIPLES * (policy.curve.sizes()[control] or 1.0):
            value, feasible = self._objective(_shifted(policy, control, pieces, step))
            if not (feasible and value < values[-1] - least * size):
                return None
            values.append(value)
        if outcome.feasible and values[-1] > outcome.objective + _NEAR_THE_METHOD * size:
            return None
        gains = -np.diff(values) / size
        if not gains.min() > _NOISE:
            # Gains too small to see are real only if the control matters at all.
            resting = _at_rest(policy, control, pieces, self._model.controls.rest[control])
            if not self._objective(resting)[0] > values[0] + _NEAR_THE_METHOD * abs(values[0]):
                return None
        return self._endless(outcome, control, side, gains[-1] > max(_UNDIMINISHED * gains[-2], _NOISE))

    def _endless(self, outcome: Outcome, control: int, side: int, limitless: bool) -> Outcome:
        name, move = self._model.controls.names[control], "grows" if side > 0 else "falls"
        remedy = f"so there is no optimum. Bound {name}, give it a cost, or add a constraint that limits it."
        if limitless:
            message = f"The objective improves without limit as {name} {move}, {remedy}"
            effort = {field: getattr(outcome, field) for field in ("iterations", "history", "recoveries")}
            return Outcome(unbounded=True, without_optimum=True, message=message, **effort)
        return _without_optimum(outcome, f"The objective keeps improving however far {name} {move}, {remedy}")

    def _impulsive(self, outcome: Outcome) -> Outcome | None:
        model, controls, run = self._model, self._model.controls, outcome.run
        for j in np.flatnonzero(np.isinf(controls.widths) & controls.continuous & ~controls.limited).tolist():
            spike = run and _spike(run.policy, j, controls.rest[j])
            if not (run and spike and np.isinf(controls.bounds[spike.dose > 0][j])):
                continue
            if Traits(model, run.at(model, run.policy.edges)).switching[j] and self._best_at_once(
                run.policy, spike
            ):
                name, when = controls.names[j], model.problem._when(spike.start)
                return _without_optimum(
                    outcome,
                    f"The best {name} would be an impulse near t = {when}, infinitely high and brief, so "
                    f"there is no optimum. Bound {name}, hold it, or give it a quadratic cost.",
                )
        return None

    def _best_at_once(self, policy: Policy, spike: "_Spike") -> bool:
        """Whether the dose does as well in a far shorter time, but not in a longer one, as in a tie."""
        objective, width = self._objective(policy)[0], spike.end - spike.start

        def as_good(length: float, shares: Sequence[float]) -> bool:
            firsts = np.clip(spike.start + np.array(shares) * (width - length), 0.0, policy.horizon - length)
            results = (self._objective(_given_within(policy, spike, first, length)) for first in firsts)
            return any(
                feasible and value <= objective + _NOISE * abs(objective) for value, feasible in results
            )

        spread = min(2 * width + _SPREAD * policy.horizon, policy.horizon)
        return as_good(_SQUEEZED * width, (0.0, 0.5, 1.0)) and not as_good(spread, (0.0, 1.0))

    def _chattering(self, outcome: Outcome) -> Outcome | None:
        model, candidate, controls = self._model, outcome.candidate, self._model.controls
        free = controls.continuous & np.isfinite(controls.widths) & ~model.path.involves.any(axis=0)
        # With a peak, the costates are those of the epigraph form.
        free &= ~controls.limited & (not model.peaks.numel())
        if candidate is None or not outcome.converged or not (free & ~Hamiltonian.of(model).linear).any():
            return None
        edges = candidate.policy.edges
        middles = (edges[:-1] + edges[1:]) / 2
        point = candidate.at(model, middles)
        curvatures = Hamiltonian.of(model).by_control(*point, *candidate.adjoints(model, middles))[2]
        room = np.minimum(point.u - controls.lower, controls.upper - point.u)
        # Where H is a parabola, this is what jumping between the bounds would gain.
        gains = -curvatures * (point.u - controls.lower) * (controls.upper - point.u) / 2
        inside = (room > _OFF_A_BOUND * controls.widths) & (curvatures < 0) & free
        for j in np.flatnonzero(inside.any(axis=0)).tolist():
            stretches, widths = np.cumsum(~inside[:, j]), np.diff(edges) * inside[:, j]
            lengths, worth = (
                np.bincount(stretches, widths * density) for density in (1, np.nan_to_num(gains[:, j]))
            )
            if (
                (lengths > _LONGEST_RAMP * edges[-1]) & (worth > _WORTH_CHATTERING * abs(candidate.objective))
            ).any():
                name = controls.names[j]
                return _without_optimum(
                    outcome,
                    f"The best {name} would flicker infinitely fast between two levels, because its cost is "
                    f"concave or its effect convex, so there is no optimum. Hold {name} over periods.",
                )
        return None

    def _objective(self, policy: Policy) -> tuple[float, bool]:
        """Run a policy for its objective, NaN if it breaks down, and whether it keeps the constraints."""
        model, resolution = self._model, self._tolerance if len(self._model.path) else None
        try:
            run = integrate(model, policy, tolerance=_RUN_TOLERANCE, resolution=resolution, digits=False)
        except IntegrationError:
            return np.nan, False
        reports = report_constraints(model, Candidate.of_run(model, run), run, np.abs(run.integrals)).reports
        reports |= report_changes(model, policy, np.zeros((model.nu, 2)))
        return run.objective, all(report.violation <= self._tolerance for report in reports.values())


def _without_optimum(outcome: Outcome, message: str) -> Outcome:
    return replace(
        outcome,
        without_optimum=True,
        converged=False,
        message=message,
        accepting_tolerance=None,
        warm_start=None,
        timed_out=False,
    )


def _shifted(policy: Policy, control: int, pieces: Mask, step: float) -> Policy:
    """Add `step` to a control in some pieces, and drop its bounds: a constant policy's are its values."""
    coefficients, column = policy.curve.coefficients.copy(), np.arange(len(policy.lower)) == control
    coefficients[pieces, 0, control] += step
    lower, upper = np.where(column, -np.inf, policy.lower), np.where(column, np.inf, policy.upper)
    return Policy(Piecewise(policy.edges, coefficients), lower, upper)


def _at_rest(policy: Policy, control: int, pieces: Mask, rest: float) -> Policy:
    coefficients = policy.curve.coefficients.copy()
    coefficients[pieces, :, control] = 0.0
    return _shifted(replace(policy, curve=Piecewise(policy.edges, coefficients)), control, pieces, rest)


class _Spike(NamedTuple):
    """A stretch from `start` to `end`. Its `dose` is the integral of the `control` less its `rest`."""

    control: int
    rest: float
    start: float
    end: float
    dose: float


def _spike(policy: Policy, control: int, rest: float) -> _Spike | None:
    """Find a control's highest spike, if it has any."""
    (nodes, weights), widths = gauss(4), np.diff(policy.edges)
    values = policy.on(policy.edges, nodes)[:, :, control] - rest
    heights = np.abs(values).max(axis=1)
    high = heights > _SPIKE * widths @ (np.abs(values) @ weights) / policy.horizon
    lows_before = np.cumsum(~high)
    if not len(pieces := np.flatnonzero(high & (lows_before == lows_before[heights.argmax()]))):
        return None
    return _Spike(
        control,
        rest,
        policy.edges[pieces[0]],
        policy.edges[pieces[-1] + 1],
        float(widths[pieces] @ values[pieces] @ weights),
    )


def _given_within(policy: Policy, spike: _Spike, first: float, length: float) -> Policy:
    """Take a spike away, and add its dose evenly over a `length` of time from the `first`."""
    curve = policy.curve.split(merge(policy.edges, np.array([first, first + length])))
    middles = (curve.edges[:-1] + curve.edges[1:]) / 2
    before = (middles > spike.start) & (middles < spike.end)
    now = (middles > first) & (middles < first + length)
    resting = _at_rest(replace(policy, curve=curve), spike.control, before, spike.rest)
    return _shifted(resting, spike.control, now, spike.dose / float(np.diff(curve.edges) @ now or np.inf))
