"""Problems that have no optimum, although a policy can pass the checks at some tolerance.

The checks look at policies nearby, and the best may lie beyond all of them. Three ways of that are known
here:

    a ray        a control without a bound does better the further it goes
    an impulse   it does as well with the same dose in an ever shorter time
    flicker      a control in which H is concave lies between its bounds, so that it would gain by jumping
                 between them ever faster

The first two are shown by running such policies. The third breaks the condition of Legendre and Clebsch, that
d2H/du2 >= 0 between the bounds.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from tbopt.arrays import Mask
from tbopt.checks import Candidate
from tbopt.checks.constraints import report_constraints
from tbopt.deadline import Deadline
from tbopt.limits import LOOSEST_TOLERANCE
from tbopt.method import Attempt, Outcome
from tbopt.model import Model
from tbopt.model.hamiltonian import Hamiltonian
from tbopt.model.traits import Traits
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.trajectory import Piecewise, Policy
from tbopt.trajectory.nodes import gauss, merge

# A ray is followed to these multiples of the control's largest value.
_FAR = np.array([1e1, 1e3, 1e5])
# The tolerance of those runs, and the share of the objective below which their differences mean nothing.
_TOLERANCE, _NOISE = 1e-9, 1e-8
# A ray from the start must come within this share of what the method has found.
_NEAR = 1e-3
# The objective has no limit if the last stretch of a ray gains this share of what the one before did. A
# logarithm gains the same in both.
_UNDIMINISHED = 0.5
# A spike is where a control is so many times its mean, and is tried in this share of its time.
_SPIKE, _SQUEEZED = 5, 1e-3
# A control is between its bounds if this share of its range parts it from both. That is no ramp of a jump if
# it lasts for the second share of the horizon, which is more than two intervals of a first mesh.
_INSIDE, _LONGEST_RAMP = 0.01, 0.1
# IPOPT's barrier can keep a control there that is worth less than this share of the objective.
_WORTH_FLICKERING = 1e-4


class _Ray(NamedTuple):
    """The `pieces` of a `policy` in which a control is to move, and whether H is `sloping` that way."""

    policy: Policy
    pieces: Mask
    sloping: bool


class Existence:
    """An `Attempt` whose outcomes are `without_optimum` where that can be shown."""

    def __init__(self, model: Model, attempt: Attempt, start: Policy, tolerance: float) -> None:
        self._model, self._attempt, self._start, self._tolerance = model, attempt, start, tolerance
        self._settled: Outcome | None = None

    def first_look(self, deadline: Deadline) -> Outcome:
        """What shows already ends the attempt, since finer meshes would only chase it."""
        outcome = self._attempt.first_look(deadline)
        self._settled = self._along_a_ray(outcome, finished=False) or self._flickering(outcome)
        return self._settled or outcome

    def finish(self, deadline: Deadline) -> Outcome:
        if self._settled:
            return self._settled
        outcome = self._attempt.finish(deadline)
        with deadline.with_overtime().enforced():
            found = self._along_a_ray(outcome, finished=True)
            return found or self._impulsive(outcome) or self._flickering(outcome) or outcome

    def _along_a_ray(self, outcome: Outcome, *, finished: bool) -> Outcome | None:
        if outcome.infeasible or outcome.unbounded:
            return None
        for side, bound in zip((-1, 1), self._model.controls.bounds, strict=True):
            for j in np.flatnonzero(np.isinf(bound)).tolist():
                for policy, pieces, sloping in self._rays(outcome, j, side, finished=finished):
                    steps = side * _FAR * (policy.curve.sizes()[j] or 1.0)
                    values = self._falling(policy, (_shifted(policy, j, pieces, step) for step in steps))
                    if len(values) <= len(steps) or (
                        outcome.feasible and values[-1] > outcome.objective + _NEAR * abs(values[0])
                    ):
                        continue
                    gains = -np.diff(values) / (abs(values[0]) or 1.0)
                    if gains.min() > _NOISE or (sloping and finished):
                        return self._beyond(
                            outcome, j, side, gains[-1] > max(_UNDIMINISHED * gains[-2], _NOISE)
                        )
        return None

    def _rays(self, outcome: Outcome, control: int, side: int, *, finished: bool) -> Iterator[_Ray]:
        model, candidate = self._model, outcome.candidate
        if candidate is not None and candidate.priced:
            policy = candidate.policy
            middles, widths = (policy.edges[:-1] + policy.edges[1:]) / 2, np.diff(policy.edges)
            point, prices = candidate.at(model, middles), candidate.prices(model, middles)
            step = side * (policy.curve.sizes()[control] or 1.0) * np.eye(model.nu)[control]
            moved = (point._replace(u=point.u + far * step) for far in (0.0, *_FAR))
            by_control = Hamiltonian.of(model).by_control
            slopes = side * np.array([by_control(*one, *prices)[1][:, control] for one in moved])
            if model.controls.held[control]:
                periods = model.controls.period_of(control, middles, policy.horizon)
                slopes = np.array([np.bincount(periods, row * widths)[periods] for row in slopes])
            # Further out, a slope can be too small for a number.
            if (downhill := (slopes[:2] < 0).all(axis=0) & (slopes <= 0).all(axis=0)).any():
                yield _Ray(policy, np.asarray(downhill), sloping=True)
        # H does not show all that a decision does, and poor costates show nothing.
        if model.controls.decided[control] or outcome.accuracy > (
            self._tolerance if finished else LOOSEST_TOLERANCE
        ):
            yield _Ray(self._start, np.ones(len(self._start.edges) - 1, bool), sloping=False)

    def _beyond(self, outcome: Outcome, control: int, side: int, limitless: bool) -> Outcome:
        name, move = self._model.controls.names[control], "grows" if side > 0 else "falls"
        remedy = f"so there is no optimum. Bound {name}, give it a cost, or add a constraint that limits it."
        if limitless:
            message = f"The objective improves without limit as {name} {move}, {remedy}"
            kept = {field: getattr(outcome, field) for field in ("iterations", "history", "recoveries")}
            return Outcome(unbounded=True, without_optimum=True, message=message, **kept)
        return _without_optimum(outcome, f"The objective keeps improving however far {name} {move}, {remedy}")

    def _impulsive(self, outcome: Outcome) -> Outcome | None:
        model, controls = self._model, self._model.controls
        for j in (
            np.flatnonzero(np.isinf(controls.widths) & controls.continuous).tolist() if outcome.run else ()
        ):
            assert outcome.run is not None and outcome.candidate is not None
            policy, (nodes, weights) = outcome.run.policy, gauss(4)
            values, widths = policy.on(policy.edges, nodes)[:, :, j] - controls.rest[j], np.diff(policy.edges)
            heights = np.abs(values).max(axis=1)
            high = heights > _SPIKE * widths @ (np.abs(values) @ weights) / policy.horizon
            if not high.any() or not Traits(model, outcome.run.at(model, policy.edges)).switching[j]:
                continue
            lows_before = np.cumsum(~high)
            spike = high & (lows_before == lows_before[heights.argmax()])
            dose = float((widths * spike) @ (values @ weights))
            for squeezed in _squeezed(policy, j, spike, controls.rest[j], dose):
                if np.isinf(controls.bounds[dose > 0][j]) and self._falling(policy, [squeezed])[1:]:
                    name, when = controls.names[j], model.problem._when(policy.edges[spike.argmax()])
                    return _without_optimum(
                        outcome,
                        f"The best {name} would be an impulse near t = {when}, infinitely high and brief, so "
                        f"there is no optimum. Bound {name}, hold it, or give it a quadratic cost.",
                    )
        return None

    def _flickering(self, outcome: Outcome) -> Outcome | None:
        model, candidate, controls = self._model, outcome.candidate, self._model.controls
        free = controls.continuous & np.isfinite(controls.widths) & ~model.path.involves.any(axis=0)
        # With a peak, the costates are those of the epigraph form.
        free &= not model.peaks.numel()
        if candidate is None or not outcome.converged or not (free & ~Hamiltonian.of(model).linear).any():
            return None
        edges = candidate.policy.edges
        middles = (edges[:-1] + edges[1:]) / 2
        point = candidate.at(model, middles)
        curvatures = Hamiltonian.of(model).by_control(*point, *candidate.prices(model, middles))[2]
        room = np.minimum(point.u - controls.lower, controls.upper - point.u)
        # Where H is a parabola, this is what jumping between the bounds would gain.
        gains = -curvatures * (point.u - controls.lower) * (controls.upper - point.u) / 2
        inside = (room > _INSIDE * controls.widths) & (curvatures < 0) & free
        for j in np.flatnonzero(inside.any(axis=0)).tolist():
            stretches, widths = np.cumsum(~inside[:, j]), np.diff(edges) * inside[:, j]
            lengths, worth = (np.bincount(stretches, widths * own) for own in (1, np.nan_to_num(gains[:, j])))
            if (
                (lengths > _LONGEST_RAMP * edges[-1]) & (worth > _WORTH_FLICKERING * abs(candidate.objective))
            ).any():
                name = controls.names[j]
                return _without_optimum(
                    outcome,
                    f"The best {name} would flicker infinitely fast between two levels, because its cost is "
                    f"concave or its effect convex, so there is no optimum. Hold {name} over periods.",
                )
        return None

    def _falling(self, policy: Policy, others: Iterable[Policy]) -> list[float]:
        """The objectives of `policy` and the `others`, up to the first that rises or breaks a constraint."""
        model, values = self._model, list[float]()
        resolution = self._tolerance if len(model.path) else None
        for one in chain([policy], others):
            try:
                run = integrate(model, one, tolerance=_TOLERANCE, resolution=resolution, digits=False)
            except IntegrationError:
                break
            found = report_constraints(model, Candidate.of_run(model, run), run, np.abs(run.integrals))
            kept = all(report.violation <= self._tolerance for report in found.reports.values())
            if values and not (kept and run.objective <= values[-1] + _NOISE * abs(values[0])):
                break
            values.append(run.objective)
        return values


def _without_optimum(outcome: Outcome, message: str) -> Outcome:
    return replace(
        outcome,
        without_optimum=True,
        converged=False,
        message=message,
        accepting_tolerance=None,
        memory=None,
        timed_out=False,
    )


def _shifted(policy: Policy, control: int, pieces: Mask, step: float) -> Policy:
    coefficients = policy.curve.coefficients.copy()
    coefficients[pieces, 0, control] += step
    return _with_curve(policy, control, Piecewise(policy.edges, coefficients))


def _squeezed(policy: Policy, control: int, spike: Mask, rest: float, dose: float) -> Iterator[Policy]:
    """With the `dose` of a spike given in a far shorter time: at its start, in its middle, and at its end."""
    start, end = policy.edges[:-1][spike][0], policy.edges[1:][spike][-1]
    length = _SQUEEZED * (end - start)
    for first in np.linspace(start, end - length, 3):
        curve = policy.curve.split(merge(policy.edges, np.array([first, first + length])))
        middles, coefficients = (curve.edges[:-1] + curve.edges[1:]) / 2, curve.coefficients.copy()
        within, pulse = (middles > start) & (middles < end), (middles > first) & (middles < first + length)
        if pulse.any():
            coefficients[within, :, control] = 0.0
            coefficients[within, 0, control] = rest + pulse[within] * dose / (np.diff(curve.edges) @ pulse)
            yield _with_curve(policy, control, Piecewise(curve.edges, coefficients))


def _with_curve(policy: Policy, control: int, curve: Piecewise) -> Policy:
    """A constant policy has its values as its bounds, which must not cut off the new ones."""
    own = np.arange(len(policy.lower)) == control
    return Policy(curve, np.where(own, -np.inf, policy.lower), np.where(own, np.inf, policy.upper))
