"""Turn a problem into what the core takes: a task, and each run's first state."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from ..core import tables
from ..core.arrays import constant, repeated
from ..core.local.solvers import DENSE_LIMIT
from ..core.method import Method
from ..core.task import Task, unscaled
from ..problem.layout import Layout
from ..problem.spec import Spec

FEWEST_ROWS, MOST_ROWS = 16, 1024  # The objective and the constraints are padded to a power of two between these.
WIDEST_FLOAT32 = 1e18  # A bound whose square float32 still holds.


def inward(limit: np.ndarray, dtype: np.dtype, towards: float) -> np.ndarray:
    """`limit` in `dtype`, rounded to the side of `towards`."""
    rounded = limit.astype(dtype)
    outside = rounded < limit if towards > 0 else rounded > limit
    return np.where(outside, np.nextafter(rounded, dtype.type(towards)), rounded)


def make_task(spec: Spec, layout: Layout, dtype: np.dtype, budget: Any, target: Any, self_stop: bool) -> Task:
    """The task, in the search form and with the objective to be minimised."""
    space = spec.space
    lower, upper = space.to_search(space.lower), space.to_search(space.upper)
    if dtype == np.float32:
        widest = np.where(space.integer, 2.0**24, WIDEST_FLOAT32)
        lower, upper = np.where(space.missing, np.clip([lower, upper], -widest, widest), [lower, upper])
        for i in np.flatnonzero(np.maximum(np.abs(lower), np.abs(upper)) > widest)[:1]:
            raise ValueError(
                f"{space.names[i]} has the bounds {tuple(space.limits[:, i].tolist())}, too wide for float32. "
                "Use float64."
            )
    low, high = inward(lower, dtype, np.inf), inward(upper, dtype, -np.inf)
    low, high = (np.where(low > high, lower.astype(dtype), side) for side in (low, high))
    tolerance = inward(spec.tolerances(layout), dtype, -np.inf)
    movable, x0 = (high > low) & ~space.integer, np.clip(space.to_search(spec.x0).astype(dtype), low, high)

    def scalar(value: Any, kind: Any) -> jax.Array:
        return value.astype(kind) if isinstance(value, jax.Array) else constant(value, kind)

    return Task(
        lower=constant(low),
        upper=constant(high),
        integer=constant(space.integer.copy()) if space.integer.any() else None,
        c_lower=constant(np.where(np.arange(layout.size) < layout.n_ineq, -np.inf, -tolerance), dtype),
        c_upper=constant(tolerance),
        constraints=constant(layout.size, np.int32),
        x0=constant(x0),
        first=constant(x0[0] if len(x0) else np.full(space.size, np.nan), dtype),
        budget=scalar(budget, np.int32),
        target=scalar(-np.inf if target is None else spec.sign * target, dtype),
        self_stop=constant(self_stop),
        jacobian_cost=constant(space.size if spec.jit else movable.sum(), np.int32),
        unscaled=unscaled(low, high, space.missing.any(axis=0) & ~space.log, x0),
        costly=None if spec.jit else constant(True),
        relative=constant(tolerance * relative) if (relative := spec.relative(layout)).any() else None,
    )


def lifted(task: Task, dropped: np.ndarray | None) -> Task:
    """The task with the `dropped` constraints lifted. It has the same shapes, so it needs no new compile."""
    if dropped is None:
        return task
    low, high = np.where(dropped, -np.inf, task.c_lower), np.where(dropped, np.inf, task.c_upper)
    relative = None if task.relative is None else constant(task.relative * ~dropped)
    return task._replace(c_lower=constant(low, task.dtype), c_upper=constant(high, task.dtype), relative=relative)


def padded(task: Task) -> Task:
    """The task with lifted constraints added, so that models of nearly the same size share their compiled steps."""
    if task.n > DENSE_LIMIT or task.m >= MOST_ROWS:  # The extra rows would cost more than a compile saves.
        return task
    extra = max(FEWEST_ROWS, 1 << task.m.bit_length()) - 1 - task.m
    return task._replace(
        c_lower=constant(np.pad(task.c_lower, (0, extra), constant_values=-np.inf)),
        c_upper=constant(np.pad(task.c_upper, (0, extra), constant_values=np.inf)),
        relative=None if task.relative is None else constant(np.pad(task.relative, (0, extra))),
    )


def streams(seeds: list[int]) -> np.ndarray:
    """The two words from which each seed's random numbers come."""
    return np.array([np.random.SeedSequence(seed).generate_state(2) for seed in seeds], np.uint32).reshape(-1, 2)


def first_states(method: Method, task: Task, seeds: list[int]) -> Any:
    """The first state of one run for each seed, stacked."""
    one = tables.start(method, task, constant([0, 0], np.uint32))
    return repeated(one, len(seeds))._replace(stream=streams(seeds))
