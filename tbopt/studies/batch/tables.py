"""What the results of many solves share: their table, their count of failures and their warnings."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from tbopt.common.status import Status
from tbopt.problem import Problem
from tbopt.studies.batch.cases import Row

_MOST_WARNINGS = 3


def failures(rows: Sequence[Row]) -> dict[str, int]:
    """How many rows have each status of failure."""
    return dict(Counter(row.status for row in rows if row.failed))


def quantities(rows: Sequence[Row], solved: bool) -> list[str | None]:
    """What the rows give: None for the objective, if they were `solved`, and then each output's name."""
    return [*[None] * solved, *rows[0].outputs]


def figures_of(rows: Sequence[Row], quantity: str | None) -> list[float]:
    return [row.objective if quantity is None else row.outputs[quantity] for row in rows]


def sought(solved: bool) -> str:
    """What a failed row has none of."""
    return "verified optimum" if solved else "R0"


def warnings_of(problem: Problem, rows: Sequence[Row], noun: str, solved: bool = True) -> list[str]:
    """The problem's warnings, the count of failures, and the commonest warnings of the solves."""
    warnings = list(problem.warnings)
    if counts := failures(rows):
        kinds = ", ".join(f"{count} {status}" for status, count in counts.items())
        first = next(row for row in rows if row.failed)
        where = ", ".join(f"{name} = {value:g}" for name, value in first.values.items())
        warnings.append(
            f"No {sought(solved)} for {sum(counts.values())} of {len(rows)} {noun} ({kinds}). "
            f"The first{where and f', at {where}'}: {first.message}"
        )
    if unsearched := sum(row.status == Status.OPTIMAL and row._sketch is None for row in rows):
        warnings.append(
            f"{unsearched} of {len(rows)} {noun} were saved by a tbopt that had no search for better optima. "
            "They are kept as they are. Choose another folder for --out to solve them again."
        )
    common = Counter(text for row in rows for text in row.warnings).most_common()
    warnings += [f"For {count} of {len(rows)} {noun}: {text}" for text, count in common[:_MOST_WARNINGS]]
    if len(common) > _MOST_WARNINGS:
        warnings.append(f"The rows have {len(common) - _MOST_WARNINGS} more warnings of their own.")
    return warnings


def columns_of(
    problem: Problem, rows: Sequence[Row], extra: Mapping[str, list[Any]] | None = None, solved: bool = True
) -> dict[str, list[Any]]:
    """The rows as columns: varied names, status, objective, decisions, outputs, `extra` and message.

    A name that another column has already becomes "value(name)" or "output(name)".
    """
    results: dict[str, list[Any]] = {"status": [row.status for row in rows]}
    if solved:
        results["objective"] = [row.objective for row in rows]
    if solved and problem.horizon is None and "horizon" not in rows[0].values:
        results["horizon"] = [row.horizon for row in rows]
    # A decision that is varied has its column already.
    chosen = [name for name in rows[0].decisions if name not in rows[0].values]
    ending = {**(extra or {}), "message": [row.message for row in rows]}
    taken = {*results, *ending, "controls"}
    values = {
        f"value({name})" if name in taken else name: [row.values[name] for row in rows]
        for name in rows[0].values
    }
    for name in chosen:
        results[f"decision({name})" if name in taken else name] = [row.decisions.get(name) for row in rows]
    taken |= set(results)
    outputs = {
        f"output({name})" if name in taken or name in values else name: [row.outputs[name] for row in rows]
        for name in rows[0].outputs
    }
    return values | results | outputs | ending
