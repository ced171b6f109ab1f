"""Keep float64 through a user's `jax.pure_callback`.

The precision scope belongs to a thread, and a compiled loop calls back on a thread of the runtime's, where
float64 would be cut to float32. So the values cross as pairs of 32-bit words, which nothing converts.

This ends when JAX calls back in the precision of the program; 0.12.2 does not.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from . import fingerprint

PRIMITIVE = "pure_callback"


def _wide(value: Any) -> bool:
    return value.dtype.itemsize == 8 and value.dtype.kind in "fiu"


def _call_in_words(params: dict[str, Any], inputs: list[Any]) -> list[Any]:
    outputs, kinds = params["result_avals"], [value.dtype if _wide(value) else None for value in inputs]

    def on_host(*words: Any) -> list[np.ndarray]:
        values = [np.asarray(w) if k is None else np.ascontiguousarray(w).view(k)[..., 0] for w, k in zip(words, kinds)]
        with jax.enable_x64(True):
            results = [np.asarray(r, want.dtype) for r, want in zip(params["callback"](*values), outputs)]
        return [np.ascontiguousarray(r[..., None]).view(np.uint32) if _wide(r) else r for r in results]

    shapes = [jax.ShapeDtypeStruct(*(((*o.shape, 2), np.uint32) if _wide(o) else (o.shape, o.dtype))) for o in outputs]

    @jax.custom_jvp
    def call(*values: Any) -> list[Any]:
        words = [jax.lax.bitcast_convert_type(value, jnp.uint32) if _wide(value) else value for value in values]
        results = jax.pure_callback(on_host, shapes, *words, vmap_method=params["vmap_method"] or "sequential")
        return [jax.lax.bitcast_convert_type(r, o.dtype) if _wide(o) else r for r, o in zip(results, outputs)]

    @call.defjvp
    def _(*_: Any) -> Any:
        raise TypeError("A callback has no derivative.")  # Through the words, JAX would take it to be 0.

    return call(*inputs)


def evaluate(jaxpr: Any, constants: list[Any], inputs: list[Any]) -> list[Any]:
    """Evaluate `jaxpr`, with its callbacks and those of the jitted functions in it made safe."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs)))

    def read(atom: Any) -> Any:
        return (
            jnp.asarray(atom.val if hasattr(atom, "val") else known[atom])
            if not jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key)
            else known[atom]
        )

    for equation in jaxpr.eqns:
        values, inner = [read(atom) for atom in equation.invars], equation.params.get("jaxpr")
        if equation.primitive.name == PRIMITIVE:
            results = _call_in_words(equation.params, values)
        elif (
            equation.primitive.name == "jit"
            and hasattr(inner, "consts")
            and PRIMITIVE in fingerprint.of(inner.jaxpr).primitives
        ):
            results = evaluate(inner.jaxpr, list(inner.consts), values)
        else:
            variables = {a: v for a, v in zip(equation.invars, values) if not hasattr(a, "val")}
            names = jaxpr.debug_info.with_unknown_names()
            single = Jaxpr([], list(variables), equation.outvars, [equation], equation.effects, names)
            results = jax.core.eval_jaxpr(single, [], *variables.values())
        known.update(zip(equation.outvars, results))
    return [read(atom) for atom in jaxpr.outvars]
