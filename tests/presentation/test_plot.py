"""`tbopt.plot` and the choices of every figure, on problems whose curves have closed forms."""

import itertools

import numpy as np
import pytest
from command_line import run
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from small_studies import regulator

import tbopt


def decay(groups=3, **tables):
    """I[age] = exp(-rate (t - 2020)), with the rates 1, 2, 3 and so on."""
    return tbopt.Problem.from_dict(
        {
            "start_time": 2020,
            "horizon": 2022,
            "strata": {"age": [f"g{i + 1}" for i in range(groups)]},
            "parameters": {"rate[age]": list(range(1, groups + 1)), "beta_star": 2},
            "states": {"I[age]": 1},
            "definitions": {"flow[age]": "rate[age]*I[age]", "late": "beta_star*step(t - 2021)"},
            "dynamics": {"I[age]": "-flow[age] + 0*late"},
        }
        | tables
    )


def curves(axes, label=None):
    drawn = [line for line in axes.lines if len(line.get_xdata()) and label in (None, line.get_label())]
    return [line.get_xydata().T for line in drawn]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


@pytest.fixture(scope="module")
def solutions():
    return [tbopt.solve(regulator().with_values(w=w)) for w in (0.25, 1, 4)]


def test_twenty_strata_share_a_panel_in_order_of_lightness_under_their_total():
    figure = tbopt.simulate(decay(20)).plot(total=True, width="85mm")
    (axes,) = figure.axes
    *each, (time, total) = curves(axes)
    exact = np.exp(-np.arange(1, 21)[:, None] * (time - 2020))
    assert np.array([values for _, values in each]) == pytest.approx(exact, abs=1e-5)
    assert total == pytest.approx(exact.sum(axis=0), abs=1e-4)
    assert legend(figure) == [*(f"g{i}" for i in range(1, 21)), "Total"]
    greys = [np.dot(to_rgb(line.get_color()), [0.3, 0.59, 0.11]) for line in figure.legends[0].get_lines()]
    assert (np.diff(greys[:20]) > 0).all()
    assert axes.get_xlim() == pytest.approx((2020, 2022), abs=0.1)


def test_formulas_definitions_sums_and_single_groups():
    show = "Loss = sum(flow), I[age]/rate[age], I[g2], I[g1] + I[g3], late"
    loss, ratios, one, pair, late = tbopt.simulate(decay()).plot(show=show).axes
    ((time, values),) = curves(loss)
    exact = {rate: np.exp(-rate * (time - 2020)) for rate in (1, 2, 3)}
    assert values == pytest.approx(sum(rate * x for rate, x in exact.items()), abs=1e-5)
    for (_, values), rate in zip(curves(ratios), exact, strict=True):
        assert values == pytest.approx(exact[rate] / rate, abs=1e-5)
    assert curves(one)[0][1] == pytest.approx(exact[2], abs=1e-5)
    assert curves(pair)[0][1] == pytest.approx(exact[1] + exact[3], abs=1e-5)
    assert (loss.get_title(), one.get_ylabel()) == ("Loss", r"$I_{\text{g2}}$")
    ((time, values),) = curves(late)
    (jump,) = np.flatnonzero(np.diff(values))
    assert (time[jump], time[jump + 1], values[jump + 1]) == pytest.approx((2021, 2021, 2), abs=1e-9)


def test_a_bound_that_varies_is_a_curve():
    problem = decay(controls={"u": {"bounds": [0, "1 + (t - 2020)^2"]}})
    (axes,) = tbopt.simulate(problem).plot(show="u").axes
    _, (time, upper) = curves(axes, "Bounds")
    assert upper == pytest.approx(1 + (time - 2020) ** 2)


def test_a_problem_with_decisions_alone_shows_them_and_what_they_switch():
    tables = {
        "horizon": 2,
        "states": {"x": 0},
        "decisions": {"start": {"bounds": [0, 2]}},
        "definitions": {"on": "step(t - start)"},
        "dynamics": {"x": "on"},
        "objective": {"terminal": "(x - 0.75)^2 + 1"},
    }
    figure = tbopt.solve(tbopt.Problem.from_dict(tables)).plot()
    ((time, on),) = curves(figure.axes[1], "Optimal policy")
    assert time[on.argmax()] == pytest.approx(1.25, abs=1e-3)
    assert figure.get_suptitle().endswith("= 1.25")
    assert "Without control" not in legend(figure)


def test_runs_are_overlaid_and_named_by_what_differs(solutions):
    figure = tbopt.plot(solutions, show="2*x", baseline=True)
    assert legend(figure) == ["$w$ = 0.25", "$w$ = 1", "$w$ = 4", "Without control"]
    for (time, values), rate in zip(curves(figure.axes[0]), (2, 1, 0.5, 0), strict=True):
        assert values == pytest.approx(2 * np.cosh(rate * (1 - time)) / np.cosh(rate), abs=1e-3)


def test_no_two_runs_look_alike_in_grey_and_names_stay_text(solutions):
    figure = tbopt.plot({f"_${i}$": solutions[0] for i in range(9)}, show="x")
    assert legend(figure)[0] == r" _\$0\$"
    looks = [(line._unscaled_dash_pattern, line.get_marker()) for line in figure.axes[0].lines]
    assert all(a != b for a, b in itertools.combinations(looks, 2))


def test_an_unverified_run_says_so_whatever_its_name(solutions):
    with pytest.raises(tbopt.SolveError) as raised:
        tbopt.solve(regulator(), mesh=1, degree=1)
    figure = tbopt.plot({"a": solutions[0], "b": raised.value.solution}, show="x")
    assert legend(figure) == ["a", "b (not verified)"]


def test_strategies_get_their_states_and_each_name_points_at_its_own_place():
    result = tbopt.strategies(regulator())
    (_, idle), (time, best) = curves(tbopt.plot(result, show="x").axes[0])
    assert idle == pytest.approx(1) and best == pytest.approx(np.cosh(1 - time) / np.cosh(1), abs=1e-3)
    (plane,) = result.plot(show="plane").axes
    places = {text.get_text(): text.xy for text in plane.texts if text.arrow_patch}
    assert places == {"(none)": (0, 0), "$u$": (result.rows[1].averted, result.rows[1].extra_cost)}


@pytest.mark.parametrize(("width", "millimetres"), [(None, 170), (85, 85), ("8.5 cm", 85), ("4in", 101.6)])
def test_everything_lies_within_the_width(solutions, width, millimetres):
    figure = tbopt.plot(solutions, names=[f"A scenario with a long name, {i}" for i in "abc"], width=width)
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert 25.4 * figure.get_figwidth() == pytest.approx(millimetres)
    assert box.x0 >= 0 and box.x1 <= figure.get_figwidth()


def test_a_pdf_has_no_type_3_font_however_it_is_saved(solutions, tmp_path):
    tbopt.plot(solutions, out=tmp_path / "ours.pdf").savefig(tmp_path / "theirs.pdf")
    for file in tmp_path.iterdir():
        assert b"/Type3" not in file.read_bytes() and b"/FontFile2" in file.read_bytes()


def test_the_users_axes_are_drawn_on_and_their_figure_is_left_alone(solutions):
    figure = Figure(figsize=(5, 2))
    left, right = figure.subplots(1, 2)
    assert solutions[0].plot(show="u", axes=right) is figure
    assert curves(right, "Optimal policy") and right.get_legend() and not left.lines
    assert (tuple(figure.get_size_inches()), figure.legends) == ((5, 2), [])
    with pytest.raises(tbopt.ProblemError, match="has 2 panels, and axes has 1"):
        solutions[0].plot(axes=left)


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"show": "x + y"}, "unknown name 'y'"),
        ({"show": ""}, "names nothing"),
        ({"width": 3.3}, "For inches, write 3.3in"),
        ({"width": "wide"}, "Write it as 85mm"),
        ({"names": "a,b"}, "2 names for 3 results"),
        ({"names": "a,a,b"}, "same name"),
        ({"out": "figure.doc"}, "must end in .png"),
        ({"kind": "heatmap"}, "Give one result"),
    ],
)
def test_bad_choices_are_named(solutions, choices, words):
    with pytest.raises(tbopt.ProblemError, match=words):
        tbopt.plot(solutions, **choices)


def test_results_in_other_units_of_time_are_not_overlaid():
    runs = [tbopt.simulate(decay(time_unit=unit)) for unit in ("day", "year")]
    with pytest.raises(tbopt.ProblemError, match="count time in day and year"):
        tbopt.plot(runs)


def test_the_command_draws_saved_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(regulator().to_toml())
    run("solve", "p.toml", "--out", "best")
    run("simulate", "p.toml", "--control", "u=-1", "--out", "fixed")
    done = run("plot", "best", "fixed", "--show", "x^2,u", "--width", "85mm", "--out", "f.svg", "--json")
    assert done.json["width_mm"] == 85
    assert all(f"<!-- {name} -->" in (tmp_path / "f.svg").read_text("utf-8") for name in ("best", "fixed"))


def test_a_title_may_have_a_comma():
    figure = tbopt.simulate(decay(1)).plot(show="Cases per 100,000 = 1e5*I[g1], flow[g1]")
    assert len(figure.axes) == 2 and figure.axes[0].get_title() == "Cases per 100,000"
    assert figure.axes[0].lines[0].get_ydata()[0] == pytest.approx(1e5)


def test_strategies_with_unlike_controls_are_drawn_and_named_alike():
    """Each control is free of cost to the objective, so it stays at its maximum."""
    own = {
        "horizon": 1,
        "states": {"x": 1},
        "controls": {"u1": {"bounds": [0, 1]}, "u2": {"bounds": [0, 0.02]}},
        "dynamics": {"x": "-(u1 + u2)*x"},
        "objective": {"terminal": "x"},
        "outputs": {"cost": "integral(u1 + u2)", "cases": "final(x) + 100*integral(u2)"},
        "labels": {"u2": "Vaccination"},
    }
    found = tbopt.strategies(tbopt.Problem.from_dict(own), jobs=1, search="off")
    both = found.plot("controls").axes[-1]
    assert [np.median(line.get_ydata()) for line in both.lines] == pytest.approx([1, 1], rel=1e-4)
    assert "All controls together have the best objective, and yet are dominated" in found.summary()
    latex = found.to_latex()
    assert "Vaccination ($u_{2}$)" in latex and "dominated by $u_{1}$" in latex and " s)}" not in latex
