"""The options of a search, checked before any work is done."""

from __future__ import annotations

import math
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core.settings import Hybrid, Method, Paper
from ..files import check_writable
from ..problem.problem import Problem

MAX_RUNS = 1_000_000
MAX_EVALS = 2_000_000_000  # Counters are 32-bit, so that float32 mode needs no 64-bit type.
PAPER_GENERATIONS = 1_000


@dataclass(frozen=True)
class Options:
    """See `minimize`."""

    seeds: list[int]
    method: Method
    budget: int
    self_stop: bool
    target: float | None
    dtype: np.dtype
    devices: tuple[Any, ...]
    progress: bool
    callback: Callable[..., Any] | None
    max_time: float | None
    checkpoint: str | None


def whole(name: str, value: Any, least: int, most: int) -> int:
    """`value` as an int in a range. `1e5` is accepted."""
    number = np.asarray(value)
    if number.ndim or not (number.dtype.kind in "iuf" or type(value) is int):
        raise TypeError(f"{name} is {value!r}; give a whole number.")
    if not least <= number.item() <= most or number.item() % 1:
        raise ValueError(f"{name} is {value}; give a whole number from {least} to {most:,}.")
    return int(number.item())


def real(name: str, value: Any) -> float:
    """`value` as a float that is not NaN."""
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or math.isnan(number):
        raise ValueError(f"{name} is {value!r}; give a number.")
    return float(number)


def read_method(method: Any) -> Method:
    """The method that a name or an object stands for."""
    if isinstance(method, Paper | Hybrid):
        return method
    if isinstance(method, str) and method.lower() in ("paper", "hybrid"):
        return Paper() if method.lower() == "paper" else Hybrid()
    raise ValueError(f"method is {method!r}. Choose 'hybrid', 'paper', tabc.Hybrid(...) or tabc.Paper(...).")


def default_budget(method: Method, n: int) -> int:
    """The cap when the caller sets none. The default method nearly always stops long before it."""
    if isinstance(method, Paper):
        return PAPER_GENERATIONS * method.particles
    return min(max(20_000 * n, 200_000, 1_000 * method.particles), max(2_000_000, 1_000 * n))


def check_x0(problem: Problem, method: Method, budget: int) -> None:
    """Every x0 must be evaluated at the start, or the result could be worse than one of them."""
    given = len(problem._x0)
    if given > method.particles:
        name = type(method).__name__
        raise ValueError(
            f"x0 holds {given} points, more than a generation. Give fewer, or method=tabc.{name}(particles={given})."
        )
    if given > budget:
        raise ValueError(f"x0 holds {given} points, but max_evals is {budget}. Allow one evaluation for each.")


def _seeds(seed: Any, runs: Any, default_runs: int) -> list[int]:
    runs = None if runs is None else whole("runs", runs, 1, MAX_RUNS)
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        raise TypeError("seed is a JAX key. Give a whole number; tabc.solve is the function that takes a key.")
    if isinstance(seed, str) or not isinstance(seed, Iterable) or getattr(seed, "ndim", 1) == 0:
        first = whole("seed", seed, 0, 2**63 - 1 - MAX_RUNS)
        return list(range(first, first + (runs or default_runs)))
    given: Any = seed if hasattr(seed, "__len__") else list(seed)
    whole("The number of seeds", len(given), 1, MAX_RUNS)
    if runs not in (None, len(given)):
        raise ValueError(f"runs is {runs}, but seed holds {len(given)} seeds. Leave runs out.")
    return [whole("A seed", one, 0, 2**63 - 1) for one in given]


def _devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return tuple(jax.local_devices())
    given = list(devices) if isinstance(devices, Sequence | np.ndarray) and not isinstance(devices, str) else [devices]
    if not given or not all(isinstance(device, jax.Device) for device in given):
        raise TypeError(f"devices is {devices!r}. Give JAX devices, such as jax.devices('cpu').")
    local = tuple(dict.fromkeys(device for device in given if device.process_index == jax.process_index()))
    if len({device.platform for device in local}) != 1:
        raise ValueError(f"devices is {devices!r}. Give devices of one kind, at least one of them on each host.")
    return local


def _dtype(dtype: Any, platform: str) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float32 if platform == "tpu" else np.float64)
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype is {dtype!r}. Choose 'float64' or 'float32'.")


def _watched() -> bool:
    """Whether a person is looking: standard error is a terminal, or this is a notebook."""
    if "ipykernel" in sys.modules:
        return True
    return sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()


def read_options(
    problem: Problem,
    *,
    runs: Any = None,
    seed: Any = 0,
    method: Any = "hybrid",
    max_evals: Any = None,
    target: Any = None,
    dtype: Any = None,
    devices: Any = None,
    progress: Any = None,
    callback: Any = None,
    max_time: Any = None,
    checkpoint: Any = None,
) -> Options:
    """The options of `minimize`, checked and with their defaults filled in."""
    method, devices = read_method(method), _devices(devices)
    budget = (
        default_budget(method, problem.lower.size) if max_evals is None else whole("max_evals", max_evals, 1, MAX_EVALS)
    )
    check_x0(problem, method, budget)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}, but it must be a function of the result so far.")
    if progress is not None and not isinstance(progress, numbers.Integral | np.bool_):
        raise TypeError(f"progress is {progress!r}; give True or False.")
    if max_time is not None and not real("max_time", max_time) > 0:
        raise ValueError(f"max_time is {max_time!r}; give a positive number of seconds.")
    if checkpoint is not None:
        if not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint is {checkpoint!r}; give a file's path.")
        check_writable(checkpoint, "checkpoint")
    return Options(
        seeds=_seeds(seed, runs, 30 if problem._jit else 1),
        method=method,
        budget=budget,
        self_stop=max_evals is None,
        target=None if target is None else real("target", target),
        dtype=_dtype(dtype, devices[0].platform),
        devices=devices,
        progress=_watched() and jax.process_index() == 0 if progress is None else bool(progress),
        callback=callback,
        max_time=None if max_time is None else float(max_time),
        checkpoint=None if checkpoint is None else os.fspath(checkpoint),
    )
