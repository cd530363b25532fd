"""A run of the model, without noise, as random paths or over draws."""

from collections.abc import Iterator, Mapping

import numpy as np

from tbopt.evaluation.appraisal import LIMIT_TOLERANCE
from tbopt.evaluation.over_draws import SimulationOverDraws
from tbopt.evaluation.result import Simulation, Spread, StochasticSimulation
from tbopt.presentation.blocks import Block, Line, Named, Numeral, Paragraph, Tabular, title
from tbopt.presentation.files import Contents
from tbopt.presentation.views import periods
from tbopt.presentation.views.impact import averted_frame, averted_table
from tbopt.text.digits import to_digits
from tbopt.text.suggestions import listing

# A tenth of the default tolerance. A smaller spread, as a share of the mean, lies below the digits shown.
_INTEGRATION_ERROR = 1e-7
_LEVELS = (0.025, 0.5, 0.975)
_STATISTICS = ("Mean", "Std", "2.5%", "Median", "97.5%")


def blocks(run: Simulation) -> Iterator[Block]:
    yield title(run.problem, f"from t = {run.problem.start_time:g} to {run.horizon:g}")
    if sentences := list(_circumstances(run)):
        yield Paragraph("\n".join(sentences))
    if isinstance(run, StochasticSimulation):
        yield from _paths(run)
    else:
        yield states(run)
        yield from _draws(run) if isinstance(run, SimulationOverDraws) else outcomes(run)
    yield from periods.blocks(run)
    yield from appraisal(run)


def appraisal(run: Simulation) -> Iterator[Block]:
    if run.constraints:
        rows = [
            (Named(run.problem, name), limit.value, "kept" if limit.kept else "broken")
            for name, limit in run.constraints.items()
        ]
        yield Tabular("The constraints", ["Constraint", "Left side at its worst", "Verdict"], rows, digits=6)
    if gap := run.gap:
        verdict = f"{'loses' if gap.loss > 0 else 'gains'} {abs(gap.loss):.4g} ({abs(gap.relative_loss):.2%})"
        if abs(gap.relative_loss) < LIMIT_TOLERANCE:
            verdict = f"comes within {LIMIT_TOLERANCE:.2%} of it"
        yield Paragraph(f"The optimum is {to_digits(gap.optimal_objective, 6)}, and this policy {verdict}.")


def _circumstances(run: Simulation) -> Iterator[str]:
    curves = run.problem.equations.baseline_curves
    unruled = {name: values for name, values in run.controls.items() if name not in run.rules}
    constants = {
        name: values[0] for name, values in unruled.items() if name not in curves or not np.ptp(values)
    }
    if run.policy == "table":
        yield "The controls follow the table that was given."
    elif run.policy == "rule":
        if constants:
            yield f"These controls stay constant: {_assigned(constants)}."
    elif run.policy not in ("baseline", "constant"):
        yield f"The controls follow the {run.policy} policy of the model without noise."
    elif constants:
        how = "at their baselines" if run.policy == "baseline" else "constant"
        which = "The" if len(constants) == len(unruled) else "These"
        yield f"{which} controls stay {how}: {_assigned(constants)}."
    following = [
        f"{name} = {curves[name].text}" for name in curves if name in unruled and name not in constants
    ]
    if following and run.policy in ("baseline", "constant", "rule"):
        yield f"These controls follow their baselines over time: {listing(following)}."
    for rule in dict.fromkeys(run.rules.values()):
        yield f"The rule for {listing(name for name in run.rules if run.rules[name] == rule)} is {rule}."
    if run.decisions:
        yield f"The decisions are {_assigned(run.decisions)}."
    if isinstance(run, StochasticSimulation):
        broken = run.broken_paths or "none"
        yield f"Random paths: {run.paths}, with seed {run.seed} and {run.steps} steps; {broken} broke down."
        yield f"The scheme is {run.scheme}."
    elif run.problem.equations.noise:
        yield "The noise is left out. Give --paths N, or paths=N in Python, to draw random paths."


def _assigned(values: Mapping[str, float]) -> str:
    return listing(f"{name} = {value:g}" for name, value in values.items())


def files(run: Simulation) -> Contents:
    import pandas as pd

    samples = None
    if isinstance(run, StochasticSimulation):
        paths = np.stack(list(run.samples.values()), axis=2)  # (paths, times, states)
        numbers = list(range(1, len(paths) + 1))
        index = pd.MultiIndex.from_product([numbers, run.time.tolist()], names=["path", "t"])
        samples = pd.DataFrame(paths.reshape(-1, paths.shape[2]), index=index, columns=list(run.samples))
    return {
        "simulation.csv": run.to_frame(),
        "simulation-samples.csv": samples,
        "simulation-draws.csv": run.draws if isinstance(run, SimulationOverDraws) else None,
        "simulation-averted.csv": averted_frame(run.averted if isinstance(run, SimulationOverDraws) else {}),
        "simulation": run.plot,
        **periods.files(run, "simulation"),
    }


def states(run: Simulation) -> Tabular:
    def when(place: np.intp) -> Numeral:
        """A turning point lies anywhere between the neighbours of the highest sample."""
        inside = 0 < place < len(run.time) - 1
        return Numeral.within(
            run.time[place], 0.25, run.time[place + 1] - run.time[place - 1] if inside else 0
        )

    rows = [
        (Named(run.problem, name), x[0], x[-1], x.min(), x.max(), when(x.argmax()))
        for name, x in run.states.items()
    ]
    return Tabular("The states", ["State", "Start", "End", "Lowest", "Highest", "Highest at t"], rows)


def outcomes(run: Simulation) -> Iterator[Block]:
    if rows := _totals(run):
        yield Tabular("Outputs of the run", ["Result", "Value"], rows, digits=8)


def _totals(run: Simulation) -> list[tuple[Line, float]]:
    objective = [] if run.objective is None else [("Objective", run.objective)]
    return [*objective, *((Named(run.problem, name), value) for name, value in run.outputs.items())]


def _paths(run: StochasticSimulation) -> Iterator[Block]:
    mean, std, quantiles = run.mean, run.std, run.quantiles
    rows = []
    for name, x in run.states.items():
        curves = [x, mean[name], std[name], *(quantiles[name][level] for level in _LEVELS)]
        rows.append((Named(run.problem, name), *(curve[-1] for curve in curves)))
    yield Tabular(
        "The states of the paths", ["State at the end", "Without noise", *_STATISTICS], rows, digits=5
    )
    yield from _spreads(run, "Outputs of the paths", "Without noise")


def _draws(run: SimulationOverDraws) -> Iterator[Block]:
    yield from _spreads(run, f"Outputs over {len(run.rows)} draws", "At the file's values")
    if run.policy != "baseline" or any(figures.mean for figures in run.averted.values()):
        yield from averted_table(run.problem, run.averted)
    if shares := run.broken_shares:
        rows = [(Named(run.problem, name), Numeral(100 * x, 3, percent=True)) for name, x in shares.items()]
        yield Tabular("The constraints over the draws", ["Constraint", "Draws that break it"], rows)


def _deviation(spread: Spread) -> float:
    """The standard deviation, or 0 if the runs differ only by the integrator's error."""
    return 0.0 if spread.std < _INTEGRATION_ERROR * abs(spread.mean) else spread.std


def _spreads(run: StochasticSimulation | SimulationOverDraws, caption: str, central: str) -> Iterator[Block]:
    """The objective and each output: its value in the run called `central`, and how it varies."""
    spreads = filter(None, [run.objective_spread, *run.output_spreads.values()])
    if totals := [
        (*total, spread.mean, _deviation(spread), *(spread.quantiles[level] for level in _LEVELS))
        for total, spread in zip(_totals(run), spreads, strict=True)
    ]:
        yield Tabular(caption, ["Result", central, *_STATISTICS], totals, digits=5)
