"""Keep linear algebra from hanging a CPU search.

jaxlib 0.10.2 splits a batch of matrices among the threads of a pool, and waits for them on a thread of the
same pool. With as many batches at once as there are cores, all wait for ever. One matrix is never split, so
each batch becomes a loop over its matrices. This is done last, after `vmap` and differentiation, ours or the
caller's, so the rest of the model stays vectorised and the user's own batches are covered too.

jaxlib 0.12.1 does not hang, so this ends with our support for older ones.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from . import jaxprs

FACTORISES = frozenset({"lu"})  # The `primitives` of code of our own that calls LAPACK.
# Each primitive that calls LAPACK, and how many axes one item of its first operand has.
_ITEM_AXES = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve", "qr", "geqrf", "geqp3", "householder_product", "ormqr"), 2),
    **dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 2),
    "tridiagonal_solve": 1,
}
NEEDED = jaxlib.version.__version_info__ < (0, 12, 1)


def called_by(primitives: frozenset[str]) -> bool:
    """Whether any of these calls LAPACK on a CPU."""
    return not primitives.isdisjoint(_ITEM_AXES)


def _looped(equation: Any) -> list[Any]:
    """An equation that does the same, one item of its batch at a time."""
    axes = _ITEM_AXES.get(equation.primitive.name)
    if not axes or math.prod(batch := equation.invars[0].aval.shape[:-axes]) <= 1:
        return [equation]

    def one_by_one(*operands: Any) -> list[Any]:
        items = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(lambda item: equation.primitive.bind(*item, **equation.params), items)
        return [result.reshape(*batch, *result.shape[1:]) for result in jax.tree.leaves(results)]

    return jaxprs.equations_of(one_by_one, equation.invars, equation.outvars)


_rewrite = functools.partial(jaxprs.rewritten, _looped)


def unbatched(function: Callable[..., Any], primitives: frozenset[str], platform: str) -> Callable[..., Any]:
    """`function`, made safe if it is for a CPU and the `primitives` in it call LAPACK."""
    if not NEEDED or platform != "cpu" or not called_by(primitives):
        return function
    from . import lowering_hook

    return functools.partial(lowering_hook.call, _rewrite, function)
