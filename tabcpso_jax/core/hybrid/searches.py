"""What a run makes of a local search under way, whether that is alone or in a lane."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import bands, incumbent
from ..arrays import barrier
from ..local import sparse
from ..task import Task
from .schedule import AT_BEST
from .state import State

# Tuned by trial.
RETURNED = 0.15  # A local search has come back to the incumbent within this share of the distance it began at.
NEAR_BEST = 0.1  # Its Jacobians tell the incumbent's noise while its objective is within this share of the best.
DOUBT_EVERY = 4  # One local search in so many measures a badly scaled variable by its size, and not by its range.


def own_task(task: Task, number: Array) -> Task:
    """For the search of this `number`. Nothing tells whether a wide range is a scale, so most take it to be."""
    return task if task.unscaled is None else task.trusting(number % DOUBT_EVERY != 0)


def distance(task: Task, x: Array, centre: tuple[Array, Array]) -> Array:
    """How far `x` is from the lead's `centre`, in box widths."""
    return jnp.max(jnp.abs(x - centre[0]) / task.around(centre[0]).scale)


def returning(task: Task, centre: tuple[Array, Array], x: Array, y: Array, origin: Array, began: Array) -> Array:
    """Whether a search that `began` so far from the `centre` is heading back into that known basin, and may stop."""
    return (origin >= AT_BEST) & (y[0] > centre[1]) & (distance(task, x, centre) < RETURNED * began)


def near_best(run: State, y: Array) -> Array:
    """Whether the noise at a point with these values can stand for the incumbent's."""
    f_best = run.incumbent.f_best
    return (y[0] < f_best) | (jnp.abs(y[0] - f_best) <= NEAR_BEST * jnp.abs(f_best))


def _terms(task: Task, jacobian: Any, x: Array) -> Array:
    return sparse.terms(task.pattern, jacobian, x, task.m) if task.newton else jnp.sum(jnp.abs(jacobian * x), axis=1)


def sizes(task: Task, x: Array, jacobian: Any) -> Array:
    """What `bands.measured` takes, from finite derivatives."""
    return barrier(jnp.stack([_terms(task, jacobian, each) for each in (bands.lengths(task, x), task.around(x).width)]))


def with_noise(task: Task, x: Array, y: Array, jacobian: Any) -> tuple[Any, Array]:
    """The derivatives with 0 for any that is not finite, and the rounding noise of `y` that they show."""
    jacobian = jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0.0), jacobian)
    return jacobian, barrier(incumbent.noise_from_terms(y, _terms(task, jacobian, x)))
