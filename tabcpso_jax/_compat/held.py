"""Give a kept program its own copies of the NumPy arrays inside it.

An array that a jitted function or a derivative rule reads is not among a trace's own constants, and so is not data.
Up to JAX 0.12.2 a trace only points at it, and so does a compiled program on a CPU if it is well aligned. Writing to
the array would then change a program that is kept under the digest of its old contents.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal

from . import fingerprint, jaxprs

MARK = "held_array"  # It stands among the primitives of a program that holds one.


def marks(*traces: Any) -> frozenset[str]:
    """`MARK`, if any of these jaxprs holds a NumPy array."""
    arrays = (array for trace in traces for array in fingerprint.held_arrays(trace))
    return frozenset({MARK} if any(isinstance(array, np.ndarray) and array.ndim for array in arrays) else ())


def _copy(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, Literal):
        return Literal(_copy(value.val), value.aval)
    if isinstance(value, tuple) and any(hasattr(item, "eqns") for item in value):
        return getattr(value, "_make", tuple)(map(_copy, value))
    return value.replace(consts=[*map(_copy, value.consts)]) if getattr(value, "consts", None) else value


def _with_copies(equation: Any) -> list[Any]:
    params = {name: _copy(value) for name, value in equation.params.items()}
    return [equation.replace(invars=[*map(_copy, equation.invars)], params=params)]


def copied(function: Callable[..., Any], primitives: frozenset[str]) -> Callable[..., Any]:
    """`function`, whose trace shares no memory with the user's arrays. `primitives` are those of the model in it."""
    return jaxprs.with_rule(_with_copies, function, _copy) if MARK in primitives else function
