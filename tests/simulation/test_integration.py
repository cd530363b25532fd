"""The two integrators behind every check, against closed forms and each other."""

import numpy as np
import pandas as pd
import pytest
from control_problems import problem

import tbopt
from tbopt.common.deadline import Deadline
from tbopt.model import model_of
from tbopt.simulation import ode
from tbopt.trajectory import Piecewise, Policy


@pytest.fixture(params=["explicit", "implicit"])
def integrate(request, monkeypatch):
    if request.param == "implicit":
        monkeypatch.setattr(ode, "dormand_prince", lambda *_: None)
    return ode.integrate


def test_a_decay_of_thirty_orders_and_its_return(integrate):
    model = model_of(problem(2, {"x": 1}, {"u": [-70, 70]}, {"x": "u*x"}, terminal="x"))
    policy = Policy(Piecewise(np.arange(3.0), np.array([[[-70.0]], [[70.0]]])), *model.controls.bounds)
    run = integrate(model, policy, tolerance=1e-10)
    assert run.objective == pytest.approx(1, rel=1e-6)


def test_a_ramp_cut_off_at_its_bound(integrate):
    model = model_of(problem(2, {"x": 0}, {"u": [0, 0.7]}, {"x": "u"}, "x"))
    ramp = Piecewise.through(np.array([0.0, 2.0]), np.array([0.0, 1.0]), np.array([[[0.0], [2.0]]]))
    run, times = (
        integrate(model, Policy.within(ramp, *model.controls.bounds)),
        np.linspace(0, 2, 33),
    )
    exact = np.where(times < 0.7, times**2 / 2, 0.7 * times - 0.245)
    np.testing.assert_allclose(run.states(times)[:, 0], exact, atol=1e-8)
    assert run.objective == pytest.approx(0.7**3 / 6 + 0.35 * (4 - 0.49) - 0.245 * 1.3, rel=1e-8)


def test_a_short_pulse_is_not_stepped_over(integrate):
    model = model_of(
        problem(1000, {"x": 0}, {"u": [0, 1]}, {"x": "100*exp(-(100*(t - 613))^2)"}, terminal="x")
    )
    run = integrate(model, Policy.constant(model.controls.baseline, 1000.0), resolution=None)
    assert run.objective == pytest.approx(np.sqrt(np.pi), rel=1e-6)


def test_a_pulse_reaches_the_random_paths_and_the_fit():
    pulsed = problem(
        1000,
        {"x": 0},
        {},
        {"x": "size*max(0, 1 - abs(t - 613.3)*50)*50"},
        parameters={"size": 1},
        noise={"x": "0*x"},
    )
    assert tbopt.simulate(pulsed, paths=2).mean["x"][-1] == pytest.approx(1, rel=1e-2)
    data = pd.DataFrame({"day": [0, 500, 700, 1000], "seen": [0, 0, 3, 3]})
    fitted = tbopt.fit(pulsed, data, time="day", observe={"x": "seen"}, estimate={"size": (0, 10)}, starts=1)
    assert fitted.parameters["size"] == pytest.approx(3, rel=1e-5)


def test_an_integration_stops_when_it_is_overdue(integrate):
    model = model_of(problem(1, {"x": 1}, {"u": [0, 1]}, {"x": "1e9*(cos(t) - x)"}, "x"))
    with Deadline(-10).enforced(), pytest.raises(ode.IntegrationError, match="time ran out"):
        integrate(model, Policy.constant(model.controls.baseline, 1.0))


def test_a_paper(integrate):
    model = model_of(tbopt.load("two-strain"))
    assert integrate(model, Policy.constant(model.controls.baseline, 5.0)).objective == pytest.approx(
        51843.16146, rel=1e-9
    )


def test_a_blow_up_is_located():
    model = model_of(problem(2, {"calm": 1, "x": 1}, {"u": [0, 1]}, {"calm": "-calm", "x": "x^2"}, "x"))
    with pytest.raises(ode.IntegrationError, match=r"beyond t = 0\.9999\d*: x grows"):
        ode.integrate(model, Policy.constant(model.controls.baseline, 2.0))
