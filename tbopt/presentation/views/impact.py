"""What a policy averts against the baseline, over draws."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING

from tbopt.evaluation.impact import Averted
from tbopt.presentation.blocks import Block, Named, Paragraph, Tabular, terms
from tbopt.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

# The choice of draws moves a mean or a quantile long before the next digit.
_DIGITS = 4


def averted_table(problem: Problem, averted: Mapping[str, Averted]) -> Iterator[Block]:
    if not averted:
        return
    rows = [(Named(problem, name), x.mean, x.low, x.high) for name, x in averted.items()]
    headers = terms("", "mean", "2.5%", "97.5%")
    yield Tabular("Averted against the baseline", headers, rows, digits=_DIGITS, captioned=True)
    yield Paragraph(
        "Each is the baseline's value less the policy's in the same draw, so a cost that the policy adds is "
        "negative.",
        quiet=True,
    )


def averted_frame(averted: Mapping[str, Averted]) -> "pd.DataFrame | None":
    import pandas as pd

    index = pd.Index(list(averted), name="output")
    return pd.DataFrame(map(asdict, averted.values()), index=index) if averted else None
