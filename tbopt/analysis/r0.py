"""R0 alone, for studies that need it at many values: no search for equilibria, and no formula."""

import math
import numbers
from collections.abc import Callable, Mapping

import numpy as np

from tbopt.analysis.disease_free import disease_free
from tbopt.analysis.flow import at_rest
from tbopt.analysis.reproduction import Generations
from tbopt.analysis.system import System
from tbopt.errors import ProblemError
from tbopt.evaluation.constant_controls import constant_controls, settled
from tbopt.model import Model, model_of
from tbopt.problem import Problem
from tbopt.text.suggestions import listing


def r0_function(
    problem: Problem, controls: Mapping[str, float] | None = None, time: float | None = None
) -> Callable[[Problem], float]:
    """R0 of any problem that differs from this one in its numbers alone; NaN where there is none.

    The controls stay at `controls`, or else at each problem's baselines. Rates that depend on time are
    frozen at `time`, by default the start of the run.
    """
    require_epidemiology(problem)
    constant_controls(problem, controls)
    model, time = model_of(problem), checked_time(time)

    def r0(changed: Problem) -> float:
        try:
            number = generations_of(model.with_problem(changed), controls, time).r0
        except ProblemError:
            return math.nan
        return math.nan if number is None else number

    return r0


@np.errstate(all="ignore")
def generations_of(model: Model, controls: Mapping[str, float] | None, time: float | None) -> Generations:
    """F and V in the fully susceptible population, or a ProblemError that says why there is none."""
    problem, controls = settled(model.problem, controls)
    if problem is not model.problem:
        model = model.cached("settled", lambda: model_of(problem)).with_problem(problem)
    levels = constant_controls(problem, controls)[0]
    try:
        system = System(model, levels, problem.start_time if time is None else time, explored=False)
        state = disease_free(system)
        if state is None or (system.uninfected.any() and not state[system.uninfected].any()):
            raise ProblemError(
                "Without disease the population grows, dies out or cycles. Check that births balance deaths."
            )
        if entered := system.named(system.infected & ~at_rest(system, state)):
            raise ProblemError(f"People enter {listing(entered)} even when nobody is infected.")
        return Generations(system, state)
    except np.linalg.LinAlgError:
        raise ProblemError("The rates are too extreme for R0 to be worked out.") from None


def require_epidemiology(problem: Problem) -> None:
    if not problem.equations.infected:
        raise ProblemError(
            'R0 needs an [epidemiology] table, such as infected = ["I"] and '
            'new_infections = { I = "beta*S*I/N" }.',
            origin=problem.origin,
        )


def checked_time(time: float | None) -> float | None:
    if time is None:
        return None
    if isinstance(time, bool) or not isinstance(time, numbers.Real) or not math.isfinite(time):
        raise ProblemError(f"time must be a finite number, not {time!r}.")
    return float(time)
