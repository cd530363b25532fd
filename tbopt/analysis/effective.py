"""The effective reproduction number: that of the population as the run has left it at some time.

It is the spectral radius of F V^-1 as in `reproduction`, with the uninfected states as they are. F and V are
the rates for each infected person: in a term such as beta S I / N, only the factor that vanishes without
infection is differentiated, and the others keep their values. That gives the usual R0 S / N, with the
infected counted in N, and also where S is written as N - I.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.analysis.reproduction import next_generation, radius
from tbopt.analysis.system import System, new_infections
from tbopt.common.arrays import Array, Mask
from tbopt.errors import ProblemError
from tbopt.evaluation import simulate
from tbopt.model import Model, call


def effective_number(system: System) -> float | None:
    """The number at the system's time, on the run under its controls; None where infections have no end."""
    state, infected = _state_of_run(system), system.infected
    function = system.model.cached("for each infected", lambda: _for_each_infected(system.model, infected))
    slopes = call(function, *system.point(state * ~infected), state)
    gains, changes = (slope.reshape(len(state), -1).T[np.ix_(infected, infected)] for slope in slopes)
    matrix = next_generation(gains, gains - changes)
    return None if matrix is None else radius(matrix)


def _state_of_run(system: System) -> Array:
    model, time = system.model, system.time
    if time is None or not system.elapsed:
        return model.initial
    if model.problem.horizon is None or not model.problem.start_time < time <= model.problem.horizon:
        raise ProblemError(
            f"the effective number at time {time:g} needs a run that covers that time. Give a time within "
            "the run, or fix a later horizon with --set horizon=VALUE.",
            origin=model.problem.origin,
        )
    run = simulate(model.problem, controls=dict(zip(model.controls.names, system.controls, strict=True)))._run
    return np.asarray(run.states(np.array([system.elapsed]))[0])


def _for_each_infected(model: Model, infected: Mask) -> Any:
    """The Jacobians of the new infections and of the rates, with a second state in the factors kept."""
    actual = casadi.SX.sym("actual", model.nx)
    rates = (
        _with_factors_kept(each, model.point.x, actual, infected)
        for each in (new_infections(model), model.dynamics)
    )
    slopes = [casadi.densify(casadi.jacobian(each, model.point.x)) for each in rates]
    return casadi.Function("for_each_infected", [*model.point, actual], slopes)


class _Forms(NamedTuple):
    """Part of a rate: as it is differentiated, at the actual state, and with nobody infected."""

    mixed: Any
    actual: Any
    absent: Any


def _with_factors_kept(rates: Any, x: Any, actual: Any, infected: Mask) -> Any:
    """`rates`, rebuilt from its leaves with `actual` in whatever multiplies or divides the infected."""
    done = {
        state.element_hash(): _Forms(state, actual[i], casadi.SX(0) if infected[i] else state)
        for i, state in enumerate(x.elements())
    }
    waiting = list(rates.elements())
    while waiting:
        node = waiting[-1]
        operands = [node.dep(i) for i in range(node.n_dep())]
        if missing := [operand for operand in operands if operand.element_hash() not in done]:
            waiting += missing
            continue
        parts = [done[operand.element_hash()] for operand in operands]
        if node.op() in (casadi.OP_MUL, casadi.OP_DIV) and any(part.absent.is_zero() for part in parts):
            parts = [part if part.absent.is_zero() else part._replace(mixed=part.actual) for part in parts]
        build = casadi.SX.binary if len(parts) == 2 else casadi.SX.unary
        forms = [build(node.op(), *each) for each in zip(*parts, strict=True)] or [node] * 3
        done.setdefault(waiting.pop().element_hash(), _Forms(*forms))
    return casadi.vcat([done[rate.element_hash()].mixed for rate in rates.elements()])
