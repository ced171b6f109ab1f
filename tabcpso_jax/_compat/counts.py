"""Keep arithmetic on counts as it is written, so that 25 failures in 500 meet a limit of 0.05.

XLA divides by a constant through its reciprocal, and fuses a product into the sum that follows. A continuous value
does not mind the last bit. One that moves in steps sits exactly on its limit, and that bit then costs a whole step.
And `jnp.mean` of booleans is in float32, so a limit that it is compared with is rounded likewise, as a Python float is.

This ends when XLA can be told to round each operation of a program.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import jaxprs

FIXED, STEPPED, CONTINUOUS = range(3)  # How a value follows the point.
_ROUNDINGS = frozenset({"floor", "ceil", "round"})


# A compiler cannot look through a choice that depends on the values, though only a NaN ever takes its other side.
def _product(a: Any, b: Any) -> list[Any]:
    return [jnp.where(jnp.isnan(a) | jnp.isnan(b), a + b, a * b)]


def _quotient(a: Any, b: Any) -> list[Any]:
    return [a / jnp.where(jnp.isnan(a), a, b)]


def _difference(limit: int, *operands: Any) -> list[Any]:
    return [jnp.subtract(*(jax.lax.reduce_precision(v, 8, 23) if i == limit else v for i, v in enumerate(operands)))]


_AS_WRITTEN = {"mul": _product, "div": _quotient}


def _followed(jaxpr: Any, given: list[int]) -> tuple[Any, list[int]]:
    """The jaxpr, rewritten if need be, and how its results follow the point."""
    kinds, equations, widened = dict(zip(jaxpr.invars, given)), [], set()

    def kind_of(atom: Any) -> int:
        return FIXED if hasattr(atom, "val") else kinds.get(atom, FIXED)

    def is_real(atom: Any) -> bool:
        return hasattr(atom.aval, "dtype") and jax.dtypes.issubdtype(atom.aval.dtype, np.inexact)

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(kind_of, equation.invars))
        kind = max(operands, default=FIXED)
        found = [kind if is_real(atom) and name not in _ROUNDINGS else min(kind, STEPPED) for atom in equation.outvars]
        if name == "jit" and kind != FIXED:
            inner, found = _followed(equation.params["jaxpr"], operands)
            if inner is not equation.params["jaxpr"]:
                equation = equation.replace(params=equation.params | {"jaxpr": inner})
        elif name in _AS_WRITTEN and kind == STEPPED and is_real(equation.outvars[0]):
            (equation,) = jaxprs.equations_of(_AS_WRITTEN[name], equation.invars, equation.outvars)
        elif name == "convert_element_type" and kind == STEPPED and equation.invars[0].aval.dtype == np.float32:
            widened.update(equation.outvars * (equation.outvars[0].aval.dtype == np.float64))
        elif (
            name == "sub" and FIXED in operands and kind == STEPPED and equation.invars[operands.index(kind)] in widened
        ):
            rounded_fn = functools.partial(_difference, operands.index(FIXED))
            (equation,) = jaxprs.equations_of(rounded_fn, equation.invars, equation.outvars)
        kinds.update(zip(equation.outvars, found))
        equations.append(equation)
    same = all(new is old for new, old in zip(equations, jaxpr.eqns))
    return jaxpr if same else jaxprs.with_equations(jaxpr, equations), list(map(kind_of, jaxpr.outvars))


def as_written(jaxpr: Any) -> Any:
    """An opened jaxpr of `(*data, point)` that rounds each product and quotient of values that move in steps."""
    return _followed(jaxpr, [FIXED] * (len(jaxpr.invars) - 1) + [CONTINUOUS])[0]
