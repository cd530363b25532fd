"""The `tbopt` command as a process. `python -m tbopt` is the same."""

import gc
import os
import sys

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main() -> None:
    """Run the command line, and exit with its status."""
    # Our matrices are small, so a pool of BLAS threads only costs the time that it takes to start.
    if not any(name in os.environ for name in _THREAD_COUNTS):
        os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    # Imports make many objects that live for ever. Collecting less often spares looking through them.
    gc.set_threshold(50_000)
    try:
        from tbopt.cli import interrupt

        interrupt.watch()
        from tbopt.cli import app, streams

        streams.prepare()
        status = app.run(sys.argv[1:])
        streams.release()
        interrupt.check()
    except BaseException as error:
        from tbopt.cli import interrupt

        # An import that Ctrl-C cuts short may raise anything.
        if not (isinstance(error, KeyboardInterrupt) or interrupt.requested()):
            raise
        status = interrupt.STATUS
    if status == interrupt.STATUS:
        interrupt.wind_up()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    main()
