"""Whether a run keeps its constraints, which of them bind, and what each costs.

A constraint's violation is its largest excess over the run, divided by its scale (see `scales`). Its shadow
price is the derivative of the optimum by its right side, which is minus its multiplier's total mass, with the
signs of `maximize` and of `>=` put back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbopt.checks.candidate import Candidate
from tbopt.checks.scales import ConstraintValues, end_values, path_values
from tbopt.common.arrays import TINY, Array, Indices
from tbopt.model import Model
from tbopt.simulation.ode import Run
from tbopt.trajectory.nodes import chebyshev, spread
from tbopt.trajectory.piecewise import piece_maxima

# A constraint with less relative room than this is reported as binding: ten times the default tolerance.
_TIGHT = 1e-5
# A budget with a shadow price binds with up to this much room.
_MOST_ROOM = 1e-3
# Where scales and binding times are sampled in each piece of a run, whose polynomials have degree 6 at most.
_NODES = chebyshev(16)
# A relative excess that varies by less than this is flat but for rounding, and has no summit to search for.
_FLAT = 1e-13

Spans = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class ConstraintReport:
    """One constraint under the policy.

    `value` is its left side; for one that holds at all times, where it comes closest to its limit.
    `shadow_price` is the optimum's derivative by its right side. `during` lists when it binds.
    """

    value: float
    violation: float
    binds: bool
    shadow_price: float
    during: Spans = ()


class ConstraintFindings(NamedTuple):
    """Each constraint's report, and two amounts of objective, both to first order.

    `end_slackness` is |nu . end excess|. `borrowed` is by how much the objective would rise if the run kept
    its constraints exactly.
    """

    reports: dict[str, ConstraintReport]
    end_slackness: float
    borrowed: float


def report_constraints(
    model: Model, candidate: Candidate, run: Run, integral_sizes: Array
) -> ConstraintFindings:
    """Report on each constraint along a run, with the shadow prices of `candidate`."""
    if not model.constrained:
        return ConstraintFindings({}, 0.0, 0.0)
    path = path_values(model, run.on(model, run.states.edges, _NODES))
    reports = _path_reports(model, candidate, run, path) if len(model.path) else {}
    sizes = np.append(run.states.sizes(), integral_sizes)
    ending = model.at_end(run.final, run.policy.decisions, run.policy.horizon)
    (left,), (excess,), scale = end_values(model, ending, run.integrals, sizes)
    prices = -model.sign * model.end.direction * candidate.end_multipliers
    # The barrier leaves more room under a limit the lower its price is. Of the two, the larger one is real.
    room = np.maximum(_TIGHT, np.minimum(np.abs(prices) * scale / (abs(run.objective) + TINY), _MOST_ROOM))
    for name, value, relative, price, within in zip(
        model.end.names, left, model.end.violation(excess) / scale, prices, room, strict=True
    ):
        reports[name] = _report(value, relative, price, within)
    worth = np.append(path.scale, scale) * [abs(r.shadow_price) * r.violation for r in reports.values()]
    in_file_order = {name: reports[name] for name in model.problem.equations.constraints} | reports
    end_slackness = float(np.abs(candidate.end_multipliers * excess).sum())
    return ConstraintFindings(in_file_order, end_slackness, float(np.nansum(worth)))


def largest_violation(model: Model, run: Run) -> float:
    """Find the largest relative violation of any constraint; 0 if all are kept."""
    reports = report_constraints(model, Candidate.of_run(model, run), run, np.abs(run.integrals)).reports
    return float(np.nan_to_num(np.max([0.0, *(report.violation for report in reports.values())]), nan=np.inf))


def path_violations(model: Model, run: Run, scale: Array | None = None) -> tuple[Array, Array]:
    """Find the largest relative excess in each piece of a run, and its time, as (pieces, constraints)."""
    excess = run.sampler(model, model.path.excesses)
    if scale is None:
        scale = path_values(model, run.on(model, run.states.edges, _NODES)).scale

    def relative(pieces: Indices, times: Array) -> Array:
        return model.path.violation(excess(pieces, times) / scale)

    return piece_maxima(relative, run.states.edges, level=_FLAT)


def _path_reports(
    model: Model, candidate: Candidate, run: Run, sampled: ConstraintValues
) -> dict[str, ConstraintReport]:
    violations, when = path_violations(model, run, sampled.scale)
    lefts = run.sampler(model, model.batch("path_left", lambda: [model.path.left]))
    prices = -model.sign * model.path.direction * candidate.path_measure(model).masses.sum(axis=0)
    start = model.problem.start_time
    times, tight = start + spread(run.states.edges, _NODES).ravel(), sampled.excess > -_TIGHT * sampled.scale
    reports = {}
    for i, name in enumerate(model.path.names):
        worst = violations[:, i].argmax()
        moment = when[worst, i].item()
        value = lefts(np.array([worst]), np.array([[moment]]))[0, 0, i]
        changes = np.diff(tight[:, i].astype(int), prepend=0, append=0)
        during = tuple(zip(times[changes[:-1] > 0].tolist(), times[changes[1:] < 0].tolist(), strict=True))
        during = during or ((start + moment,) * 2,)
        reports[name] = _report(value, violations[worst, i], prices[i], _TIGHT, during)
    return reports


def _report(value: float, relative: float, price: float, room: float, during: Spans = ()) -> ConstraintReport:
    binds, violation = bool(relative > -room), float(np.maximum(relative, 0.0))
    price, during = (float(price), during) if binds else (0.0, ())
    return ConstraintReport(float(value), violation, binds, price, during)
