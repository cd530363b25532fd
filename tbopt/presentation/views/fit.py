"""A fit: its estimates and its residuals."""

import math
from collections.abc import Iterator

from tbopt.fitting import Fit
from tbopt.presentation.blocks import Block, Entry, Named, Numeral, Paragraph, Tabular, terms, title
from tbopt.presentation.files import Contents

_MOST_ROWS_SHOWN = 40


def blocks(fit: Fit) -> Iterator[Block]:
    problem, observations = fit.problem, fit.observations.items()
    yield title(problem, "fitted to data" if fit.converged else "the fit did not converge")
    yield Paragraph(fit.summary())
    estimates: list[tuple[Entry, ...]] = [
        (
            f"{name} at t = {(problem.equations.history or problem).start_time:g}"
            if name in problem.states
            else name,
            fit.initial_parameters[name],
            value,
            *(Numeral(end, 5) for end in fit.intervals[name]),
        )
        for name, value in fit.parameters.items()
    ]
    if fit.r0 is not None and fit.r0_interval is not None:
        label = "R0" if fit.r0_time is None else f"R0 at t = {fit.r0_time:g}"
        estimates.append((label, "", fit.r0, *(Numeral(end, 5) for end in fit.r0_interval)))
    headers = [*terms("unknown", "before", "estimate"), "95% from", "to"]
    yield Tabular("The estimates, each with its 95% interval", headers, estimates)
    if sum(len(observation.time) for _, observation in observations) > _MOST_ROWS_SHOWN:
        sizes = [
            (name, s.column, len(s.time), math.sqrt((s.residuals**2).mean()), max(s.residuals, key=abs))
            for name, s in observations
        ]
        headers = terms("expression", "column", "values", "RMS residual", "largest residual")
        yield Tabular("--json, --out and to_frame() give every residual.", headers, sizes, captioned=True)
        return
    for name, observation in observations:
        caption = f"{Named(problem, name).text} against the column '{observation.column}'"
        caption += ", by its increments" if observation.increments else ""
        rows = list(
            zip(
                observation.time, observation.observed, observation.fitted, observation.residuals, strict=True
            )
        )
        yield Tabular(caption, ["t", *terms("observed", "fitted", "residual")], rows, captioned=True)


def files(fit: Fit) -> Contents:
    return {
        "fit.csv": fit.to_frame(),
        "fit-bands.csv": fit.bands(),
        "fit-draws.csv": fit.draws,
        "fit": fit.plot,
    }
