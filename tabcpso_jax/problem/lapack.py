"""Keep linear algebra from hanging a CPU search.

jaxlib 0.10.2 splits a batch of matrices among the threads of a pool, and waits for them on a thread of the
same pool. With as many batches at once as there are cores, all wait for ever. One matrix is never split, so
each batch becomes a loop over its matrices. This is done last, after `vmap` and differentiation, ours or the
caller's, so the rest of the model stays vectorised and the user's own batches are covered too.
"""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from . import late

# Each primitive that calls LAPACK, and how many axes one item of its first operand has.
_ITEM_AXES = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve", "qr", "geqrf", "geqp3", "householder_product", "ormqr"), 2),
    **dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 2),
    "tridiagonal_solve": 1,
}
# Outside `jit`, each new copy of an inner jaxpr would be compiled again.
_copies: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _looped(equation: Any, batch: tuple[int, ...]) -> Any:
    """An equation that does the same, one item of the `batch` at a time."""

    def one_by_one(*operands: Any) -> list[Any]:
        items = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(lambda item: equation.primitive.bind(*item, **equation.params), items)
        return [result.reshape(*batch, *result.shape[1:]) for result in jax.tree.leaves(results)]

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    (call,) = jax.make_jaxpr(lambda *operands: jax.jit(one_by_one)(*operands))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _rewritten(value: Any) -> Any:
    """A jaxpr, or a parameter that may hold some, with no batch left in it."""
    if isinstance(value, Jaxpr):
        return value.replace(eqns=[_rewritten_equation(equation) for equation in value.eqns])
    if isinstance(value, ClosedJaxpr):
        if value not in _copies:
            _copies[value] = value.replace(jaxpr=_rewritten(value.jaxpr))
        return _copies[value]
    if isinstance(value, tuple) and any(isinstance(item, Jaxpr | ClosedJaxpr) for item in value):
        return getattr(value, "_make", tuple)(map(_rewritten, value))
    return value


def _rewritten_equation(equation: Any) -> Any:
    if axes := _ITEM_AXES.get(equation.primitive.name):
        batch = equation.invars[0].aval.shape[:-axes]
        return _looped(equation, batch) if math.prod(batch) > 1 else equation
    return equation.replace(params={name: _rewritten(value) for name, value in equation.params.items()})


def unbatched(function: Callable[..., Any], primitives: frozenset[str], platform: str) -> Callable[..., Any]:
    """`function`, made safe if it is for a CPU and the `primitives` in it call LAPACK."""
    if platform != "cpu" or primitives.isdisjoint(_ITEM_AXES):
        return function
    return functools.partial(late.call, _rewritten, function)
