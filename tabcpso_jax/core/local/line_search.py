"""SQP's line search on the l1 merit function, with second-order corrections (Fletcher, 1982).

A Jacobian costs n evaluations and a point costs one, so the search spends points freely on pulling its trial
back onto the constraints. A step of length t is accepted on Armijo's condition,

    phi(x + t d + corrections) < phi(x) - ARMIJO * t * predicted

and otherwise t shrinks to the least point of the parabola through what is known.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..arrays import barrier, vecmat
from ..task import Task
from ..violation import outside
from .subproblem import Model

# Tuned by trial.
ARMIJO = 0.05
BACKTRACKS, SHRINK = 12, (0.1, 0.5)  # The most, and the limits of what each does to t.
FIRST_RETREAT, RETREAT = 0.9, 0.3  # The same after a NaN. A first is most often a pole on a bound.
CORRECTIONS, CORRECTION_GAIN = 4, 0.5  # The most, while each cuts the error to this share,
NOTABLE_ERROR = 0.1  # and the error is this share of the predicted reduction.
ENDGAME = 1e-4  # Once that is this share of the merit, corrections aim a little inside the constraints:
INWARD_COST, DEEPEST_INWARD = 0.01, 0.25  # for this share of the reduction, and at most this of a band.


class Search(NamedTuple):
    """The line search along the model's step."""

    trial: Array  # (n,) the point asked for
    x: Array  # (n,) the best point so far, or one just past a kink: where the next Jacobian is taken
    y: Array  # (1 + m,)
    merit: Array  # ()
    length: Array  # () t
    error: Array  # () the merit lost to the constraints' curvature in the last trial
    corrections: Array  # ()
    backtracks: Array  # ()


def correction(model: Model, search: Search, task: Task, y: Array, merit: Array) -> tuple[Array, Array, Array]:
    """Undo what the active constraints' curvature did to the step: the point, the error, and if it is worth it."""
    predicted, active = search.length * model.predicted, jnp.any(model.correction != 0, axis=1)
    miss = barrier(jnp.where(active, y[1:] - model.y[1:] - search.length * model.change, 0.0))
    error = jnp.sum(model.weight * jnp.abs(miss))
    infeasible = jnp.any(outside(y[1:], task.c_lower, task.c_upper) > 0)
    endgame = barrier((model.predicted < ENDGAME * jnp.abs(model.merit)) & infeasible)
    inward = jnp.minimum(INWARD_COST * predicted / model.weight, DEEPEST_INWARD * (model.high - model.low))
    inward = jnp.where(active & endgame & (model.weight > 0), jnp.sign(model.multiplier) * inward, 0.0)
    worthwhile = (error > jnp.where(endgame, 0.0, NOTABLE_ERROR * predicted)) & (merit - 2 * error < model.merit)
    worthwhile &= (error < CORRECTION_GAIN * search.error) & (search.corrections < CORRECTIONS)
    return search.trial - vecmat(miss + inward, model.correction), error, worthwhile


def sufficient(model: Model, search: Search, merit: Array, share: float = ARMIJO) -> Array:
    """Whether `merit` gains this `share` of the predicted reduction."""
    return merit < model.merit - share * (search.length * model.predicted)


def shortened(model: Model, search: Search, merit: Array) -> Array:
    """The next length, after a trial that failed with this `merit`."""
    predicted = search.length * model.predicted
    retreat = jnp.where(search.backtracks == 0, FIRST_RETREAT, RETREAT).astype(merit.dtype)
    parabola = jnp.clip(0.5 * predicted / (merit - model.merit + predicted), *SHRINK)
    return search.length * jnp.where(merit < jnp.inf, parabola, retreat)
