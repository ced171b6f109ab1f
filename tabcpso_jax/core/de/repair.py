"""Put a trial vector back on the constraints by moving one slack variable, at no cost in evaluations.

Changing a few variables nearly always breaks an equality, so without this such moves are wasted. The
constraints are modelled as c(u) = c(x) + A (u - x). One matrix A serves the whole population, and is fitted
to its own steps. It needs no derivative, covers integers, and is exact for a linear constraint.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import argmin, barrier, indices, inlined, inner, loop_barrier, matmul, take
from ..task import Task, project

# Tuned by trial.
ROUNDS = 2  # Constraints repaired, one after the other.
MOST_LEFT = 0.999  # A variable is of use if moving it leaves less than this share of the violation.
PREFERENCE = 1e-3  # The weight of a variable's random number beside that share, which makes it a tie-break.
LARGEST, LARGEST_PROFILED = 1_000_000, 5_000  # Entries of A; the second where time is shared by what each part costs.


def affordable(task: Task) -> bool:
    """Whether there are constraints, and few enough for a dense A."""
    return 0 < task.m * task.n <= (LARGEST if task.structure is None else LARGEST_PROFILED)


def fit(jacobian: Array, task: Task, steps: Array, changes: Array) -> Array:
    """One exact descent step of the least-squares fit of `changes` (m, points) to `steps` (n, points)."""
    per_width = jnp.where(task.upper > task.lower, 1 / task.width, 0.0)
    unit = steps * per_width[:, None]
    length = jnp.sqrt(jnp.sum(unit * unit, axis=0))
    per_length = barrier(jnp.where(length > 0, 1 / jnp.maximum(length, jnp.mean(length)), 0.0))
    residual = (changes - matmul(jacobian, steps)) * per_length
    unit, residual = barrier((unit * per_length, jnp.where(jnp.isfinite(residual), residual, 0.0)))
    descent = inner(residual, unit)
    size = jnp.sum(descent**2, axis=1, keepdims=True) / jnp.sum(matmul(descent, unit) ** 2, axis=1, keepdims=True)
    return jacobian + jnp.where(size < jnp.inf, size * descent * per_width, 0.0)


def repair(task: Task, jacobian: Array, weight: Array, x: Array, c: Array, trial: Array, uniforms: Array) -> Array:
    """`trial` with its worst constraints repaired, as predicted from their values `c` at `x`.

    Of the variables that can repair a constraint, the one with the lowest of `uniforms` is moved. One that the
    trial has changed already is left alone, or the repair would only undo the move.
    """
    box, transposed, barrier = task.columns, jacobian.T, loop_barrier(trial)

    def repair_one(_: Array, trial: Array) -> Array:
        predicted = c + matmul(jacobian, barrier(trial - x))
        # Aim at the middle of an equality's band.
        need = barrier(jnp.where((predicted < box.c_lower) | (predicted > box.c_upper), predicted, 0.0))
        worst = jax.lax.argmax(jnp.abs(need) * weight[:, None], 0, jnp.int32)
        need = jnp.sum(jnp.where(indices(task.m)[:, None] == worst, need, 0.0), axis=0)
        slope = barrier(take(transposed, worst))
        moved = barrier(project(box, trial - jnp.where(slope != 0, need / slope, 0.0)))
        left = jnp.abs(1 + slope * (moved - trial) / need)
        merit = barrier(jnp.where((trial == x) & (left < MOST_LEFT), left + PREFERENCE * uniforms, jnp.inf))
        return jnp.where((indices(task.n)[:, None] == argmin(merit)) & (merit < jnp.inf), moved, trial)

    with inlined(False):
        return jax.lax.fori_loop(0, ROUNDS, repair_one, trial)
