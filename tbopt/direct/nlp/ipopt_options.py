"""What IPOPT is told: how to begin, and how far to go.

IPOPT (Wächter and Biegler 2006) replaces each bound with slack s by the barrier term -mu*log(s), and lowers
mu towards 0. It stops once the gradient of the Lagrangian is below `tol`, each slack times its multiplier
below `compl_inf_tol`, and each row below `constr_viol_tol`. Its last iterations are slow and only shift a few
points beside a corner, so these are as loose as the wanted accuracy allows.

The factors here were found by trial on the benchmarks. They decide the speed, and never the verdict.
"""

import platform
import sys
from enum import Enum, auto
from typing import Any

import casadi
import numpy as np

from tbopt.direct.nlp.transcription import OBJECTIVE_SIZE, Transcription
from tbopt.model import Model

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
# MUMPS's codes for two orders of elimination, and the number of states from which the second is used.
_MINIMUM_FILL, _NESTED_DISSECTION, _MANY_STATES = 2, 5, 30
# A rate is sparse if it has under this share of the states.
_SPARSE = 0.25
# The first barrier from a simulation, and from one in a narrow valley.
_FIRST_BARRIER, _GENTLE_BARRIER = 1e-2, 1e-6
# An adaptive barrier may rise this many times above its start, which is too little to leave the valley.
_BOLD_RISE = 10
# IPOPT insists on moving a start off its bounds, so this is as little as it is told to.
_NO_PUSH = 1e-9
# IPOPT bounds its worst row, while errors add up along the mesh. Its tolerances shrink beyond this many
# intervals.
_USUAL_INTERVALS = 100
# The last barrier, in tolerances. It pushes a control further the less the objective cares for it, so it
# follows the flattest control's curvature within this range. A linear control has none, and gets the third
# value.
_LEAST_BARRIER, _MOST_BARRIER, _LINEAR_BARRIER = 0.03, 10, 0.5
# A constraint feels the barrier's push at first order, so there the tolerance is divided by this.
_CONSTRAINED_BARRIER = 5000
# Gradients are in units in which the objective is large, so they may be this many times the barrier.
_GRADIENTS = 100
# Rows may be off by this many tolerances. An error in a logarithm is not forgotten, and a switching control
# feels any at first order, so with either they must be `_EXACTING` times closer.
_ROWS, _EXACTING = 2, 100
# The first mesh is seldom the last, so its barrier is this many times higher, and its rows this loose.
_ROUGH_BARRIER, _ROUGH_ROWS = 3, 100
# Rounding keeps IPOPT from going below these in the rows, the gradients and the barrier.
_ROW_FLOOR, _GRADIENT_FLOOR, _BARRIER_FLOOR = 1e-9, 1e-10, 1e-11
# The barrier may fall this many times below what is asked, and a predicted start begins this many times
# below.
_UNDERSHOOT, _HEAD_START = 100, 5


class Preset(Enum):
    """How much IPOPT may trust its start."""

    # A simulation, without multipliers.
    COLD = auto()
    # A simulation in a valley so narrow that a usual first barrier would push it out.
    COLD_LOCAL = auto()
    # A solution on another mesh, or of a neighbouring problem.
    WARM = auto()
    # The same, with a barrier that adapts. That saves a quarter of the iterations, or else is given up.
    WARM_ADAPTIVE = auto()
    # The same, for a step that can be done without, and so is given up early.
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


def ordering(model: Model) -> dict[str, int]:
    """The order in which MUMPS eliminates.

    Minimum fill begins with the states whose rates have few others, and so joins the intervals to each
    other. With many states its iterations can then take ten times as long as those of nested dissection, and
    without such states half as long. Dissection is METIS, reported to crash CasADi 3.7.2 on Apple silicon.
    """
    many = model.nx >= _MANY_STATES and not (sys.platform == "darwin" and platform.machine() == "arm64")
    many = many and model.cached("sparse_rates", lambda: _has_sparse_rates(model))
    return {"mumps_pivot_order": _NESTED_DISSECTION if many else _MINIMUM_FILL}


def _has_sparse_rates(model: Model) -> bool:
    rows = casadi.jacobian_sparsity(model.dynamics, model.point.x).row()
    return bool(np.bincount(rows, minlength=model.nx).min() < _SPARSE * model.nx)


def steering(preset: Preset, barrier: float, *, smooth: bool) -> dict[str, Any]:
    """How IPOPT begins and lowers its barrier. A warm start begins with `barrier`."""
    options: dict[str, Any] = {
        "max_iter": _ITERATIONS.get(preset, _COLD_ITERATIONS),
        "mu_init": _FIRST_BARRIER,
    }
    if preset is Preset.SAFEGUARDED:
        return options | _SAFEGUARDS
    options["nlp_scaling_method"] = "none"
    if preset is Preset.COLD_LOCAL:
        gently = dict.fromkeys(("mu_init", "bound_push", "bound_frac"), _GENTLE_BARRIER)
        return options | gently | {"bound_mult_init_method": "mu-based"}
    # Adapting the barrier is the faster way where the program is smooth. Elsewhere it may lose its way.
    options |= {"mu_strategy": "adaptive", "fast_step_computation": "yes"} if smooth else {}
    if preset is Preset.WARM_ADAPTIVE:
        options |= {"mu_strategy": "adaptive", "mu_max": _BOLD_RISE * barrier}
    if preset is Preset.COLD:
        return options
    # A slack and its multiplier start where the barrier would put them, unless the start is nearly exact.
    exact = smooth or preset is Preset.PREDICTED
    options |= {
        "warm_start_init_point": "yes",
        "warm_start_bound_push": _NO_PUSH,
        "warm_start_bound_frac": _NO_PUSH,
        "warm_start_slack_bound_push": _NO_PUSH if exact else barrier**0.5,
        "warm_start_slack_bound_frac": 0.1,
        "warm_start_mult_bound_push": _NO_PUSH if exact else barrier,
        "mu_init": barrier,
    }
    if preset is Preset.PREDICTED:
        return options | {"mu_strategy": "monotone"}
    return options | ({"max_iter": _SMOOTH_WARM_ITERATIONS} if smooth and preset is Preset.WARM else {})


def stopping(
    program: Transcription, preset: Preset, target: float, tightening: float, *, rough: bool
) -> dict[str, float]:
    """How far IPOPT goes for a relative error of `target`, or `tightening` times further."""
    tolerance, scheme, flattest = target / tightening, program.mesh.scheme, program.scales.flattest
    share = min(1, _USUAL_INTERVALS / program.mesh.intervals)
    by_curvature = float(np.clip(OBJECTIVE_SIZE * flattest, _LEAST_BARRIER, _MOST_BARRIER))
    barrier = tolerance * (by_curvature if flattest else _LINEAR_BARRIER)
    barrier = max(share * barrier * (_ROUGH_BARRIER if rough else 1), _GRADIENT_FLOOR)
    gradients = barrier * (_GRADIENTS if flattest and not rough else 1)
    if program.path_rows.size or program.end_rows.size:
        gradients = min(barrier, max(tolerance / 2, _GRADIENT_FLOOR))
        barrier = max(tolerance / _CONSTRAINED_BARRIER, _BARRIER_FLOOR)
    exacting = _EXACTING if scheme.logged.any() or scheme.switching.any() else 1
    rows = share * tolerance * (_ROUGH_ROWS if rough else _ROWS) / exacting
    options = {
        "tol": gradients,
        "compl_inf_tol": barrier,
        "constr_viol_tol": max(rows, _ROW_FLOOR / tightening),
    }
    options["mu_min"] = min(barrier / _UNDERSHOOT, _BARRIER_FLOOR)
    if preset is Preset.PREDICTED:
        options["mu_init"] = min(barrier, tolerance) / _HEAD_START
    return options
