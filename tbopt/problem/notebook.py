"""A problem as a notebook shows it."""

import html
from typing import TYPE_CHECKING

from tbopt.problem import writer

if TYPE_CHECKING:
    from tbopt.problem.problem import Problem

_MOST_RATES_SHOWN = 20


def html_table(problem: "Problem") -> str:
    equations = problem.equations
    rates = list(writer.tables(equations, problem.parameters)["dynamics"].items())
    shown, hidden = rates[:_MOST_RATES_SHOWN], rates[_MOST_RATES_SHOWN:]
    order = problem._order
    rows = [
        *{"description": problem.description, "source": problem.source, **problem._summary()}.items(),
        ("time unit", problem.time_unit),
        ("parameters", ", ".join(f"{name} = {value:g}" for name, value in problem.parameters.items())),
        *((f"D^{order:g} {name}" if order < 1 else f"d{name}/dt", str(rate)) for name, rate in shown),
        ("…", f"and {len(hidden)} more equations" if hidden else ""),
        *((f"{key} cost", cost.text) for key, cost in equations.costs.items()),
        ("sense", "maximize" if equations.maximize else ""),
        *((f"strategy {name}", " + ".join(used)) for name, used in problem._strategies.items()),
        *(("warning", warning) for warning in problem.warnings),
    ]
    body = "".join(
        f'<tr><th>{html.escape(key)}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for key, text in rows
        if text
    )
    # The class keeps a notebook from typesetting what lies between two dollar signs.
    caption = f"<caption>{html.escape(problem.name)}</caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'
