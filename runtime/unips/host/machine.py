"""This machine's CPU: its usable cores and its identity. Also returning freed memory to the system."""

import ctypes
import math
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _quota(group: Path) -> float:
    """A cgroup's CPU quota in cores, under cgroups v1 or v2."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # "max" is no number, and no limit
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            if quota > 0:
                return quota / period
    return math.inf


def _own_groups() -> Iterator[Path]:
    """This process's control groups and all above them. In a container, only the topmost may be there."""
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (CGROUPS / controllers / each for each in (own, *own.parents))


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if a container's quota says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min([cores, *map(_quota, _own_groups())]))


def default_threads() -> int:
    """The usable cores, or OMP_NUM_THREADS if that is fewer. Users and job schedulers set it to limit a process."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(int(asked), usable_cores()) if asked.isdecimal() and int(asked) else usable_cores()


def _cpu_model() -> str:
    """The CPU's model, on systems that have no /proc/cpuinfo."""
    if sys.platform == "darwin":
        command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    return os.environ.get("PROCESSOR_IDENTIFIER", "")  # Windows' family, model and stepping


@cache
def _cpu_facts() -> dict[str, str]:
    """Linux's description of the first core. Other systems give only its model."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    return {"model name": _cpu_model()}


def cpu_name() -> str:
    return _cpu_facts().get("model name") or platform.machine()


@cache
def cpu_identity() -> tuple[str, ...]:
    """The system and CPU that compiled code depends on, as a cache key. Different machines may share one cache."""
    system = platform.system(), platform.machine(), *platform.libc_ver()
    return *system, *(_cpu_facts().get(name, "") for name in ("model name", "flags", "Features"))


def return_freed_memory() -> None:
    """Return freed memory to the system. glibc otherwise keeps it for the thread that freed it, and the peak grows."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
