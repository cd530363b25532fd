"""The figure of a simulation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbopt.evaluation.over_draws import SimulationOverDraws
from tbopt.evaluation.result import Simulation, StochasticSimulation
from tbopt.model import model_of
from tbopt.presentation.figures import solve, strata, style
from tbopt.presentation.figures.canvas import Canvas
from tbopt.presentation.figures.courses import Course, course_from, ends_of
from tbopt.presentation.figures.curves import curves_figure, default_items, draw_bands
from tbopt.presentation.figures.quantities import Curve
from tbopt.presentation.figures.robust import with_bands
from tbopt.results.result import Show
from tbopt.simulation.outputs import time_course_of


def simulation_figure(
    simulation: Simulation, show: Show, canvas: Canvas, total: bool, baseline: bool | None, history: bool
) -> Figure:
    """By default a panel for each state, and then one for each control that varies."""
    problem, course = simulation.problem, course_of(simulation)
    chosen, noisy = show, isinstance(simulation, StochasticSimulation)
    if baseline is None:
        baseline = show is not None and simulation.policy != "baseline" and not noisy
    backdrop = solve.baseline_of(problem, simulation.horizon) if baseline else []
    if show is None:
        controls = strata.families(problem, problem.controls).items()
        level = [
            family for family, entries in controls if not any(np.ptp(course.values[name]) for name in entries)
        ]
        show = [item.text for item in default_items([problem]) if item.text not in level]
    if isinstance(simulation, StochasticSimulation):
        course = replace(course, name="Without noise", look=style.line(2, zorder=3))
        paths = partial(_draw_paths, simulation, course)
        return curves_figure([course, *backdrop], show, canvas, total=total, history=history, under=paths)
    courses = [replace(course, name="This policy" * bool(backdrop), look=style.line(0, zorder=3)), *backdrop]
    if isinstance(simulation, SimulationOverDraws):
        name = "This policy, at the file's values" if backdrop else "At the file's values"
        courses = with_bands(simulation, [replace(courses[0], name=name), *backdrop], chosen)
    return curves_figure(courses, show, canvas, total=total, history=history)


def runs(simulation: Simulation) -> Iterator[Course]:
    caveat = " (without noise)" * isinstance(simulation, StochasticSimulation)
    caveat += " (not verified)" * (simulation.policy == "unverified")
    yield replace(course_of(simulation), name=f"Simulated: {simulation.policy}", caveat=caveat)


def course_of(simulation: Simulation) -> Course:
    """The run without noise."""
    problem, time_course = simulation.problem, simulation._course
    if isinstance(simulation, StochasticSimulation):
        # The paths' times are even, and pass over the policy's switches.
        time_course = time_course_of(model_of(problem), simulation._run)
    return course_from(
        problem, "", time_course, decisions=simulation.decisions, periods=ends_of(simulation.periods)
    )


def _draw_paths(
    simulation: StochasticSimulation, course: Course, axes: Axes, curve: Curve, colour: Any
) -> None:
    """Draw the random paths under a curve: a state's bands and mean, and any formula's sample paths."""
    time, name, problem = simulation.time, curve.name or "", simulation.problem
    if name in problem.states:
        draw_bands(axes, time, simulation.quantiles[name], "paths", colour)
    if colour or problem.equations.reached([curve.formula]).isdisjoint(problem.states):
        return
    for paths in zip(*simulation.samples.values(), strict=True):
        values = simulation.controls | dict(zip(problem.states, paths, strict=True))
        path = replace(course, time=time, values=values).along(curve.formula)
        axes.plot(*path, color=style.COLOURS[1], linewidth=0.4, label="Sample paths")
    if name in problem.states:
        axes.plot(time, simulation.mean[name], label=f"Mean of {simulation.paths}", **style.line(0))
