"""A new kind of result takes a class, a view, a figure and one row. This module stands for all three."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass

import pytest
from small_studies import regulator

import tbopt
from tbopt.cli.output import Output
from tbopt.common.arrays import Array
from tbopt.presentation.blocks import Tabular
from tbopt.results.kinds import KINDS, Kind, Section
from tbopt.results.result import Viewed


@dataclass(frozen=True, eq=False)
class Peaks(Viewed):
    problem: tbopt.Problem
    heights: Mapping[str, float]
    time: Array

    def plot(self, *, width=None, axes=None):
        return self._figure(width, axes)


def blocks(result):
    yield Tabular("Peaks", ["State", "Height"], list(result.heights.items()))


def files(result):
    return {"peaks": result.plot}


def peaks_figure(result, canvas):
    canvas.panels(1)[0].bar(list(result.heights), list(result.heights.values()))
    return canvas.finish()


def peaks(result, findings):
    return blocks(result)


def with_peaks(findings):
    return findings.with_result(peaks_of(findings.solution))


def peaks_of(run):
    return Peaks(run.problem, {name: float(x.max()) for name, x in run.states.items()}, run.time)


@pytest.fixture(autouse=True)
def row(monkeypatch):
    module = "tbopt.trial"
    monkeypatch.setitem(sys.modules, module, sys.modules[__name__])
    monkeypatch.setattr(Peaks, "__module__", module)
    section = Section(7, "The peaks", parts=module, study=module)
    monkeypatch.setitem(KINDS, "peaks", Kind("peaks", f"{module}.Peaks", module, module, section=section))


def test_it_is_printed_saved_read_and_drawn(tmp_path, capsys):
    result = peaks_of(tbopt.simulate(regulator()))
    Output(tmp_path, ("svg",), None).deliver(result, result.problem)
    assert "Height" in capsys.readouterr().out
    assert {file.name for file in tmp_path.iterdir()} == {"peaks.json", "peaks-problem.toml", "peaks.svg"}
    saved = tbopt.read(tmp_path)
    assert (type(saved), saved.problem, saved.heights) == (Peaks, result.problem, {"x": 1})
    assert saved.time.tolist() == result.time.tolist() and "Height" in saved.to_latex()
    assert len(tbopt.plot(tmp_path).axes) == 1


def test_it_has_its_section_of_the_report():
    report = tbopt.report(regulator(outputs={}), search="off")
    assert report.sections[-2:] == ("peaks", "repeat") and "The peaks" in report.html
