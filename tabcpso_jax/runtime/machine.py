"""What fits this machine: how many runs go in a batch, how many batches at once, and what to refuse."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import jax
import psutil

from ..core.discrete.tree import pool_size
from ..core.local.solvers import DENSE_LIMIT
from ..core.method import Method
from ..core.task import Task
from . import cgroups

# A CPU batch has one of these widths whatever the number of cores, because the width changes the last bits.
CPU_WIDTH = 5
STEPWISE_WIDTH, _SMALL = 15, 3_000  # Up to this many numbers in a generation, calling a step costs more than taking it.
_CACHE_SIZED = 16_000  # Past this many numbers in a generation, a batch of one is as fast.
CPU_LIVE_BYTES = 2**28
# Our own choices, not yet timed on a device. An accelerator's widths are the powers of two up to the widest,
NARROWEST, WIDEST = 32, 2048  # and for a small problem from the narrowest, so that a few programs serve all sizes.
LOOPING_NUMBERS = 100_000  # In the largest array of one point of each run.


def cores() -> int:
    """How many cores this process may use."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(visible, cgroups.cores()))


def memory(device: Any = None) -> int:
    """The bytes that a device has, or else the host, its container, or this process under a limit of its own."""
    if device is not None and device.platform != "cpu" and (limit := (device.memory_stats() or {}).get("bytes_limit")):
        return int(limit)
    total, process = int(min(psutil.virtual_memory().total, cgroups.memory())), psutil.Process()
    if psutil.LINUX:  # A process's limits count address space, of which JAX's threads have reserved much.
        held = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (most := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                total = min(total, max(most - used, 0))
    return total


def working_bytes(method: Method, task: Task) -> int:
    """A generous estimate of what one run needs while it is going, apart from the user's model."""
    n, m = task.n, task.m
    numbers = method.points * (24 * n + 12 * m + 100) + 800 * (n + m)
    lanes = 1 if task.lanes is None else len(task.lanes)
    if task.newton:
        passes = task.pattern.colours.max() + task.pattern.dense.size
        numbers += lanes * (6 * task.pattern.band.entries + 4 * passes * (n + m))
    elif not method.published:
        numbers += lanes * (12 * (m + 1) * n + (10 * n * n if n <= DENSE_LIMIT else 60 * n))
    if task.relaxes and task.relaxation.dense:  # Under `vmap` a tree's pool is copied.
        numbers += (2 * pool_size(n) + 8) * n * n + 4 * m * n
    return 8 * int(numbers)


def kept_bytes(n: int, m: int) -> int:
    """What one finished run needs, with the copies that are made to build the result."""
    return 8 * 3 * (105 * (n + m) + 1_000)


def check_size(method: Method, task: Task, runs: int, at_once: int, device: Any) -> None:
    """Refuse a search that cannot fit, and say what would."""
    n, m, room, need = task.n, task.m, memory(device) // 2, at_once * working_bytes(method, task)
    if need > room:
        fixed = at_once * working_bytes(replace(method, particles=5), task)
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


def width(method: Method, task: Task, runs: int, devices: tuple[Any, ...], cheap: bool, fused: bool) -> int:
    """How many runs one device advances together. A `cheap` model costs less than the solver."""
    numbers = method.points * (task.n + task.m)
    if cheap and not fused and numbers <= _SMALL:
        return STEPWISE_WIDTH
    if devices[0].platform == "cpu":
        return CPU_WIDTH if numbers <= _CACHE_SIZED and task.structure is None and task.lanes is None else 1
    fits = min(max(1, live_bytes(devices[0]) // working_bytes(method, task)), WIDEST)
    share = max(-(-runs // len(devices)), NARROWEST if cheap and numbers <= _SMALL else 1)
    return min(1 << (share - 1).bit_length(), 1 << (fits.bit_length() - 1))


def live_bytes(device: Any) -> int:
    """About how much the batches under way on a device may hold. Later ones wait their turn."""
    return CPU_LIVE_BYTES if device.platform == "cpu" else memory(device) // 8


def for_float64(device: Any) -> Any:
    """Where to call the user's functions in float64, for a search on this device. A TPU cannot."""
    return jax.local_devices(backend="cpu")[0] if device.platform == "tpu" else device


def regroups(device: Any) -> bool:
    """Whether runs move between a device's batches. A CPU's are narrow, so there little would be saved."""
    return device.platform != "cpu"


def loops_on_cpu(device: Any, runs: int, largest_array: int) -> bool:
    """Whether a model with a loop of unknown length, and no larger array, is better off on a CPU than on this device.

    There each trip of the loop waits for the host, and every point waits for the slowest of all the runs.
    """
    return device.platform != "cpu" and runs * largest_array <= LOOPING_NUMBERS
