"""Studies on processes, executors and a Dask cluster, with some of them killed on the way."""

import contextlib
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from small_studies import assert_regulator_optima, regulator, regulator_file

import tbopt
from tbopt.common.interrupts import interruptible
from tbopt.method import Settings
from tbopt.studies.batch import cases, executors, processes, running, worker

GRID = {"w": np.geomspace(0.5, 2, 64)}


def workers_of(pid=None):
    children = psutil.Process(pid).children()
    return [child for child in children if alive(child) and "--process-name" in child.cmdline()]


def alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition):
    end = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


@contextlib.contextmanager
def started(*arguments, **options):
    with subprocess.Popen([sys.executable, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_killed_worker_is_replaced_and_no_row_is_lost():
    killed = []

    def kill_one(done, total):
        if done == 5:
            killed.append(workers_of()[0])
            killed[0].kill()

    scan = tbopt.scan(regulator(), GRID, jobs=2, progress=kill_one)
    assert killed
    assert len(scan.rows) == 64
    assert_regulator_optima(scan.rows)
    assert not workers_of()


def test_a_point_that_kills_its_worker_fails_alone_and_is_not_saved(monkeypatch, tmp_path):
    send = processes._Worker.send

    def deadly(worker, point):
        if point.values["w"] == 2:
            worker.sent[worker._pool.submit(os._exit, 1)] = point
        else:
            send(worker, point)

    monkeypatch.setattr(processes._Worker, "send", deadly)
    monkeypatch.setattr(processes, "_ATTEMPTS", 1)
    # The point after it has been sent ahead to the same worker.
    grid = {"w": range(1, 9)}
    first, second, *rest = tbopt.scan(regulator(), grid, jobs=2, out=tmp_path).rows
    assert (second.status, "died" in second.message) == ("failed", True)
    assert_regulator_optima([first, *rest])
    assert tbopt.scan(regulator(), grid, out=tmp_path).resumed == 7


def test_a_worker_that_grows_is_kept_and_is_ended_without_other_programs(monkeypatch):
    # Any growth would count as a leak, and the check is made after every task.
    monkeypatch.setenv("LOKY_MAX_MEMORY_LEAK_SIZE", "1")
    monkeypatch.setenv("PATH", "")
    grow = "import loky.process_executor as e; e._MEMORY_LEAK_CHECK_DELAY = -1; e.kept = b'x' * 10**7"
    started = processes._Worker(deque(), worker.to_send(regulator(), Settings()))
    try:
        (first,) = started.sent
        started._pool.submit(exec, grow, {}).result(60)
        assert started._pool.submit(os.getpid).result(60) == first.result()
    finally:
        started.end()
    assert not workers_of()


def test_only_a_long_study_starts_processes(monkeypatch):
    asked = []
    monkeypatch.setattr(running, "available_cores", lambda: 4)

    def no_processes(problem, settings, points, jobs, *_):
        yield asked.append((len(points), jobs()))

    monkeypatch.setattr(running, "solve_in_processes", no_processes)
    tbopt.scan(regulator(), {"w": [1, 2, 3]})
    assert not asked
    monkeypatch.setattr(running, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(running, "_SECONDS_FOR_A_JOB", 1e-9)
    tbopt.scan(regulator(), {"w": [1, 2, 3, 4, 5, 6, 7, 8]})
    assert asked == [(6, 4)]


def solve_beside(meanwhile, count, **options):
    problem = regulator()
    points = [cases.Case(i, {"w": 1.0 + i}) for i in range(count)]
    where = running.Running(**options)
    return running.solve_all("scan", problem, Settings(), points, where, meanwhile=meanwhile)[0]


def saved_rows(folder):
    return len((folder / "rows.jsonl").read_bytes().splitlines()) - 1


@pytest.mark.slow
def test_other_work_counts_as_a_job_and_rows_are_saved_while_it_goes_on(tmp_path):
    seen, reports = [], []

    def meanwhile():
        wait_until(lambda: saved_rows(tmp_path) >= 2)
        seen.append((len(workers_of()), len(reports)))

    def progress(done, total):
        reports.append((done, threading.current_thread(), len(workers_of())))

    assert_regulator_optima(solve_beside(meanwhile, 64, jobs=2, out=tmp_path, progress=progress))
    done, threads, workers = zip(*reports, strict=True)
    assert seen == [(1, 0)] and max(workers) == 2
    assert done == tuple(range(1, 65)) and set(threads) == {threading.current_thread()}


def test_an_interrupt_of_the_other_work_ends_the_workers_and_keeps_the_rows(tmp_path, caplog, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def meanwhile():
        wait_until(lambda: saved_rows(tmp_path) >= 2)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        interruptible(solve_beside)(meanwhile, 500, jobs=2, out=tmp_path)
    assert not workers_of() and not [own for own in threading.enumerate() if own.name.startswith("tbopt")]
    assert f"{saved_rows(tmp_path)} of 500 rows are saved" in caplog.text


def test_a_fault_in_saving_is_raised_though_it_came_during_other_work(tmp_path, monkeypatch):
    tried = []

    def full(store, point, row):
        tried.append(point)
        raise tbopt.ProblemError("The disk is full.")

    monkeypatch.setattr(running.Store, "add", full)
    with ThreadPoolExecutor(1) as pool, pytest.raises(tbopt.ProblemError, match="disk is full"):
        solve_beside(lambda: wait_until(lambda: tried), 4, executor=pool, out=tmp_path)


def test_where_no_process_starts_the_work_is_done_here(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    assert_regulator_optima(tbopt.scan(regulator(), {"w": [1, 2]}, jobs=2).rows)
    assert "could not be started" in caplog.text


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_a_stopped_script_without_a_main_guard_leaves_its_rows_and_no_orphan(how, tmp_path):
    script, rows = tmp_path / "study.py", tmp_path / "rows.jsonl"
    script.write_text(
        "import signal, time, tbopt\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "print('started', flush=True)\n"
        f"tbopt.scan(tbopt.load({regulator_file(tmp_path).name!r}), {{'w': range(1, 21)}}, jobs=2, out='.',\n"
        "    progress=lambda done, total: done == 8 and (print('eight', flush=True), time.sleep(60)))\n"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with started(script, cwd=tmp_path, text=True, **pipes) as process:
        assert [process.stdout.readline() for _ in range(2)] == ["started\n", "eight\n"]
        workers, before = workers_of(process.pid), rows.read_bytes()
        assert len(workers) == 2
        with pytest.raises(tbopt.ProblemError, match="another run"):
            tbopt.scan(regulator(), {"w": range(1, 21)}, out=tmp_path)
        process.send_signal(getattr(signal, how))
        process.wait(60)
    wait_until(lambda: not any(map(alive, workers)))
    scan = tbopt.scan(regulator(), {"w": range(1, 21)}, out=tmp_path)
    assert 8 <= scan.resumed < 20
    assert_regulator_optima(scan.rows)
    assert rows.read_bytes().startswith(before)
    assert len(rows.read_bytes().splitlines()) == 21


def test_an_executor_builds_one_solver_for_each_worker_and_stays_open(monkeypatch):
    built, solver = [], cases.Solver
    monkeypatch.setattr(cases, "Solver", lambda *given: built.append(1) or solver(*given))
    with ThreadPoolExecutor(2) as pool:
        assert_regulator_optima(tbopt.scan(regulator(), {"w": range(1, 9)}, executor=pool).rows)
        assert len(built) <= 2
        # The next study must not be solved with the last one's problem.
        (row,) = tbopt.scan(regulator(states={"x": 2}), {"w": [1]}, executor=pool).rows
    assert row.objective == pytest.approx(4 * np.tanh(1), rel=1e-6)


def test_an_executor_that_breaks_down_loses_no_row(caplog):
    class Failing(ThreadPoolExecutor):
        def submit(self, function, *given):
            broken = given[-1][0].index == 2
            return super().submit(int, "lost") if broken else super().submit(function, *given)

    with Failing(1) as pool:
        assert_regulator_optima(tbopt.scan(regulator(), {"w": [1, 2, 3, 4]}, executor=pool).rows)
    assert "The executor failed" in caplog.text


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_loses_no_row(tmp_path, caplog):
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    contact = tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", contact]
    quiet = {"cwd": tmp_path, "stderr": subprocess.DEVNULL}
    command = ["-m", "distributed.cli.dask_worker", "--no-nanny", "--nthreads", 1, *local]
    with (
        started("-m", "distributed.cli.dask_scheduler", "--port", 0, *local, **quiet),
        started(*command, **quiet) as victim,
        started(*command, **quiet),
    ):
        wait_until(lambda: contact.exists() and contact.read_text().strip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        scan = tbopt.scan(
            regulator(), GRID, scheduler=address, out=tmp_path, progress=lambda n, _: n == 4 and victim.kill()
        )
        assert victim.wait(60) != 0
    assert "executor failed" not in caplog.text
    assert_regulator_optima(scan.rows)
    assert len((tmp_path / "rows.jsonl").read_bytes().splitlines()) == 65


def test_a_cluster_without_workers_or_with_another_tbopt_is_reported(tmp_path, caplog, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    monkeypatch.setattr(executors, "_CHECK_SECONDS", 0.1)
    (tmp_path / "tbopt").mkdir()
    (tmp_path / "tbopt" / "__init__.py").write_text(f"__version__ = {tbopt.__version__!r}")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "protocol": "tcp://",
        "processes": False,
    }
    dashboard = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with (
        distributed.LocalCluster(n_workers=0, **local) as empty,
        ThreadPoolExecutor(1) as pool,
        distributed.Client(empty, set_as_default=False) as client,
    ):
        study = pool.submit(tbopt.scan, regulator(), {"w": [1, 2]}, executor=client.get_executor())
        wait_until(lambda: "The cluster has no workers" in caplog.text)
        late = ["-m", "distributed.cli.dask_worker", empty.scheduler_address, "--host", "127.0.0.1"]
        with (
            started(*late, "--no-nanny", *dashboard, cwd=tmp_path, stderr=subprocess.DEVNULL),
            pytest.raises(tbopt.ProblemError, match=r"Every worker needs tbopt .* with other code"),
        ):
            study.result(60)


def test_a_cluster_is_sent_no_bytecode():
    def received(function, *arguments):
        # Unlike Dask's pickler, this one can only send a function by its name.
        function, arguments = pickle.loads(pickle.dumps((function, arguments)))
        return function(*arguments)

    client = SimpleNamespace(nthreads=lambda: {"a": 1}, run=lambda function, **_: {"a": received(function)})
    cluster = executors.Cluster(SimpleNamespace(submit=received), client)
    cluster.check()
    assert cluster._checked == {"a"}
    assert cluster.submit(int, "11", base=2) == 3


def test_no_row_is_taken_from_a_worker_with_other_code(monkeypatch):
    monkeypatch.setattr(worker, "release", lambda: "0.0.1")
    with ThreadPoolExecutor(1) as pool, pytest.raises(tbopt.ProblemError, match=r"has 0\.0\.1"):
        tbopt.scan(regulator(), {"w": [1, 2]}, executor=pool)


def test_a_scheduler_that_does_not_answer_is_explained(monkeypatch, tmp_path):
    pytest.importorskip("distributed", reason="needs the cluster extra")
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed, pytest.raises(tbopt.ProblemError, match="no Dask scheduler answers"):
        closed.bind(("127.0.0.1", 0))
        tbopt.scan(regulator(), GRID, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}", out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(tbopt.ProblemError, match=r"tbopt\[cluster\]"):
        tbopt.scan(regulator(), GRID, scheduler="unused")
