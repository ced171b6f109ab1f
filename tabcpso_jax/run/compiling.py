"""Compile the stage machine once for each model and size."""

from __future__ import annotations

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..core import loop
from ..core.settings import Method
from ..core.task import Task
from ..problem import lapack
from .setup import Data, Model

KEPT = 32  # Compiled programs. Each takes some tens of megabytes.
_CPU_OPTIONS: dict[str, Any] = {
    # XLA would drop the barriers of `core.task.once` before it fuses, and run several times slower.
    # It would also cut each sum of over 32 numbers into three kernels.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    # Handing sums of a few hundred numbers to a threaded library costs more than doing them.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_QUICKER_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """The best options that this version of XLA knows. They apply to our programs alone."""
    if platform != "cpu":
        return {}
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        probe = jax.jit(jax.lax.optimization_barrier).lower(np.int32(0))
    for options in (_CPU_OPTIONS | _QUICKER_COMPILE, _CPU_OPTIONS):
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            continue
        return options
    return {}


@dataclass
class Executable:
    """A compiled `(task, data, state, fuel) -> state`."""

    calls: Sequence[Callable[..., Any]]  # one for each device
    by_differences: bool
    scratch_bytes: int
    pace: float = 0.0  # Fuel a second in the last call, from which the next search sizes its first.


_compiled: OrderedDict[Hashable, Executable] = OrderedDict()
_lock = threading.Lock()


def program(method: Method, model: Model, data_axes: Data | None, used: set[str]) -> Callable[..., Any]:
    """The function that is compiled: it advances one batch of runs."""

    def advance(task: Task, data: Data, state: Any, fuel: Any) -> Any:
        return loop.advance(method, model.oracle(used), task, data, state, fuel, data_axes)

    return advance


def executable(
    method: Method, model: Model, data_axes: Data | None, devices: tuple[Any, ...], *inputs: Any
) -> Executable:
    """The compiled program for inputs of these shapes. The caller has entered the precision scope."""
    leaves, structure = jax.tree.flatten(inputs)
    key = (method, model, str(data_axes), devices, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    with _lock:  # Threads that want the same program wait for one compile.
        if key not in _compiled:
            used: set[str] = set()
            # Runs share nothing, so each device gets a program of its own and none waits for another.
            advance = program(method, model, data_axes, used)
            function, calls = jax.jit(lapack.unbatched(advance, model.program.primitives, devices[0].platform)), []
            for device in devices:
                with jax.default_device(device):
                    calls.append(function.lower(*inputs).compile(compiler_options(device.platform)))
            scratch = getattr(calls[0].memory_analysis(), "temp_size_in_bytes", 0)
            _compiled[key] = Executable(calls, "differences" in used, scratch)
            while len(_compiled) > KEPT:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]
