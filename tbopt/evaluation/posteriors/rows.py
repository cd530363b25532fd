"""Which rows of a table are draws. Stan's are laid out as in the CmdStan guide, "Stan CSV File Format"."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from tbopt.data.sheets import CellValue, Worksheet, text_of
from tbopt.data.table import Rows, Table, cell_at
from tbopt.errors import ProblemError
from tbopt.text.suggestions import listing

# A spreadsheet's error, such as #N/A or #DIV/0!, is a draw with a fault and no comment.
COMMENT = re.compile(r"```|#(?![A-Z][A-Z/0]*[!?]?$)")
_CENTRE = re.compile(r"mean|average|avg|median", re.IGNORECASE)
STATISTIC = re.compile(
    rf"{_CENTRE.pattern}|mode|s\.?[de]\.?|std|st(d|andard)?[ ._]?(dev|err)\w*|var(iance)?|mad|count"
    r"|(min|max)(imum|\.)?|total|sum|(1st|3rd) qu\.|r_?hat|n_eff|(ess|mcse|hdi|eti)[_\d].*"
    r"|\.?(lower|upper)([ _].*)?|[qp]\d[\d.]*|\d[\d.,]* ?%( .*)?|\.(point|width)",
    re.IGNORECASE,
)


def sampled_rows(sheet: Worksheet, header: int) -> tuple[Rows, list[str]]:
    """The rows below the header, without those that Stan's comments show to be no draws, and warnings."""
    kept: Rows = {}
    chain: list[int] = []
    settings: dict[str, str] = {}
    adapted, warnings = False, []
    for number, cells in [*sheet.rows.items(), (-1, ["# Elapsed Time"])]:
        comment = " ".join(map(text_of, cells)) if COMMENT.match(text_of(cells[0])) else ""
        if not comment and cells != sheet.rows[header]:
            chain += [number] * (number > header)
            continue
        saved = settings.get("save_warmup", "1").lower() in ("1", "true")
        setting = re.match(r"#\s*(method|algorithm|sampler_t|thin|\w*warmup)\s*=\s*(\w+)", comment)
        if "Adaptation terminated" in comment:
            chain, adapted = [] if saved else chain, True
        elif "Stepsize adaptation complete" in comment:
            settings["method"] = "variational"
        elif chain and (setting or not comment or "Elapsed Time" in comment):
            # A chain ends, and another's file may have been joined on.
            if settings.get("method") == "variational":
                chain = chain[1:]  # The first row is the mean of the approximation.
            elif settings.get("method") in ("optimize", "optim"):
                chain = chain[-1:]
                warnings = [f"{sheet.title} holds an optimum, and no posterior. It is taken as one draw."]
            elif saved and not adapted:
                chain = chain[_warmup_rows(settings) :]
            kept |= {n: sheet.rows[n] for n in chain}
            chain, adapted = [], False
        if setting:
            settings[setting[1].removeprefix("num_")] = setting[2]
    return kept, warnings


def _warmup_rows(settings: dict[str, str]) -> int:
    """How many rows the settings give to the warm-up. The sampler fixed_param has none, whatever they say."""
    counts = settings.get("warmup", "0"), settings.get("thin", "1")
    warmup, thin = (int(count) if count.isdecimal() else 0 for count in counts)
    fixed = "fixed_param" in map(str.lower, settings.values())
    return 0 if fixed or "save_warmup" not in settings else math.ceil(warmup / max(thin, 1))


def places_with(roles: Sequence[str], *wanted: str) -> list[int]:
    return [place for place, role in enumerate(roles) if role in wanted]


def keep_draws(table: Table, roles: Sequence[str]) -> None:
    """Leave out the rows that the columns, which have these `roles`, show to be no draws."""
    _leave_out(table, _summaries(table, roles), "summaries")
    if "stepsize__" in table.names and table.rows:
        _leave_out(
            table, _adapting(table, places_with(roles, "chain")), "warm-up, in which stepsize__ changes"
        )
    if ".log_weight" in table.names and len(set(_values(table, ".log_weight"))) > 1:
        raise ProblemError(
            f"{table.origin}: .log_weight gives the draws unequal weights, but here all count alike. "
            "Save them after posterior::resample_draws()."
        )
    last = table.names[-1].removeprefix("g_")
    if {"lp__", last, f"p_{last}", f"g_{last}"} <= set(table.names):
        raise ProblemError(
            f"{table.origin}: this is Stan's diagnostic file, whose values are on the unconstrained scale. "
            "Give its output file."
        )
    places = places_with(roles, "model", "value")
    if places and "group" in roles:
        # ArviZ joins its groups by chain and draw, and the prior or the warm-up may have more rows.
        table.rows = {n: row for n, row in table.rows.items() if any(cell_at(row, p) != "" for p in places)}
    if not table.rows:
        raise ProblemError(f"{table.origin}: there are no draws below the header, other than any warm-up.")
    table.check(table.rows, places)


def _summaries(table: Table, roles: Sequence[str]) -> list[int]:
    """The rows that hold a statistic. A table of nothing else, by its rows or its headings, is refused."""
    rows: dict[int, str] = {}
    numbering = places_with(roles, "chain", "draw", "sampler")
    for place in numbering + places_with(roles, "other"):
        column = table.column(place)
        named = {
            c.row: c.value for c in column.cells if isinstance(c.value, str) and STATISTIC.fullmatch(c.value)
        }
        # By themselves, SD and 25% may as well be a place and a coverage.
        headed = re.fullmatch(r"quantile|percentile|stat(istic)?|summary", column.name.lower())
        if place in numbering or headed or any(map(_CENTRE.fullmatch, named.values())):
            rows |= named
    headings = [table.names[p] for p in places_with(roles, "other") if STATISTIC.fullmatch(table.names[p])]
    across = ".point" in headings or (len(headings) > 1 and not places_with(roles, "model", "name"))
    if across or (rows and len(rows) == len(table.rows)):
        statistics = listing(dict.fromkeys([*rows.values(), *headings]))
        raise ProblemError(
            f"{table.origin}: this is a table of summaries ({statistics}), and not of draws. "
            "Save the draws themselves, or write distributions under [uncertainty]."
        )
    return sorted(rows)


def _adapting(table: Table, chains: Sequence[int]) -> list[int]:
    """The rows before the step size settles, unless it never does, as with stepsize_jitter."""
    steps = _values(table, "stepsize__")
    settled = {step for step, following in pairwise(steps) if step == following}
    if steps[-1] not in settled:
        return []
    last = {
        tuple(cell_at(cells, place) for place in chains): i for i, cells in enumerate(table.rows.values())
    }
    settled |= {steps[i] for i in last.values()}
    changing = {n: step for n, step in zip(table.rows, steps, strict=True) if step not in settled}
    # Shuffled chains have only a step size each.
    return list(changing) if len(set(changing.values())) > len(changing) / 2 else []


def _values(table: Table, heading: str) -> list[CellValue]:
    return [cell.value for cell in table.column(table.place(heading)).cells]


def _leave_out(table: Table, rows: Sequence[int], reason: str) -> None:
    if unwanted := set(rows):
        table.warnings.append(
            f"{table.origin}: these rows are {reason}, and are left out: {listing(map(str, rows))}."
        )
        table.rows = {n: cells for n, cells in table.rows.items() if n not in unwanted}
