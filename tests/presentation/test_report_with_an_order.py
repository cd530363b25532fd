"""An order that is given as a number is a parameter which the file does not list."""

import tbopt


def test_the_report_lists_the_outputs(tmp_path):
    tables = {"states": {"x": 1}, "dynamics": {"x": "-x"}, "outputs": {"area": "integral(2*x)"}}
    tbopt.report(tbopt.Problem.from_dict({"horizon": 1, "order": 0.9} | tables), out=tmp_path / "page.html")
    assert "integral(2*x)" in (tmp_path / "page.html").read_text(encoding="utf-8")
