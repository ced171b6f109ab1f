"""What fits this machine: how many runs go in a batch, how many batches at once, and what to refuse."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import Any

from ..core.discrete.tree import pool_size
from ..core.local.solvers import DENSE_LIMIT
from ..core.settings import Hybrid, Settings
from ..core.task import Task

# A CPU batch has one of these widths whatever the number of cores, because the width changes the last bits.
CPU_WIDTH = 5
STEPWISE_WIDTH, _SMALL = 15, 3_000  # Up to this many numbers in a generation, calling a step costs more than taking it.
_CACHE_SIZED = 16_000  # Past this many numbers in a generation, a batch of one is as fast.


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory(device: Any = None) -> int:
    """The bytes that a device has, or else the host, its container, or this process under a limit of its own."""
    if device is not None and device.platform != "cpu" and (limit := (device.memory_stats() or {}).get("bytes_limit")):
        return int(limit)
    total = 16 * 2**30
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            total = min(total, int(Path("/sys/fs/cgroup", name).read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        # Such a limit counts address space, of which JAX's threads have reserved much.
        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                total = min(total, max(most - int(used) * resource.getpagesize(), 0))
    return total


def working_bytes(method: Settings, task: Task) -> int:
    """A generous estimate of what one run needs while it is going, apart from the user's model."""
    n, m = task.n, task.m
    numbers = method.particles * (24 * n + 12 * m + 100) + 800 * (n + m)
    if task.newton:
        numbers += 6 * task.pattern.band.entries + 4 * (task.pattern.colours.max() + task.pattern.thick.size) * (n + m)
    elif isinstance(method, Hybrid):
        numbers += 12 * (m + 1) * n + (10 * n * n if n <= DENSE_LIMIT else 60 * n)
    if task.relaxes and task.lattice.dense:  # Under `vmap` a tree's pool is copied.
        numbers += (2 * pool_size(n) + 8) * n * n + 4 * m * n
    return 8 * int(numbers)


def kept_bytes(n: int, m: int) -> int:
    """What one finished run needs, with the copies that are made to build the result."""
    return 8 * 3 * (105 * (n + m) + 1_000)


def check_size(method: Settings, task: Task, runs: int, at_once: int, device: Any) -> None:
    """Refuse a search that cannot fit, and say what would."""
    n, m, room, need = task.n, task.m, memory(device) // 2, at_once * working_bytes(method, task)
    if need > room:
        fixed = at_once * working_bytes(type(method)(particles=5), task)
        particles = int(method.particles * (room - fixed) / max(need - fixed, 1))
        advice = f"{particles:,} particles" if particles >= 5 else f"{int(n * room / need):,} variables"
        raise MemoryError(
            f"{method.particles:,} particles of {n:,} variables and {m:,} constraints need about "
            f"{need / 2**30:.1f} GB, "
            f"and {room / 2**30:.1f} GB can be spared. About {advice} would fit."
        )
    if runs > (most := memory() // 2 // kept_bytes(n, m)):
        raise MemoryError(
            f"The results of {runs:,} runs need about {runs * kept_bytes(n, m) / 2**30:.1f} GB, and "
            f"{memory() / 2**31:.1f} GB can be spared. At most {most:,} runs would fit: "
            "use several calls with different seeds."
        )


def width(method: Settings, task: Task, runs: int, devices: tuple[Any, ...], light: bool) -> int:
    """How many runs one device advances together. A `light` search has short runs of a cheap model."""
    numbers = method.particles * (task.n + task.m)
    if light and numbers <= _SMALL:
        return STEPWISE_WIDTH
    if devices[0].platform == "cpu":
        return CPU_WIDTH if numbers <= _CACHE_SIZED and task.profile is None else 1
    fits = max(1, memory(devices[0]) // 8 // working_bytes(method, task))
    share = -(-runs // len(devices))
    return -(-share // -(-share // fits))
