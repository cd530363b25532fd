"""The sections on the question: the model, its numbers, its optimality conditions, and how to repeat it."""

import base64
import platform
import shlex
from collections.abc import Iterable, Iterator, Mapping
from importlib import metadata

from markupsafe import Markup

from tbopt.expressions.tree import Expression
from tbopt.expressions.typesetting import Notation
from tbopt.presentation.blocks import Heading, Named, Numeral, Paragraph, Styled, Tabular
from tbopt.presentation.report.pictures import Part
from tbopt.presentation.views import problem as tables
from tbopt.problem import Problem, writer
from tbopt.studies.report import Findings
from tbopt.version import __version__

_LIBRARIES = ("CasADi", "NumPy", "SciPy", "SymPy", "Matplotlib")
_MATHEMATICS = Markup('<div class="mathematics">{}</div>')
_CODE = Markup("<pre>{}</pre>")


def model(findings: Findings) -> Iterator[Part]:
    if findings.model is None:
        return
    problem = findings.problem
    yield _MATHEMATICS.format(Markup(findings.model))
    if problem.equations.outputs:
        rows = [(Named(problem, name), Styled(text, "code")) for name, text in as_written(problem, "outputs")]
        yield Tabular("Outputs", ["Output", "Definition"], rows)
    if problem.equations.noise:
        yield Paragraph(
            "The problem file also has noise. Every result on this page is for the model without it."
        )


def as_written(problem: Problem, table: str) -> list[tuple[str, str]]:
    """The keys and formulas of a table of the problem file, with each family once."""
    entries = writer.tables(problem.equations, problem.parameters).get(table, {})
    return [(key, str(text)) for key, text in entries.items()]


def values(findings: Findings) -> Iterator[Part]:
    problem, equations = findings.problem, findings.problem.equations
    for heading, numbers, rules in (
        ("Parameters", problem.parameters, equations.parameters),
        (tables.initial_caption(problem), problem.states, equations.initial),
    ):
        if numbers:
            yield Heading(heading)
        if unindexed := {name: value for name, value in numbers.items() if "[" not in name}:
            yield _values(problem, unindexed, rules)
        yield from tables.by_stratum(problem, heading, numbers)
    yield from tables.history(problem)
    yield from tables.series(problem)
    yield from tables.ranges(problem)


def conditions(findings: Findings) -> Iterator[Part]:
    if findings.conditions is not None:
        yield Paragraph("Pontryagin's necessary conditions, derived from the model's equations.")
        yield _MATHEMATICS.format(Markup(findings.conditions))


def repeating(findings: Findings) -> Iterator[Part]:
    text = findings.problem.to_toml()
    address = "data:application/toml;base64," + base64.b64encode(text.encode(errors="replace")).decode()
    link = Markup('<a href="{}" download="problem.toml">problem.toml</a>').format(address)
    yield Markup("<p>Save the problem file below as {}, and run this command.</p>").format(link)
    options = ["--tolerance", repr(findings.tolerance), "--time-limit", f"{findings.time_limit:g}"]
    options += ["--search", "off"] if findings.search == "off" else []
    if findings.weighed:
        options += ["--cost", findings.weighed[0], "--burden", findings.weighed[1]]
    options += [] if findings.every is None else ["--every", str(findings.every)]
    for title, item in findings.show.items():
        options += ["--show", item if title in ("", item) else f"{title} = {item}"]
    yield _CODE.format(f"tbopt report problem.toml {shlex.join(options)} --out report.html")
    yield Heading("Versions")
    versions = {"tbopt": __version__, "Python": platform.python_version()}
    versions |= {name: _version(name) for name in _LIBRARIES}
    yield _columns([*versions.items(), ("System", f"{platform.system()} {platform.machine()}")])
    if (solution := findings.solution) is not None:
        yield Heading("Settings")
        yield Paragraph(
            "The solve used the direct method, Radau collocation with IPOPT, with a "
            f"tolerance of {findings.tolerance:g}. It took {solution.iterations} iterations. "
            "Every other setting has its default."
        )
    yield Heading("The problem file")
    yield Paragraph("Scenarios and changed values are already applied.", quiet=True)
    yield _CODE.format(text)


def _values(problem: Problem, numbers: Mapping[str, float], rules: Mapping[str, Expression]) -> Markup:
    """A list of values: each one's symbol, its label or its name in the file, and any formula behind it."""
    symbols, entries = Notation([name for name in problem._names if "[" not in name]).symbols, []
    for name, value in numbers.items():
        symbol = Markup(f"<math>{symbols[name].mathml}</math>")
        spelt = "" if symbol.striptags() == name else name
        label = "" if problem.label(name) == name else problem.label(name)
        formula = f"= {rules[name].text}" if rules[name].names else ""
        aside = " ".join(filter(None, [label or spelt, formula]))
        entries.append(
            (Markup("{} <small>{}</small>").format(symbol, aside), Numeral(value, 8).typographic())
        )
    return _columns(entries)


def _columns(entries: Iterable[tuple[str, str]]) -> Markup:
    """Names and their values, in as many columns as fit."""
    pairs = (Markup("<div><dt>{}</dt><dd>{}</dd></div>").format(*entry) for entry in entries)
    return Markup("<dl>{}</dl>").format(Markup().join(pairs))


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "unknown"
