"""Running IPOPT on a transcription."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import casadi
import numpy as np

from tbopt.common.arrays import Array
from tbopt.common.deadline import GRACE, Deadline
from tbopt.direct.nlp.ipopt_options import COMMON, Preset, barrier_options, pivot_order, stopping_options
from tbopt.direct.nlp.layout import Iterate
from tbopt.direct.nlp.transcription import Transcription
from tbopt.errors import ProblemError
from tbopt.method import Settings
from tbopt.model.calls import call_with_buffer
from tbopt.model.model import Model
from tbopt.model.threads import muted

if TYPE_CHECKING:
    from tbopt.direct.nlp.condensed import Condensed

# Each path inequality is eased by this share of the target accuracy. A state that rests on its limit then
# still has room, without which the barrier has no centre and the multipliers no bound.
_PATH_SLACK = 0.01
# With fewer nonzeros in its Jacobian, IPOPT has solved the whole program before SciPy is imported.
_LARGE_JACOBIAN = 50_000
# Eliminating the states pays while the dense matrices have at most this many times those nonzeros.
_MOST_FILL = 2
# An iteration's work for each nonzero of the Jacobian, and how many iterations the rest of a round is worth.
_WORK_OF_A_NONZERO, _ITERATIONS_AROUND_A_RUN = 500, 10
# Beside a pole, IPOPT's first steps are short, and it may take this many times as many.
_LONGER_IF_SATURATING = 4
# IPOPT takes a time limit between these, in seconds.
_SHORTEST_LIMIT, _LONGEST_LIMIT = 1e-3, 1e9
# IPOPT's own return codes.
OUT_OF_TIME = "Maximum_WallTime_Exceeded"
# IPOPT's "acceptable" can be nonsense and its "solved" can be too coarse; the checks decide either way.
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


@dataclass(frozen=True, eq=False)
class IpoptResult:
    iterate: Iterate
    objective: float
    status: str
    iterations: int

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED and bool(np.isfinite(self.objective))

    @property
    def timed_out(self) -> bool:
        return self.status == OUT_OF_TIME


def worth_condensing(program: Transcription) -> bool:
    """Whether to eliminate the states, which leaves half a dense Hessian and half of each other row."""
    nonzeros = program.functions.nonzeros
    free, rows = program.variables - program.states.size, program.rows - program.defect_rows.size
    if program.mesh.scheme.saturation is not None or program.delays.rows.size:
        return False
    return bool(nonzeros > _LARGE_JACOBIAN and free * (free + rows) / 2 < _MOST_FILL * nonzeros)


class Ipopt:
    """IPOPT for one transcription, set up once for each preset.

    It goes far enough for the `target` accuracy, or `tightening` times further. A warm start begins with
    `barrier`.
    """

    def __init__(
        self,
        transcription: Transcription,
        settings: Settings,
        target: float,
        barrier: float,
        tightening: float,
    ) -> None:
        self.transcription, self.target = transcription, target
        self._settings, self._barrier, self.tightening = settings, barrier, tightening
        self._solvers: dict[tuple[Preset, Condensed | None], tuple[Any, float]] = {}
        self.condensed: Condensed | None = None
        if worth_condensing(transcription):
            from tbopt.direct.nlp import condensed

            self.condensed = condensed.Condensed(transcription)

    def bounds(self, model: Model, backoff: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """The program's bounds, with each inequality tightened by its relative entry of `backoff`."""
        program = self.transcription
        low, high, row_low, row_high = program.bounds(model)
        relief, enforced = np.zeros(program.rows), program.mesh.scheme.enforced
        # The constraints of an epigraph form have room of their own, and easing them would bias the cost.
        users = np.isin(model.path.names, list(model.problem.equations.constraints))
        relief[program.path_rows] = _PATH_SLACK * self.target / self.tightening * users[enforced]
        if backoff is not None:
            relief[program.path_rows] -= backoff[: len(model.path)][enforced]
            relief[program.opening_rows] -= backoff[program.opened[1]]
            relief[program.end_rows] -= backoff[len(model.path) :]
        return low, high, row_low, np.where(row_low == row_high, row_high, row_high + relief)

    def work(self, iterations: int) -> float:
        """The work of a run, with that of building the program and checking its solution."""
        nonzeros = self.transcription.functions.nonzeros
        return _WORK_OF_A_NONZERO * nonzeros * (iterations + _ITERATIONS_AROUND_A_RUN)

    def run(
        self, model: Model, start: Iterate, preset: Preset, deadline: Deadline, backoff: Array | None = None
    ) -> IpoptResult:
        """Solve from `start`. Options that IPOPT refuses raise `ProblemError`."""
        # The time limit is fixed when a solver is made, so make a new one when that no longer suits.
        allowed = float(np.clip(deadline.remaining, _SHORTEST_LIMIT, _LONGEST_LIMIT))
        condensed, constants = self.condensed, self.transcription.constants(model)
        solver, limit = self._solvers.get((preset, condensed), (None, 0.0))
        if not allowed / 2 < limit < allowed + GRACE / 10:
            solver = self._make(model, preset, allowed)
            self._solvers[preset, condensed] = solver, allowed
        first = condensed.restricted(start, constants) if condensed else start
        eliminated = len(start.variables) - len(first.variables)
        bounds = (bound[eliminated:] for bound in self.bounds(model, backoff))
        arguments = first.variables, constants, *bounds, first.bound_multipliers, first.row_multipliers
        outputs, buffer = muted("stderr", call_with_buffer, solver, arguments)
        variables, objective, _, bound_multipliers, row_multipliers, _ = outputs
        statistics = buffer.stats()
        status = statistics["return_status"]
        if status == "Invalid_Option":
            raise ProblemError(
                f"IPOPT refuses the options {dict(self._settings.ipopt or {})}. Check their values."
            )
        iterate = Iterate(variables, row_multipliers, bound_multipliers)
        result = IpoptResult(iterate, objective.item(), status, max(statistics.get("iter_count", 0), 0))
        if condensed is None:
            return result
        if whole := result.converged and condensed.expanded(iterate):
            return replace(result, iterate=whole)
        return IpoptResult(start, np.nan, OUT_OF_TIME if deadline.passed else status, result.iterations)

    def _make(self, model: Model, preset: Preset, seconds: float) -> Any:
        settings, program = self._settings, self.transcription
        functions = (self.condensed or program).functions
        rough = preset is Preset.COLD and settings.mesh is None
        ipopt = COMMON | pivot_order(model) | {"max_wall_time": seconds}
        smooth = not program.mesh.scheme.is_rough(model)
        ipopt |= barrier_options(preset, self._barrier, smooth=smooth)
        ipopt |= stopping_options(program, preset, self.target, self.tightening, rough=rough)
        if program.mesh.scheme.saturation and preset is Preset.COLD_LOCAL:
            ipopt["max_iter"] *= _LONGER_IF_SATURATING
        if settings.max_iterations is not None:
            ipopt["max_iter"] = int(settings.max_iterations)
        options = {
            "ipopt": ipopt | dict(settings.ipopt or {}),
            "print_time": False,
            "show_eval_warnings": False,
            "warn_initial_bounds": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            **functions.derivatives,
        }
        try:
            return muted("stdout", casadi.nlpsol, "ipopt", "ipopt", functions.problem, options)
        except (RuntimeError, NotImplementedError) as error:
            if not settings.ipopt:
                raise
            cause = re.sub(r"^.*\.[ch]pp:\d+: ", "", str(error).strip().splitlines()[-1])
            raise ProblemError(
                f"IPOPT refuses the options {dict(settings.ipopt)} ({cause}). Check their names and values."
            ) from None
