"""The limits of Linux's control groups, as Slurm, Docker and systemd set them. Each group above ours counts too."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """Those of this process's groups and their parents, in either version. A container may show only the top."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (ROOT / (controllers and controller) / folder for folder in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """Those in some files; none if one is missing, or says that there is no limit."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def memory() -> float:
    """The most bytes that they allow."""
    files = (folder / name for folder in _folders("memory") for name in ("memory.max", "memory.limit_in_bytes"))
    return min((limit for file in files for limit in _numbers(file)), default=math.inf)


def cores() -> float:
    """The most cores' worth of time that they allow."""
    quotas = (
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return min((math.ceil(quota / period) for quota, period in filter(None, quotas)), default=math.inf)
