"""How often each method finds a verified optimum when the five papers' numbers are redrawn."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

import tbopt

TOLERANCE = 1e-6
# Seconds for one solve. Beyond them it counts as unsolved.
TIME_LIMIT = 30
RATE_FACTOR, WEIGHT_FACTOR = 3.0, 100.0
# Proportions keep their values, since a factor of 3 would take them beyond 1.
RATES_AND_WEIGHTS = {
    "two-strain": ("Lambda beta1 beta2 beta_star mu k1 k2 r1 r2 q_star", "a b c d C1 C2 C3"),
    "indonesia": ("Lambda beta mu delta rho gamma alpha theta", "A1 A2 A3 c1 c2 c3"),
    "vaccination": ("b mu beta alpha kappa gamma", "omega3 omega4 omega5 phi"),
    "tb-hiv": ("pi1 pi2 pi3 beta epsilon omega nu tau mu_S mu_V mu_vih mu_E mu_L mu_I mu_R", "A"),
    "malang": ("pi beta eta mu nu alpha gamma theta", "w1 w2"),
}


@dataclass(frozen=True)
class Trial:
    paper: str
    direct: str
    sweep: str
    recovered: bool
    # "" where the sweep's policy is no better; "other optimum" or "wrong" where it is.
    beaten: str
    gap: float


def draw(seed: int, number: int) -> tbopt.Problem:
    """The papers take turns. Each number is drawn evenly in its logarithm."""
    paper = list(RATES_AND_WEIGHTS)[number % len(RATES_AND_WEIGHTS)]
    problem, random = tbopt.load(paper), np.random.default_rng([seed, number])
    values = {
        name: problem.parameters[name] * factor ** random.uniform(-1, 1)
        for names, factor in zip(RATES_AND_WEIGHTS[paper], (RATE_FACTOR, WEIGHT_FACTOR), strict=True)
        for name in names.split()
    }
    return problem.with_values(values)


def attempt(problem: tbopt.Problem, **options: object) -> tbopt.Solution:
    try:
        return tbopt.solve(problem, tolerance=TOLERANCE, time_limit=TIME_LIMIT, **options)
    except tbopt.SolveError as error:
        return error.solution


def trial(seed: int, number: int) -> Trial:
    problem = draw(seed, number)
    direct, sweep = attempt(problem), attempt(problem, method="sweep")
    # Even an unverified policy of the sweep counts against us: its objective is that of a re-run.
    gap = (direct.objective - sweep.objective) / abs(direct.objective)
    beaten = ""
    if direct.status == "optimal" and gap > TOLERANCE:
        # Two local optima are shown as such when several starts of the direct method end at each of them.
        optima = np.array([optimum.objective for optimum in attempt(problem, starts=20).local_optima])
        found = [np.isclose(optima, s.objective, rtol=4 * TOLERANCE, atol=0) for s in (direct, sweep)]
        distinct = found[0].any() and found[1].any() and not (found[0] & found[1]).any()
        beaten = "other optimum" if distinct else "wrong"
    print(f"draw {number}: direct {direct.seconds:.2f} s, sweep {sweep.seconds:.2f} s", file=sys.stderr)
    both = direct.status == sweep.status == "optimal"
    return Trial(problem.name, direct.status, sweep.status, bool(direct.recoveries), beaten, abs(gap) * both)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=None)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        trials = list(pool.map(trial, [options.seed] * options.draws, range(options.draws), chunksize=5))

    print("| problem | draws | direct optimal | needed a recovery | sweep optimal | largest gap |")
    print("|---|---|---|---|---|---|")
    for paper in (*RATES_AND_WEIGHTS, "all"):
        own = [t for t in trials if paper in (t.paper, "all")]
        direct, sweep = (sum(getattr(t, method) == "optimal" for t in own) for method in ("direct", "sweep"))
        gap = np.nanmax([0.0, *(t.gap for t in own)])
        print(f"| {paper} | {len(own)} | {direct} | {sum(t.recovered for t in own)} | {sweep} | {gap:.1e} |")
    beaten = Counter(t.beaten for t in trials)
    print(f"\nBeaten: {beaten['other optimum']} at another local optimum, {beaten['wrong']} wrongly.")
    for number, t in enumerate(trials):
        if t.beaten or t.recovered or {t.direct, t.sweep} != {"optimal"}:
            print(f"draw {number}: {t}")
    solved = sum(t.direct == "optimal" for t in trials)
    sys.exit(bool(beaten["wrong"]) or solved < 0.99 * len(trials))


if __name__ == "__main__":
    main()
