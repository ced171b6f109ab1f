"""What a local solver is, and the limits that every one aims at."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..incumbent import caution
from ..task import Task

UNFINISHED = -1  # What a search in a lane wants if it needs another turn with the same Jacobian.

# Tuned by trial: a search aims this far inside the incumbent's margin, as a share of it and in units of noise.
INSET_SHARE, INSET_NOISE = 1.25, 2.0
DEEPEST_INSET = 0.4  # Of an equality's band.


class Start(NamedTuple):
    """How a local search begins."""

    x: Array  # (n,)
    relaxed: Array  # () iterations in which it may ignore the constraints
    in_basin: Array  # () bool: x was chosen for its basin, which a long step would leave
    uniforms: Array  # (2,) random numbers in (0, 1), for a solver that varies its tuning
    fineness: Array | float = 1.0  # the size of the basin that is looked for, beside the usual
    smoothing: Array | float = 1.0  # the strength of a first barrier, beside the usual


class LocalSolver(Protocol):
    """A local search by reverse communication: each `tell` returns its state and the phase that it wants next.

    The state is a pytree with `search.trial`, the point whose values it wants in the phase TRIAL, and
    `search.x` and `search.y`, where it wants a Jacobian. It asks for PLAN when it has ended. A state from
    `start` with only those three set goes on from there, which is how a checkpoint of another layout resumes.
    """

    def start(self, task: Task) -> Any:
        """A search that has not begun."""

    def begin(self, state: Any, start: Start) -> Any:
        """Start again."""

    def tell_trial(self, state: Any, task: Task, y: Array) -> tuple[Any, Array]:
        """Take in the values at the trial point."""

    def tell_jacobian(
        self, state: Any, task: Task, jacobian: Any, noise: Array, f_best: Array, wanted: Array
    ) -> tuple[Any, Array]:
        """Take in a Jacobian. It may give up if it is settling above `f_best`, and idle unless it is `wanted`."""


def inner_limits(task: Task, y: Array, noise: Array, leeway: Array | float = 0.0) -> tuple[Array, Array]:
    """The limits to aim at: further in than the incumbent demands, so that a search ends clear of the edges.

    A constraint that is met exactly is left so, since a bound may leave it no room. A `centred` equality is
    aimed at within its noise, or within `leeway` times that.
    """
    inset = (INSET_NOISE + INSET_SHARE * caution(y.dtype)) * noise[1:]
    inset = jnp.where(y[1:] == task.c_upper, 0.0, jnp.minimum(inset, DEEPEST_INSET * (task.c_upper - task.c_lower)))
    low, high = task.c_lower + inset, task.c_upper - inset
    if task.relative is None:
        return low, high
    reach = jnp.minimum(jnp.maximum(leeway, 1) * noise[1:], high)
    return jnp.where(task.centred, -reach, low), jnp.where(task.centred, reach, high)
