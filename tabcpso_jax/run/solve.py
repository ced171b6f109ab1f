"""`solve`: one run as a pure function."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import loop
from ..core.ledger import BEST
from ..core.settings import Hybrid, Method, Paper
from ..core.task import Task
from ..core.violation import overshoot
from ..problem import lapack, tracing
from ..problem.problem import Problem
from . import compiling, implicit, options, setup
from .setup import Data, Model


class Solution(NamedTuple):
    """What `solve` returns: a pytree of JAX arrays, with the meanings that they have in `Result`."""

    x: Any
    fun: jax.Array
    feasible: jax.Array
    violation: jax.Array
    evals: jax.Array


@functools.lru_cache(maxsize=16)
def _search(method: Method, model: Model, outermost: bool) -> Callable[..., Any]:
    def search(task: Task, data: Data, key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        state = loop.rules(method).start(method, task, jax.random.bits(key, (2,), jnp.uint32))
        ledger = loop.advance(method, model.oracle(set()), task, data, jax.tree.map(jnp.asarray, state), None).ledger
        return ledger.x[BEST], ledger.y[BEST], ledger.evals

    platform = jax.default_backend()
    # Only the outermost `jit` may have compiler options.
    chosen = compiling.compiler_options(platform) if outermost else None
    return jax.jit(lapack.unbatched(search, model.program.primitives, platform), compiler_options=chosen)


def solve(
    problem: Problem,
    key: jax.Array,
    *,
    args: Any = None,
    method: str | Hybrid | Paper = "hybrid",
    max_evals: Any = None,
    target: Any = None,
) -> Solution:
    """One run as a pure function, in the caller's precision, for use under `jit`, `vmap` and `grad`.

    `fun` and `x` have derivatives with respect to `args`, by implicit differentiation at the solution.
    They are NaN where none exists: at an infeasible or unconverged point or a kink, and for `x` also where
    a constraint is just starting to bind or the optimum is not isolated.

    Args:
        problem: What to solve. Its functions must be traceable.
        key: A JAX random key.
        args: Data in place of the problem's own `args`.
        method: As for `minimize`.
        max_evals: As for `minimize`. It may be traced.
        target: Likewise.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is {problem!r}. Give a tabc.Problem.")
    if not problem._jit:
        raise ValueError("solve needs functions that JAX can trace, but the problem has jit=False. Use minimize.")
    kind, shape = getattr(key, "dtype", None), np.shape(key)
    if kind is None or shape != (() if jax.dtypes.issubdtype(kind, jax.dtypes.prng_key) else (2,)):
        raise TypeError(f"key is {key!r}. Give one key, such as jax.random.key(0); for several, use jax.vmap.")
    if args is not None:
        problem = problem._with(_args=args if type(args) is tuple else (args,))
    chosen, budget = options.read_method(method), max_evals
    if not isinstance(max_evals, jax.core.Tracer):
        budget = (
            options.default_budget(chosen, problem.lower.size)
            if max_evals is None
            else options.whole("max_evals", max_evals, 1, options.MAX_EVALS)
        )
        options.check_x0(problem, chosen, budget)
    if target is not None and not isinstance(target, jax.core.Tracer):
        target = options.real("target", target)

    dtype = np.dtype(jnp.result_type(float))
    with jax.default_matmul_precision("highest"):
        traced = tracing.trace(problem, dtype)
        task = setup.make_task(problem, traced.layout, dtype, budget, target, max_evals is None)
        model, data = Model.of(problem, traced), setup.make_data(problem, traced, task)
        inputs = jax.tree.map(
            lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, (task, data, key)
        )
        outermost = not any(
            isinstance(leaf, jax.core.Tracer) for leaf in (jax.device_put(np.int32(0)), *jax.tree.leaves(inputs))
        )
        z, y, evals = _search(chosen, model, outermost)(*inputs)
        over = overshoot(inputs[0], y)
        violation = jnp.max(jnp.where(jnp.isnan(over), jnp.inf, over), initial=0.0)
        attach = lapack.unbatched(functools.partial(implicit.attach, model), implicit.FACTORISES, jax.default_backend())
        z, fun = attach(inputs[0], data, z, y)
        return Solution(
            problem._space.to_model(model.flat(data, z)), problem._sign * fun, violation == 0, violation, evals
        )
