"""Keep float64 through a user's `jax.pure_callback`, at any depth of `jit`, loops and derivative rules.

The precision scope belongs to a thread, and a compiled loop calls back on a thread of the runtime's, where
float64 would be cut to float32. So the values cross as pairs of 32-bit words, which nothing converts. That is
done last, after differentiation, so it also reaches a callback in a derivative rule.

This ends when JAX calls back in the precision of the program.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import jaxprs

PRIMITIVE = "pure_callback"


def _wide(value: Any) -> bool:
    return value.dtype.itemsize == 8 and value.dtype.kind in "fiu"


def mappable(equation: Any) -> list[Any]:
    """A callback that does not say what to do under `vmap` is called a point at a time."""
    if equation.primitive.name != PRIMITIVE or equation.params["vmap_method"]:
        return [equation]
    return [equation.replace(params={**equation.params, "vmap_method": "sequential"})]


def in_words(equation: Any) -> list[Any]:
    """A callback that takes and gives its 64-bit values as words."""
    if equation.primitive.name != PRIMITIVE:
        return [equation]
    params, kinds = equation.params, [atom.aval.dtype if _wide(atom.aval) else None for atom in equation.invars]
    outputs = params["result_avals"]

    def on_host(*words: Any) -> list[np.ndarray]:
        values = [np.asarray(w) if k is None else np.ascontiguousarray(w).view(k)[..., 0] for w, k in zip(words, kinds)]
        with jax.enable_x64(True):
            results = [np.asarray(r, want.dtype) for r, want in zip(params["callback"](*values), outputs)]
        return [np.ascontiguousarray(r[..., None]).view(np.uint32) if _wide(r) else r for r in results]

    shapes = [jax.ShapeDtypeStruct(*(((*o.shape, 2), np.uint32) if _wide(o) else (o.shape, o.dtype))) for o in outputs]

    def call(*values: Any) -> list[Any]:
        words = [jax.lax.bitcast_convert_type(value, jnp.uint32) if _wide(value) else value for value in values]
        results = jax.pure_callback(on_host, shapes, *words, vmap_method=params["vmap_method"])
        return [jax.lax.bitcast_convert_type(r, o.dtype) if _wide(o) else r for r, o in zip(results, outputs)]

    return jaxprs.equations_of(call, equation.invars, equation.outvars)
