"""What two problems may differ in and yet share a model's formulas, and what they may not."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from tbopt.expressions.tree import Expression
from tbopt.model.controls import Controls
from tbopt.model.memory import Memory
from tbopt.problem import Problem


def numbers_of(problem: Problem) -> dict[str, Any]:
    """Work out the fields of a model that follow from a problem's numbers."""
    (parameters, initial), memory = decided_formulas(problem), Memory(problem)
    states = [0.0 if name in initial else x for name, x in problem.states.items()]
    return {
        "problem": problem,
        "parameters": np.array([0.0 if name in parameters else x for name, x in problem.parameters.items()]),
        "written_initial": np.append(states, memory.before(-memory.delays[None]) if memory.lines else ()),
        "controls": Controls.of(problem),
        "memory": memory,
    }


def decided_formulas(problem: Problem) -> list[dict[str, Expression]]:
    """Pick the parameters that follow decisions, and the initial values that do."""
    equations, decided = problem.equations, problem.equations.decided
    tables = (equations.parameters, equations.initial) if decided else ({}, {})
    return [
        {name: formula for name, formula in table.items() if not formula.names.isdisjoint(decided)}
        for table in tables
    ]


def fingerprint(problem: Problem) -> dict[str, object]:
    """Gather all of a problem that its model's formulas depend on, which is all but `numbers_of` it.

    Each field of `Equations` counts whole and in its order, unless it is named here. So a new one is safe.
    """
    equations = problem.equations
    structure = {entry.name: getattr(equations, entry.name) for entry in fields(equations)}
    structure |= {
        "parameters": list(problem.parameters),
        "initial": list(problem.states),
        "controls": list(problem.controls),
        "decisions": list(problem.decisions),
        "decided": decided_formulas(problem),
        "horizon": problem.horizon is None,
        "lines": Memory(problem).lines,
        "uncertainty": None,
    }
    return {key: list(part.items()) if isinstance(part, Mapping) else part for key, part in structure.items()}
