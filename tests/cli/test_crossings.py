"""Where the file's features meet the commands and their options, each run gives a result or a clear refusal.

A seed picks a command, its options and some features of one small epidemic. With -m slow, CROSSINGS=100:2000
tries those seeds in place of the usual few. A negative seed adds a delay, a fractional order or both.
"""

import os
import random

import pytest
import tomli_w
from command_line import run

LENGTH = 8


def epidemic(chance):
    """The tables of a problem file. The text [g] stands for an index, and START for the start time."""
    start = chance.choice([0, 0, 2020.1])
    file = {
        "time_unit": "year",
        "start_time": start,
        "horizon": start + LENGTH,
        "parameters": {"beta": 1.5, "gamma": 0.5, "price": 200, "p": 2, "extra": 0},
        "states": {"S[g]": 990, "I[g]": 10, "R[g]": 0},
        "controls": {"u[g]": {"bounds": [0, 0.5]}},
        "definitions": {"infections[g]": "beta*S[g]*ill/1000", "ill": "ALL(I[g])", "effort": "ALL(u[g]^p)"},
        "dynamics": {
            "S[g]": "10 - infections[g] - (u[g] + 0.01)*S[g]",
            "I[g]": "infections[g] - (gamma + extra)*I[g]",
            "R[g]": "(gamma + extra - 0.01)*I[g] + u[g]*S[g] - 0.01*R[g]",
        },
        "objective": {"running": "ill + price*effort"},
        "constraints": {},
        "outputs": {
            "cases": "integral(ALL(infections[g]))",
            "cost": "integral(price*effort)",
            "worst": "peak(ill)",
        },
        "noise": {"I[g]": "0.1*I[g]"},
        "uncertainty": {"beta": {"lognormal": [1.5, 0.1]}, "I[g]": {"uniform": [5, 15]}},
        "epidemiology": {"infected": ["I"], "new_infections": {"I[g]": "infections[g]"}},
    }
    control = file["controls"]["u[g]"]

    def add(table, **entries):
        file.setdefault(table, {}).update(entries)

    def times(factor):
        file["definitions"]["infections[g]"] += f"*({factor})"

    def second_control():
        add("controls", w={"bounds": [0, 1], "baseline": 0.1, **chance.choice([{}, {"hold": 4}])})
        times("1 - w/2")
        file["definitions"]["effort"] += " + w^2"

    def decision(bounds, *, factor=None, initial=None):
        name = f"d{len(file.get('decisions', ()))}"
        add("decisions", **{name: {"bounds": bounds}})
        times(factor.replace("D", name) if factor else 1)
        file["states"]["S[g]"] = initial.replace("D", name) if initial else file["states"]["S[g]"]
        file["objective"]["running"] += f" + ({name} - {bounds[0]})^2"

    def series(between):
        add("series", z={"times": [start, start + 2, start + 5], "values": [1, 0.5, 0.8], "between": between})
        times("z")

    features = [
        lambda: add("strata", g=["a", "b"]),
        lambda: control.update(hold=chance.choice([2, 3, LENGTH])),
        lambda: control.update(bounds=[0, "0.5 - 0.3*step(t - START - 4)"]),
        lambda: control.update(bounds=chance.choice([[0.1, 0.1], [0, float("inf")], [0.1, "0.2 + gamma"]])),
        lambda: control.update(off=True),
        lambda: control.update(
            baseline=chance.choice(["0.1 + step(t - START - 3)/9", "beta*(t - START)/40"])
        ),
        lambda: control.update(max_change=chance.choice([0.1, "gamma/4", [0, 0.2], [-0.05, float("inf")]])),
        second_control,
        lambda: decision([0, 1], factor="1 - D/2"),
        lambda: decision([0, 3], initial="990 - 100*D"),
        lambda: decision([start + 1, start + 6], factor="1 - step(t - D)/2"),
        lambda: series(chance.choice(["step", "linear"])),
        lambda: times(chance.choice(["1 - step(t - START - 2*beta)/2", "1 - step(mod(t - START, 4) - 2)/2"])),
        lambda: times(chance.choice(["1 + 0.2*sin(t)", "min(1, 100/(1 + ill))", "1 - t/horizon/2"])),
        lambda: add("parameters", p=chance.choice([1, 1, 1.5])),
        lambda: add("objective", total=chance.choice(["2*peak(ill)", "integral(effort)/final(ill + 1)"])),
        lambda: add("objective", terminal="ill"),
        lambda: add("outputs", left=chance.choice(["final(ill)/horizon", "peak(effort)", "beta/extra"])),
        lambda: add("constraints", beds=chance.choice(["ill <= 250", "ill <= 1", "ill*effort <= 10"])),
        lambda: add(
            "constraints", budget=chance.choice(["integral(effort + ill/1e4) <= 0.5", "final(ill) == 5"])
        ),
        lambda: file.update(horizon={"bounds": [start + LENGTH / 2, start + LENGTH]}),
        lambda: add("states", **{"I[g]": 0}),
    ]
    for feature in chance.sample(features, chance.randint(2, 6)):
        feature()
    if isinstance(file["horizon"], dict):
        for own in file["controls"].values():
            own.pop("hold", None)
    if chance.random() < 0.15:
        costs = {key: f"-({cost})" for key, cost in file["objective"].items()}
        file["objective"] = costs | {"sense": "maximize"}
    if chance.random() < 0.1:
        file["parameters"]["u[g]"] = 0.1
        del file["controls"]["u[g]"]
    if chance.random() < 0.2:
        del file[chance.choice(["objective", "outputs", "epidemiology", "noise", "uncertainty"])]
    return file


def with_memory(file, chance):
    """The same epidemic with a delay, a fractional order or both, which may be 0 and 1."""
    rates, kinds = file["dynamics"], chance.choice([["delay"], ["delay"], ["order"], ["delay", "order"]])
    if "order" in kinds:
        file["order"] = chance.choice([1, 0.9, "1.3 - gamma"])
    if "delay" in kinds:
        file["parameters"]["lag"] = chance.choice([0, 0.5, "gamma/2"])
        rates["I[g]"] = rates["I[g]"].replace("infections[g]", "infections[g](t - lag)")
        if "u[g]" in file["controls"] and chance.random() < 0.5:
            rates["S[g]"] = rates["S[g]"].replace("u[g]", "u[g](t - 1)")
    return file


def text_of(file):
    """ALL(x) is the sum of x over the groups, if there are any."""
    text = tomli_w.dumps(file).replace("START", str(file["start_time"]))
    for term in ("I[g]", "u[g]^p", "infections[g]"):
        total = f"sum({term.replace('[g]', '[k]')} for k in g)" if "strata" in file else term
        text = text.replace(f"ALL({term})", total)
    return text if "strata" in file else text.replace("[g]", "")


# For each command, groups of options of which one is given. NOW is a time within the run.
SOLVING = ["--tolerance 1e-3 --time-limit 20"], ["--search off"] * 3 + [""]
JOBS = ["--jobs 1"]
FITTED = [
    "--observe ill=ill --estimate beta=0.5:3",
    "--observe ill=ill --estimate beta=0.1:4 --estimate extra=0:1 --likelihood lognormal",
    "--observe integral(ill)=ill --estimate gamma=0.1:2 --likelihood poisson",
    "--observe ill=ill --observe integral(ill)=total --estimate I=1:30 --estimate beta=1:2",
    "--observe integral(ill)=total --counts cumulative --estimate beta=0.5:3",
]
COMMANDS = {
    "solve": [
        *SOLVING,
        ["", "", "--method sweep", "--constant", "--hold 2 --sampled", "--starts 2", "--mesh 8"],
    ],
    "compare": SOLVING,
    "simulate": [
        *SOLVING,
        ["", "--control u=0.1", "--control u=ill/1000", "--policy data.csv", "--optimal"],
        ["", "", "--gap", "--paths 4 --steps 50", "--draws 3", "--draws draws.csv"],
    ],
    "derive": [],
    "show": [],
    "sensitivity": [
        *SOLVING,
        ["", "", "--wrt horizon,S,beta", "--vary beta=1:2 --vary gamma=0.3:0.6 --samples 8 --r0-only"],
    ],
    "scan": [
        *SOLVING,
        JOBS,
        ["--vary price=0,300", "--vary p=1,2", "--vary beta=1,2"],
        ["", "--r0", "--r0-only"],
    ],
    "strategies": [*SOLVING, JOBS, ["", "--each"], ["", "--draws draws.csv"]],
    "tradeoff": [*SOLVING, JOBS, ["--points 3", "--budgets 0,50", "--points 2 --burden worst"]],
    "robust": [
        *SOLVING,
        JOBS,
        ["--draws 2", "--draws draws.csv", "--draws draws.csv"],
        ["", "--risk worst", "--risk tail=0.7"],
        ["", "--no-perfect-information"],
    ],
    "analyze": [
        ["--starts 2"],
        ["", "--time NOW", "--control u=0.1"],
        ["", "--effective", "--vary beta=0.2:2:3", "--portrait S,I"],
    ],
    "fit": [
        ["data.csv --time t --starts 1"],
        FITTED,
        [
            "",
            "--profile all",
            "--profile off --draws 4",
            "--method evolution --generations 2",
            "--control u=0.1",
        ],
    ],
    "report": [*SOLVING, ["--out page.html"]],
}
CHANGES = ["", "", "", "", "--hold 4", "--off u", "--set beta=0", "--set extra=gamma", "--set price=0"]


def arguments_of(command, file, chance):
    changes = CHANGES + [
        f"--set {name}={own['bounds'][1]}" for name, own in file.get("decisions", {}).items()
    ]
    groups = [*COMMANDS[command], changes, ["", "--json"] + ["--latex"] * (command != "report")]
    if command not in ("show", "report"):
        groups.append(
            ["", "--out saved --figure-format none", "--out saved --figure-format none", "--out saved"]
        )
    if command in ("solve", "simulate", "robust", "report"):
        groups.append(["", "--every 3", "--every 2.5 --show states,sum(I),beta*t,peak(t)"])
    return " ".join([command, "problem.toml", *map(chance.choice, groups)])


def ends_well(line):
    """`run` lets any fault of the package's own rise."""
    print("tbopt", line)
    finished = run(*line.split(), status=None)
    assert finished.status in (0, 1, 2)
    assert finished.stdout or finished.stderr
    assert finished.status != 2 or "Error: " in finished.stderr
    assert "encountered in" not in finished.stderr and "No such option" not in finished.stderr
    assert not ("--json" in line and finished.stdout) or finished.json
    return finished.status == 0


@pytest.mark.parametrize("seed", range(*map(int, os.environ.get("CROSSINGS", "0:20").split(":"))))
@pytest.mark.slow
def test_a_crossing_gives_a_result_or_a_refusal(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chance, command = random.Random(seed), list(COMMANDS)[seed % len(COMMANDS)]
    file = epidemic(chance)
    file = with_memory(file, chance) if seed < 0 else file
    start, ill = file["start_time"], [10, 24, 55, 90, 120, 110, 85, 60, 45]
    rows = (f"{start + t},{ill[t]},{sum(ill[:t])},0.1,0.1,0.1,0.2,1\n" for t in range(LENGTH + 1))
    (tmp_path / "data.csv").write_text("t,ill,total,u,u[a],u[b],w,d0\n" + "".join(rows))
    (tmp_path / "draws.csv").write_text("beta,gamma\n1.4,0.5\n1.7,0.45\n")
    (tmp_path / "problem.toml").write_text(text := text_of(file))
    print(text)
    line = arguments_of(command, file, chance).replace("NOW", str(start + 2))
    if ends_well(line) and "--out saved" in line and chance.random() < 0.3:
        ends_well(chance.choice(["plot saved", "plot saved saved --show I"]) + " --out figure.svg")
        if command in ("solve", "simulate"):
            ends_well(f"simulate problem.toml --policy {next(tmp_path.glob('saved/*.csv'))}")
