"""Reading the instructions of a CasADi function.

The tape is no stable part of CasADi. Whoever reads it must try the reading against CasADi's own values at
`trial_values`, and have a way to do without it.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np

from tbopt.common.arrays import Array

# What a tape that has changed its form may raise.
UNREADABLE = (AttributeError, LookupError, RuntimeError, TypeError, ValueError)
# Two readings may differ by the rounding of another order of operations.
_AGREEMENT = 1e-9


class Instruction(NamedTuple):
    """An operation's code, and the slots that it reads and writes.

    An input's `sources` and an output's `target` are an argument's number and a place in that argument.
    """

    code: int
    sources: list[int]
    target: list[int]
    constant: Any


def tape_of(function: Any) -> list[Instruction]:
    tape = []
    for i in range(function.n_instructions()):
        code = function.instruction_id(i)
        constant = np.float64(function.instruction_constant(i)) if code == casadi.OP_CONST else None
        tape.append(
            Instruction(code, function.instruction_input(i), function.instruction_output(i), constant)
        )
    return tape


def trial_values(size: int, points: int) -> Array:
    """(size, points). Between 0 and 1 the roots, logarithms and complements of a model mostly exist."""
    return np.random.default_rng(size).uniform(0.1, 0.9, (size, points))


def agree(ours: Array, theirs: Array) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=_AGREEMENT, atol=0, equal_nan=True)
