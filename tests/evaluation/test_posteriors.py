"""Tables of draws as samplers write them. Most hold the same two draws."""

import pandas as pd
import pytest

import tbopt
from tbopt.data.options import Reading
from tbopt.evaluation.draws import draws_of

AGES = ["young", "mid", "old"]
ROWS = "1,2,3,0.5\n4,5,6,0.25\n"
HEADER = "lp__,beta.1,beta.2,beta.3,gamma\n"
FIRST, SECOND, EARLY = "-7,1,2,3,0.5\n", "-7,4,5,6,0.25\n", "-90,9,9,9,9\n"
ADAPTED, ELAPSED = "# Adaptation terminated\n# 0.1, 0.2\n", "# \n#  Elapsed Time: 1 seconds (Warm-up)\n"
LONG = [(0, 0, 1, 0.5), (0, 1, 2, 0.5), (0, 2, 3, 0.5), (1, 0, 4, 0.25), (1, 1, 5, 0.25), (1, 2, 6, 0.25)]


@pytest.fixture
def read(tmp_path):
    def read(table, ages=AGES, **tables):
        content = {
            "horizon": 1,
            "strata": {"age": ages},
            "parameters": {"beta[age]": 1, "gamma": 1, "C[age,age]": 1},
            "states": {"R": 1},
            "dynamics": {"R": "-gamma*R"},
        }
        path = tmp_path / "draws.csv"
        if isinstance(table, str):
            path.write_text(table, encoding="utf-8")
        source = path if isinstance(table, str) else table
        return draws_of(tbopt.Problem.from_dict(content | tables), source, 0, Reading())

    return read


def two_draws(ages=AGES):
    names = [*(f"beta[{age}]" for age in ages), "gamma"]
    return tuple(dict(zip(names, row, strict=True)) for row in [(1, 2, 3, 0.5), (4, 5, 6, 0.25)])


def csv(*headings):
    return ",".join(f'"{heading}"' for heading in headings) + "\n"


def saved(spelling):
    return f"#  num_warmup = 3\n#  save_warmup = {spelling}\n#  thin = 2\n"


TABLES = {
    "warm-up": saved("true") + HEADER + 2 * EARLY + ADAPTED + FIRST + SECOND + ELAPSED,
    "no settings": HEADER + EARLY + ADAPTED + FIRST + SECOND,
    "thinned and unmarked": saved("1") + HEADER + 2 * EARLY + FIRST + SECOND,
    "not saved": saved("0 (Default)") + HEADER + FIRST + SECOND,
    "RStan": "# warmup=1\n# save_warmup=1\n# thin=1\n" + HEADER + EARLY + FIRST + SECOND,
    "fixed": saved("1") + "#  algorithm = fixed_param\n" + HEADER + FIRST + SECOND,
    "chains": "".join(saved("1") + HEADER + 2 * EARLY + ADAPTED + row + ELAPSED for row in (FIRST, SECOND)),
    "one header": HEADER + EARLY + ADAPTED + FIRST + ELAPSED + EARLY + ADAPTED + SECOND,
    "variational": "# method = variational\n" + HEADER + EARLY + FIRST + SECOND,
    "from 1": "beta[1],beta[2],beta[3],gamma\n" + ROWS,
    "from 0": "beta[0],beta[1],beta[2],gamma\n" + ROWS,
    "mangled": ",beta.1.,beta.2.,beta.3.,gamma,.chain,.log_weight\n1,1,2,3,0.5,1,0\n2,4,5,6,0.25,1,0\n",
    "title": "Draws of beta and gamma\nbeta.1,beta.2,beta.3,gamma\n" + ROWS,
    "one group": csv(*((f"beta[{i}]", i) for i in range(3)), "gamma") + ROWS,
    "groups": csv(*(("posterior", f"beta[{i}]", i) for i in range(3)), ("posterior", "gamma"), ("prior", "R"))
    + "1,2,3,0.5,9\n4,5,6,0.25,9\n,,,,9\n",
    "xarray": "chain,draw,beta_dim_0,beta,gamma\n" + "".join("0,{},{},{},{}\n".format(*row) for row in LONG),
    "spread": "i,beta,.draw,gamma\n" + "".join(f"{i + 1},{b},{d},{g}\n" for d, i, b, g in LONG),
    "gathered": "i,.draw,.variable,.value\n"
    + "".join(f"{i + 1},{d},beta,{b}\n" for d, i, b, _ in LONG)
    + "NA,1,gamma,0.25\nNA,0,gamma,0.5\n",
    "ggmcmc": "Iteration,Chain,Parameter,value\n"
    + "".join(f"1,{d},beta[{i + 1}],{b}\n" for d, i, b, _ in LONG)
    + "1,0,gamma,0.5\n1,1,gamma,0.25\n",
    "melted": pd.DataFrame(two_draws(["1", "2", "3"])).melt(),
}


@pytest.mark.parametrize("ages", [AGES, ["1", "2", "3"]])
@pytest.mark.parametrize("kind", TABLES)
def test_each_layout_gives_the_same_draws(read, kind, ages):
    draws = read(TABLES[kind], ages)
    assert (draws.values, draws.warnings) == (two_draws(ages), ())


def test_coordinates_win_over_places(read):
    headings = [("beta[0]", "65 and over"), ("beta[1]", "0 to 4"), ("beta[2]", "5 to 64"), "gamma"]
    frame, ages = pd.DataFrame([[3, 1, 2, 0.5], [6, 4, 5, 0.25]], columns=headings), ["0-4", "5-64", "65+"]
    assert read(frame, ages).values == read(frame.to_csv(), ages).values == two_draws(ages)
    assert read("beta.0.4.,beta.5.64.,beta.65..,gamma\n" + ROWS, ages).values == two_draws(ages)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (csv(*(f"C.{i}.{j}" for j in (1, 2) for i in (1, 2))) + "1,3,2,4\n", ""),
        (csv(*(f"C.{i}" for i in (1, 2, 3, 4)), "lp__") + "1,3,2,4,0\n", ""),
        ("draw,C_dim_1,C_dim_0,C\n0,0,0,1\n0,1,0,2\n0,0,1,3\n0,1,1,4\n", ""),
        (".draw,i,j,C\n1,a,a,1\n1,a,b,2\n1,b,a,3\n1,b,b,4\n", "i, j are taken for the indices of C"),
    ],
)
def test_a_matrix_is_not_transposed(read, table, words):
    draws = read(table, ["a", "b"])
    assert draws.values == ({"C[a,a]": 1, "C[a,b]": 2, "C[b,a]": 3, "C[b,b]": 4},)
    assert words in draws.warnings[0] if words else not draws.warnings


@pytest.mark.parametrize(
    ("table", "ages", "entry", "words"),
    [
        ("draw,beta[1]\n1,7\n", 3, "beta[1]", ""),
        ("beta[1]\n7\n", ["2", "1", "0"], "beta[1]", ""),
        ("chain,beta[1]\n1,7\n", 3, "beta[1]", "'2' counted from 0"),
        ("lp__,beta[1]\n1,7\n", ["0", "1", "2"], "beta[0]", "taken for '0'"),
        ("lp__,beta[2]\n1,7\n", AGES, "beta[mid]", "no column for beta[young], beta[old]"),
        ('"C[0,0]",beta[2]\n1,7\n', AGES, "beta[old]", "no column for beta[young], beta[mid]"),
        ("beta.2020\n7\n", ["2020", "2021"], "beta[2020]", "no column for beta[2021]"),
    ],
)
def test_part_of_a_vector_is_counted_as_the_table_shows(read, table, ages, entry, words):
    draws = read(table, ages)
    assert draws.values[0][entry] == 7
    assert words in draws.warnings[0] if words else not draws.warnings


@pytest.mark.parametrize(
    ("table", "gammas", "words"),
    [
        ("draw,gamma\n1,1\n2,2\nMean,1.5\nSD,0.7\n97.5%,2\n", [1, 2], "summaries, and are left out: 4, 5, 6"),
        (
            "chain__,stepsize__,gamma\n1,1,9\n1,4,9\n1,2,1\n1,2,2\n2,1,9\n2,3,3\n2,3,4\n",
            [1, 2, 3, 4],
            "2, 3, 6",
        ),
        ("# method = optimize\nlp__,gamma\n-9,1\n-1,2\n", [2], "an optimum"),
        ("stepsize__,gamma\n1,1\n4,2\n2,3\n", [1, 2, 3], ""),
        ("chain,draw,gamma\n0,1,1\n0,1,1\n0,2,2\n", [1, 1, 2], ""),
        ("chain,draw,y_dim_0,gamma\n0,0,0,1\n0,0,1,1\n0,1,0,2\n0,1,1,2\n", [1, 2], "passed over: y_dim_0"),
        ("place,gamma\nSD,1\nUpper East,2\n", [1, 2], "passed over: place"),
    ],
)
def test_only_draws_are_kept(read, table, gammas, words):
    draws = read(table)
    assert [values["gamma"] for values in draws.values] == gammas
    assert words in draws.warnings[0] if words else not draws.warnings


@pytest.mark.parametrize(
    "heading", ["beta_raw", "beta.raw", "log_lik.1", "R0", "r", "R[1]", "gamma2", "Gamma", "eta", "zeta", "C"]
)
def test_honest_columns_are_passed_over(read, heading):
    draws = read(f"lp__,gamma,{heading}\n0,2,3\n", outputs={"C": "final(R)"})
    assert draws.values == ({"gamma": 2},) and draws.warnings[0].endswith(f"passed over: {heading}.")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        *(
            (f"R,{slip}\n1,1\n", "nearly names gamma")
            for slip in ("Gamma", "γ", "gama", "gamam", "gamma (1/d)")
        ),
        *((f"R,{slip}\n1,1\n", "nearly names beta") for slip in ("Beta[1]", "beta_1", "beta_old", "btea.1")),
        ("variable,value\nR,1\ngama,1\n", "nearly names gamma"),
        ("gamma[1]\n1\n", "gamma is one number"),
        ("beta\n1\n", r"no index, but in the problem beta is beta\[age\]"),
        ("beta.1.2\n1\n", "has 2 indices"),
        ("beta[4]\n1\n", "does not fit age"),
        ("beta[0],beta[3]\n1,1\n", "does not fit age"),
        ("beta[elderly]\n1\n", "does not fit age"),
        ("beta[1],beta[2]\n1,1\n", "'mid' counted from 0 or 'young' counted from 1"),
        ("gamma,gamma\n1,1\n", "both give"),
        ("beta.1,beta[1]\n1,1\n", "a second time"),
        ("chain,draw,age,gamma\n0,0,young,1\n0,0,old,2\n", "more values in one draw.*age"),
        ("draw,name,value\n1,R,1\n1,gamma,1\n2,R,1\n", "row 4 has no gamma"),
        (",mean,sd,hdi_3%\ngamma,1,1,1\n", "table of summaries"),
        (",mean,se_mean,2.5%,50%\ngamma,1,1,1,1\n", "table of summaries"),
        ("gamma,.lower,.point\n1,1,mean\n", "table of summaries"),
        (pd.DataFrame({"gamma": [1, 2]}).describe(), "table of summaries"),
        ("stat,gamma\nq5,1\nq95,2\n", "table of summaries"),
        ("lp__,gamma,p_gamma,g_gamma\n1,2,3,4\n", "diagnostic file"),
        ("gamma,.log_weight\n1,0\n2,1\n", "resample_draws"),
        (saved("1") + HEADER + EARLY, "no draws below the header"),
    ],
)
def test_doubt_and_slips_are_refused(read, table, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        read(table)
