import pytest

# With u = 0 the cost is that of x = 1 throughout. The optimum is sqrt(w)*tanh(horizon/sqrt(w)).
REGULATOR = """\
# A comment that only the file has.
name = "regulator"
horizon = 1
time_unit = "day"

[parameters]
w = 1

[states]
x = 1

[controls]
u = { bounds = [-2, 2] }

[dynamics]
x = "u"

[objective]
running = "x^2 + w*u^2"

[outputs]
left = "final(x)"

[scenarios.dear]
parameters.w = 4

[scenarios.long]
horizon = 3

[scenarios.target]
constraints.end = "final(x) <= 0.25"

[scenarios.impossible]
constraints.end = "final(x) <= -5"
"""


@pytest.fixture
def regulator(tmp_path):
    path = tmp_path / "regulator.toml"
    path.write_text(REGULATOR)
    return path
