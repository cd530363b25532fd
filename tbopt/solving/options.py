"""Checking the options of a solve, and whether a problem can be solved at all."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from tbopt.common import limits
from tbopt.errors import ProblemError, require_number
from tbopt.method import Settings
from tbopt.problem import Problem, require_problem
from tbopt.text.suggestions import listing

_ONLY_FOR = {
    "direct": ("mesh", "degree", "ipopt"),
    "sweep": ("steps", "relaxation", "relative_change"),
}
# The least and the greatest value of each numerical option, and whether it is whole. They only catch
# mistakes.
_RANGES = {
    "tolerance": (limits.TIGHTEST_TOLERANCE, limits.LOOSEST_TOLERANCE, False),
    "time_limit": (1e-9, math.inf, False),
    "starts": (1, 1_000, True),
    "seed": (0, math.inf, True),
    "max_iterations": (1, 10**9, True),
    "degree": (1, limits.DEGREE, True),
    "steps": (1, 1_000_000, True),
    "relaxation": (1e-6, 1, False),
    "relative_change": (1e-16, 1, False),
}


def checked_settings(problem: Problem, **options: Any) -> Settings:
    """Make the settings for solving `problem`, or raise a `ProblemError` that names the option."""
    allowed = [field.name for field in fields(Settings)]
    if unknown := [name for name in options if name not in allowed]:
        raise ProblemError(f"There is no option {unknown[0]!r}. The options are {', '.join(allowed)}.")
    settings = Settings(**{name: value for name, value in options.items() if value is not None})
    if settings.method not in _ONLY_FOR:
        raise ProblemError(f'method must be "direct" or "sweep", not {settings.method!r}.')
    for method, names in _ONLY_FOR.items():
        for name in names:
            if method != settings.method and getattr(settings, name) is not None:
                raise ProblemError(
                    f"{name} is an option of the {method} method. Choose that, or leave it out."
                )

    settings = replace(settings, search=checked_search(settings.search), constant=settings.constant or None)
    for name, (low, high, whole) in _RANGES.items():
        if getattr(settings, name) is not None:
            require_number(name, getattr(settings, name), low, high, whole=whole)
    if settings.starts > 1 and settings.method != "direct":
        raise ProblemError("starts is an option of the direct method. Choose that, or leave it out.")
    if settings.ipopt is not None and not isinstance(settings.ipopt, Mapping):
        raise ProblemError('ipopt must map option names to values, such as {"max_iter": 100}.')
    _check_problem(problem, settings)
    _check_mesh(problem, settings.mesh)
    return settings


def checked_search(search: object) -> str:
    if isinstance(search, bool):
        return "on" if search else "off"
    if isinstance(search, str) and search in ("on", "off"):
        return search
    raise ProblemError(f'search must be "on" or "off", not {search!r}.')


def _check_mesh(problem: Problem, mesh: Any) -> None:
    if mesh is None:
        return
    if np.ndim(mesh) == 0:
        require_number("mesh", mesh, 1, limits.MESH_INTERVALS, whole=True)
        return
    require_number("The number of mesh intervals", len(mesh) - 1, 1, limits.MESH_INTERVALS)
    start, end = (0.0, 1.0) if problem.horizon is None else (problem.start_time, problem.horizon)
    for time in mesh:
        require_number("Each time of mesh", time, start, math.inf)
    if mesh[0] != start or not math.isclose(mesh[-1], end) or not (np.diff(mesh) > 0).all():
        shares = " (shares of the free horizon)" if problem.horizon is None else ""
        raise ProblemError(
            f"mesh must be a number of intervals, or times that rise from {start:g} to {end:g}{shares}."
        )


def _check_problem(problem: Problem, settings: Settings) -> None:
    require_problem(problem)
    where, equations = problem.origin, problem.equations
    if not problem.controls and not problem.decisions:
        raise ProblemError(
            f"{where}: there is nothing to optimise. Add a [controls] table or [decisions], or use simulate."
        )
    if not equations.has_objective:
        raise ProblemError(
            f"{where}: there is no objective. Add [objective] with running or terminal, or with total."
        )
    limited = {name: c for name, c in problem.controls.items() if c.max_change and not c.off}
    if settings.sampled and (held := [name for name, control in limited.items() if control.hold]):
        raise ProblemError(
            f"{where}: a sampled policy cannot serve the max_change of {listing(held)}, which counts by the "
            "period. Leave out --sampled to optimise the held values."
        )
    if settings.degree == 1 and (moving := [name for name, control in limited.items() if not control.hold]):
        raise ProblemError(
            f"{where}: at degree 1 a control moves in steps, which the max_change of {listing(moving)} "
            "forbids. Raise --degree."
        )
    if settings.sampled and all(c.hold is None or c.off for c in problem.controls.values()):
        raise ProblemError(
            f"{where}: a sampled policy needs a period. Give --hold, or set hold in a control's table."
        )
