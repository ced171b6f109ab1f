"""Choose a traced model's local solver from its size, structure and smoothness, and estimate what that costs.

    variables    the model                                                  local solver
    up to 30     any                                                        SQP
    up to 160    kinks, jumps, integers, or a few constraints               SQP
                 no constraint                                              L-BFGS
                 else                                                       interior point
    more         many constraints; or smooth, and banded or not too large   interior point
                 else                                                       augmented Lagrangian on L-BFGS

A model whose second derivatives JAX cannot take, or whose Newton matrix would not fit, gets what is left in its row.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from .._compat import dependence, fingerprint, jaxprs
from ..core.local.pattern import Pattern, Profile
from ..core.local.solvers import DENSE_LIMIT
from ..core.settings import Hybrid, Settings
from ..core.task import Task
from ..problem.tracing import Program, Traced
from . import programs
from .options import MAX_EVALS

# Tuned by trial.
SMALL, CROWDED = 30, 0.15  # Variables; and constraints for each of them, from which there are many.
DENSE_NEWTON = 400  # Variables up to which a dense Newton matrix pays for a few constraints.
ITERATIONS = 100_000  # A default call's budget, in Jacobians.
# Measured on a CPU, in operations of about a nanosecond.
LOOPING_MODEL, POINT, ITERATION, ITERATION_FIXED, PASS, PRODUCT, FLOP, BLOCK = 1e5, 15, 100, 3e4, 3, 3, 0.1, 3e3


def _twice_differentiable(program: Program, data: list[Any], x: Any) -> bool:
    def bend(x: Any) -> Any:
        return jax.jvp(jax.grad(lambda at: program(data, at).sum()), (x,), (x,))

    try:
        jax.eval_shape(bend, x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _estimate(program: Program, n: int, m: int, linear: int, pattern: Pattern | None) -> Profile:
    model = min(operations := jaxprs.operations(program.jaxpr), LOOPING_MODEL if operations == np.inf else np.inf)
    iteration, digest = ITERATION_FIXED + ITERATION * (n + m), hashlib.sha256()
    if pattern is None:
        iteration += PASS * model * min(n, 1 + m) + PRODUCT * n * m
    else:
        band, dense_rows = pattern.band, 1 + pattern.thick.size
        iteration += PASS * model * (pattern.colours.max() + dense_rows) + PRODUCT * pattern.pairs.shape[1]
        iteration += band.blocks * (BLOCK + FLOP * band.block**2 * (band.stride + dense_rows + band.border))
        for part in pattern:
            digest.update(repr(np.shape(part)).encode() + np.asarray(part).tobytes())
    work = max(1, round(iteration / (model + POINT * (n + m))))
    return Profile(work, float(iteration), digest.hexdigest(), linear, pattern)


def _profile(traced: Traced, task: Task, data: list[Any], curved: np.ndarray) -> tuple[Profile | None, set[int]]:
    """The profile, and the leaves of the data on whose numbers it depends. The `curved` variables are log-scaled."""
    from . import ordering  # It imports SciPy, which small problems need not wait for.

    program, n, m = traced.program, task.n, task.m
    found = dependence.of(program.jaxpr, data)
    found.pairs.update((own := frozenset({i}), own) for i in np.flatnonzero(curved).tolist())
    crowded, large, pattern = m >= CROWDED * n, n > DENSE_LIMIT, None
    if (crowded and large) or (found.smooth and (crowded or large)):
        pattern = ordering.pattern_of(found, n)
    if pattern is not None:
        pays = crowded or pattern.band.blocks > 1 or (m > 0 and n <= DENSE_NEWTON)
        if not pays or not _twice_differentiable(program, traced.data, jax.ShapeDtypeStruct((n,), task.dtype)):
            pattern = None
    wanted = pattern is not None or large or (found.smooth and m == 0)
    linear = sum(dependence.CURVED not in row for row in found.values[1:])
    return _estimate(program, n, m, linear, pattern) if wanted else None, found.read


def profiled(task: Task, traced: Traced, method: Settings, log: np.ndarray, varying: Collection[int] = ()) -> Task:
    """The task with its profile, if it gets one. The `varying` leaves of the data differ from run to run."""
    least = SMALL if task.integer is None else DENSE_LIMIT
    if task.n <= least or not (isinstance(method, Hybrid) and method.polish):
        return task
    data = [None if i in varying or isinstance(leaf, jax.core.Tracer) else leaf for i, leaf in enumerate(traced.data)]

    def marks(read: Collection[int]) -> dict[int, Any]:
        return {i: None if data[i] is None else fingerprint.array_digest(np.asarray(data[i])) for i in read}

    last: dict[str, Any] = programs.remembered(("profile", traced.program, log.tobytes()), dict)
    known = last.get("found")
    if known is None or known[1] != marks(known[1]):
        profile, read = _profile(traced, task, data, log)
        known = last["found"] = profile, marks(read)
    if known[0] is None or not task.self_stop:
        return task._replace(profile=known[0])
    budget = max(int(task.budget), min(ITERATIONS * task.n, MAX_EVALS))
    return task._replace(profile=known[0], budget=np.array(budget, np.int32))  # type: ignore[arg-type]
