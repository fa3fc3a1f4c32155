"""The memory limits of Linux's control groups, which containers and Slurm set."""

import contextlib
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _MOUNT = "/proc/self/cgroup", "/sys/fs/cgroup"


def memory_limits() -> list[int]:
    """In bytes, of this process's groups and of all that enclose them, in versions 1 and 2."""
    # A container may see its own group at the root, whatever name the list gives it.
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError, ValueError):
        lines += Path(_MEMBERSHIP).read_text().splitlines()
    limits = []
    for file in {file for line in lines for file in _files(line)}:
        with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
            limits.append(int(file.read_text()))
    return limits


def _files(line: str) -> list[Path]:
    controllers, _, name = line.partition(":")[2].partition(":")
    if controllers and "memory" not in controllers.split(","):
        return []
    file = "memory.limit_in_bytes" if controllers else "memory.max"
    group = PurePosixPath(name.lstrip("/"))
    return [Path(_MOUNT, controllers, folder, file) for folder in (group, *group.parents)]
