"""Small epidemic models whose R0 and equilibria are known in closed form."""

import tbopt


def model(parameters, states, dynamics, infections=None, infected=None, **more):
    data = {"horizon": 10, "parameters": parameters, "states": states, "dynamics": dynamics, **more}
    if infections is not None:
        data["epidemiology"] = {"infected": infected or list(infections), "new_infections": infections}
    return tbopt.Problem.from_dict(data)


def sir(**more):
    """No births: R0 = beta/gamma = 8."""
    return model(
        {"beta": 4, "gamma": "1/2"},
        {"S": 990, "I": 10, "R": 0},
        {"S": "-new - u*S", "I": "new - gamma*I", "R": "gamma*I + u*S"},
        {"I": "new"},
        definitions={"N": "S + I + R", "new": "beta*S*I/N"},
        controls={"u": {"bounds": [0, 0.9]}},
        **more,
    )


def seir(people=1000.0, time=1.0):
    """Mass action with births and a count of cases, in any units."""
    rates = {"b": 3.0, "k": 0.7, "g": 0.5, "mu": 0.02}
    return model(
        {name: value * time for name, value in rates.items()}
        | {"N0": people, "beta": "b/N0", "births": "mu*N0"},
        {"S": "N0*(1 - 1e-7)", "E": 0, "I": "N0*1e-7", "R": 0, "C": 0},
        {
            "S": "births - beta*S*I - mu*S",
            "E": "beta*S*I - (k + mu)*E",
            "I": "k*E - (g + mu)*I",
            "R": "g*I - mu*R",
            "C": "k*E",
        },
        {"E": "beta*S*I"},
        ["E", "I"],
    )


def backward():
    """SIS with treatment that saturates. Endemic I solves beta*(1 - I) = 1 + c/(1 + a*I)."""
    return model(
        {"beta": 2.5, "c": 3, "a": 50},
        {"S": 0.999, "I": 0.001},
        {"S": "-beta*S*I + I + c*I/(1 + a*I)", "I": "beta*S*I - I - c*I/(1 + a*I)"},
        {"I": "beta*S*I"},
    )


def competing(**values):
    """Two strains with complete cross-immunity: each has R = b/(g + mu), and they exclude each other."""
    return model(
        {"b1": 3, "b2": 2, "g": 0.9, "mu": 0.1} | values,
        {"S": 0.98, "I1": 0.01, "I2": 0.01},
        {"S": "mu - b1*S*I1 - b2*S*I2 - mu*S", "I1": "b1*S*I1 - (g + mu)*I1", "I2": "b2*S*I2 - (g + mu)*I2"},
        {"I1": "b1*S*I1", "I2": "b2*S*I2"},
    )


def groups(count):
    """SEIR in groups of different sizes that mix evenly, each with its own conserved total."""
    states, dynamics, infections = {}, {}, {}
    for i in range(count):
        s, e, x, r = (f"{letter}{i}" for letter in "SEIR")
        states |= {s: 100 * (i + 1) - 1, e: 0, x: 1, r: 0}
        infections[e] = f"(1 - u)*force*{s}"
        dynamics |= {
            s: f"w*{r} - (1 - u)*force*{s}",
            e: f"(1 - u)*force*{s} - k*{e}",
            x: f"k*{e} - g*{x}",
            r: f"g*{x} - w*{r}",
        }
    infectious = " + ".join(name for name in states if name[0] == "I")
    return model(
        {"beta": 2, "k": 0.3, "g": 0.5, "w": 0.05},
        states,
        dynamics,
        infections,
        [name for name in states if name[0] in "EI"],
        definitions={"force": f"beta*({infectious})/({' + '.join(states)})"},
        controls={"u": {"bounds": [0, 1]}},
    )
