"""Derivatives of the optimum against closed forms, reference values and differences of tight re-solves."""

import math
import pickle

import numpy as np
import pytest
from command_line import run
from control_problems import FREE, case, changed, problem, vaccination

import tbopt

BUDGETED = vaccination(
    "I + weight*u^2",
    u=(0, "most"),
    parameters={"weight": 2000, "most": 0.25, "doses": 400},
    constraints={"stock": "integral(u*S) <= doses"},
    outputs={"worst": "peak(I)", "effort": "integral(u^2)", "share": "final(S)/integral(I)"},
)
HELD = changed(
    tbopt.load("vaccination", "adults").with_values(phi=3000),
    parameters={"period": 3},
    controls={"u2": {"bounds": [0, 1], "hold": "period"}},
)
SWITCHED = changed(case("sir-lockdown"), outputs={"worst": "peak(I)", "locked": "integral(u*I)"})


def differences(original, name, value):
    step = 5e-3 * value
    more, less = (tbopt.solve(original.with_values({name: value + s}), tolerance=1e-9) for s in (step, -step))
    outputs = {key: (more.outputs[key] - less.outputs[key]) / (2 * step) for key in more.outputs}
    return (more.objective - less.objective) / (2 * step), outputs


@pytest.mark.parametrize(
    ("original", "names"),
    [
        (tbopt.load("two-strain"), ["C2", "beta1", "S", "horizon"]),
        (tbopt.load("indonesia"), ["c1", "I"]),
        (tbopt.load("vaccination"), ["phi", "beta"]),
        (tbopt.load("tb-hiv"), ["A", "beta"]),
        (tbopt.load("malang"), ["w2", "pi"]),
        (HELD, ["phi", "period"]),
        (BUDGETED, ["weight", "most", "doses"]),
        (SWITCHED, ["beta", "budget"]),
    ],
    ids=["two-strain", "indonesia", "vaccination", "tb-hiv", "malang", "held", "budget", "bang-bang"],
)
def test_against_central_differences(original, names):
    result = tbopt.sensitivity(original, wrt=names)
    assert result.warnings == ()
    for name, value in result.values.items():
        objective, outputs = differences(original, name, value)
        assert result.derivatives[name]["objective"] == pytest.approx(objective, rel=1e-3)
        for key, expected in outputs.items():
            # The re-solves give an output to about 1e-6, so their difference gives an elasticity to 1e-4.
            noise = 1e-4 * abs(result.solution.outputs[key]) / value
            assert result.derivatives[name]["outputs"][key] == pytest.approx(expected, rel=1e-2, abs=noise)


def test_reference_values():
    found = tbopt.sensitivity(tbopt.load("two-strain"))
    slopes = [found.derivatives[name]["objective"] for name in ("C1", "C2", "C3", "beta1")]
    assert slopes == pytest.approx([4.5067, 0.79877, 1.1006, 490.19], rel=2e-4)
    assert found.weights == ("a", "b", "c", "d", "C1", "C2", "C3")
    # Scaling every weight scales the objective, so their elasticities add up to 1.
    assert sum(found.elasticities[name]["objective"] for name in found.weights) == pytest.approx(1, rel=1e-6)

    found = tbopt.sensitivity(tbopt.load("indonesia"), wrt=["c1", "c2", "c3"]).derivatives
    assert [own["objective"] for own in found.values()] == pytest.approx([4.9879, 4.2601, 4.5507], rel=1e-4)
    assert [found[name]["outputs"]["final_I"] for name in ("c2", "c3")] == pytest.approx(
        [1.139, 0.2666], rel=5e-3
    )
    # In the last days u1 falls linearly to 0, which lets c1/2 infections through; 1 - k of them reach I.
    assert found["c1"]["outputs"]["cases"] == pytest.approx(0.5, rel=1e-2)
    assert found["c1"]["outputs"]["final_I"] == pytest.approx((1 - 0.128) / 2, rel=1e-2)


def test_a_control_with_a_corner_in_closed_form():
    # The optimum is u = min(top, (1 - t)/weight).
    ramp = problem(
        1, {"x": 0}, {"u": [0, "top"]}, {"x": "u"}, "weight*u^2/2 - x", parameters={"weight": 2, "top": 0.3}
    )
    result = tbopt.sensitivity(ramp)
    time = result.solution.time
    clear = np.abs(time - 0.4) > 0.01
    by_weight, by_top = (result.control_derivatives[name]["u"][clear] for name in ("weight", "top"))
    np.testing.assert_allclose(by_weight, np.where(time < 0.4, 0, (time - 1) / 4)[clear], atol=2e-4)
    np.testing.assert_allclose(by_top, np.where(time < 0.4, 1, 0)[clear], atol=2e-4)
    assert result.weights == ("weight",)


def test_switching_times_and_a_free_horizon():
    start, end = (switch.derivatives["budget"] for switch in tbopt.sensitivity(SWITCHED).switches)
    assert end - start == pytest.approx(2, rel=1e-6)
    home = {"home": "final(x) == 0"}
    journey = problem(
        [0.1, 9], {"x": 1}, {"u": FREE}, {"x": "u"}, "fee + u^2", parameters={"fee": 4}, constraints=home
    )
    # The best horizon is 1/sqrt(fee), at a cost of 2*sqrt(fee).
    result = tbopt.sensitivity(journey)
    assert result.elasticities["fee"] == {
        "objective": pytest.approx(0.5),
        "horizon": pytest.approx(-0.5),
        "outputs": {},
    }


def test_a_parameter_carries_along_those_defined_from_it():
    chained = problem(
        1,
        {"x": "root"},
        {"u": FREE},
        {"x": "u"},
        "scale*(x^2 + u^2)",
        parameters={"root": 2, "scale": "root^2"},
    )
    found = tbopt.sensitivity(chained)
    assert found.derivatives["root"]["objective"] == pytest.approx(32 * math.tanh(1), rel=1e-6)
    assert found.derivatives["scale"]["objective"] == pytest.approx(4 * math.tanh(1), rel=1e-6)
    assert found.weights == ("scale",)


@pytest.mark.parametrize(
    ("edgy", "name", "words"),
    [
        (
            problem(
                1,
                {"x": 0},
                {"u": FREE},
                {"x": "u"},
                "1 + (u - 1)^2",
                parameters={"cap": 1},
                constraints={"far": "final(x) <= cap"},
            ),
            "cap",
            "constraint far is on the verge",
        ),
        (
            problem(1, {"x": 0}, {"u": [0, 1]}, {"x": "u"}, "1 + (u - aim)^2", parameters={"aim": 1}),
            "aim",
            "u is on the verge",
        ),
        (HELD.with_values(period=4), "horizon", "one-sided"),
    ],
)
def test_doubtful_derivatives_come_with_a_warning(edgy, name, words):
    assert any(words in warning for warning in tbopt.sensitivity(edgy, wrt=name).warnings)


def test_the_result_travels():
    result = tbopt.sensitivity(BUDGETED)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert result.to_frame().loc["doses", "derivative(objective)"] == pytest.approx(
        result.solution.constraints["stock"].shadow_price
    )


def test_the_command(tmp_path):
    document = run("sensitivity", "malang", "--wrt", "w1,S", "--json", "--out", tmp_path).json
    assert list(document["derivatives"]) == ["w1", "S"] and set(document["elasticities"]["S"]["outputs"]) == {
        "cost",
        "cases",
    }
    assert {"sensitivity.png", "sensitivity-controls.png", "sensitivity.csv"} <= {
        path.name for path in tmp_path.iterdir()
    }
    assert "initial value" in run("sensitivity", "malang", "--wrt", "S").stdout
    assert "Did you mean 'beta'" in run("sensitivity", "malang", "--wrt", "betta", status=2).stderr
    assert "--vary" in run("sensitivity", "malang", "--samples", "8", status=2).stderr
