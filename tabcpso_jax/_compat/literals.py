"""Make the Python numbers of a model into data, so that a model with other numbers is the same program.

This ends when JAX can be told to trace scalars as arguments.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

MOST = 256  # Our own choice. A model with more was written by a program, and would only compile more slowly.
# An exponent stays as it is, since a compiler makes much of knowing it.
_READERS = frozenset(
    "add sub mul div max min clamp lt le gt ge concatenate stack broadcast_in_dim convert_element_type".split()
)


def with_first(jaxpr: Jaxpr, operand: Any, equations: list[Any] | None = None) -> Jaxpr:
    """An opened jaxpr that takes one more operand before its own, with any other `equations`."""
    equations = jaxpr.eqns if equations is None else equations
    return Jaxpr([], [operand, *jaxpr.invars], jaxpr.outvars, equations, jaxpr.effects, jaxpr.debug_info)


def lifted(jaxpr: Any) -> tuple[Jaxpr, np.ndarray] | None:
    """For an opened jaxpr of `(*data, point)`: one of `(numbers, *data, point)`, and those; or None if it has none."""
    dtype = jaxpr.invars[-1].aval.dtype

    def wanted(equation: Any, atom: Any) -> bool:
        plain = hasattr(atom, "val") and not atom.aval.shape and atom.aval.dtype == dtype
        return plain and equation.primitive.name in _READERS

    numbers = [atom.val for equation in jaxpr.eqns for atom in equation.invars if wanted(equation, atom)]
    if not 0 < len(numbers) <= MOST:
        return None
    unstacking = jax.make_jaxpr(jnp.unstack)(jax.ShapeDtypeStruct((len(numbers),), dtype)).jaxpr
    scalars = iter(unstacking.outvars)
    equations = [
        equation.replace(invars=[next(scalars) if wanted(equation, atom) else atom for atom in equation.invars])
        for equation in jaxpr.eqns
    ]
    return with_first(jaxpr, unstacking.invars[0], [*unstacking.eqns, *equations]), np.array(numbers, dtype)
