"""Laws that every convex problem obeys, on seeded random ones."""

import numpy as np
import pytest
from control_problems import problem

import tbopt

SEEDS = range(6)
# Each of two optima is within the default tolerance.
MARGIN = 2e-6


def convex(seed, *, people=1.0, days=1.0, money=1.0, dose=1.0, widening=1.0, hold=None):
    """Linear dynamics and a convex cost. The keywords convert its units, or loosen it."""
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 4))
    names = [f"x{i}" for i in range(size)]
    rates = random.normal(0, 0.7, (size, size)) - 0.5 * np.eye(size)
    effects, starts = random.normal(0, 1, (size, 2)), random.normal(0, 2, size)
    dynamics = {
        name: " + ".join(
            [f"({rate / days})*{other}" for rate, other in zip(row, names, strict=True)]
            + [f"({effect * people / days / dose})*{u}" for effect, u in zip(own, "uw", strict=True)]
        )
        for name, row, own in zip(names, rates, effects, strict=True)
    }
    terms = [f"({name}/{people})^2" for name in names]
    terms += [f"{10 ** random.uniform(-2, 1)}*({u}/{dose})^2" for u in "uw"]
    held = {} if hold is None else {"hold": hold}
    controls = {
        u: {"bounds": list(dose * widening * random.uniform(0.1, 1, 2) * [-1, 1]), **held} for u in "uw"
    }
    states = dict(zip(names, starts * people, strict=True))
    return problem(4 * days, states, controls, dynamics, f"{money / days}*({' + '.join(terms)})")


def optimum(seed, **changes):
    return tbopt.solve(convex(seed, **changes)).objective


@pytest.mark.parametrize("seed", SEEDS)
def test_a_change_of_units_changes_nothing(seed):
    people, days, money, dose = 10 ** np.random.default_rng([seed, 1]).uniform([-6, -3, -8, -4], [9, 4, 8, 4])
    plain = tbopt.solve(convex(seed))
    converted = tbopt.solve(convex(seed, people=people, days=days, money=money, dose=dose))
    assert converted.objective / money == pytest.approx(plain.objective, rel=MARGIN)
    times = np.linspace(0, 4, 50)
    np.testing.assert_allclose(converted.at(times * days)["u"] / dose, plain.at(times)["u"], atol=5e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_wider_bounds_never_raise_the_optimum(seed):
    narrow, wider, endless = (optimum(seed, widening=widening) for widening in (1, 1.5, np.inf))
    assert wider <= narrow * (1 + MARGIN) and endless <= wider * (1 + MARGIN)


@pytest.mark.parametrize("seed", SEEDS)
def test_halving_a_hold_never_raises_the_optimum(seed):
    hold = np.random.default_rng([seed, 2]).uniform(0.8, 3)
    long, short = (tbopt.solve(convex(seed, hold=period)) for period in (hold, hold / 2))
    assert short.objective <= long.objective * (1 + MARGIN)
    assert short.holding.continuous_objective <= short.objective * (1 + MARGIN)
