"""Rewrite a function's jaxpr just before it runs, after whatever `vmap` and derivatives the caller wraps it in.

The function is held in a primitive of its own. Each transformation of that primitive transforms the function
and puts the result in the primitive again, so only lowering, or an eager call, sees inside it.

Only `lapack` needs this, and it ends with that.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from .jaxprs import evaluate, opened

Rewrite = Callable[[Jaxpr], Jaxpr]

_held = Primitive("rewritten_late")
_held.multiple_results = True


def call(rewrite: Rewrite, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, by way of a `rewrite` that keeps its values."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    results = _held.bind(*closed.consts, *jax.tree.leaves(inputs), jaxpr=opened(closed), rewrite=rewrite)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*operands: Any, jaxpr: Jaxpr, rewrite: Rewrite) -> list[Any]:
    return evaluate(rewrite(jaxpr), *operands)


def _shapes(*_: Any, jaxpr: Jaxpr, rewrite: Rewrite) -> tuple[list[Any], Any]:
    return [atom.aval for atom in jaxpr.outvars], jaxpr.effects


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, jaxpr: Jaxpr, rewrite: Rewrite) -> tuple[Any, Any]:
    results = call(rewrite, jax.vmap(functools.partial(evaluate, jaxpr), tuple(axes)), *operands)
    return results, [0] * len(results)


def _evaluate_with(jaxpr: Jaxpr, operands: Sequence[Any], changed: dict[int, Any]) -> list[Any]:
    return evaluate(jaxpr, *(changed.get(i, operand) for i, operand in enumerate(operands)))


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, jaxpr: Jaxpr, rewrite: Rewrite) -> tuple[Any, Any]:
    def push(tangents: dict[int, Any]) -> Any:
        varied = {i: operands[i] for i in tangents}
        return jax.jvp(functools.partial(_evaluate_with, jaxpr, operands), (varied,), (tangents,))[1]

    # Two calls, so that reverse mode can make the first now and transpose the second.
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    return _held.bind(*operands, jaxpr=jaxpr, rewrite=rewrite), call(rewrite, push, moving)


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Jaxpr, rewrite: Rewrite) -> list[Any]:
    linear = {i: operand.aval for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)}

    def pull(cotangents: dict[int, Any]) -> Any:
        def used(changed: dict[int, Any]) -> dict[int, Any]:
            results = _evaluate_with(jaxpr, operands, changed)
            return {i: results[i] for i in cotangents}

        return jax.linear_transpose(used, linear)(cotangents)[0]

    # An unused result is left out, not multiplied by 0: its derivative may be NaN.
    pulled = call(rewrite, pull, {i: each for i, each in enumerate(cotangents) if type(each) is not ad.Zero})
    return [pulled.get(i) for i in range(len(operands))]


_held.def_impl(_run)
_held.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_held, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_held] = _batch
ad.primitive_jvps[_held] = _jvp
ad.primitive_transposes[_held] = _transpose
