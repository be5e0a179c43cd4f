"""How many threads a process may keep busy."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

_ROOT = Path("/")


def cores() -> int:
    given = os.environ.get("KALMAX_THREADS")
    if given:
        if not given.isdecimal() or int(given) < 1:
            raise ValueError(f"KALMAX_THREADS must be a positive integer; got {given!r}.")
        return int(given)
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    allowed = min([count, *filter(None, map(_quota, _control_groups()))])
    # Nothing says whether the other processes of a job are on this machine, so assume so.
    return max(1, allowed // jax.process_count())


def _control_groups() -> Iterator[Path]:
    """The folders of the groups that may limit this process: its own, and those above them."""
    # A container sees its own group at the top of the mount, whatever path the process is told.
    groups = {"": "/", "cpu": "/", "cpu,cpuacct": "/"}
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):  # Version 2 names none.
            groups[controllers] = path
    for controllers, path in groups.items():
        own = PurePosixPath(path.lstrip("/"))
        for group in own, *own.parents:
            yield _ROOT / "sys/fs/cgroup" / controllers / group


def _quota(group: Path) -> int | None:
    """A group's limit in whole cores, from the files of version 2 or else of version 1."""
    words = _text(group / "cpu.max").split() or [
        _text(group / name).strip() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    ]
    # No limit is "max" in version 2, and -1 in version 1.
    if len(words) != 2 or not all(word.isdecimal() and int(word) for word in words):
        return None
    time, period = map(int, words)
    return math.ceil(time / period)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, UnicodeDecodeError):
        return ""
