"""An optimization barrier that only a CPU gets. An accelerator pays for each kernel, and little for recomputing.

The platform is known only when a program is lowered, so this is a primitive. `lax.platform_dependent` would do the
same in public, but traces a `cond` for each use.
"""

from __future__ import annotations

from typing import Any

from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

_barrier = Primitive("cpu_barrier")
_barrier.multiple_results = True


def on_cpu(*arrays: Any) -> list[Any]:
    """The same arrays."""
    return _barrier.bind(*arrays)


_barrier.def_impl(lambda *arrays: arrays)
_barrier.def_abstract_eval(lambda *shapes: shapes)
mlir.register_lowering(_barrier, lambda _, *values: values)
mlir.register_lowering(_barrier, lambda _, *values: stablehlo.OptimizationBarrierOp(values).results, platform="cpu")
batching.primitive_batchers[_barrier] = lambda arrays, axes: (on_cpu(*arrays), axes)
