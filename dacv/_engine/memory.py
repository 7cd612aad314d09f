"""The memory that a process may use, and how the workers of one machine share it."""

import math
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from dacv._config import size_setting

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_BOOT = Path("/proc/sys/kernel/random/boot_id")


def _limit_files() -> Iterator[Path]:
    """Of this process's control group and of all above it. Slurm limits a job, not its steps."""
    lines = ["0::/", "1:memory:/"]  # in a container, the top of the tree is its own group
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield from (_CGROUPS / folder / name for name in ("memory.max", "memory.high"))
            elif "memory" in controllers.split(","):
                yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def _group_limits() -> dict[int, int]:
    """The limits that bind, by the inode of their group, which containers cannot rename."""
    limits: dict[int, int] = {}
    for file in _limit_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            group, limit = file.parent.stat().st_ino, int(file.read_text())
            limits[group] = min(limit, limits.get(group, limit))
    total = psutil.virtual_memory().total
    return {group: limit for group, limit in limits.items() if 0 < limit < total}


def _unmapped() -> float:
    """What `ulimit -v` leaves. Libraries and threads map far more than they hold."""
    if not hasattr(psutil, "RLIMIT_AS"):  # only Linux and FreeBSD enforce it
        return math.inf
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    if limit == psutil.RLIM_INFINITY:
        return math.inf
    return float(max(limit - process.memory_info().vms, 0))


def process_limit() -> float:
    """The most that this process could hold within its address space."""
    return float(_unmapped() + psutil.Process().memory_info().rss)


def memory_limit() -> int:
    """The machine's memory, or the tightest limit of this process's control groups."""
    return int(min(_group_limits().values(), default=psutil.virtual_memory().total))


def available_memory() -> float:
    """Free memory, within the limits of this process's control groups and address space."""
    limit = min([process_limit(), *_group_limits().values()])
    return float(min(psutil.virtual_memory().available, limit - psutil.Process().memory_info().rss))


def driver_memory() -> float:
    """What the driver of a cluster may use."""
    return 0.6 * min(size_setting("memory-limit") or math.inf, available_memory())


@dataclass(frozen=True)
class Host:
    """What one process sees of the machine that it runs on."""

    machine: str
    #: Free memory, and what the process already holds.
    free: int
    limits: dict[int, int]
    #: From its address space, which it shares with no other.
    process_limit: float = math.inf

    @classmethod
    def here(cls) -> "Host":
        machine = socket.gethostname()
        with suppress(OSError):
            machine = _BOOT.read_text()
        free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
        return cls(machine, free, _group_limits(), process_limit())


def shared_out(workers: list[tuple[Host, int | None, int]]) -> list[float]:
    """Each worker's memory, from its host, its own limit if it has one, and its threads."""
    sharing: Counter[tuple[str, int | None]] = Counter()
    for host, _, threads in workers:
        sharing.update({(host.machine, group): threads for group in (None, *host.limits)})
    return [
        min(
            [own or host.free * threads / sharing[host.machine, None], host.process_limit]
            + [size * threads / sharing[host.machine, group] for group, size in host.limits.items()]
        )
        for host, own, threads in workers
    ]
