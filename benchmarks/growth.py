"""How time and memory grow with the mesh, the horizon and the number of states."""

from benchmarks import figures
from benchmarks.age_groups import COMPARTMENTS, OPTIMUM_OF_TWENTY
from benchmarks.findings import Findings, Measure, WrongAnswerError, table
from benchmarks.footprint import Job, footprint
from benchmarks.optima import ACCURACY
from benchmarks.timing import interleaved

_METHODS = ("direct", "sweep")
_MESH = "Mesh intervals or steps"
_SERIES = {
    _MESH: {size: {"grid": size} for size in (100, 200, 1000, 2000)},
    "Horizon (years)": {years: {"horizon": years} for years in (5, 10, 20, 50, 100)},
    "States": {len(COMPARTMENTS) * groups: {"groups": groups} for groups in (1, 2, 5, 10, 20)},
}


def growth(repeats: int) -> Findings:
    for method in _METHODS:
        Job(method)()
    series = {quantity: _costs(sizes, repeats) for quantity, sizes in _SERIES.items()}
    tables = [
        table(
            [quantity, *(f"{method} ({unit})" for method in costs for unit in ("s", "MB"))],
            ([row[0].size, *_cells(row)] for row in zip(*costs.values(), strict=True)),
        )
        for quantity, costs in series.items()
    ]
    by_size = {cost.size: cost for cost in series[_MESH]["tbopt direct"]}
    pairs = [(cost, by_size[10 * size]) for size, cost in by_size.items() if 10 * size in by_size]
    # A coarse mesh may fall short of the tolerance, having done all the same work. A fine one may not.
    if unverified := [big.size for _, big in pairs if not big.verified]:
        raise WrongAnswerError(f"two-strain was not verified on a mesh of {unverified[0]} intervals.")
    measures = []
    for name, field in (("time", "seconds"), ("memory", "megabytes")):
        ratio, size = max((getattr(big, field) / getattr(small, field), small.size) for small, big in pairs)
        title = f"ten times the mesh intervals, {name} (at its worst, from {size})"
        measures.append(Measure(title, ratio, "{} times as much", 15, 10, at_most=True))
    return Findings(
        "Growth of time and memory",
        [
            "The mesh and the horizon grow on two-strain, and the states on the age-group model. Time is the "
            f"median CPU time of {repeats} warm runs that build the problem, solve it and check the answer. "
            "Memory is the peak of a fresh process, above its level after the imports, IPOPT's included.",
            *tables,
        ],
        measures,
        {"growth": figures.growth(series)},
    )


def large(repeats: int) -> Findings:
    job = Job(groups=20)
    Job(groups=1)()
    timed, memory = interleaved({job: job}, repeats, warm_up=False)[job], footprint(job)
    miss = max(abs(objective / OPTIMUM_OF_TWENTY - 1) for objective, _ in timed.results)
    if not all(verified for _, verified in timed.results) or not miss <= ACCURACY:
        raise WrongAnswerError(f"The model of 20 age groups was not verified, or is off by {miss:.1e}.")
    header = ["CPU time (s)", "peak memory (MB)", "of it above the imports (MB)", "relative error"]
    row = [f"{timed.seconds:.2f}", f"{memory.peak:.0f}", f"{memory.above_imports:.0f}", f"{miss:.1e}"]
    name = "100 states and 20 controls, verified"
    return Findings(
        "100 states and 20 controls",
        [
            f"Twenty age groups, built and solved at the defaults. The time is the median of {repeats} runs, "
            "and the memory that of a fresh process.",
            table(header, [row]),
        ],
        [
            Measure(f"{name}: time", timed.seconds, "{} s", 10, 3, at_most=True),
            Measure(f"{name}: memory of the whole process", memory.peak / 1e3, "{} GB", 1, at_most=True),
        ],
    )


def _costs(sizes: dict[int, dict[str, int]], repeats: int) -> dict[str, list[figures.Cost]]:
    jobs = {(method, size): Job(method, **options) for method in _METHODS for size, options in sizes.items()}
    costs: dict[str, list[figures.Cost]] = {f"tbopt {method}": [] for method in _METHODS}
    for (method, size), timed in interleaved(jobs, repeats, warm_up=False).items():
        megabytes = footprint(jobs[method, size]).above_imports
        verified = all(verified for _, verified in timed.results)
        costs[f"tbopt {method}"].append(figures.Cost(size, timed.seconds, megabytes, verified))
    return costs


def _cells(costs: tuple[figures.Cost, ...]) -> list[str]:
    return [
        cell
        for cost in costs
        for cell in (f"{cost.seconds:.3f}" + " (not verified)" * (not cost.verified), f"{cost.megabytes:.0f}")
    ]
