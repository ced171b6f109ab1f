"""The one table of a search's options, which every call and the command share. All are checked before any work."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._compat import forks
from ..core.settings import Hybrid, Paper, Settings
from ..io.files import check_writable
from ..problem import signatures
from ..problem.spec import Spec
from ..runtime import checkpoint, hosts
from ..runtime.options import MAX_EVALS, Options
from ..runtime.strategy import default_budget

MAX_RUNS = 1_000_000
RUNS = 30  # As in the paper and the competitions.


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


def read_method(method: Any) -> Settings:
    """The method that a name or an object stands for."""
    if isinstance(method, Paper | Hybrid):
        return method
    if isinstance(method, str) and method.lower() in ("paper", "hybrid"):
        return Paper() if method.lower() == "paper" else Hybrid()
    raise ValueError(f"method is {method!r}. Choose 'hybrid', 'paper', tabc.Hybrid(...) or tabc.Paper(...).")


def check_x0(spec: Spec, method: Settings, budget: int) -> None:
    """Every x0 must be evaluated at the start, or the result could be worse than one of them."""
    given = len(spec.x0)
    if given > method.particles:
        name = type(method).__name__
        raise ValueError(
            f"x0 holds {given} points, more than the particles. Give fewer, or method=tabc.{name}(particles={given})."
        )
    if given > budget:
        raise ValueError(f"x0 holds {given} points, but max_evals is {budget}. Allow one evaluation for each.")


def _drawn(seed: Any, path: str | None) -> int:
    """A first seed from NumPy's generator, or from the system. A checkpoint keeps the one that it began with."""
    if path is not None and (kept := checkpoint.first_seed(path)) is not None:
        return kept
    return hosts.largest(int(np.random.default_rng(seed).choice(2**31)))[0]  # Every host must have the same.


def _seeds(seed: Any, runs: Any, default_runs: int, path: str | None) -> list[int]:
    if seed is None or isinstance(seed, np.random.Generator):
        seed = _drawn(seed, path)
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
    given = list(devices) if isinstance(devices, Sequence | np.ndarray) and not isinstance(devices, str) else [devices]
    if not given or not all(isinstance(device, jax.Device) for device in given):
        raise TypeError(f"devices is {devices!r}. Give JAX devices, such as jax.devices('cpu').")
    local = tuple(dict.fromkeys(device for device in given if device.process_index == jax.process_index()))
    if len({device.platform for device in local}) != 1:
        raise ValueError(f"devices is {devices!r}. Give devices of one kind, at least one of them on each host.")
    return local


def _default_devices(compiled: bool) -> tuple[Any, ...]:
    """JAX's default device if one is set; else all of them, or the CPU for the short steps beside a NumPy model."""
    if (chosen := jax.default_device.value) is not None:
        return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str) else (chosen,)
    if not compiled:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return tuple(jax.local_devices(backend="cpu"))
    return tuple(jax.local_devices())


def default_dtype(platform: str) -> np.dtype:
    """float64, except where it is emulated."""
    return np.dtype(np.float32 if platform == "tpu" else np.float64)


def _dtype(dtype: Any) -> np.dtype:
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


def _progress(progress: Any) -> bool:
    if not isinstance(progress, numbers.Integral | np.bool_):
        raise TypeError(f"progress is {progress!r}; give True or False.")
    return bool(progress)


def _callback(callback: Any) -> Callable[..., Any]:
    if not callable(callback):
        raise TypeError(f"callback is {callback!r}, but it must be a function of the result so far.")
    if not signatures.takes(callback, 1):
        raise TypeError(
            "callback must take one argument, the result so far, as SciPy's callback(intermediate_result) does. "
            "For callback(xk, convergence), read result.x and result.agreement."
        )
    return callback


def _max_time(max_time: Any) -> float:
    if not real("max_time", max_time) > 0:
        raise ValueError(f"max_time is {max_time!r}; give a positive number of seconds.")
    return float(max_time)


def _checkpoint(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint is {path!r}; give a file's path.")
    check_writable(path, "checkpoint")
    return os.path.join(os.getcwd(), path)  # The model may change the folder.


class Option(NamedTuple):
    """One row of the table. `minimize` takes every option, and documents it."""

    read_fn: Callable[[Any], Any]  # checks a value other than None
    takers: str  # who else takes it: calls, and "bench" for that command
    flag: tuple[str, str] | None = None  # for the command: what kind of value, and its help


_ALL = "sweep pareto Tracker find_conflict AskTell bench"
OPTIONS = {
    "runs": Option(partial(whole, "runs", least=1, most=MAX_RUNS), _ALL, ("N", f"independent runs ({RUNS})")),
    "seed": Option(lambda seed: seed, _ALL, ("N", "run i uses this seed plus i (0)")),  # Checked with `runs`.
    "method": Option(read_method, _ALL, ("METHOD", "hybrid (the default) or paper")),
    "max_evals": Option(
        partial(whole, "max_evals", least=1, most=MAX_EVALS), _ALL, ("N", "evaluations for each run ({budget})")
    ),
    "target": Option(
        partial(real, "target"), "sweep Tracker AskTell", ("F", "end a run once it is feasible and this good")
    ),
    "dtype": Option(_dtype, _ALL, ("DTYPE", "float64 (the default, except on a TPU) or float32")),
    "devices": Option(
        _devices, "sweep pareto Tracker find_conflict bench", ("KIND", "cpu, gpu or tpu (JAX's default kind)")
    ),
    "progress": Option(_progress, "sweep pareto Tracker find_conflict bench", ("", "show a bar (at a terminal)")),
    "callback": Option(_callback, "pareto Tracker"),
    "max_time": Option(_max_time, "sweep pareto Tracker find_conflict", ("SECONDS", "stop the search after so long")),
    "checkpoint": Option(_checkpoint, "pareto", ("FILE", "save to this file, and resume from it")),
}


def taken_by(taker: str) -> list[str]:
    """The options that a call or a command takes."""
    return [name for name, option in OPTIONS.items() if taker == "minimize" or taker in option.takers.split()]


def refused_by(taker: str, given: dict[str, Any]) -> list[str]:
    """The options that are `given` to a call that does not take them."""
    return [name for name in OPTIONS if given.get(name) is not None and name not in taken_by(taker)]


def read_options(spec: Spec, given: dict[str, Any], runs: int = RUNS) -> Options:
    """The options among `given`, checked and with their defaults filled in. A traced model has so many `runs`."""
    forks.check()
    read = {name: option.read_fn(given[name]) for name, option in OPTIONS.items() if given.get(name) is not None}
    method, devices = read_method(given.get("method", "hybrid")), read.get("devices") or _default_devices(spec.jit)
    budget = read.get("max_evals") or default_budget(method, spec.space.size)
    check_x0(spec, method, budget)
    return Options(
        seeds=_seeds(given.get("seed", 0), read.get("runs"), runs if spec.jit else 1, read.get("checkpoint")),
        method=method,
        budget=budget,
        self_stop="max_evals" not in read,
        target=read.get("target"),
        dtype=read.get("dtype", default_dtype(devices[0].platform)),
        devices=devices,
        progress=read.get("progress", _watched() and jax.process_index() == 0),
        callback=read.get("callback"),
        max_time=read.get("max_time"),
        checkpoint=read.get("checkpoint"),
        placed="devices" in read or jax.default_device.value is not None,
    )
