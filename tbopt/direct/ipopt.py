"""Running IPOPT on a transcription."""

import contextlib
import io
import re
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from tbopt.direct.transcription import Transcription
from tbopt.errors import ProblemError
from tbopt.method import Deadline, Settings
from tbopt.model.calls import Array, call_with_buffer
from tbopt.model.model import Model

_COMMON: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    # IPOPT would otherwise overstep bounds slightly, where a model may be undefined.
    "bound_relax_factor": 0.0,
    "max_iter": 200,
    "acceptable_iter": 15,
    # The program is scaled already and nearly banded, so MUMPS can skip its own scaling and permutation.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
# These skip safeguards that a well-scaled start rarely needs. The recoveries do without them.
_QUICK = {
    "mu_strategy": "adaptive",
    "fast_step_computation": "yes",
    "constr_mult_init_max": 0.0,
    "nlp_scaling_method": "none",
}
_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_bound_frac": 1e-9,
    "warm_start_slack_bound_push": 1e-9,
    "warm_start_slack_bound_frac": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
}
_MANNERS: dict[str, dict[str, Any]] = {
    "cold": _QUICK,
    "warm": {"max_iter": 60, **_QUICK, **_WARM},
    "predicted": {"max_iter": 20, **_QUICK, **_WARM, "mu_strategy": "monotone"},
    # A low first barrier keeps IPOPT near its start, so that different starts can end differently.
    "nearby": {"mu_init": 1e-2, "max_iter": 500},
    "close": {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6, "max_iter": 500},
    "careful": {
        "mu_init": 1.0,
        "max_iter": 400,
        "mumps_permuting_scaling": 7,
        "mumps_scaling": 77,
        "mumps_pivtol": 1e-4,
        "min_refinement_steps": 1,
    },
}
# IPOPT's "acceptable" can be nonsense and its "solved" can be too coarse; the checks decide either way.
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of the scaled program, with the multipliers of its rows and of its bounds."""

    variables: Array
    row_multipliers: Array
    bound_multipliers: Array


@dataclass(frozen=True, eq=False)
class IpoptResult:
    iterate: Iterate
    objective: float
    status: str
    iterations: int

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED and bool(np.isfinite(self.objective))


class Ipopt:
    """IPOPT for one transcription, set up once for each manner of running it."""

    def __init__(self, transcription: Transcription, settings: Settings) -> None:
        self.transcription = transcription
        self._settings = settings
        self._solvers: dict[str, tuple[Any, float]] = {}

    def run(self, model: Model, start: Iterate, manner: str, deadline: Deadline) -> IpoptResult:
        # The time limit is fixed when a solver is made, so make a new one when it would be far too long.
        allowed = max(min(deadline.remaining, 1e9), 1e-3)
        if manner not in self._solvers or not 0.5 < self._solvers[manner][1] / allowed < 1.1:
            self._solvers[manner] = self._make(manner, allowed), allowed
        arguments = (
            start.variables,
            self.transcription.constants(model),
            *self.transcription.bounds(model),
            start.bound_multipliers,
            start.row_multipliers,
        )
        with contextlib.redirect_stderr(io.StringIO()) as complaints:
            try:
                outputs, buffer = call_with_buffer(self._solvers[manner][0], arguments)
            except RuntimeError as error:
                _raise_interrupt(str(error))
                raise
        variables, objective, _, bound_multipliers, row_multipliers, _ = outputs
        statistics = buffer.stats()
        status = statistics["return_status"]
        _raise_interrupt(complaints.getvalue() + status)
        if status == "Invalid_Option":
            raise ProblemError(
                f"IPOPT refuses the options {dict(self._settings.ipopt or {})}. Check their values."
            )
        iterate = Iterate(variables, row_multipliers, bound_multipliers)
        return IpoptResult(iterate, objective.item(), status, max(statistics.get("iter_count", 0), 0))

    def _make(self, manner: str, seconds: float) -> Any:
        settings = self._settings
        accuracy = float(np.clip(settings.tolerance / 2, 1e-10, 1e-6))
        ipopt = (
            _COMMON
            | {"tol": accuracy, "mu_min": min(accuracy / 1000, 1e-11), "max_wall_time": seconds}
            | _MANNERS[manner]
        )
        if manner == "predicted":
            # The barrier starts as low as it needs to end, and only a point or two at a corner lag behind it.
            ipopt |= {"mu_init": accuracy / 5, "tol": 20 * accuracy, "constr_viol_tol": accuracy}
        if self.transcription.path_rows.size or self.transcription.end_rows.size:
            # A constraint feels the barrier's push on the controls at first order, so it must end lower.
            ipopt |= {"compl_inf_tol": max(accuracy / 3000, 1e-11), "mu_min": 1e-13}
            ipopt |= {"mu_init": ipopt["compl_inf_tol"] / 5} if manner == "predicted" else {}
        if settings.max_iterations is not None:
            ipopt["max_iter"] = int(settings.max_iterations)
        options = {
            "ipopt": ipopt | dict(settings.ipopt or {}),
            "print_time": False,
            "show_eval_warnings": False,
            "warn_initial_bounds": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            **self.transcription.functions.derivatives,
        }
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                return casadi.nlpsol("ipopt", "ipopt", self.transcription.functions.problem, options)
        except (RuntimeError, NotImplementedError) as error:
            _raise_interrupt(str(error))
            if not settings.ipopt:
                raise
            cause = re.sub(r"^.*\.[ch]pp:\d+: ", "", str(error).strip().splitlines()[-1])
            raise ProblemError(
                f"IPOPT refuses the options {dict(settings.ipopt)} ({cause}). Check their names and values."
            ) from None


def _raise_interrupt(report: str) -> None:
    """CasADi swallows Ctrl-C, and leaves only these traces of it."""
    if "KeyboardInterrupt" in report or "NonIpopt_Exception_Thrown" in report:
        raise KeyboardInterrupt
