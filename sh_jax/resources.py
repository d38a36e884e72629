"""The cores and the memory that this process may use.

A container or a job scheduler grants less than the machine has, through Linux's control groups
(cgroups). Groups nest, and each of a process's ancestors can set a limit: the tightest one holds.
"""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
_UNIFIED = ""  # The controller under which version 2, which has one hierarchy for all, is listed.


class _Group(NamedTuple):
    folder: Path
    version: int

    def read(self, name: str) -> str:
        return (self.folder / name).read_text()


def cpu_count() -> int:
    """The cores that this process may run on, or fewer under a CPU quota, which is rounded up.

    It reads several files, so a caller on a hot path should keep the answer.
    """
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _groups("cpu"):
        with contextlib.suppress(OSError, ValueError):  # The group sets no quota.
            cores = min(cores, math.ceil(_cpu_quota(group)))
    return max(cores, 1)


def free_memory() -> int:
    """The bytes that this process can still take before the machine, or a limit, runs out."""
    import psutil  # Only when needed: a build imports this module before psutil is installed.

    return min(psutil.virtual_memory().available, granted_memory())


def granted_memory() -> int:
    """The bytes left under this process's tightest limit, or `sys.maxsize` if it has none."""
    free = sys.maxsize
    for group in _groups("memory"):
        with contextlib.suppress(OSError, ValueError):  # The group sets no limit.
            free = min(free, _memory_limit(group) - _memory_held(group))
    return max(free, 0)


def _cpu_quota(group: _Group) -> float:
    """In cores. Raises ValueError where there is none."""
    if group.version == 2:
        quota, period = group.read("cpu.max").split()
    else:
        quota = group.read("cpu.cfs_quota_us")
        period = group.read("cpu.cfs_period_us")
    return _amount(quota) / _amount(period)


def _memory_limit(group: _Group) -> int:
    """In bytes. Raises ValueError where there is none."""
    if group.version == 1:
        return _amount(group.read("memory.limit_in_bytes"))
    # Past memory.high a process is throttled to a crawl, and past memory.max it is killed.
    limits = [group.read("memory.max")]
    with contextlib.suppress(OSError):
        limits.append(group.read("memory.high"))
    return min(_amount(limit) for limit in limits if limit.strip() != "max")


def _memory_held(group: _Group) -> int:
    """What all of the group's processes use, less the cached files that the kernel can drop."""
    usage_file = "memory.current" if group.version == 2 else "memory.usage_in_bytes"
    prefix = "" if group.version == 2 else "total_"
    held = 0
    with contextlib.suppress(OSError):  # Some sandboxes show the limit alone.
        held = int(group.read(usage_file))
        cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", group.read("memory.stat"), re.M)
        held -= sum(map(int, cached))
    return max(held, 0)


def _amount(text: str) -> int:
    """A positive number. "max" and -1, which stand for no limit, raise ValueError."""
    amount = int(text)
    if amount <= 0:
        raise ValueError(f"no limit: {text}")
    return amount


def _groups(controller: str) -> Iterator[_Group]:
    """This process's groups for a controller, with all their ancestors that are mounted."""
    try:
        paths = _memberships()
        mounts = os.fsdecode((_PROCESS / "mountinfo").read_bytes()).splitlines()
    except OSError:  # Not Linux.
        return
    for line in mounts:
        mount, _, system = line.partition(" - ")
        kind = system.partition(" ")[0]
        options = system.rpartition(" ")[2].split(",")
        if kind == "cgroup2" and _UNIFIED in paths:
            version, path = 2, paths[_UNIFIED]
        elif kind == "cgroup" and controller in options and controller in paths:
            version, path = 1, paths[controller]
        else:
            continue
        # A container mounts only its own part of the hierarchy: the one below `root`.
        root, mount_point = map(_unescaped, mount.split()[3:5])
        if path.is_relative_to(root):
            below = path.relative_to(root)
            yield from (_Group(Path(mount_point, up), version) for up in (below, *below.parents))


def _memberships() -> dict[str, PurePosixPath]:
    """This process's place in each controller's hierarchy."""
    paths = {}
    for line in os.fsdecode((_PROCESS / "cgroup").read_bytes()).splitlines():
        _, controllers, path = line.split(":", 2)
        for controller in controllers.split(","):
            paths[controller] = PurePosixPath(path)
    return paths


def _unescaped(path: str) -> str:
    """The table of mounts writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
