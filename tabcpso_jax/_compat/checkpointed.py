"""Let forward mode through the loops of equinox, with which diffrax solves an ODE.

Such a loop is a `while_loop` under a `custom_vjp`, whose rule recomputes it from checkpoints. That bars forward mode,
which for a few variables is several times as fast, and compiles sooner. The rule is the loop's exact derivative, so
nothing is lost without it. It is known by a name that equinox gives it: were that to change, reverse mode is used.

This ends when JAX can take forward mode through a `custom_vjp`.
"""

from __future__ import annotations

import functools
from typing import Any

import jax

from . import jaxprs

_NAME = "checkpointed-no-vjp"


def _is_loop(equation: Any) -> bool:
    if not equation.primitive.name.startswith("custom_vjp_call"):
        return False
    inside = (inner for body in jaxprs.inner_jaxprs(equation) for inner in body.eqns)
    return any(inner.primitive.name == "while" and _NAME in str(inner.source_info.name_stack) for inner in inside)


def _bare(equation: Any) -> list[Any]:
    if not _is_loop(equation):
        return [equation]
    (body,) = jaxprs.inner_jaxprs(equation)
    call = functools.partial(jax.core.eval_jaxpr, body.jaxpr, body.consts)
    return jaxprs.equations_of(call, equation.invars, equation.outvars)


def without_rules(jaxpr: Any) -> Any | None:
    """The jaxpr with each such loop bare, or None if it has none."""
    return jaxprs.rewritten(_bare, jaxpr) if any(map(_is_loop, jaxprs.equations(jaxpr))) else None
