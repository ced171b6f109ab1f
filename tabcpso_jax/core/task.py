"""What a run is told about its problem."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Task(NamedTuple):
    """The traced part of a problem, with n variables and m constraints.

    A point's values are one vector `y`: the objective, then the inequalities, then the equalities.
    The point is feasible where `c_lower <= y[1:] <= c_upper`. A constraint with both limits infinite is
    lifted: it pads the problem to a size whose steps are compiled already, or `find_conflict` has dropped it.
    """

    lower: Array  # (n,)
    upper: Array  # (n,)
    integer: Array | None  # (n,) bool; None leaves the integer moves out of the program
    c_lower: Array  # (m,) -inf for an inequality, -eq_tol for an equality
    c_upper: Array  # (m,) ineq_tol for an inequality, eq_tol for an equality
    constraints: Array  # () int32: m without the padding
    x0: Array  # (k, n) points that the user gave; k may be 0
    budget: Array  # () int32
    target: Array  # () -inf if there is none
    self_stop: Array  # () bool: may the run end before its budget is spent?
    jacobian_cost: Array  # () int32

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.lower.shape[0]

    @property
    def m(self) -> int:
        """The number of constraints, with any padding."""
        return self.c_lower.shape[0]

    @property
    def dtype(self) -> jnp.dtype:
        """The precision of the search."""
        return self.lower.dtype

    @property
    def columns(self) -> Task:
        """The task for a set of points: each vector of limits is one column."""
        limits = {name: getattr(self, name) for name in ("lower", "upper", "integer", "c_lower", "c_upper")}
        return self._replace(**{name: vector[:, None] for name, vector in limits.items() if vector is not None})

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


def project(task: Task, x: Array) -> Array:
    """The nearest point that may be evaluated: inside the box, and whole where it must be."""
    if task.integer is not None:
        x = jnp.where(task.integer, jnp.where(jnp.abs(x) <= 0.5, 0.0, jnp.round(x)), x)  # Rounding alone gives -0.
    # Comparing, unlike clipping, also turns a NaN into a point of the box.
    return jnp.where(x > task.lower, jnp.where(x < task.upper, x, task.upper), task.lower)


def sample(task: Task, uniform: Array) -> Array:
    """Points uniform in the box, with each whole value of an integer as likely as the next."""
    pad = 0.0 if task.integer is None else 0.5 * task.integer.astype(uniform.dtype)
    return project(task, (task.lower - pad) + uniform * (task.upper - task.lower + 2 * pad))
