"""What IPOPT is told: how to begin, and how far to go.

IPOPT (Wächter and Biegler 2006) replaces each bound with slack s by the barrier term -mu*log(s), and lowers
mu towards 0. It stops once the gradient of the Lagrangian is below `tol`, each slack times its multiplier
below `compl_inf_tol`, and each row below `constr_viol_tol`. Its last iterations are slow and only shift a few
points beside a corner, so these are as loose as the wanted accuracy allows.

The factors here were found by trial on the benchmarks. They decide the speed, and never the verdict.
"""

import platform
import sys
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import casadi
import numpy as np

from tbopt.direct.nlp.transcription import OBJECTIVE_SIZE, Transcription
from tbopt.model import Model, per_model
from tbopt.model.algebra import dependence

COMMON: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # IPOPT would otherwise obey any ipopt.opt in the working folder.
    "option_file_name": "",
    # IPOPT would otherwise overstep bounds slightly, where a model may be undefined.
    "bound_relax_factor": 0.0,
    "acceptable_iter": 15,
    # Without estimated costates the first Hessian lacks the dynamics, and the first steps can be wild.
    "constr_mult_init_max": 1e8,
    # The program is scaled already and nearly banded, so MUMPS can skip its own scaling and permutation.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
# IPOPT's default scaling and refinement of each linear solve again, with stricter pivoting.
_SAFEGUARDS = {
    "mumps_permuting_scaling": 7,
    "mumps_scaling": 77,
    "mumps_pivtol": 1e-4,
    "min_refinement_steps": 1,
}
# MUMPS's codes for three orders of elimination.
_MINIMUM_DEGREE, _MINIMUM_FILL, _NESTED_DISSECTION = 0, 2, 5
# See `pivot_order`: so many states in all, and so many that exchange with the same one alone.
_MANY_STATES, _MANY_SATELLITES = 30, 5
# A rate is sparse if it has under this share of the states.
_SPARSE_SHARE = 0.25


@dataclass(frozen=True)
class _Tuning:
    cold_barrier: float = 1e-2  # The first barrier from a simulation,
    local_barrier: float = 1e-6  # and from one in a narrow basin.
    adaptive_rise: float = 10  # An adaptive barrier may rise so many times, too little to leave the basin.
    least_push: float = 1e-9  # IPOPT insists on moving a start off its bounds, so it is told to barely do so.
    # IPOPT bounds its worst row, while errors add up along the mesh. So tolerances shrink on larger meshes.
    usual_intervals: int = 100
    # The last barrier, in tolerances. It pushes a control further the less the objective cares for it, so it
    # follows the flattest control's curvature within this range.
    barrier_range: tuple[float, float] = (0.03, 10)
    linear_barrier: float = 0.5  # The same for a linear control, which has no curvature.
    constrained_divisor: float = 5000  # Divides the tolerance where a constraint feels the push in full.
    gradients: float = 100  # In barriers, since gradients are in units in which the objective is large.
    rows: float = 2  # Rows may be off by this many tolerances.
    # An error in a logarithm is not forgotten, and a switching control feels any at first order. With either,
    # the rows must be this many times closer.
    exacting: float = 100
    rough_barrier: float = 3  # The first mesh is seldom the last, so its barrier is this many times higher,
    rough_rows: float = 100  # and its rows are this loose.
    row_floor: float = 1e-9  # Rounding keeps IPOPT from going below these three.
    gradient_floor: float = 1e-10
    barrier_floor: float = 1e-11
    undershoot: float = 100  # The barrier may fall this many times below what is asked,
    head_start: float = 5  # and a predicted start begins this many times below.


_TUNING = _Tuning()


class Preset(Enum):
    """A set of IPOPT's options, chosen by how far its start can be trusted."""

    # A simulation, without multipliers.
    COLD = auto()
    # A simulation in a basin so narrow that a usual first barrier would push it out.
    COLD_LOCAL = auto()
    # A solution on another mesh, or of a neighbouring problem.
    WARM = auto()
    # The same, with a barrier that adapts. That saves a quarter of the iterations, or else is given up.
    WARM_ADAPTIVE = auto()
    # A warm start for a step that can be done without, and so is given up early.
    WARM_BRIEF = auto()
    # An extrapolation from the last optima of a scan.
    PREDICTED = auto()
    # After another preset has failed: with all of IPOPT's safeguards.
    SAFEGUARDED = auto()


# Several times the iterations that each preset usually takes. Past that, the next one is the better bet.
_ITERATIONS = {
    Preset.WARM: 200,
    Preset.WARM_ADAPTIVE: 70,
    Preset.WARM_BRIEF: 50,
    Preset.PREDICTED: 20,
    Preset.SAFEGUARDED: 400,
}
_COLD_ITERATIONS, _SMOOTH_WARM_ITERATIONS = 300, 60


def pivot_order(model: Model) -> dict[str, int]:
    """The order in which MUMPS eliminates.

    Minimum fill begins with the states whose rates have few others, and so joins the intervals to each
    other. With many states its iterations can then take ten times as long as those of nested dissection, and
    without such states half as long. Dissection is METIS, reported to crash CasADi 3.7.2 on Apple silicon.
    Where many states each exchange with just one other, minimum fill can take forty times as long as minimum
    degree, however few the states are in all.
    """
    if _has_satellites(model):
        return {"mumps_pivot_order": _MINIMUM_DEGREE}
    many = model.nx >= _MANY_STATES and not (sys.platform == "darwin" and platform.machine() == "arm64")
    return {"mumps_pivot_order": _NESTED_DISSECTION if many and _has_sparse_rates(model) else _MINIMUM_FILL}


@per_model
def _has_satellites(model: Model) -> bool:
    links = dependence(model.dynamics, model.point.x) & ~np.eye(model.nx, dtype=bool)
    satellites = ((links | links.T).sum(axis=1) == 1) & (links & links.T).any(axis=1)
    return bool(links[satellites].sum(axis=0).max() >= _MANY_SATELLITES)


@per_model
def _has_sparse_rates(model: Model) -> bool:
    rows = casadi.jacobian_sparsity(model.dynamics, model.point.x).row()
    return bool(np.bincount(rows, minlength=model.nx).min() < _SPARSE_SHARE * model.nx)


def barrier_options(preset: Preset, barrier: float, *, smooth: bool) -> dict[str, Any]:
    """How IPOPT begins and lowers its barrier. A warm start begins with `barrier`."""
    options: dict[str, Any] = {"max_iter": _ITERATIONS.get(preset, _COLD_ITERATIONS)}
    options["mu_init"] = _TUNING.cold_barrier
    if preset is Preset.SAFEGUARDED:
        return options | _SAFEGUARDS
    options["nlp_scaling_method"] = "none"
    if preset is Preset.COLD_LOCAL:
        pushes = dict.fromkeys(("mu_init", "bound_push", "bound_frac"), _TUNING.local_barrier)
        return options | pushes | {"bound_mult_init_method": "mu-based"}
    # Adapting the barrier is the faster way where the program is smooth. Elsewhere it may lose its way.
    options |= {"mu_strategy": "adaptive", "fast_step_computation": "yes"} if smooth else {}
    if preset is Preset.WARM_ADAPTIVE:
        options |= {"mu_strategy": "adaptive", "mu_max": _TUNING.adaptive_rise * barrier}
    if preset is Preset.COLD:
        return options
    # A slack and its multiplier start where the barrier would put them, unless the start is nearly exact.
    exact = smooth or preset is Preset.PREDICTED
    options |= {
        "warm_start_init_point": "yes",
        "warm_start_bound_push": _TUNING.least_push,
        "warm_start_bound_frac": _TUNING.least_push,
        "warm_start_slack_bound_push": _TUNING.least_push if exact else barrier**0.5,
        "warm_start_slack_bound_frac": 0.1,
        "warm_start_mult_bound_push": _TUNING.least_push if exact else barrier,
        "mu_init": barrier,
    }
    if preset is Preset.PREDICTED:
        return options | {"mu_strategy": "monotone"}
    return options | ({"max_iter": _SMOOTH_WARM_ITERATIONS} if smooth and preset is Preset.WARM else {})


def stopping_options(
    program: Transcription, preset: Preset, target: float, tightening: float, *, rough: bool
) -> dict[str, float]:
    """How far IPOPT goes for a relative error of `target`, or `tightening` times further."""
    tolerance, scheme, flattest = target / tightening, program.mesh.scheme, program.scales.flattest
    share = min(1, _TUNING.usual_intervals / program.mesh.intervals)
    by_curvature = float(np.clip(OBJECTIVE_SIZE * flattest, *_TUNING.barrier_range))
    barrier = tolerance * (by_curvature if flattest else _TUNING.linear_barrier)
    barrier = max(share * barrier * (_TUNING.rough_barrier if rough else 1), _TUNING.gradient_floor)
    gradients = barrier * (_TUNING.gradients if flattest and not rough else 1)
    if program.path_rows.size or program.end_rows.size or program.changes:
        gradients = min(barrier, max(tolerance / 2, _TUNING.gradient_floor))
        barrier = max(tolerance / _TUNING.constrained_divisor, _TUNING.barrier_floor)
    exacting = _TUNING.exacting if scheme.logged.any() or scheme.switching.any() else 1
    rows = share * tolerance * (_TUNING.rough_rows if rough else _TUNING.rows) / exacting
    options = {
        "tol": gradients,
        "compl_inf_tol": barrier,
        "constr_viol_tol": max(rows, _TUNING.row_floor / tightening),
        "mu_min": min(barrier / _TUNING.undershoot, _TUNING.barrier_floor),
    }
    if preset is Preset.PREDICTED:
        options["mu_init"] = min(barrier, tolerance) / _TUNING.head_start
    return options
