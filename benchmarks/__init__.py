"""Measurements of tbopt against other ways of solving the same problems. Run `python -m benchmarks`."""

import os

# Set before NumPy or IPOPT is loaded, and inherited by every process that a benchmark starts.
for _library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM"):
    os.environ[f"{_library}_THREADS"] = "1"
