"""Compiling, storing and loading programs. XLA's options and the form of a stored program change between versions.

An option that XLA no longer knows is left out, and costs none of the others.
"""

from __future__ import annotations

import functools
import os
import pickle
import threading
from collections.abc import Callable
from typing import Any, Literal

import jax
import jaxlib
import numpy as np

from . import callbacks, held, jaxprs, lapack

_CPU_OPTIONS: dict[str, Any] = {
    # XLA would drop the barriers of `core.arrays.barrier` before it fuses, and run several times slower.
    # It would also cut each sum of over 32 numbers into three kernels.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter",
    # Handing sums of a few hundred numbers to a threaded library costs more than doing them.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    # These two shorten a compile, and our kernels run as fast.
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    # The older emitters compile a third sooner, and their kernels run a third slower. jaxlib 0.12 has none.
    "xla_cpu_use_fusion_emitters": False,
}
Effort = Literal["once", "short", "long"]  # How long a program will run.
_BY_EFFORT: dict[Effort, dict[str, Any]] = {
    "once": {"xla_backend_optimization_level": 0},
    "short": {},
    "long": {"xla_cpu_use_fusion_emitters": True},
}
_ALIGNMENT = 64
_HIGHEST = (jax.lax.Precision.HIGHEST,) * 2


class _Thread(threading.local):
    from_jaxs_cache = False


_thread = _Thread()


@functools.cache
def _known_cpu_options() -> dict[str, Any]:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        probe = jax.jit(jax.lax.optimization_barrier).lower(np.int32(0))

    known = dict(_CPU_OPTIONS)
    while known:
        try:
            probe.compile(known)
            break
        except jax.errors.JaxRuntimeError as error:
            del known[next((name for name in known if name in str(error)), [*known][-1])]
    return known


def compiler_options(platform: str, effort: Effort = "short") -> dict[str, Any]:
    """The best options that this XLA knows."""
    if platform != "cpu":
        return {}
    known = _known_cpu_options()
    return known | {name: value for name, value in _BY_EFFORT[effort].items() if name in known}


def default_platform() -> str:
    """Where JAX runs what is not placed anywhere."""
    chosen = jax.default_device.value or jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def _without_precision(equation: Any) -> list[Any]:
    """A CPU's products always have full precision. Asked for that, jaxlib 0.12 takes seven times as long over some."""
    asked = equation.primitive.name == "dot_general" and equation.params["precision"] == _HIGHEST
    return [equation.replace(params=equation.params | {"precision": None}) if asked else equation]


def adapted(function: Callable[..., Any], primitives: frozenset[str], platform: str) -> Callable[..., Any]:
    """`function` as a platform should run it. `primitives` are those of the user's model in it."""
    if callbacks.PRIMITIVE in primitives:
        function = jaxprs.with_rule(callbacks.in_words, function)
    if platform == jax.default_backend() == "cpu":
        function = jaxprs.with_rule(_without_precision, function)
    return lapack.unbatched(held.copied(function, primitives), primitives, platform)


def target(device: Any) -> str:
    """All that a compiled program depends on, apart from its source. It covers a CPU's instruction set."""
    topology = jaxlib.xla_client.get_topology_for_devices([device]).fingerprint()
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    return repr((versions, device.device_kind, device.id, topology, os.environ.get("XLA_FLAGS"), _CPU_OPTIONS))


def placed(tree: Any, device: Any) -> Any:
    """Arrays on a device, where they stay as they are whatever happens to the NumPy arrays that they came from.

    Up to JAX 0.12.2 a CPU adopts a well-aligned NumPy array even with `may_alias=False`.
    """

    def private(leaf: Any) -> Any:
        adopted = device.platform == "cpu" and isinstance(leaf, np.ndarray) and leaf.ctypes.data % _ALIGNMENT == 0
        return leaf.copy() if adopted else leaf

    return jax.device_put(jax.tree.map(private, tree), device)


@functools.cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        _thread.from_jaxs_cache |= event == "/jax/compilation_cache/cache_hits"

    jax.monitoring.register_event_listener(note)


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> tuple[jax.stages.Compiled, bool]:
    """The compiled program, and whether it can be `serialized`.

    Up to JAX 0.12.2, one that came from JAX's own persistent cache is serialized without its machine code.
    """
    _listen()
    _thread.from_jaxs_cache = False
    return lowered.compile(options), not _thread.from_jaxs_cache


def serialized(compiled: jax.stages.Compiled) -> bytes:
    """A compiled program as bytes."""
    from jax.experimental import serialize_executable

    return pickle.dumps(serialize_executable.serialize(compiled))


def deserialized(content: bytes, device: Any) -> jax.stages.Compiled:
    """The inverse of `serialized`. Like any pickle, the bytes must be trusted."""
    from jax.experimental import serialize_executable

    program, inputs, outputs = pickle.loads(content)
    return serialize_executable.deserialize_and_load(program, inputs, outputs, device.client, [device])
