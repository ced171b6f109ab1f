"""Turn the runtime errors of equinox into NaN, so that a point at which diffrax gives up fails alone.

Such an error is a `cond` with a callback that raises, inside a jitted function of a known name. It would end the
whole search. Were that name to change, the error would reach the user, with advice.

This ends when equinox lets its caller choose what an error does.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import callbacks, jaxprs

_NAME = "branched_error_if_impl"


def _silent(equation: Any) -> list[Any]:
    def failed(*_: Any) -> list[Any]:
        kinds = [atom.aval for atom in equation.outvars]
        return [jnp.full(k.shape, np.nan if jnp.issubdtype(k.dtype, np.inexact) else 0, k.dtype) for k in kinds]

    name = equation.primitive.name
    if name == callbacks.PRIMITIVE:
        function: Any = failed
    elif name in ("unvmap_any", "unvmap_max"):  # These would fail every point of a batch with the one.
        function = lambda value: [jnp.max(value)]  # noqa: E731
    elif jaxprs.has_derivative_rule(name):  # The rule would trace the callback again.
        (body,) = jaxprs.inner_jaxprs(equation)
        function = functools.partial(jax.core.eval_jaxpr, body.jaxpr, body.consts)
    else:
        return [equation]
    return jaxprs.equations_of(function, equation.invars, equation.outvars)


def _is_check(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == _NAME


def _as_nan(equation: Any) -> list[Any]:
    if not _is_check(equation):
        return [equation]
    return [equation.replace(params=equation.params | {"jaxpr": jaxprs.rewritten(_silent, equation.params["jaxpr"])})]


def as_nan(jaxpr: Any) -> Any:
    """The jaxpr in which each such error gives NaN for the values that it guards."""
    return jaxprs.rewritten(_as_nan, jaxpr) if any(map(_is_check, jaxprs.equations(jaxpr))) else jaxpr


def is_one(error: BaseException) -> bool:
    """Whether a call that was not rewritten has raised such an error."""
    return "EquinoxRuntimeError" in f"{type(error).__name__} {error}"
