"""Choose a traced model's local solver from its size, structure and smoothness, and estimate what that costs.

    variables    the model                                                  local solver
    up to 30     any                                                        SQP
    up to 160    kinks, jumps, whole integers, or a few constraints         SQP
                 no constraint                                              L-BFGS
                 else                                                       interior point
    more         many constraints; or smooth, and banded or not too large   interior point
                 else                                                       augmented Lagrangian on L-BFGS

A model whose second derivatives JAX cannot take, or whose Newton matrix would not fit, gets what is left in its row.
One whose integers may be relaxed gets the interior-point solver from a smaller size: see `_lattice`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from .._compat import dependence, fingerprint, jaxprs
from ..core.local.pattern import Lattice, Pattern, Profile
from ..core.local.solvers import DENSE_LIMIT
from ..core.settings import Finish, Hybrid, Settings
from ..core.task import Task
from ..problem.tracing import Program, Traced
from . import programs
from .options import MAX_EVALS
from .task import with_corners

# Tuned by trial.
SMALL, CROWDED = 30, 0.15  # Variables; and constraints for each of them, from which there are many.
DENSE_NEWTON = 400  # Variables up to which a dense Newton matrix pays for a few constraints.
TINY, RELAXED_SHARE = 16, 0.5  # No relaxation is used up to so many variables, or for a smaller share of the integers.
DENSE_TREE, TREE_SLOPES = 500, 1_000_000  # Variables, and entries of the Jacobian, up to which a tree is searched.
QUICK_READING = 10_000  # Entries of an array, beyond which a small model is not read just for its kinks.
ITERATIONS = 100_000  # A default call's budget, in Jacobians.
# Measured on a CPU, in operations of about a nanosecond.
LOOPING_MODEL, POINT, ITERATION, ITERATION_FIXED, PASS, PRODUCT, FLOP, BLOCK = 1e5, 15, 100, 3e4, 3, 3, 0.1, 3e3


class _Reading(NamedTuple):
    """What one program was found to be."""

    profile: Profile | None
    cornered: np.ndarray  # (n,) bool: the variables that have kinks of their own
    marks: dict[int, Any]  # digests of the leaves of the data on whose numbers that depends
    refusal: str  # why its integers are not relaxed, if that was asked


def _twice_differentiable(program: Program, data: list[Any], x: Any) -> bool:
    def bend(x: Any) -> Any:
        return jax.jvp(jax.grad(lambda at: program(data, at).sum()), (x,), (x,))

    try:
        jax.eval_shape(bend, x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _estimate(
    program: Program, n: int, m: int, linear: int, pattern: Pattern | None, lattice: Lattice | None = None
) -> Profile:
    model = min(operations := jaxprs.operations(program.jaxpr), LOOPING_MODEL if operations == np.inf else np.inf)
    iteration, digest = ITERATION_FIXED + ITERATION * (n + m), hashlib.sha256()
    if pattern is None:
        iteration += PASS * model * min(n, 1 + m) + PRODUCT * n * m
    else:
        band, dense_rows = pattern.band, 1 + pattern.thick.size
        iteration += PASS * model * (pattern.colours.max() + dense_rows) + PRODUCT * pattern.pairs.shape[1]
        iteration += band.blocks * (BLOCK + FLOP * band.block**2 * (band.stride + dense_rows + band.border))
        for part in map(np.asarray, (*pattern, *(lattice or ()))):
            digest.update(repr(part.shape).encode() + part.tobytes())
    work = max(1, round(iteration / (model + POINT * (n + m))))
    return Profile(work, float(iteration), digest.hexdigest(), linear, pattern, lattice)


def _mask(variables: Collection[int], n: int) -> np.ndarray:
    return np.isin(np.arange(n), list(variables))


def _pattern(traced: Traced, task: Task, found: dependence.Dependence) -> Pattern | None:
    from . import ordering  # It imports SciPy, which small problems need not wait for.

    pattern, point = ordering.pattern_of(found, task.n), jax.ShapeDtypeStruct((task.n,), task.dtype)
    return pattern if pattern is not None and _twice_differentiable(traced.program, traced.data, point) else None


def _lattice(traced: Traced, task: Task, found: dependence.Dependence) -> Lattice | str:
    """If the relaxation is harmless, for a pure model that uses its integers only in arithmetic, and is worth using.

    Otherwise, why not. It needs the interior-point solver, which only comes near an optimum on a kink where SQP lands
    on it. A kink in integers alone is gone once they are fixed.
    """
    n, m, space = task.n, task.m, traced.spec.space
    relaxable = space.integer & ~_mask(found.counted, n)
    if relaxable.sum() < RELAXED_SHARE * space.integer.sum():
        name = space.names[np.argmax(space.integer & ~relaxable)]
        return f"most of them, such as {name}, are used in more than arithmetic, as in an index or a comparison"
    if (rough := _mask(found.kinked, n) & ~space.integer).any() and n <= DENSE_LIMIT:
        return (
            f"{space.names[np.argmax(rough)]} reaches a kink, such as abs or maximum. To have them relaxed, write the "
            "kink as a new variable with an inequality for each side"
        )
    curved, rows = {dependence.CURVED, *np.flatnonzero(space.log).tolist()}, found.values[1:]
    linear = np.array([curved.isdisjoint(row) for row in rows], bool)
    sides = [side for side in range(2 * m) if linear[side % m] and (side < m or side - m >= traced.layout.n_ineq)]
    row, column = np.array([(side, i) for side in sides for i in sorted(rows[side % m])], int).reshape(-1, 2).T
    # Without rows to guide it, differential evolution is the better search of a small or a wavy landscape.
    tied = relaxable[column].any() if n <= SMALL else (relaxable & _mask(frozenset().union(*rows), n)).any()
    if not tied and n <= (SMALL if dependence.NOT_POLYNOMIAL.isdisjoint(traced.program.primitives) else DENSE_LIMIT):
        return "no constraint that could guide it holds one"
    return Lattice(relaxable, linear, row, column, n <= DENSE_TREE and n * m <= TREE_SLOPES)


def _profile(traced: Traced, task: Task, found: dependence.Dependence, lattice: Lattice | str) -> Profile | None:
    program, n, m = traced.program, task.n, task.m
    found.pairs.update((own := frozenset({i}), own) for i in np.flatnonzero(traced.spec.space.log).tolist())
    linear = sum(dependence.CURVED not in row for row in found.values[1:])
    if isinstance(lattice, Lattice) and (pattern := _pattern(traced, task, found)):
        return _estimate(program, n, m, linear, pattern, lattice)
    if n <= (SMALL if task.integer is None else DENSE_LIMIT):
        return None
    crowded, large, pattern = m >= CROWDED * n, n > DENSE_LIMIT, None
    if (crowded and large) or (found.smooth and (crowded or large)):
        pattern = _pattern(traced, task, found)
    if pattern is not None and not (crowded or pattern.band.blocks > 1 or (m > 0 and n <= DENSE_NEWTON)):
        pattern = None
    # Generations search whole integers better than hops do, and only Newton's method is worth the loss.
    wanted = pattern is not None or (task.integer is None and (large or (found.smooth and m == 0)))
    return _estimate(program, n, m, linear, pattern) if wanted else None


def _reading(traced: Traced, task: Task, varying: Collection[int], relaxing: bool) -> _Reading:
    """Remembered for as long as the data that it depends on is the same. The `varying` leaves count from the end."""
    space, leaves = traced.spec.space, traced.data
    data = [
        None if i - len(leaves) in varying or isinstance(leaf, jax.core.Tracer) else leaf
        for i, leaf in enumerate(leaves)
    ]

    def marks(read: Collection[int]) -> dict[int, Any]:
        return {i: None if data[i] is None else fingerprint.array_digest(np.asarray(data[i])) for i in read}

    key = "profile", traced.program, traced.layout.n_ineq, space.log.tobytes(), space.integer.tobytes(), relaxing
    last: dict[str, _Reading] = programs.remembered(key, dict)
    if (known := last.get("found")) is None or known.marks != marks(known.marks):
        found = dependence.of(traced.program.jaxpr, data)
        profile = _profile(traced, task, found, lattice := _lattice(traced, task, found) if relaxing else "")
        if isinstance(lattice, Lattice):
            lattice = "" if profile and profile.lattice else "its second derivatives are missing, or too many"
        known = last["found"] = _Reading(profile, _mask(found.cornered, task.n), marks(found.read), lattice)
    return known


def not_relaxed(task: Task, traced: Traced, method: Settings, varying: Collection[int] = ()) -> str:
    """Why a model's integers are not relaxed; nothing if they are, or if it has none."""
    if task.integer is None:
        return ""
    if not (isinstance(method, Hybrid) and method.polish):
        return "the method takes no derivatives"
    if task.n <= TINY:
        return f"there are at most {TINY} variables"
    if any(map(jaxprs.calls_out, traced.program.primitives)):
        return "the model has a callback or jax.debug.print, which would be given fractions"
    return _reading(traced.relaxed, task, {i - len(traced.data) for i in varying}, True).refusal


def profiled(task: Task, traced: Traced, method: Settings, varying: Collection[int] = ()) -> Task:
    """The task with what its program shows. The `varying` leaves of the data differ from run to run."""
    if not (isinstance(method, Hybrid) and method.polish):
        return task
    primitives, varying, known = traced.program.primitives, {i - len(traced.data) for i in varying}, None
    if task.integer is not None and task.n > TINY and not any(map(jaxprs.calls_out, primitives)):
        known = _reading(traced.relaxed, task, varying, True)
        if traced.relaxed is not traced and (known.profile is None or known.profile.lattice is None):
            known = None
    may_have_corners = task.m > 0 and not dependence.NOT_SMOOTH.isdisjoint(primitives)
    may_have_corners &= jaxprs.largest_array(traced.program.jaxpr) <= QUICK_READING
    if known is None and (may_have_corners or task.n > (SMALL if task.integer is None else DENSE_LIMIT)):
        known = _reading(traced, task, varying, False)
    if known is None:
        return task
    if known.profile is None:
        return with_corners(task, method, known.cornered) if task.m else task
    budget: Any = task.budget
    if task.self_stop and not isinstance(method, Finish):
        budget = np.array(max(int(budget), min(ITERATIONS * task.n, MAX_EVALS)), np.int32)
    return task._replace(profile=known.profile, budget=budget)
