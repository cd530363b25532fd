"""Running one policy in each draw.

Draws with the same delays and orders, whose breaks and pulses fall at the same times, are run together as a
`Cohort`. A draw that has too few such companions, or that a cohort leaves out, is run by itself. Both have
the same tolerances.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tbopt.checks import Candidate
from tbopt.checks.constraints import report_constraints
from tbopt.checks.scales import end_values
from tbopt.common.arrays import Array
from tbopt.common.deadline import Deadline
from tbopt.evaluation.draws import Draws
from tbopt.expressions.tree import Expression
from tbopt.method import Settings
from tbopt.model import Model, model_of
from tbopt.model.history import starts_of
from tbopt.model.numbers import decided_formulas
from tbopt.model.timing import timing_names
from tbopt.problem import Problem
from tbopt.rewrites.posing import with_equations
from tbopt.rewrites.status_quo import with_baselines_defined
from tbopt.simulation.cohort import FEWEST_MEMBERS, Cohort, cohort_size, integrate_together
from tbopt.simulation.ode import IntegrationError, Run, integrate, step_tolerance, undefined_terminal
from tbopt.simulation.outputs import output_formulas, outputs_of
from tbopt.simulation.stretches import watching
from tbopt.simulation.warnings import died_out_too_soon
from tbopt.trajectory import Piecewise, Policy

if TYPE_CHECKING:
    import pandas as pd

# Enough for a figure, and for quantiles over thousands of draws to stay small.
TIMES = 201
# A curve is drawn from this resolution, and a limit or a peak is read from the second.
_CURVE_RESOLUTION, _LIMIT_RESOLUTION = 1e-3, 1e-7
LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True, eq=False)
class DrawRun:
    """What a policy does in one draw. `broken` has the relative violation of each broken constraint."""

    values: Mapping[str, float]
    objective: float
    outputs: Mapping[str, float]
    broken: Mapping[str, float]
    message: str = ""
    # (times, states) at even times.
    states: Array | None = None


@dataclass(frozen=True, eq=False)
class Trial:
    """A policy for `problem`, to be run in each of `draws`. It pickles, and runs nothing until it is asked.

    The controls and decisions that are `resting` ignore the policy, and follow their baselines in each draw.
    The parameters and initial states are those of the draws' own problems.
    """

    problem: Problem
    policy: Policy
    draws: Draws
    resting: tuple[str, ...] = ()
    tolerance: float = Settings().tolerance

    @classmethod
    def of_baseline(cls, problem: Problem, horizon: float, draws: Draws, tolerance: float) -> "Trial":
        """The run without control, for its outputs. It lasts for the time `horizon`."""
        rules = {**problem.controls, **problem.decisions}
        policy = Policy.constant(np.array([rule.baseline for rule in rules.values()], float), horizon)
        bare = with_equations(problem, constraints={}, running=None, terminal=None, total=None)
        return cls(bare, policy, draws, tuple(rules), tolerance)

    def runs(self, allowed: float = math.inf, deadline: Deadline | None = None) -> list[DrawRun]:
        """Cost each draw. A constraint is broken if its relative violation exceeds `allowed`.

        A draw that cannot be followed to the horizon has NaN for its figures, and the reason as `message`.
        """
        runner, runs = _Runner(self, deadline), dict[int, DrawRun]()
        model, values = runner.model, self.draws.values
        differing = model.differing(model.path.excess, runner.parameters).any()
        exact = differing or model.outputs.peaked.numel() or model.peaked.numel()
        for part in runner.parts(_LIMIT_RESOLUTION if exact else _CURVE_RESOLUTION):
            if isinstance(part, _Together) and not exact:
                # A limit on the controls alone is kept or broken in all draws alike.
                shared = {}
                if len(model.path):
                    index, drawn, run = next(runner.one_by_one(part))
                    broken = _costed(drawn, run, values[index], allowed).broken
                    shared = {name: broken[name] for name in model.path.names if name in broken}
                runs |= _costed_together(part, runner.parameters[part.indices], values, allowed, shared)
                continue
            for index, drawn, run in runner.one_by_one(part):
                runs[index] = _costed(drawn, run, values[index], allowed)
        return [runs[index] for index in range(len(values))]

    def curves(self, watched: Sequence[Expression] = ()) -> Iterator[tuple[int, Model, Run]]:
        """The index, the model and the run of each draw that does not break down, in no fixed order.

        The runs resolve the breaks and pulses of the `watched` pointwise expressions. The model's controls
        may be fewer than the problem's, so read those by name, through `Model.expressions`.
        """
        runner = _Runner(replace(self, problem=with_equations(self.problem, outputs=watching(watched))), None)
        for part in runner.parts(_LIMIT_RESOLUTION):
            yield from ((i, model, run) for i, model, run in runner.one_by_one(part) if isinstance(run, Run))


class _Single(NamedTuple):
    """One draw's run, or the reason why it has none."""

    number: int
    model: Model
    run: Run | str


class _Together(NamedTuple):
    """The draws that are the members of a `cohort`, and a model with their breaks."""

    indices: list[int]
    model: Model
    cohort: Cohort


class _Runner:
    """Integrates the draws of a trial. `parameters` and `given_initial` have a row for each."""

    def __init__(self, trial: Trial, deadline: Deadline | None) -> None:
        self._trial, self._deadline = trial, deadline
        problem, self._policy = _with_baselines_as_rules(trial)
        # The draws come with the states that their histories have left.
        self.model = model_of(with_equations(problem, history=None).with_values(trial.draws.values[0]))
        self.parameters, self.given_initial = _numbers_in(trial.draws)
        self._timing = timing_names(problem.equations)
        self._tolerance = step_tolerance(trial.tolerance, constrained=self.model.constrained)

    def parts(self, resolution: float) -> Iterator[_Single | _Together]:
        """Run every draw once."""
        step_counts = None
        for model, policy, indices in self._alike():
            done = set[int]()
            for part in self._cohorts(model, policy, indices, resolution):
                done.update(part.indices)
                yield part
            for index in (index for index in indices if index not in done):
                drawn = self._model_in(model, index)
                # A run takes its steps from the one before, and need not be repeated if that was alike.
                run = self._alone(drawn, policy, resolution, step_counts)
                step_counts = run.step_counts if isinstance(run, Run) else step_counts
                yield _Single(index, drawn, run)

    def one_by_one(self, part: _Single | _Together) -> Iterator[_Single]:
        if isinstance(part, _Single):
            yield part
            return
        for row, index in enumerate(part.indices):
            drawn = self._model_in(part.model, index)
            try:
                yield _Single(index, drawn, part.cohort.run(row, drawn))
            except IntegrationError as error:
                yield _Single(index, drawn, str(error))

    def _alike(self) -> Iterator[tuple[Model, Policy, list[int]]]:
        """Groups of draws that share their decisions, memory, breaks, modes and pulses, each with a model."""
        draws, problem = self._trial.draws, self.model.problem
        timing = self.parameters[:, [name in self._timing for name in problem.parameters]]
        resting = [name for name in problem.decisions if name in self._trial.resting]
        equal: dict[tuple[bytes, tuple[float, ...], bytes], list[int]] = {}
        of_memory = self.parameters[:, [x in problem.equations.shaping_memory for x in problem.parameters]]
        for index in draws.order():
            decided = tuple(draws.problems[index].decisions[name].baseline for name in resting)
            equal.setdefault((timing[index].tobytes(), decided, of_memory[index].tobytes()), []).append(index)
        groups: dict[tuple[Any, ...], tuple[Model, Policy, list[int]]] = {}
        for (_, decided, memory), indices in equal.items():
            model = self.model
            if memory or model.memory.lagged:
                model = model.with_problem(problem.with_values(draws.values[indices[0]]))
            # Only these of a problem's numbers are read in a run, beside those that `_model_in` puts in.
            drawn = replace(model.problem, parameters=draws.problems[indices[0]].parameters)
            model = replace(self._model_in(model, indices[0]), problem=drawn)
            policy = _with_values(self._policy, model, dict(zip(resting, decided, strict=True)))
            edges = model.forcing_edges(policy.horizon, policy.decisions)
            ending = model.at_end((), policy.decisions, policy.horizon)
            key = (
                decided,
                memory,
                np.concatenate([edges, model.modes_between(edges, ending.u), ending.m], None).tobytes(),
            )
            groups.setdefault(key, (model, policy, []))[2].extend(indices)
        yield from groups.values()

    def _cohorts(
        self, model: Model, policy: Policy, indices: list[int], resolution: float
    ) -> Iterator[_Together]:
        if len(indices) < (2 if model.memory else FEWEST_MEMBERS):
            return
        count = math.ceil(len(indices) / cohort_size(model, policy, resolution))
        for chosen in np.array_split(indices, count):
            initial = self.given_initial[chosen]
            if model.decided_states.any() or model.memory:
                initial = np.array([self._model_in(model, i).start(policy.decisions) for i in chosen])
            if cohort := integrate_together(
                model,
                policy,
                self.parameters[chosen],
                initial,
                tolerance=self._tolerance,
                resolution=resolution,
                short_steps=not self._timing.isdisjoint(model.problem.equations.evolving),
                stop=lambda: bool(self._deadline and self._deadline.passed),
            ):
                yield _Together(chosen[cohort.members].tolist(), model, cohort)

    def _alone(self, model: Model, policy: Policy, resolution: float, step_counts: Array | None) -> Run | str:
        if self._deadline and self._deadline.passed:
            return self._deadline.message
        try:
            run = integrate(
                model, policy, tolerance=self._tolerance, resolution=resolution, step_counts=step_counts
            )
        except IntegrationError as error:
            return str(error)
        return next(iter(died_out_too_soon(model, run)), run)

    def _model_in(self, model: Model, index: int) -> Model:
        # A run works out the past of its delay lines, whose initial values only give their sizes.
        initial = np.append(self.given_initial[index], model.written_initial[model.memory.columns])
        return replace(model, parameters=self.parameters[index], written_initial=initial)


def _numbers_in(draws: Draws) -> tuple[Array, Array]:
    """The `parameters` and the `given_initial` of a model, with a row for each draw."""
    first = draws.problems[0]
    parameters = np.array([list(problem.parameters.values()) for problem in draws.problems], float)
    initial = np.array([list(problem.states.values()) for problem in draws.problems], float)
    decided_parameters, decided_states = decided_formulas(first)
    parameters[:, [name in decided_parameters for name in first.parameters]] = 0.0
    initial[:, [name in decided_states for name in first.states]] = 0.0
    return parameters, starts_of(draws.problems) if first.equations.history else initial


def _with_baselines_as_rules(trial: Trial) -> tuple[Problem, Policy]:
    """Define each resting control by the formula of its baseline, and take it out of the policy."""
    problem, policy = with_baselines_defined(trial.problem, trial.resting), trial.policy
    kept = np.isin([*trial.problem.controls, *problem.decisions], [*problem.controls, *problem.decisions])
    curve = Piecewise(policy.edges, policy.curve.coefficients[:, :, kept])
    return problem, Policy(curve, policy.lower[kept], policy.upper[kept])


def _with_values(policy: Policy, model: Model, decisions: Mapping[str, float]) -> Policy:
    """The policy with other values for some decisions. Equal bounds leave them no other."""
    lower, upper = policy.lower.copy(), policy.upper.copy()
    for name, value in decisions.items():
        column = model.controls.names.index(name)
        lower[column] = upper[column] = value
    return replace(policy, lower=lower, upper=upper)


def _costed(model: Model, run: Run | str, values: Mapping[str, float], allowed: float) -> DrawRun:
    if isinstance(run, str):
        return DrawRun(values, math.nan, dict.fromkeys(model.outputs.names, math.nan), {}, run)
    reports = report_constraints(model, Candidate.of_run(model, run), run, np.abs(run.integrals)).reports
    broken = {name: report.violation for name, report in reports.items() if not report.violation <= allowed}
    states = run.states(np.linspace(0, run.policy.horizon, TIMES))[:, : len(model.problem.states)]
    return DrawRun(values, float(model.sign * run.objective), outputs_of(model, run), broken, states=states)


def _costed_together(
    part: _Together,
    parameters: Array,
    values: Sequence[Mapping[str, float]],
    allowed: float,
    shared: dict[str, float],
) -> dict[int, DrawRun]:
    """As `_costed`, for a model with no peak. `shared` are the broken limits that hold at all times."""
    indices, model, cohort = part
    policy, count, horizon = cohort.policy, len(indices), cohort.policy.horizon
    running, integrals, output_integrals = np.split(cohort.totals, [1, 1 + model.nq], axis=1)
    ending = model.at_end(cohort.final, policy.decisions, horizon)._replace(p=parameters)
    objectives = model.sign * (running + model.terminal_cost(*ending, integrals, ())[0]).ravel()
    outputs = output_formulas(model)(*ending._replace(u=policy(horizon)), output_integrals, ())[0]
    sizes = np.hstack([cohort.states.sizes().reshape(count, -1), np.abs(integrals)])
    _, excess, scale = end_values(model, ending._replace(t=np.full(count, horizon)), integrals, sizes)
    violations = np.maximum(model.end.violation(excess) / scale, 0.0)
    states = cohort.at(np.linspace(0, horizon, TIMES))[..., : len(model.problem.states)]
    runs, rows = {}, zip(indices, objectives.tolist(), outputs.tolist(), violations.tolist(), strict=True)
    for row, (index, objective, figures, beyond) in enumerate(rows):
        if math.isfinite(objective):
            broken = {name: x for name, x in zip(model.end.names, beyond, strict=True) if not x <= allowed}
            named = dict(zip(model.outputs.names, figures, strict=True))
            runs[index] = DrawRun(values[index], objective, named, shared | broken, states=states[:, row])
        else:
            runs[index] = _costed(
                model, undefined_terminal(model, objective, horizon), values[index], allowed
            )
    return runs


def broken_share(runs: Sequence[DrawRun]) -> float:
    return sum(bool(run.broken) for run in runs) / len(runs)


def table_of(rows: Sequence[Any], attributes: Sequence[str]) -> "pd.DataFrame":
    """A table of the rows' values, `attributes` and outputs. A clashing output is called output(name)."""
    import pandas as pd

    def record(row: Any) -> dict[str, Any]:
        first = {**row.values, **{name: getattr(row, name) for name in attributes}}
        return first | {f"output({name})" if name in first else name: x for name, x in row.outputs.items()}

    return pd.DataFrame(map(record, rows), index=pd.RangeIndex(1, len(rows) + 1, name="draw"))


def bands_of(runs: Sequence[DrawRun], names: Sequence[str]) -> dict[str, dict[float, Array]]:
    """For each state, its quantiles over the draws at even times."""
    curves = [run.states for run in runs if run.states is not None]
    levels = np.quantile(curves, LEVELS, axis=0) if curves else np.zeros((len(LEVELS), 0, len(names)))
    return {name: dict(zip(LEVELS, levels[:, :, i], strict=True)) for i, name in enumerate(names)}
