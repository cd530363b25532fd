"""The derivatives that are assembled from single points, against those of the whole program."""

from dataclasses import replace

import casadi
import numpy as np
import pytest
from control_problems import problem

from tbopt.direct.guess import simulated
from tbopt.direct.nlp.mesh import Mesh, Scheme
from tbopt.direct.nlp.scaling import scales_for
from tbopt.direct.nlp.start import to_iterate
from tbopt.direct.nlp.transcription import Transcription
from tbopt.model import model_of
from tbopt.trajectory import Policy

LIMITS = {
    "beds": "I^2 <= 0.3 + t/50",
    "doses": "v*S + u^2 <= 0.5",
    "budget": "integral(v*S*exp(-t/9)) <= 2",
    "target": "final(S*I) == 0.1*horizon",
}
FEATURES = {
    "plain": {},
    "constraints": {"constraints": LIMITS},
    "elastic": {"constraints": LIMITS, "elastic": True},
    "logarithms": {"constraints": LIMITS, "logged": True},
    "held": {"constraints": LIMITS, "hold": 1.5},
    "free horizon": {"constraints": LIMITS, "horizon": [2, 6]},
    "switching times": {"constraints": LIMITS, "switches": [1.3, 2.9], "logged": True},
    "degree 1": {"constraints": LIMITS, "degree": 1},
}


def program_and_point(
    constraints=(), horizon=4, hold=None, logged=False, switches=(), degree=3, elastic=False
):
    held = {"bounds": [0, 1]} | ({"hold": hold} if hold else {})
    dynamics = {"S": "-beta*(1 - u)*S*I*(1 + sin(t)/3) - v*S", "I": "beta*(1 - u)*S*I - sqrt(I)/horizon"}
    tables = {"parameters": {"beta": 2.0}, "constraints": dict(constraints)}
    costs = "I*u + u^2*exp(-t) + v*S", "I^2*S + t^2"
    model = model_of(
        problem(horizon, {"S": 0.8, "I": 0.4}, {"u": held, "v": [0, 1]}, dynamics, *costs, **tables)
    )
    guess = simulated(model, Policy.constant(np.array([0.1, 0.05]), 4.0), np.ones(2))
    scheme = Scheme(
        degree, np.array([False, bool(switches)]), np.full(2, logged), np.ones(len(model.path), bool)
    )
    mesh = Mesh.covering(model, scheme, np.array([0, 0.5, 2, 3.5, 4])).with_switches(np.array(switches))
    scales = scales_for(model, mesh, guess.candidate, guess.control_sizes)
    program = Transcription(model, mesh, replace(scales, damping=100 * scales.damping), elastic=elastic)
    variables = to_iterate(model, program, guess.candidate, 1.0).variables
    return (
        program,
        variables + np.random.default_rng(0).uniform(0, 0.02, len(variables)),
        program.constants(model),
    )


@pytest.mark.parametrize("features", FEATURES.values(), ids=FEATURES)
def test_assembled_derivatives_equal_those_of_the_whole_program(features):
    program, variables, constants = program_and_point(**features)
    weight, multipliers = 0.7, np.random.default_rng(1).normal(size=program.rows)
    w = casadi.MX.sym("w", program.variables)
    objective, rows = program.functions.problem(w, constants)
    lagrangian = weight * objective + casadi.dot(multipliers, rows)
    whole = [
        casadi.gradient(objective, w),
        casadi.jacobian(rows, w),
        casadi.triu(casadi.hessian(lagrangian, w)[0]),
    ]
    expected = casadi.Function("whole", [w], whole)(variables)

    derivatives = program.functions.derivatives
    assembled = [
        derivatives["grad_f"](variables, constants)[1],
        derivatives["jac_g"](variables, constants)[1],
        derivatives["hess_lag"](variables, constants, weight, multipliers),
    ]
    for found, wanted in zip(assembled, expected, strict=True):
        largest = np.abs(wanted.full()).max()
        assert 0 < largest < np.inf
        assert found.full() == pytest.approx(wanted.full(), rel=1e-10, abs=1e-13 * largest)
