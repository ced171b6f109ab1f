"""`solve`: one run as a pure function."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compat import jaxprs, lapack, xla
from ..analysis import implicit
from ..core import bands, loop, ranking, tables
from ..core.incumbent import BEST
from ..core.method import Method
from ..core.settings import Hybrid, Paper
from ..core.task import Task
from ..core.violation import overshoot
from ..problem import pitfalls, tracing
from ..problem.problem import Problem
from ..runtime import engines, programs
from ..runtime.model import Data, Model
from ..runtime.strategy import choose, default_budget, suits_gauss_newton
from ..runtime.task import make_task
from . import options
from .solve_fit import Fitting


class Solution(NamedTuple):
    """What `solve` returns: a pytree of JAX arrays, with the meanings that they have in `Result`."""

    x: Any
    fun: jax.Array
    feasible: jax.Array
    violation: jax.Array
    evals: jax.Array


class FitSolution(NamedTuple):
    """What it returns for a fit: those, and the standard errors, which are shaped like `x`."""

    x: Any
    fun: jax.Array
    feasible: jax.Array
    violation: jax.Array
    evals: jax.Array
    stderr: Any


def _search(
    method: Method, primitives: frozenset[str], effort: xla.Effort, platform: str, outermost: bool
) -> Callable[..., Any]:
    def search(model: Model, task: Task, data: Data, key: jax.Array) -> tuple[jax.Array, ...]:
        run = jax.tree.map(jnp.asarray, tables.start(method, task, jax.random.bits(key, (2,), jnp.uint32)))
        best = loop.advance(
            engines.table(method, task, model, True), model.oracle(set()), task, data, run, None
        ).incumbent
        own = task.c_upper if best.bands is None else bands.tolerances(best.bands, task, best.bands.kept.band[BEST])
        return best.x[BEST], best.y[BEST], best.evals, own

    # The model is an argument, so that a new trace reads the caller's own. An earlier, equal one may have been
    # made from arrays that have since been overwritten.
    def adapted(model: Model, *inputs: Any) -> Any:
        return xla.adapted(functools.partial(search, model), primitives, platform)(*inputs)

    # Only the outermost `jit` may have compiler options.
    chosen = xla.compiler_options(platform, effort) if outermost else None
    return jax.jit(adapted, static_argnums=0, compiler_options=chosen)


def solve(
    problem: Problem,
    key: jax.Array,
    *,
    args: Any = None,
    method: str | Hybrid | Paper = "hybrid",
    max_evals: Any = None,
    target: Any = None,
) -> Any:
    """One run as a pure function, in the caller's precision, for use under `jit`, `vmap` and `grad`.

    `fun` and `x` have derivatives with respect to `args`, by implicit differentiation at the solution.
    They are NaN where none exists: at an infeasible or unconverged point or a kink, and for `x` also where
    a constraint is just starting to bind or the optimum is not isolated.

    A problem with a `loss` gets eight Gauss-Newton searches, and its solution also has `stderr`.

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
    if not (spec := problem._spec).jit:
        raise ValueError("solve needs functions that JAX can trace, but the problem has jit=False. Use minimize.")
    key_type, shape = getattr(key, "dtype", None), np.shape(key)
    if key_type is None or shape != (() if jax.dtypes.issubdtype(key_type, jax.dtypes.prng_key) else (2,)):
        raise TypeError(f"key is {key!r}. Give one key, such as jax.random.key(0); for several, use jax.vmap.")
    if args is not None:
        spec = replace(spec, args=args if type(args) is tuple else (args,))
    chosen, budget = options.read_method(method), max_evals
    if not isinstance(max_evals, jax.core.Tracer):
        budget = (
            default_budget(chosen, problem.lower.size)
            if max_evals is None
            else options.whole("max_evals", max_evals, 1, options.MAX_EVALS)
        )
        options.check_x0(spec, chosen, budget)
    if target is not None and not isinstance(target, jax.core.Tracer):
        target = options.real("target", target)

    dtype, platform = np.dtype(jnp.result_type(float)), xla.default_platform()
    with jax.default_matmul_precision("highest"):
        traced = tracing.trace(spec, dtype)
        pitfalls.IntegerCheck(spec, traced).refuse_faults()
        if dtype == np.float64:
            pitfalls.rounded_data(spec, traced)
        plain = make_task(spec, traced.layout, dtype, budget, target, max_evals is None)
        strategy = choose(chosen, plain, traced, platform)
        task, model, data = strategy.task, Model.of(spec, traced, strategy), Data.of(spec, traced, strategy.task)
        inputs = jax.tree.map(
            lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, (task, data, key)
        )
        effort: xla.Effort = "long" if task.newton else "short"  # The older emitters scatter slowly.
        outermost = not jaxprs.under_transformation(*jax.tree.leaves(inputs))
        kind = strategy.method, engines.primitives(model, task), effort, platform, outermost
        fitting = None if spec.loss is None else Fitting(spec, plain)
        safe = functools.partial(lapack.unbatched, primitives=lapack.FACTORISES, platform=platform)
        if fitting is not None and suits_gauss_newton(chosen, task):
            z, y, evals, tolerance = safe(fitting.searched)(key)
        else:
            z, y, evals, tolerance = programs.remembered((kind, model), lambda: _search(*kind))(model, *inputs)
        over = overshoot(task := bands.with_tolerances(inputs[0], tolerance), y)
        violation = ranking.worst(over)
        z, fun = safe(functools.partial(implicit.attach, model))(task, data, z, y)
        found = Solution(spec.space.to_model(model.flat(data, z)), spec.sign * fun, violation == 0, violation, evals)
        return found if fitting is None else FitSolution(*found, safe(fitting.stderr)(z))
