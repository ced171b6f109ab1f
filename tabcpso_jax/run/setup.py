"""Turn a problem into what the core takes: a task, an oracle and each run's first state."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import differences, loop
from ..core.settings import Method
from ..core.task import Array, Task
from ..problem.layout import Layout
from ..problem.problem import Problem
from ..problem.tracing import Program, Traced

FORWARD_UP_TO = 32  # Forward mode is the less prone to NaN, so it is preferred while it is cheap.


@contextlib.contextmanager
def precision(dtype: np.dtype) -> Iterator[None]:
    """The scope in which to trace, compile and call. It holds for this thread alone."""
    with jax.enable_x64(dtype == np.float64), jax.default_matmul_precision("highest"):
        yield


def _inward(limit: np.ndarray, dtype: np.dtype, towards: float) -> np.ndarray:
    """`limit` in `dtype`, rounded to the side of `towards`."""
    rounded = limit.astype(dtype)
    outside = rounded < limit if towards > 0 else rounded > limit
    return np.where(outside, np.nextafter(rounded, dtype.type(towards)), rounded)


def make_task(problem: Problem, layout: Layout, dtype: np.dtype, budget: Any, target: Any, self_stop: bool) -> Task:
    """The task, in the search form and with the objective to be minimised."""
    space = problem._space
    lower, upper = space.to_search(space.lower), space.to_search(space.upper)
    if dtype == np.float32:
        size = np.maximum(np.abs(lower), np.abs(upper))
        for i in np.flatnonzero(size > np.where(space.integer, 2.0**24, 1e18))[:1]:
            raise ValueError(
                f"{space.names[i]} has the bounds ({lower[i]}, {upper[i]}), too wide for float32. Use float64."
            )
    low, high = _inward(lower, dtype, np.inf), _inward(upper, dtype, -np.inf)
    low, high = (np.where(low > high, lower.astype(dtype), side) for side in (low, high))
    tolerance = _inward(layout.tolerances(problem._eq_tol), dtype, -np.inf)
    movable = (high > low) & ~space.integer

    def scalar(value: Any, kind: Any) -> Array:
        return value.astype(kind) if isinstance(value, jax.Array) else np.asarray(value, kind)

    return Task(
        lower=low,
        upper=high,
        integer=space.integer.copy() if space.integer.any() else None,
        floor=np.concatenate([np.full(layout.n_ineq, -np.inf, dtype), -tolerance]),
        ceiling=np.concatenate([np.zeros(layout.n_ineq, dtype), tolerance]),
        x0=np.clip(space.to_search(problem._x0).astype(dtype), low, high),
        budget=scalar(budget, np.int32),
        target=scalar(-np.inf if target is None else problem._sign * target, dtype),
        self_stop=np.asarray(self_stop),
        jacobian_cost=np.asarray(space.size if problem._jit else movable.sum(), np.int32),
    )


def without(task: Task, dropped: np.ndarray | None) -> Task:
    """The task with the `dropped` constraints lifted. It has the same shapes, so it needs no new compile."""
    if dropped is None:
        return task
    infinite = np.full_like(task.floor, np.inf)
    return task._replace(
        floor=np.where(dropped, -infinite, task.floor), ceiling=np.where(dropped, infinite, task.ceiling)
    )


def streams(seeds: list[int]) -> np.ndarray:
    """The two words from which each seed's random numbers come."""
    return np.stack([np.random.SeedSequence(seed).generate_state(2) for seed in seeds])


class NotDifferentiable(Exception):
    """JAX has no derivative of the function."""


def autodiff(function: Callable[[Array], Array], x: Array) -> Array:
    """The Jacobian, by whichever mode works: a `while_loop` allows only forward, a `custom_vjp` only reverse."""
    for mode in (jax.jacfwd, jax.jacrev) if x.size <= FORWARD_UP_TO else (jax.jacrev, jax.jacfwd):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return mode(function)(x)
    raise NotDifferentiable


def first_states(method: Method, task: Task, seeds: list[int]) -> Any:
    """The first state of one run for each seed, stacked."""
    one = loop.rules(method).start(method, task, np.zeros(2, np.uint32))
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], len(seeds), axis=0), one)._replace(
        stream=streams(seeds)
    )


class Data(NamedTuple):
    """What a compiled model reads besides the point."""

    leaves: list[Any]
    limits: Array | None  # (4, n) the box in the flat and in the search form, if a variable is log-scaled


def make_data(problem: Problem, traced: Traced, task: Task) -> Data:
    """The data of a traced problem."""
    space, dtype = problem._space, task.lower.dtype
    if not space.log.any():
        return Data(traced.data, None)
    flat = [_inward(space.lower, dtype, np.inf), _inward(space.upper, dtype, -np.inf)]
    return Data(traced.data, np.stack([*flat, task.lower, task.upper]))


@dataclass(frozen=True)
class Model:
    """A traced problem as the core sees it. Equal models compile to the same program."""

    program: Program
    sign: float
    log: tuple[bool, ...]

    @staticmethod
    def of(problem: Problem, traced: Traced) -> Model:
        """The model of a traced problem."""
        return Model(traced.program, problem._sign, tuple(problem._space.log.tolist()))

    def flat(self, data: Data, z: Array) -> Array:
        """The flat form of a point of the search."""
        if data.limits is None:
            return z
        log = np.array(self.log)
        lower, upper, z_lower, z_upper = data.limits
        smooth = jnp.exp(jnp.where(log, z, 0.0))
        exact = jnp.where(z <= z_lower, lower, jnp.where(z >= z_upper, upper, jnp.clip(smooth, lower, upper)))
        # The value keeps to the box, and the slope is that of the exponential even on a bound.
        return jnp.where(log, jax.lax.stop_gradient(exact) + (smooth - jax.lax.stop_gradient(smooth)), z)

    def values(self, data: Data, z: Array) -> Array:
        """The objective to be minimised, then the constraints."""
        y = self.program(data.leaves, self.flat(data, z))
        return y if self.sign > 0 else y * np.where(np.arange(y.size) == 0, -1, 1).astype(y.dtype)

    def oracle(self, used: set[str]) -> loop.Oracle:
        """The functions that answer the core. Tracing adds "differences" to `used` if JAX has no derivative."""

        def jacobian(data: Data, task: Task, z: Array, y: Array) -> Array:
            with contextlib.suppress(NotDifferentiable):
                return autodiff(lambda at: self.values(data, at), differences.off_the_bounds(task, z))
            used.add("differences")
            points, steps = differences.probes(task, z, None, jnp)
            return differences.slopes(y, jax.vmap(self.values, (None, 0))(data, points), steps, jnp)

        return loop.Oracle(self.values, jacobian)
