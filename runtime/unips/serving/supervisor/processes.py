"""What Linux's /proc tells about the server's processes and connections."""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

_ESTABLISHED = "01"


def stat_fields(process: int) -> list[str]:
    """The fields of /proc/PID/stat that follow the process's name, which may hold anything."""
    return Path(f"/proc/{process}/stat").read_text(errors="replace").rpartition(")")[2].split()


def living(session: int) -> set[int]:
    """The processes of a session that have not ended."""
    found = set()
    for process in map(int, filter(str.isdecimal, os.listdir("/proc"))):
        with suppress(OSError):
            state, _, _, owner = stat_fields(process)[:4]
            if int(owner) == session and state != "Z":
                found.add(process)
    return found


def model_run_by(process: int) -> str:
    """The name of the Python model that this process runs, or "" if it runs none."""
    with suppress(OSError):
        for word in Path(f"/proc/{process}/cmdline").read_text(errors="replace").split("\0"):
            if Path(word).match("*/*/model.py"):
                return Path(word).parts[-3]
    return ""


def is_sending(ports: Collection[int]) -> bool:
    """Whether any connection to these local ports holds bytes that its client has yet to receive."""
    for table in ("tcp", "tcp6"):
        with suppress(OSError):
            for line in Path("/proc/net", table).read_text().splitlines()[1:]:
                _, local, _, state, queues = line.split()[:5]
                port, unsent = int(local.partition(":")[2], 16), int(queues.partition(":")[0], 16)
                if port in ports and state == _ESTABLISHED and unsent:
                    return True
    return False
