"""A twin of a program, which computes something else just where JAX gets integers or indices wrong without a word.

If the two give other values at a point, such a fault reaches the result there. One that a `where` discards does not.

This reads primitives by name, and ends when JAX reports such faults itself.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import integers, jaxprs


def _narrowed(equation: Any, operand: Any) -> Any:
    """A float saturates and an integer wraps. Here both go half way to the end, so a later clip treats them alike."""
    result = equation.primitive.bind(operand, **equation.params)
    limits = np.iinfo(result.dtype)
    return jnp.where(operand > limits.max, limits.max // 2, jnp.where(operand < limits.min, limits.min // 2, result))


def _saturated(equation: Any, *operands: Any) -> Any:
    if equation.primitive.name == "convert_element_type":
        return _narrowed(equation, *operands)
    real, params = jnp.result_type(float), dict(equation.params)
    params |= {name: np.dtype(real) for name in ("preferred_element_type", "out_dtype") if params.get(name) is not None}
    floats = [operand.astype(real) for operand in operands]
    if equation.primitive.name == "shift_left":
        true = floats[0] * 2 ** floats[1]
    else:
        true = equation.primitive.bind(*floats, **params)
    result = equation.primitive.bind(*operands, **equation.params)
    limits = np.iinfo(result.dtype)
    # Floats cannot tell the last integers apart, but one that has wrapped is off by the whole range.
    wrapped = ~(jnp.abs(true - result.astype(real)) < float(limits.max))
    return jnp.where(wrapped, jnp.where(true < 0, limits.min, limits.max).astype(result.dtype), result)


def _halved(equation: Any, exponent: Any, bits: Any) -> Any:
    return jax.lax.shift_right_logical(jnp.where(bits == 1, jnp.maximum(exponent, 0), exponent), bits)


def _divided(equation: Any, above: Any, below: Any) -> Any:
    return jnp.where(below == 0, np.array(97, above.dtype), jax.lax.div(above, below))


def _looked_up(equation: Any, array: Any, *given: Any) -> Any:
    def elsewhere(at: Any, axis: int) -> Any:
        last = array.shape[axis] - 1
        moved = jnp.where(at > last, last // 2, jnp.where(at < 0, last, at)).astype(at.dtype)
        return moved if equation.params["slice_sizes"][axis] == 1 else at

    if equation.primitive.name == "dynamic_slice":
        return equation.primitive.bind(array, *map(elsewhere, given, range(array.ndim)), **equation.params)
    axes = equation.params["dimension_numbers"].start_index_map
    at = jnp.stack([elsewhere(given[0][..., i], axis) for i, axis in enumerate(axes)], axis=-1) if axes else given[0]
    return equation.primitive.bind(array, at, **equation.params)


def _clipped(equation: Any, *operands: Any) -> Any:
    return equation.primitive.bind(*operands, **equation.params | {"mode": jax.lax.GatherScatterMode.CLIP})


_OTHERWISE: dict[str, Callable[..., Any]] = {
    "power": _halved,
    "division": _divided,
    "indices": _looked_up,
    "writes": _clipped,
    "overflow": _saturated,
}
KINDS = tuple(_OTHERWISE)


@functools.cache
def _rule(kinds: tuple[str, ...]) -> jaxprs.Rule:
    def rule(equation: Any) -> list[Any]:
        if (kind := integers.risk(equation)) not in kinds:
            return [equation]
        return jaxprs.equations_of(lambda *own: [_OTHERWISE[kind](equation, *own)], equation.invars, equation.outvars)

    return rule


def of(jaxpr: Any, kinds: tuple[str, ...]) -> Any:
    """The twin that differs at faults of these `KINDS`."""
    return jaxprs.rewritten(_rule(kinds), jaxpr, integers.is_librarys)
