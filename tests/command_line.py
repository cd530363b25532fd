"""Running the command inside the test's own process."""

import io
import json
import os
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest import mock

from tbopt.cli import app


@dataclass(frozen=True)
class Finished:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        """Standard output as one strict JSON document."""
        return json.loads(self.stdout, parse_constant=_refuse)


def run(*arguments, status=0):
    """Run `tbopt` with these arguments, and require this exit status unless it is None."""
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True) for _ in range(2))
    with redirect_stdout(out), redirect_stderr(err), mock.patch.dict(os.environ, TBOPT_DEBUG="1"):
        actual = app.run([str(argument) for argument in arguments])
    finished = Finished(actual, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())
    assert status in (None, actual), f"exit status {actual}, not {status}\n{finished.stderr}"
    return finished


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
