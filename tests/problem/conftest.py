import pytest

from tbopt.errors import ProblemError
from tbopt.problem import load

SIR = """name = "sir"
horizon = 20
[parameters]
beta = 4
mu = 0.5
weight = 50
[states]
S = 990
I = 10
[controls]
u = { bounds = [0, 0.9] }
[definitions]
N = "S + I"
[dynamics]
S = "-beta*S*I/N - u*S"
I = "beta*S*I/N - mu*I"
[objective]
running = "I + weight*u^2"
"""


@pytest.fixture
def sir_text():
    return SIR


@pytest.fixture
def sir(tmp_path):
    """Loads a small problem file after replacing parts of its text and adding to its end."""

    def edited(changes=None, extra="", scenario=None):
        text = SIR
        for old, new in (changes or {}).items():
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "sir.toml"
        path.write_text(text + extra, encoding="utf-8")
        return load(path, scenario)

    return edited


@pytest.fixture
def refusal(sir):
    """The message with which such a file is refused."""

    def message(*arguments, **options):
        with pytest.raises(ProblemError, match=r"sir\.toml") as error:
            sir(*arguments, **options)
        return str(error.value)

    return message
