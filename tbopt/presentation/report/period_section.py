"""The section on the plan by period: what is shown beside the status quo, what is spent, and their tables."""

from collections.abc import Iterator

from tbopt.evaluation.over_draws import SimulationOverDraws
from tbopt.presentation.blocks import Paragraph
from tbopt.presentation.report.pictures import Panels, Part
from tbopt.presentation.views import periods
from tbopt.studies.report import Findings

_MOST_PANELS = 12


def by_period(findings: Findings) -> Iterator[Part]:
    if (run := findings.by_period) is None:
        return
    if isinstance(run, SimulationOverDraws):
        source = "the calibration" if "calibration" in findings.results else "[uncertainty]"
        yield Paragraph(f"The bands and intervals are of {len(run.rows)} draws from {source}.")
    subject = "under the policy and without control" if findings.solution else "over time"
    if shown := dict(list(periods.panels_of(run).items())[:_MOST_PANELS]):
        panels = Panels(run.plot(show=shown))
        alts = {i: f"{panels.subject(i)}, {subject}." for i in range(min(len(panels.axes), _MOST_PANELS))}
        yield panels.gallery(f"The values of the next table, {subject}.", alts, wide=True)
    yield from periods.values(run)
    yield from periods.intervals(run)
    if bars := periods.spending_item(run):
        alts = {0: "Stacked bars of each control's part in each period, as in the table below."}
        yield Panels(run.plot(show=bars)).gallery("What each control costs.", alts, lines=13, wide=True)
        yield from periods.spending(run)
