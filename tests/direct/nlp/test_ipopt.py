import pytest
from small_studies import regulator, regulator_optimum

import tbopt


def test_an_options_file_is_read_only_when_it_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("output_file trace.txt\n")
    assert tbopt.solve(regulator()).objective == pytest.approx(regulator_optimum(), rel=1e-6)
    assert not (tmp_path / "trace.txt").exists()
    tbopt.solve(regulator(), ipopt={"option_file_name": "ipopt.opt"})
    assert (tmp_path / "trace.txt").exists()
