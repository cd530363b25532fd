"""The hardware and the versions that a run's figures belong to."""

import os
import platform
import re
from importlib import metadata
from pathlib import Path

from benchmarks.findings import Findings, table

_PACKAGES = ("tbopt", "casadi", "numpy", "scipy", "yapss")


def machine() -> Findings:
    gigabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    rows = [
        ["processor", f"{_processor()}, {os.cpu_count()} cores, one thread used"],
        ["memory", f"{gigabytes:.0f} GB"],
        [
            "system",
            f"{platform.system()} on {platform.machine()}, load {os.getloadavg()[0]:.1f} at the start",
        ],
        ["versions", ", ".join([f"Python {platform.python_version()}", *map(_version, _PACKAGES)])],
    ]
    return Findings("Machine", [table(["part", "in this run"], rows)])


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    named = listing.exists() and re.search(r"model name\s*:\s*(.+)", listing.read_text())
    return named[1] if named else platform.processor() or "unknown"


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"
