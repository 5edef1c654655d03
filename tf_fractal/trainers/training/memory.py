"""How much more host memory this process may take."""

import contextlib
import pathlib
from collections.abc import Iterator

import psutil

# Where a control group's files are, and the names of its limit, its use and its spare cache.
_VERSION_1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
_VERSION_2 = ("", "memory.max", "memory.current", "inactive_file")


def available(processes: int = 1) -> int:
    """Returns bytes. `processes` of this size share the machine, but each has its own `ulimit`."""
    shared = min([psutil.virtual_memory().available, *left_in_cgroups(pathlib.Path("/"))])
    return max(0, min([shared // processes, *_left_under_ulimits()]))


def left_in_cgroups(root: pathlib.Path) -> Iterator[int]:
    """Containers, systemd and Slurm limit memory on the process's group or on one above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, use_file, cache_key = _VERSION_1 if controllers else _VERSION_2
        group = pathlib.PurePosixPath(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            # A level may be hidden from a container, or have "max" as its limit.
            with contextlib.suppress(OSError, ValueError):
                limit, use = (int((folder / name).read_text()) for name in (limit_file, use_file))
                yield limit - use + _statistic(folder, cache_key)


def _statistic(folder: pathlib.Path, key: str) -> int:
    try:
        return int(dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))[key])
    except (OSError, KeyError):
        return 0


def _left_under_ulimits() -> Iterator[int]:
    if not psutil.LINUX:  # Other systems do not enforce them.
        return
    process = psutil.Process()
    use = process.memory_info()
    for kind, used in ((psutil.RLIMIT_AS, use.vms), (psutil.RLIMIT_DATA, use.data)):
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            # These count address space, which the allocator reserves in blocks that double.
            yield (limit - used) // 2
