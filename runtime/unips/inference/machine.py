"""Facts about this machine's CPU."""

import os
import platform
from pathlib import Path


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cpu_fact(name: str) -> str:
    """A line of Linux's description of the CPU, or nothing."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), "")


def cpu_name() -> str:
    return _cpu_fact("model name") or platform.machine()


def cpu_identity() -> list[str]:
    """What compiled code depends on. Machines may share a home folder, and so a cache."""
    system = platform.system(), platform.machine(), *platform.libc_ver()
    return [*system, *map(_cpu_fact, ("model name", "flags", "Features"))]
