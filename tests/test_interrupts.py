"""Ctrl-C comes out of every public function as `KeyboardInterrupt`, and leaves the process as it was."""

import contextlib
import importlib
import inspect
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from small_studies import regulator, regulator_optimum

import tbopt
from tbopt.common.interrupts import interruptible
from tbopt.model.threads import muted


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def swallow():
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_every_public_function_and_lazy_result_is_interruptible():
    entries = {name: getattr(tbopt, name) for name in tbopt.__all__}
    entries |= {"Solution.at": tbopt.Solution.at, "Solution.states": tbopt.Solution.states.fget}
    watched = interruptible(print).__code__
    assert not [name for name, f in entries.items() if inspect.isfunction(f) and f.__code__ is not watched]


def test_a_swallowed_interrupt_is_raised_again_but_not_while_tidying_up():
    steps = []

    @interruptible
    def work():
        try:
            swallow()
            for _ in range(2000):
                time.sleep(0.01)
            steps.append("finished")
        finally:
            time.sleep(0.1)
            interruptible(steps.append)("tidied")

    with pytest.raises(KeyboardInterrupt):
        work()
    assert steps == ["tidied"]
    assert interruptible(abs)(-1) == 1


def test_the_row_of_an_interrupted_solve_is_not_saved(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        tbopt.scan(regulator(), {"w": [1, 2, 3]}, out=tmp_path, progress=lambda *_: swallow())
    assert tbopt.scan(regulator(), {"w": [1, 2, 3]}, out=tmp_path).resumed == 1


def test_an_import_is_not_cut_short(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = 1")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        interruptible(importlib.import_module)("slow_to_load")
    assert sys.modules.pop("slow_to_load").whole


def test_a_programs_own_handler_decides():
    heard = []
    signal.signal(signal.SIGINT, lambda *_: heard.append(1))
    interruptible(signal.raise_signal)(signal.SIGINT)
    signal.signal(signal.SIGINT, lambda *_: sys.exit(3))
    with pytest.raises(SystemExit):
        interruptible(signal.raise_signal)(signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard == [1]


_TRIALS = """
import signal, sys, tbopt
signal.signal(signal.SIGINT, signal.default_int_handler)
problem, model, stream = tbopt.load("two-strain"), tbopt.load("indonesia"), sys.stderr
first = tbopt.solve(problem).objective
for line in sys.stdin:
    try:
        print(flush=True)
        for _ in range(50):
            if line == "solve\\n":
                tbopt.solve(problem)
            else:
                tbopt.fit(model, "indonesia", time="year", observe={"I": "cumulative"}, estimate=["beta"])
        print("lost", flush=True)
    except BaseException as error:
        print(type(error).__name__, flush=True)
print(tbopt.solve(problem).objective == first and sys.stderr is stream)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_at_random_moments_of_solve_and_fit():
    rng, pipes = random.Random(1), dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", _TRIALS], text=True, **pipes) as process:
        try:
            for work in ["solve", "fit"] * 10:
                print(work, file=process.stdin, flush=True)
                process.stdout.readline()
                time.sleep(rng.uniform(0.02, 0.2))
                process.send_signal(signal.SIGINT)
                assert process.stdout.readline() == "KeyboardInterrupt\n"
            assert process.communicate(timeout=60)[0] == "True\n"
        finally:
            process.kill()


def test_threads_that_leave_in_any_order_restore_the_stream_and_mute_no_other(capsys):
    stream, inside, leave = sys.stderr, threading.Semaphore(0), [threading.Event(), threading.Event()]

    def complain(event):
        print("hidden", file=sys.stderr)
        inside.release()
        event.wait(60)

    with ThreadPoolExecutor(2) as pool:
        calls = [(pool.submit(muted, "stderr", complain, event), inside.acquire())[0] for event in leave]
        print("shown", file=sys.stderr)
        for event, call in zip(leave, calls, strict=True):
            event.set()
            call.result()
    assert sys.stderr is stream
    assert capsys.readouterr().err == "shown\n"


def test_solves_in_several_threads_leave_the_streams_alone():
    streams, weights = (sys.stdout, sys.stderr), range(1, 13)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda w: tbopt.solve(regulator(parameters={"w": w})).objective, weights))
    assert found == pytest.approx([regulator_optimum(w) for w in weights], rel=1e-6)
    assert (sys.stdout, sys.stderr) == streams
