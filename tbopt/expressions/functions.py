"""The functions of the formula language, one row each.

The parser, the typesetter and every kind of arithmetic read this table, and the tests run each row through
all of them. A row is handed the library that it needs, so this module imports none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

# The opening and the closing bracket, each in LaTeX and in Unicode.
Brackets = tuple[tuple[str, str], tuple[str, str]]
ROUND: Brackets = (("(", "("), (")", ")"))
CURLY: Brackets = ((r"\{", "{"), (r"\}", "}"))
BARS: Brackets = ((r"\lvert", "|"), (r"\rvert", "|"))


@dataclass(frozen=True)
class Function:
    """A function of the language. Below, x and y are its arguments."""

    name: str
    floats: Callable[..., float]
    """Its value on Python's floats."""
    numpy: str | Callable[..., Any]
    """Its name in NumPy, or else `(numpy, x, y) -> value`."""
    casadi: str | Callable[..., Any]
    """The name of CasADi's operation, or else `(casadi, x, y) -> value`."""
    sympy: str | Callable[..., Any]
    """Its name in SymPy. Or else `(f, x, y) -> partial derivatives`, and SymPy leaves its calls as they are
    written; `f` has `sign`, `step` and the functions of this table as attributes."""
    latex: str
    """What is typeset before the brackets. If it is empty, the brackets stand alone."""
    brackets: Brackets = ROUND
    arity: int = 1
    variadic: bool = False
    """Whether it takes further arguments, as f(x, y, z) = f(f(x, y), z)."""
    kinked: bool = False
    """Whether it is continuous but its derivative is not."""
    discontinuous: bool = False
    """Whether it has a discontinuity. Such a function takes no state or control."""
    extremes: Callable[..., list[Any]] = lambda *_: []
    """`(numpy, f, x_low, x_high, y_low, y_high) -> values`, where f is the function on arrays. These and the
    values at the ends include the least and the greatest. A monotone function needs none."""

    def on_arrays(self, numpy: Any) -> Callable[..., Any]:
        return getattr(numpy, self.numpy) if isinstance(self.numpy, str) else partial(self.numpy, numpy)


def _at_zero(np: Any, f: Any, low: Any, high: Any) -> list[Any]:
    """The extremes of a function that turns at 0, or whose domain begins there."""
    return [f(np.clip(0.0, low, high))]


def _wave(crest: float, np: Any, f: Any, low: Any, high: Any) -> list[Any]:
    """The extremes of a function that turns at crest + k pi, which its first two turns after `low` reach."""
    first = np.ceil((low - crest) / np.pi) * np.pi + crest
    return [f(np.minimum(first, high)), f(np.minimum(first + np.pi, high))]


def _erf(np: Any, x: Any) -> Any:
    """The error function on arrays, which NumPy lacks."""
    return np.vectorize(math.erf, otypes=[float])(x)


def _sawtooth(np: Any, f: Any, low: Any, high: Any, least: Any, most: Any) -> list[Any]:
    """The extremes of mod, which reaches from 0 to its divisor wherever it starts again."""
    restarts = np.floor(low / most) != np.floor(high / least)
    return [np.where(restarts, end, f(low, least)) for end in (0 * least, least, most)]


_min_or_max = partial(Function, brackets=CURLY, arity=2, variadic=True, kinked=True)
_ROWS = (
    Function("exp", math.exp, "exp", "OP_EXP", "exp", r"\exp"),
    Function("log", math.log, "log", "OP_LOG", "log", r"\log", extremes=_at_zero),
    Function("sqrt", math.sqrt, "sqrt", "OP_SQRT", "sqrt", r"\operatorname{sqrt}", extremes=_at_zero),
    Function("sin", math.sin, "sin", "OP_SIN", "sin", r"\sin", extremes=partial(_wave, math.pi / 2)),
    Function("cos", math.cos, "cos", "OP_COS", "cos", r"\cos", extremes=partial(_wave, 0.0)),
    Function("tanh", math.tanh, "tanh", "OP_TANH", "tanh", r"\tanh"),
    Function(
        "abs", math.fabs, "abs", "OP_FABS", lambda f, x: [f.sign(x)], "", BARS, kinked=True, extremes=_at_zero
    ),
    _min_or_max("min", min, "minimum", "OP_FMIN", lambda f, x, y: [f.step(y - x), f.step(x - y)], r"\min"),
    _min_or_max("max", max, "maximum", "OP_FMAX", lambda f, x, y: [f.step(x - y), f.step(y - x)], r"\max"),
    Function("erf", math.erf, _erf, "OP_ERF", "erf", r"\operatorname{erf}"),
    Function(
        "step",
        lambda x: float(x >= 0),
        lambda np, x: np.heaviside(x, 1.0),
        lambda casadi, x: x >= 0,
        lambda f, x: [0 * x],
        r"\operatorname{step}",
        discontinuous=True,
    ),
    Function(
        "floor",
        lambda x: float(math.floor(x)),
        "floor",
        "OP_FLOOR",
        lambda f, x: [0 * x],
        r"\operatorname{floor}",
        discontinuous=True,
    ),
    Function(
        "mod",
        lambda x, y: x % y,
        "mod",
        lambda casadi, x, y: x - y * casadi.floor(x / y),
        lambda f, x, y: [1 + 0 * x, -f.floor(x / y)],
        r"\operatorname{mod}",
        arity=2,
        discontinuous=True,
        extremes=_sawtooth,
    ),
)
FUNCTIONS = {row.name: row for row in _ROWS}
# These turn a whole trajectory into one number, so only constraints, outputs and a total may use them.
FUNCTIONALS = ("integral", "final", "peak", "at")
# worst(m, a, b, ...) is the mean of the m largest of a, b, ... No file has it: `rewrites.stacking` makes it.
WORST = "mean of the worst"
