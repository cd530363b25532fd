"""The sections on the results: the parts of each command's view, with figures between them."""

import math
from collections.abc import Iterator, Mapping

from tbopt.analysis import Analysis
from tbopt.common.arrays import Array
from tbopt.common.status import Status
from tbopt.presentation.blocks import Bullets, Heading, Named, Numeral, Paragraph, Styled
from tbopt.presentation.figures import strata, style
from tbopt.presentation.figures.adjoints import vanishing_costates
from tbopt.presentation.report.model_sections import as_written
from tbopt.presentation.report.pictures import Gallery, Panels, Part, curve_in_words
from tbopt.presentation.views import analyze, compare, simulate, solve
from tbopt.presentation.views import calibrate as posterior
from tbopt.presentation.views import robust as draws
from tbopt.presentation.views import sensitivity as derivatives
from tbopt.presentation.views import strategies as subsets
from tbopt.presentation.views import tradeoff as budgets
from tbopt.problem import Problem, writer
from tbopt.solution.sentences import on_controls
from tbopt.studies.calibration import Calibration
from tbopt.studies.compare import Comparison
from tbopt.studies.report import Findings
from tbopt.studies.robust.result import Robust
from tbopt.studies.sensitivity import Sensitivity
from tbopt.studies.strategies import Strategies
from tbopt.studies.tradeoff import Tradeoff
from tbopt.text.suggestions import listing

_MOST_CURVES = 120
_MOST_PANELS = 12
_MOST_SENSITIVITIES = 40
# More bars than this would not fit a printed page.
_MOST_STRATEGY_BARS = 16
_NOT_PROMISED = (
    "That no better policy exists. The optimum is local. It is the best that was found, which is no proof "
    "that it is the best of all. Solving with --starts looks further.",
    "That the controls are as precise as the objective. The objective is flat near its optimum, so the "
    "controls and the other outputs may be off by about the square root of the tolerance, or by more where "
    "a control hardly matters.",
    "That the model is true. The checks concern the equations, values and weights on this page, and not "
    "how well those describe a real population.",
)


def outcomes(findings: Findings) -> Iterator[Part]:
    if findings.simulation is not None:
        yield from simulate.outcomes(findings.simulation)
    if findings.solution is not None:
        yield from solve.outcomes(findings.solution)
    if (model := findings.results.get("analysis")) and model.r0 is not None:
        verb = " without control is " if findings.problem.controls else " is "
        yield Paragraph(("The reproduction number ", analyze.R0, verb, Numeral(model.r0, 5), "."))
    if (methods := findings.results.get("comparison")) and methods.status == Status.OPTIMAL:
        lead = "A second method, the forward-backward sweep, gives an objective that differs by "
        yield Paragraph((lead, Numeral(methods.objective_gap, 2), " (relative)."))


def policy(findings: Findings) -> Iterator[Part]:
    problem, solution = findings.problem, findings.solution
    if solution is None or solution._run is None:
        return
    panels, time = Panels(solution.plot()), solution.time
    if findings.optimum:
        error = solution._errors.shape
        if sentences := list(on_controls(problem, solution.phases, error, lambda x: str(Named(problem, x)))):
            yield Bullets(sentences)
        yield from map(Paragraph, solution._remarks())
    else:
        yield Paragraph(
            "This policy keeps every constraint and is the best one found, but is not known to be optimal."
            if solution.feasible
            else "This is the solver's last attempt. It may show what went wrong, and is no recommendation."
        )
    if problem.controls:
        first = len(strata.families(problem, problem.states))
        yield _curves(panels, "The controls over time.", problem, time, solution.controls, first)
    yield from solve.schedule(solution)
    yield _curves(panels, "The states over time.", problem, time, solution.states)


def simulation(findings: Findings) -> Iterator[Part]:
    if (run := findings.simulation) is not None:
        caption = "The states over time" + (", with each control at its baseline." if run.controls else ".")
        yield _curves(Panels(run.plot()), caption, findings.problem, run.time, run.states)
        yield simulate.states(run)


def constraints(findings: Findings) -> Iterator[Part]:
    if findings.solution is not None and findings.solution.constraints:
        rules = as_written(findings.problem, "constraints")
        yield Bullets([(Styled(f"{name}: ", "strong"), Styled(rule, "code")) for name, rule in rules])
        yield from solve.constraints(findings.solution)


def checks(findings: Findings) -> Iterator[Part]:
    if findings.solution is None or not findings.solution.checks:
        return
    yield Paragraph(
        "A policy is called optimal only if the solver converged and every one of these checks passed."
    )
    yield from solve.checks(findings.solution)
    if findings.optimum:
        yield Heading("What “optimal” does not promise")
        yield Bullets(_NOT_PROMISED)


def comparison(result: Comparison, findings: Findings) -> Iterator[Part]:
    problem = findings.problem
    yield Paragraph(
        "The forward-backward sweep solved the problem again, from Pontryagin's conditions and without "
        f"sight of the first answer. {result.message}"
    )
    # The direct solve also found the derivatives.
    yield from compare.side_by_side(result, timed=False)
    if not result.control_gaps:
        return
    controls, states = (strata.families(problem, names) for names in (problem.controls, problem.states))
    gaps = {name: max(result.control_gaps[entry] for entry in entries) for name, entries in controls.items()}
    alts = {
        i: f"{Named(problem, name)} by both methods. They differ by {100 * gap:.2g}% of its range."
        for i, (name, gap) in enumerate(list(gaps.items())[:_MOST_PANELS])
    }
    caption = "The controls" if len(alts) == len(controls) else f"The first {len(alts)} controls"
    if len(controls) + len(states) <= _MOST_PANELS:
        caption += " and the costates that are not 0"
        vanishing = vanishing_costates(result.direct)
        for i, (name, entries) in enumerate(states.items(), len(controls)):
            if not vanishing.issuperset(entries):
                alts[i] = f"The costate of {Named(problem, name)} against time, by both methods."
    yield Panels(result.plot()).gallery(f"{caption}, by both methods.", alts)


def sensitivity(result: Sensitivity, findings: Findings) -> Iterator[Part]:
    problem = findings.problem
    elasticities, outputs = result.elasticities, list(result.solution.outputs)
    columns = {"the objective": {name: row["objective"] for name, row in elasticities.items()}}
    columns |= {
        str(Named(problem, family)): {
            n: max((row["outputs"][key] for key in keys), key=abs) for n, row in elasticities.items()
        }
        for family, keys in strata.families(problem, outputs, "outputs.").items()
    }
    alts = {
        i: f"Bars of the elasticities of {subject}. {_largest(column, 2)}"
        for i, (subject, column) in enumerate(list(columns.items())[:_MOST_PANELS])
    }
    caption = "The largest elasticities of the objective" + (" and the outputs." if outputs else ".")
    yield Panels(result.plot()).gallery(caption, alts, lines=min(len(elasticities), style.MOST_BARS))
    yield from derivatives.tables(result, _MOST_SENSITIVITIES)


def strategies(result: Strategies, findings: Findings) -> Iterator[Part]:
    yield Paragraph(
        "A strategy uses some of the controls, optimised anew, and leaves the others at their baselines. "
        + result.summary()
    )
    yield subsets.optima(result)
    yield from _strategy_figure(result)
    yield from subsets.cost_effectiveness(result)
    yield from subsets.over_draws(result)
    if result.acceptability:
        alt = "The share of the draws in which each strategy is the best buy, against the willingness to pay."
        yield Panels(result.plot("acceptability")).gallery("The acceptability curve.", {0: alt}, wide=True)


def tradeoff(result: Tradeoff, findings: Findings) -> Iterator[Part]:
    yield Paragraph(
        f"For each budget of {result.cost}, the policy with the least {result.burden}. {result.summary()}"
    )
    panels = Panels(result.plot())
    alts = [
        f"The least {result.burden} against the budget, as in the table below.",
        "The ICER against the budget.",
    ]
    caption = "The least burden for each budget" + (
        ", and its marginal cost." if len(panels.axes) > 1 else "."
    )
    yield panels.gallery(caption, dict(enumerate(alts[: len(panels.axes)])), wide=True)
    yield from budgets.budgets(result)


def robust(result: Robust, findings: Findings) -> Iterator[Part]:
    problem = findings.problem
    lead = "The policy above is for the best guess. This one is for draws from"
    if "calibration" in findings.results:
        yield Paragraph(f"{lead} the posterior of the calibration.")
    else:
        yield Paragraph(f"{lead} these distributions.")
        yield Bullets(
            [
                (Styled(f"{key}: ", "strong"), f"{kind} ({listing(f'{x:g}' for x in numbers)})")
                for key, distribution in writer.tables(problem.equations, problem.parameters)[
                    "uncertainty"
                ].items()
                for kind, numbers in distribution.items()
            ]
        )
    yield Paragraph(result.summary())
    yield from draws.comparison(result)
    panels = Panels(result.plot())
    alts = {
        i: f"{panels.subject(i)} against time, under the robust policy."
        for i in range(min(len(panels.axes), _MOST_PANELS))
    }
    more = f" These are the first {len(alts)} panels." if len(alts) < len(panels.axes) else ""
    yield panels.gallery(
        f"The states over the draws, and the policy beside that for the best guess.{more}", alts
    )
    yield from draws.spread(result)
    yield from solve.schedule(result.solution)


def calibration(result: Calibration, findings: Findings) -> Iterator[Part]:
    yield Paragraph(
        f"{result.summary()}\nWherever this page has draws, they are these. All else is for the file's own "
        "values, and not for these medians."
    )
    targets, priors = list(result.targets)[:_MOST_PANELS], list(result.parameters)[:_MOST_SENSITIVITIES]
    panels = Panels(result.plot())
    alts = {i: f"The target {name} against time, over the model's band." for i, name in enumerate(targets)}
    yield panels.gallery("The targets with their ranges, over the model's median and 95% band.", alts)
    yield posterior.targets(result)
    alts = {
        i: f"The prior and the posterior of {Named(findings.problem, name)}, as in the table below."
        for i, name in enumerate(priors, len(result.targets))
    }
    yield panels.gallery("Each prior against its posterior.", alts)
    yield posterior.posteriors(result)


def analysis(result: Analysis, findings: Findings) -> Iterator[Part]:
    if result.r0 is None:
        yield Paragraph(
            ("There is no ", analyze.R0, " for this model. The warnings at the top give the reason.")
        )
    yield from analyze.findings(result)
    if result.equilibria and result._has_figure:
        elasticities = {name: value for name, value in result.elasticities.items() if value}
        alts = [f"Bars of the elasticities of R₀. {_largest(elasticities)}"] if elasticities else []
        subjects = ["elasticities of R₀"] * bool(elasticities)
        if not result._delayed:
            alts.append("The eigenvalues of each equilibrium in the complex plane.")
            subjects.append("eigenvalues of each equilibrium")
        caption, lines = f"The {', and the '.join(subjects)}.", min(len(elasticities), style.MOST_BARS)
        yield Panels(result.plot()).gallery(caption, dict(enumerate(alts)), lines=lines, wide=True)


def _curves(
    panels: Panels, caption: str, problem: Problem, time: Array, curves: Mapping[str, Array], first: int = 0
) -> Gallery:
    """The gallery of some curves, which start at the panel `first`. A quantity's strata share a panel."""
    groups = strata.families(problem, curves)
    alts = {
        i: f"{Named(problem, name)} against time. It {curve_in_words(time, curves[name])}."
        if len(entries) == 1
        else f"{Named(problem, name)} against time, with a curve for each of {len(entries)} groups."
        for i, (name, entries) in enumerate(list(groups.items())[:_MOST_CURVES], first)
    }
    more = f" These are the first {len(alts)} of {len(groups)}." if len(alts) < len(groups) else ""
    return panels.gallery(caption + more, alts)


def _strategy_figure(result: Strategies) -> Iterator[Gallery]:
    panels, alts, subjects, lines = Panels(result.plot()), {}, [], 0
    if len(result.rows) <= _MOST_STRATEGY_BARS:
        alts[0] = "Bars of each strategy's optimal objective, as in the table above."
        subjects.append("objectives")
        names = [label.get_text() for label in panels.axes[0].get_yticklabels()]
        lines = len(names) * max(name.count("\n") + 1 for name in names)
    if result.frontier:
        frontier = ", ".join(row.name for row in result.frontier)
        alts[1] = f"Extra cost against burden averted. The frontier joins {frontier}."
        alts[1] += " Each cloud is one strategy in the draws." * bool(result.draws)
        subjects.append("cost-effectiveness plane")
    if result.recovered and 0 in alts:
        alts[len(panels.axes) - 1] = "Bars of each strategy's infection averted ratio, as in the table below."
        subjects.append("infection averted ratios")
    if alts:
        yield panels.gallery(f"The strategies' {' and '.join(subjects)}.", alts, lines=lines, wide=True)


def _largest(values: Mapping[str, float], digits: int = 3) -> str:
    finite = [name for name in derivatives.by_size(values)[:3] if math.isfinite(values[name])]
    leaders = ", ".join(f"{name} ({Numeral(values[name], digits).typographic()})" for name in finite)
    return f"Largest first: {leaders}." if leaders else "None is defined."
