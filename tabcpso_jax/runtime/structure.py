"""What a traced model's program shows: where its derivatives can be other than 0, and what an iteration would cost."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .._compat import dependence, fingerprint, jaxprs
from .._compat.dependence import Dependence
from ..core.local.pattern import Pattern, Relaxation, Structure
from ..core.task import Task
from ..problem.tracing import Program, Traced
from . import programs

Judgement = TypeVar("Judgement")

DENSE_TREE, TREE_SLOPES = 500, 1_000_000  # Tuned by trial. Variables, and entries of the Jacobian, that a tree holds.
# Measured on a CPU, in operations of about a nanosecond.
LOOPING_MODEL, POINT, ITERATION, ITERATION_FIXED, PASS, PRODUCT, FLOP, BLOCK = 1e5, 15, 100, 3e4, 3, 3, 0.1, 3e3


def mask(variables: Collection[int], n: int) -> np.ndarray:
    """(n,) true for these variables."""
    return np.isin(np.arange(n), list(variables))


def judged(
    traced: Traced, varying: Collection[int], question: Hashable, judge_fn: Callable[[Dependence], Judgement]
) -> Judgement:
    """What `judge_fn` makes of the program's dependences, remembered while the data that they rest on is the same.

    The `varying` leaves of the data differ from run to run, and count from the end.
    """
    space, leaves = traced.spec.space, traced.data
    data = [
        None if i - len(leaves) in varying or isinstance(leaf, jax.core.Tracer) else leaf
        for i, leaf in enumerate(leaves)
    ]

    def digests(read: Collection[int]) -> dict[int, Any]:
        return {i: None if data[i] is None else fingerprint.array_digest(np.asarray(data[i])) for i in read}

    key = "structure", traced.program, traced.layout.n_ineq, space.log.tobytes(), space.integer.tobytes(), question
    last: dict[str, tuple[dict[int, Any], Judgement]] = programs.remembered(key, dict)
    if (known := last.get("found")) is None or known[0] != digests(known[0]):
        found = dependence.of(traced.program.jaxpr, data)
        # A variable on a log scale bends whatever reads it.
        found.pairs.update((own := frozenset({i}), own) for i in np.flatnonzero(space.log).tolist())
        known = last["found"] = digests(found.read), judge_fn(found)
    return known[1]


def _twice_differentiable(program: Program, data: list[Any], x: Any) -> bool:
    def bend(x: Any) -> Any:
        return jax.jvp(jax.grad(lambda at: program(data, at).sum()), (x,), (x,))

    try:
        jax.eval_shape(bend, x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def pattern(traced: Traced, task: Task, found: Dependence, banded: bool = True) -> Pattern | None:
    """None if JAX cannot take the second derivatives, or if the Newton matrix would not fit: as a band, if `banded`."""
    from . import ordering  # It imports SciPy, which small problems need not wait for.

    ordered, point = ordering.pattern_of(found, task.n, banded), jax.ShapeDtypeStruct((task.n,), task.dtype)
    return ordered if ordered is not None and _twice_differentiable(traced.program, traced.data, point) else None


def relaxation(traced: Traced, task: Task, found: Dependence) -> Relaxation:
    """The integers that may be given fractions, and the linear constraints."""
    n, m, space = task.n, task.m, traced.spec.space
    curved, rows = {dependence.CURVED, *np.flatnonzero(space.log).tolist()}, found.values[1:]
    linear = np.array([curved.isdisjoint(row) for row in rows], bool)
    sides = [side for side in range(2 * m) if linear[side % m] and (side < m or side - m >= traced.layout.n_ineq)]
    row, column = np.array([(side, i) for side in sides for i in sorted(rows[side % m])], int).reshape(-1, 2).T
    relaxable = space.integer & ~mask(found.counted, n)
    return Relaxation(relaxable, linear, row, column, n <= DENSE_TREE and n * m <= TREE_SLOPES)


def of(
    traced: Traced, task: Task, found: Dependence, pattern: Pattern | None, relaxation: Relaxation | None = None
) -> Structure:
    """These findings, with an estimate of an iteration's time."""
    n, m, operations = task.n, task.m, jaxprs.operations(traced.program.jaxpr)
    model = LOOPING_MODEL if operations == np.inf else operations
    iteration, digest = ITERATION_FIXED + ITERATION * (n + m), hashlib.sha256()
    if pattern is None:
        iteration += PASS * model * min(n, 1 + m) + PRODUCT * n * m
    else:
        band, whole_rows = pattern.band, 1 + pattern.dense.size
        iteration += PASS * model * (pattern.colours.max() + whole_rows) + PRODUCT * pattern.pairs.shape[1]
        iteration += band.blocks * (BLOCK + FLOP * band.block**2 * (band.stride + whole_rows + band.border))
        for part in map(np.asarray, (*pattern, *(relaxation or ()))):
            digest.update(repr(part.shape).encode() + part.tobytes())
    work = max(1, round(iteration / (model + POINT * (n + m))))
    linear = sum(dependence.CURVED not in row for row in found.values[1:])
    return Structure(work, float(iteration), digest.hexdigest(), linear, pattern, relaxation)
