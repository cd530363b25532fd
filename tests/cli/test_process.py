"""What only a real process shows: signals, pipes, encodings and imports."""

import json
import os
import signal
import subprocess
import sys
import textwrap

import pytest

TBOPT = (sys.executable, "-m", "tbopt")
# The work that is interrupted would take far longer than this.
PATIENCE = 20
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")


def script(text):
    return (sys.executable, "-c", textwrap.dedent(text) + "\nfrom tbopt.__main__ import main\nmain()")


def finish(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(arguments, timeout=3 * PATIENCE, **options)


def interrupted(*arguments):
    """Send Ctrl-C at the first line on standard error. The pipes close only when all children have ended."""
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.stderr.readline()
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert "Traceback" not in err
    return process.returncode, out, err


def test_json_stands_alone_when_ipopt_prints_and_nothing_heavy_is_imported(regulator):
    watched = script("import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))")
    done = finish(*watched, "solve", regulator, "--ipopt", "print_level=5", "--json", text=True)
    assert json.loads(done.stdout)["status"] == "optimal"
    assert "Number of Iterations" in done.stderr
    modules = set(done.stderr.splitlines()[-1].split())
    assert "casadi" in modules
    assert not modules & {"rich", "pandas", "matplotlib", "scipy", "sympy", "jinja2"}


def test_json_stands_alone_when_code_writes_past_python():
    noisy = script("""
        import atexit, os, tbopt.cli.commands.list as command
        command.problems = lambda: os.write(1, b"during") and ()
        atexit.register(os.write, 1, b"at exit")
    """)
    done = finish(*noisy, "list", "--json")
    assert json.loads(done.stdout)["problems"] == []
    assert done.stderr == b"duringat exit"


def test_a_terminal_that_is_not_utf8(regulator):
    regulator.write_text(regulator.read_text() + '[labels]\nu = "β"\n', encoding="utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    solved = finish(*TBOPT, "solve", regulator, env=environment)
    assert solved.returncode == 0
    assert r"u (\u03b2)" in solved.stdout.decode("ascii")
    assert 'u = "β"' in finish(*TBOPT, "show", regulator, env=environment).stdout.decode("utf-8")


@posix_only
@pytest.mark.parametrize("arguments", [("list",), ("list", "--json"), ("--help",)])
def test_a_reader_that_has_left_is_no_error(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = finish(*TBOPT, *arguments, stdout=writer, env=os.environ | {"PYTHONUNBUFFERED": ""})
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


@posix_only
def test_show_takes_a_problem_from_a_pipe(regulator):
    assert b'name = "regulator"' in finish(*TBOPT, "show", "/dev/stdin", input=regulator.read_bytes()).stdout


@posix_only
def test_ctrl_c_inside_ipopt(tmp_path):
    options = ("--starts", "1000", "--ipopt", "print_level=5", "--json", "--out", tmp_path / "results")
    assert interrupted(*TBOPT, "solve", "two-strain", *options)[:2] == (130, "")
    assert list(tmp_path.iterdir()) == []


@posix_only
def test_ctrl_c_in_a_native_call_that_never_looks_up_ends_the_workers_too():
    stuck = script("""
        import hashlib, multiprocessing, os, time, tbopt.cli.commands.list as command
        def work():
            multiprocessing.get_context("spawn").Process(target=time.sleep, args=(60,)).start()
            os.write(2, b"working\\n")
            hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
        command.problems = work
    """)
    assert interrupted(*stuck, "list") == (130, "", "Interrupted.\n")


@posix_only
def test_a_swallowed_ctrl_c_gives_no_result():
    deaf = script("""
        import contextlib, signal, tbopt.cli.commands.list as command
        def work():
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            return ()
        command.problems = work
    """)
    done = finish(*deaf, "list", "--json")
    assert (done.returncode, done.stdout) == (130, b"")


@posix_only
@pytest.mark.parametrize("module", ["socket", "click", "numpy"])
def test_ctrl_c_during_the_imports(module):
    hooked = script(f"""
        import signal, sys
        class Hook:
            def find_spec(name, *_):
                if name == {module!r}:
                    sys.meta_path.remove(Hook)
                    signal.raise_signal(signal.SIGINT)
        sys.meta_path.insert(0, Hook)
    """)
    done = finish(*hooked, "solve", "two-strain")
    assert (done.returncode, done.stdout, done.stderr) == (130, b"", b"Interrupted.\n")
