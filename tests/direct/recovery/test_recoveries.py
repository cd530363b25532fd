"""Each recovery by itself, on a problem whose optimum is known in closed form."""

import math

import numpy as np
import pytest
from control_problems import AT_REST, CART, FREE, lockdown, problem

import tbopt
from tbopt.common.deadline import Deadline
from tbopt.direct.adaptation.refinement_loop import loop_from
from tbopt.direct.adaptation.round import Task
from tbopt.direct.guess import resting_guess, simulated
from tbopt.direct.nlp.ipopt_options import Preset
from tbopt.direct.recovery import sequence
from tbopt.direct.recovery.backoff import backed_off
from tbopt.direct.recovery.feasibility import least_violation
from tbopt.method import Settings, Survey
from tbopt.model import model_of
from tbopt.rewrites import Unchanged
from tbopt.simulation.ode import IntegrationError, integrate
from tbopt.trajectory import Policy

FOREVER = Deadline(math.inf)
# With a terminal cost of log(x), the best u is constant, and J = 3*(2 - u) + 3*u^2 is least at u = 1/2.
GROWTH = problem(3, {"x": 1}, {"u": [0, 1]}, {"x": "(2 - u)*x"}, "u^2", "log(x)")


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def situation(given, make_guess=simulated, **settings):
    model = model_of(given)
    sizes, policy = np.ones(model.nu), Policy.constant(model.controls.rest, given.horizon)
    survey = Survey(sizes, np.zeros(model.nx, bool), np.ones(len(model.path), bool), False, ())
    return sequence.Situation(
        Task(Unchanged(model), Settings(**settings)), make_guess(model, policy, sizes), survey
    )


def recovered(words, given):
    first = next(sequence.recoveries(situation(given)))
    best = first.run(FOREVER).best
    assert words in first.description and best.passed
    return best


def test_states_that_stay_empty_are_left_out():
    best = recovered("stays at 0", lockdown("I + (u - 0.2)^2 + 1", 0, 400))
    assert best.verdict.run.objective == pytest.approx(400)
    assert np.isnan(best.answer.costates.first).tolist() == [False, True]


def test_rounded_corners_are_sharpened_until_the_exact_model_agrees():
    target = problem(1, {"x": 0}, {"u": [-3, 3]}, {"x": "u"}, "u^2", "5*abs(x - 1)")
    assert recovered("rounding off", target).verdict.run.objective == pytest.approx(1, rel=1e-6)


def test_compartments_become_logarithms():
    best = recovered("logarithms", GROWTH)
    assert best.mesh.scheme.logged.all() and best.verdict.run.objective == pytest.approx(5.25, rel=1e-7)


def test_a_recovery_that_does_not_apply_is_passed_over():
    assert len(list(sequence.recoveries(situation(GROWTH)))) == 1


def test_states_at_rest_serve_where_the_guess_blows_up():
    explosive = problem(8, {"x": 1}, {"u": FREE}, {"x": "x^2 + u"}, "x^2 + u^2")
    with pytest.raises(IntegrationError):
        situation(explosive)
    given = situation(explosive, resting_guess)
    best = given.afresh(given.scheme, 1, FOREVER).best
    assert best.passed and best.verdict.run.objective == pytest.approx(2 / 3 * 2**1.5, rel=1e-5)


@pytest.mark.parametrize(("horizon", "reachable"), [(2.1, True), (1.9, False)])
def test_the_least_violation_tells_what_can_be_reached(horizon, reachable):
    # With |u| <= 1, the cart needs a time of 2 to come to rest at 0.
    given = situation(problem(horizon, {"x": 1, "v": 0}, {"u": [-1, 1]}, CART, "u^2", constraints=AT_REST))
    found = least_violation(given.task, [given.guess], given.scheme, FOREVER)
    if reachable:
        final = integrate(given.task.model, found.guess.candidate.policy).final
        assert not found.impossible and final == pytest.approx([0, 0], abs=0.01)
    else:
        assert found.guess is None and "place (final(x) == 0) cannot be met" in found.impossible


def test_tightening_a_limit_makes_a_coarse_mesh_keep_it():
    # The coarse mesh overstates growth, so the program spends less than the limit needs.
    limit = {"end": "final(x) >= 20"}
    growth = problem(3, {"x": 1}, {"u": [0, 2]}, {"x": "u*x*(1 + cos(5*t)/2)"}, "u^2", constraints=limit)
    given = situation(growth, mesh=8, degree=2)
    coarse = loop_from(given.task, given.guess, given.scheme, Preset.COLD).finish(FOREVER)
    original, mended = backed_off(given.task, [coarse], FOREVER)
    assert original is coarse and coarse.verdict.run.final[0] < 19.99
    assert 20 * (1 - 1e-6) <= mended.verdict.run.final[0] < 20 + (20 - coarse.verdict.run.final[0])
    assert mended.verdict.run.objective >= tbopt.solve(growth).objective
