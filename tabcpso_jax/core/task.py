"""What a run is told about its problem, and the codes by which it asks for values."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

# A JAX array inside the loop. A run's first state and its task are NumPy, which needs no compiling.
Array = Any
Tree = TypeVar("Tree")

# What a run wants next. PLAN needs no values: the run is choosing where its next polish starts.
GENERATION, TRIAL, JACOBIAN, PLAN, DONE = range(5)
# Why a run ended.
RUNNING, BUDGET, TARGET, CONVERGED = range(4)


class Task(NamedTuple):
    """The traced part of a problem, with n variables and m constraints.

    A point's values are one vector `y`: the objective, then the inequalities, then the equalities.
    The point is feasible where `floor <= y[1:] <= ceiling`.
    """

    lower: Array  # (n,)
    upper: Array  # (n,)
    integer: Array | None  # (n,) bool; None leaves the integer moves out of the program
    floor: Array  # (m,) -inf for an inequality, -eq_tol for an equality
    ceiling: Array  # (m,) 0 for an inequality, eq_tol for an equality
    x0: Array  # (k, n) points that the user gave; k may be 0
    budget: Array  # () int32
    target: Array  # () -inf if there is none
    self_stop: Array  # () bool: may the run end before its budget is spent?
    jacobian_cost: Array  # () int32

    @property
    def movable(self) -> Array:
        """Which variables a derivative can move."""
        wide = self.upper > self.lower
        return wide if self.integer is None else wide & ~self.integer

    @property
    def scale(self) -> Array:
        """What to divide a distance by to have it in box widths: each variable's width, or 1 if it is fixed."""
        return jnp.where(self.upper > self.lower, self.upper - self.lower, 1.0)

    @property
    def spans(self) -> tuple[Array, Array]:
        """The width of each variable that a derivative can move, and its inverse; both 0 for the others."""
        width = self.upper - self.lower
        return jnp.where(self.movable, width, 0.0), jnp.where(self.movable, 1 / width, 0.0)


def snap(task: Task, x: Array) -> Array:
    """The nearest point that may be evaluated: inside the box, and whole where it must be."""
    if task.integer is not None:
        x = jnp.where(task.integer, jnp.round(x) + 0.0, x)  # Adding 0 turns -0 into 0.
    # Comparing, unlike clipping, also turns a NaN into a point of the box.
    lower, upper = spread(task.lower, x), spread(task.upper, x)
    return jnp.where(x > lower, jnp.where(x < upper, x, upper), lower)


def spread(row: Array, like: Array) -> Array:
    """`row`, repeated to the shape of `like`."""
    return jnp.broadcast_to(row, like.shape)


def sample(task: Task, uniform: Array) -> Array:
    """Points uniform in the box, with each whole value of an integer as likely as the next."""
    pad = 0.0 if task.integer is None else 0.5 * task.integer.astype(uniform.dtype)
    return snap(task, spread(task.lower - pad, uniform) + uniform * spread(task.upper - task.lower + 2 * pad, uniform))


def choose(condition: Array, new: Tree, old: Tree) -> Tree:
    """`new` where the scalar `condition` holds, else `old`. Leaves that both share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def once(values: Tree) -> Tree:
    """Have `values` computed once and stored. XLA would otherwise redo them inside each of their readers."""
    return jax.lax.optimization_barrier(values)


def count(value: int = 0) -> Array:
    """A counter's first value."""
    return np.asarray(value, np.int32)
