import json
import math
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import pytest
from small_studies import assert_regulator_optima, regulator

import tbopt
from tbopt.method import Settings
from tbopt.studies.batch import store
from tbopt.studies.batch.store import heading_of

GRID = {"w": [0.5, 1, 2, 4]}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    tbopt.scan(regulator(), GRID, out=folder)
    return (folder / "rows.jsonl").read_bytes()


def resume(folder, content, problem=None, vary=GRID, **options):
    (folder / "rows.jsonl").write_bytes(content)
    return tbopt.scan(problem or regulator(), vary, out=folder, **options)


def test_an_interrupted_scan_goes_on_from_its_saved_rows(tmp_path, caplog):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tbopt.scan(regulator(), GRID, out=tmp_path, progress=interrupt)
    assert "3 of 4 rows are saved" in caplog.text
    solved = []
    scan = tbopt.scan(regulator(), GRID, out=tmp_path, progress=lambda done, total: solved.append(done))
    assert (scan.resumed, solved) == (3, [4])
    assert_regulator_optima(scan.rows)


def test_rows_come_back_as_they_were_saved(tmp_path):
    vary = {"horizon": [-1, 1]}
    first, again = (tbopt.scan(regulator(), vary, out=tmp_path, jobs=jobs) for jobs in (1, 2))
    assert again.resumed == 2
    assert again.to_dict()["rows"] == first.to_dict()["rows"]
    assert (again.rows[1].curves["u"] == first.rows[1].curves["u"]).all()


@pytest.mark.parametrize(
    ("damage", "kept"),
    [
        (lambda text: text[:-40], 3),
        (lambda text: text[:-1], 4),
        (lambda text: text[:30], 0),
        (lambda text: b"", 0),
        (lambda text: text + b"\0" * 100, 4),
        (lambda text: text.replace(b'"index":1', b'"index":\xff'), 3),
        (lambda text: text.replace(b'"index":1', b'"index":2'), 3),
        (lambda text: text.replace(b'"cost":', b'"other":', 1), 3),
        (lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"), 4),
    ],
)
def test_a_torn_or_damaged_line_costs_only_its_own_row(saved, damage, kept, tmp_path):
    scan = resume(tmp_path, damage(saved))
    assert scan.resumed == kept
    assert_regulator_optima(scan.rows)
    assert tbopt.scan(regulator(), GRID, out=tmp_path).resumed == 4


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"problem": regulator(states={"x": 2})}, "another problem"),
        ({"problem": regulator().with_controls(hold=0.5)}, "another problem"),
        ({"vary": {"w": [0.5, 1, 2, 5]}}, "another set of points"),
        ({"vary": {"x": GRID["w"]}}, "another set of points"),
        ({"tolerance": 1e-5}, "another tolerance"),
    ],
)
def test_a_different_study_is_refused_and_the_folder_untouched(saved, change, words, tmp_path):
    with pytest.raises(tbopt.ProblemError, match=words):
        resume(tmp_path, saved[:-40], **change)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [saved[:-40]]


def test_the_same_values_under_swapped_names_are_a_different_study(tmp_path):
    tbopt.scan(regulator(), {"w": [1, 2], "x": [1, 2]}, out=tmp_path)
    with pytest.raises(tbopt.ProblemError, match="different study"):
        tbopt.scan(regulator(), {"x": [1, 2], "w": [1, 2]}, out=tmp_path)


def test_a_new_label_is_the_same_study(saved, tmp_path):
    assert resume(tmp_path, saved, regulator(name="renamed", labels={"x": "Stock"})).resumed == 4


def test_a_newer_format_and_a_foreign_file_are_left_alone(saved, tmp_path):
    assert json.loads(saved.splitlines()[0])["format"] == 1
    for content, words in ((saved.replace(b'"format":1', b'"format":2'), "Upgrade"), (b"notes", "Move it")):
        with pytest.raises(tbopt.ProblemError, match=words):
            resume(tmp_path, content)
        assert (tmp_path / "rows.jsonl").read_bytes() == content


def test_a_point_that_ran_out_of_time_is_tried_again(tmp_path):
    assert tbopt.scan(regulator(), {"w": [1]}, out=tmp_path, time_limit=1e-9).failed == 1
    assert_regulator_optima(tbopt.scan(regulator(), {"w": [1]}, out=tmp_path).rows)


def test_a_file_in_the_way_of_the_folder_is_explained(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(tbopt.ProblemError, match="cannot save the rows"):
        tbopt.scan(regulator(), GRID, out=tmp_path / "taken")


def test_studies_of_different_kinds_share_a_folder_and_each_resumes(saved, tmp_path):
    (tmp_path / "rows.jsonl").write_bytes(saved)
    assert [tbopt.strategies(regulator(), out=tmp_path).resumed for _ in range(2)] == [0, 2]
    assert (tmp_path / "rows.jsonl").read_bytes() == saved
    assert tbopt.scan(regulator(), GRID, out=tmp_path).resumed == 4
    (tmp_path / "rows.jsonl").unlink()
    assert tbopt.strategies(regulator(), out=tmp_path).resumed == 2


def test_the_last_bit_of_a_number_makes_no_other_study(saved, tmp_path):
    nudged = {"w": [math.nextafter(w, 0) for w in GRID["w"]]}
    assert resume(tmp_path, saved, regulator(states={"x": math.nextafter(1, 2)}), nudged).resumed == 4
    heading, _, rows = saved.partition(b"\n")
    unrounded = json.dumps({key: value for key, value in json.loads(heading).items() if key != "rounded"})
    assert resume(tmp_path, unrounded.encode() + b"\n" + rows, vary=nudged).resumed == 4
    for content in (saved, unrounded.encode() + b"\n" + rows):
        with pytest.raises(tbopt.ProblemError, match="another set of points"):
            resume(tmp_path, content, vary={"w": [*nudged["w"][:3], 4 + 1e-9]})


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("indonesia", "b495bd0edcdf"),
        ("malang", "7a9468b2c450"),
        ("tb-hiv", "45239254a101"),
        ("two-strain", "6bdd60610f90"),
        ("vaccination", "5d296f6cad43"),
    ],
)
def test_a_problem_keeps_the_digest_that_the_first_release_gave_it(name, digest):
    assert heading_of("scan", tbopt.load(name), [], Settings(), None)["problem"].startswith(digest)


def test_the_lock_lasts_when_the_same_process_reads_the_rows(tmp_path):
    def intrude(done, total):
        (tmp_path / "rows.jsonl").read_bytes()
        with pytest.raises(tbopt.ProblemError, match="another run"):
            tbopt.scan(regulator(), GRID, out=tmp_path)

    tbopt.scan(regulator(), GRID, out=tmp_path, progress=intrude)
    assert tbopt.scan(regulator(), GRID, out=tmp_path).resumed == 4


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_forked_worker_neither_frees_the_lock_nor_keeps_it(tmp_path):
    heading = heading_of("scan", regulator(), [], Settings(), None)
    first = store.Store(tmp_path, heading, [])
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(os.getpid).result(60)
        with pytest.raises(tbopt.ProblemError, match="another run"):
            store.Store(tmp_path, heading, [])
        # As when the study's process is killed: the file is closed, and nothing is unlocked.
        store._locked.clear()
        first.close()
        store.Store(tmp_path, heading, []).close()


def test_on_windows_a_second_run_is_refused_too(saved, tmp_path, monkeypatch):
    def locking(descriptor, mode, length):
        assert os.lseek(descriptor, 0, os.SEEK_CUR) > len(saved)
        raise PermissionError

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(store, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(tbopt.ProblemError, match="another run"):
        resume(tmp_path, saved)
