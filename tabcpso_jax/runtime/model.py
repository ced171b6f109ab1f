"""A traced problem as the core sees it: an oracle of values and Jacobians, and the data that it reads."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compat import jaxprs
from ..core.local import differences, sparse
from ..core.steps import Oracle, numpy_rules
from ..core.task import Task
from ..problem.spec import Spec
from ..problem.tracing import Program, Traced
from .task import inward

FORWARD_UP_TO = 32  # Forward mode is the less prone to NaN, so it is preferred while it is cheap.
CHEAP = 2_000  # Operations for one point, under which the solver costs more than the model.


class NotDifferentiable(Exception):
    """JAX has no derivative of the function."""


def _in_pieces(forward: bool, at_once: int, function: Callable[[Array], Array], x: Array) -> Array:
    if forward:
        return jax.lax.map(
            lambda i: jax.jvp(function, (x,), (_unit(i, x),))[1], np.arange(x.size), batch_size=at_once
        ).T
    y, pull_fn = jax.vjp(function, x)
    return jax.lax.map(lambda i: pull_fn(_unit(i, y))[0], np.arange(y.size), batch_size=at_once)


def _unit(index: Array, like: Array) -> Array:
    return (np.arange(like.size) == index).astype(like.dtype)


def autodiff(function: Callable[[Array], Array], x: Array, rows: int = 1, at_once: int | None = None) -> Array:
    """The Jacobian, by whichever mode works: a `while_loop` allows only forward, a `custom_vjp` only reverse.

    It has about so many `rows`. To save memory, it takes only `at_once` of its columns or rows at a time.
    """
    forward_first, causes = x.size <= max(FORWARD_UP_TO, rows), []
    for forward in (forward_first, not forward_first):
        try:
            if at_once is not None:
                return _in_pieces(forward, at_once, function, x)
            return (jax.jacfwd if forward else jax.jacrev)(function)(x)
        except (TypeError, ValueError, NotImplementedError) as error:
            causes.append(str(error).partition("\n")[0].partition(". ")[0].rstrip("."))
    raise NotDifferentiable("; ".join(dict.fromkeys(causes)))


class Data(NamedTuple):
    """What a compiled model reads besides the point."""

    leaves: list[Any]
    limits: Any  # (4, n) the box in the flat and in the search form; None unless a variable is log-scaled
    relaxed: list[Any] | None = None  # what a model's `relaxed` program captured

    @staticmethod
    def of(spec: Spec, traced: Traced, task: Task) -> Data:
        """The data of a traced problem."""
        relaxed = traced.relaxed.captured if task.relaxes and traced.relaxed is not traced else None
        if not spec.space.log.any():
            return Data(traced.data, None, relaxed)
        flat = [inward(spec.space.lower, task.dtype, np.inf), inward(spec.space.upper, task.dtype, -np.inf)]
        return Data(traced.data, np.stack([*flat, task.lower, task.upper]), relaxed)


@dataclass(frozen=True)
class Model:
    """Equal models compile to the same program."""

    program: Program
    sign: float
    log: tuple[bool, ...]
    padding: int  # lifted constraints after the user's
    points_at_once: int | None = None  # of a generation, or columns of a Jacobian, if they do not all fit in memory
    varying: tuple[bool, ...] = ()  # in a sweep: which leaves of the data differ by run
    relaxed: Program | None = None  # the same for fractions, if named variables are whole in the first
    whole: tuple[bool, ...] = ()  # with that: which variables are integers

    @staticmethod
    def of(spec: Spec, traced: Traced, task: Task) -> Model:
        """The model of a traced problem."""
        model = Model(traced.program, spec.sign, tuple(spec.space.log.tolist()), task.m - traced.layout.size)
        if not task.relaxes or traced.relaxed is traced:
            return model
        return replace(model, relaxed=traced.relaxed.program, whole=tuple(spec.space.integer.tolist()))

    @property
    def cheap(self) -> bool:
        """Whether a point costs less than the solver spends on it."""
        return jaxprs.operations(self.program.jaxpr) <= CHEAP

    @property
    def data_axes(self) -> Data | None:
        """How to map over the data of a batch of runs."""
        return Data([0 if own else None for own in self.varying], None) if self.varying else None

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
        """The objective to be minimised, then the user's constraints."""
        y = self.program(data.leaves, self.flat(data, z))
        return y if self.sign > 0 else y * np.where(np.arange(y.size) == 0, -1, 1).astype(y.dtype)

    def _relaxed_values(self, data: Data, z: Array) -> Array:
        if self.relaxed is None or data.relaxed is None:
            return self.values(data, z)
        args = data.leaves[len(data.leaves) + len(data.relaxed) + 1 - len(self.relaxed.jaxpr.invars) :]
        return replace(self, program=self.relaxed).values(data._replace(leaves=[*data.relaxed, *args]), z)

    def _padded(self, rows: Array) -> Array:
        return jnp.pad(rows, [(0, self.padding), *[(0, 0)] * (rows.ndim - 1)]) if self.padding else rows

    def oracle(self, notes: set[str]) -> Oracle:
        """The functions that answer the core. If JAX has no derivative, tracing adds why to `notes`."""

        def values(data: Data, z: Array) -> Array:
            return self._padded(self.values(data, z))

        def trial(data: Data, z: Array) -> Array:
            if self.relaxed is None:
                return values(data, z)
            # A point that can be an answer is judged by the functions as the user gets them, with integers.
            whole = jnp.all((z == jnp.round(z)) | ~np.array(self.whole))
            return jax.lax.cond(whole, values, lambda data, z: self._padded(self._relaxed_values(data, z)), data, z)

        def generation(data: Data, points: Array) -> Array:
            if self.points_at_once is None:
                return jax.vmap(values, (None, 1), 1)(data, points)
            return jax.lax.map(lambda z: values(data, z), points.T, batch_size=self.points_at_once).T

        def jacobian(data: Data, task: Task, z: Array, y: Array) -> Array:
            try:
                inside, rows = differences.off_the_bounds(task, z), y.size - self.padding
                return self._padded(autodiff(lambda at: self.values(data, at), inside, rows, self.points_at_once))
            except NotDifferentiable as error:
                notes.add(str(error))
            with numpy_rules():
                points, steps = differences.probes(task, z, None, jnp)
                return differences.jacobian(y, generation(data, points.T).T, steps, jnp)

        def newton(data: Data, task: Task, z: Array, multipliers: Array) -> sparse.Derivatives:
            inside = differences.off_the_bounds(task, z)
            return sparse.derivatives(
                task.pattern,
                lambda at: self._padded(self._relaxed_values(data, at)),
                multipliers,
                self.points_at_once,
                inside,
            )

        def in_turn(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
            return functools.partial(jax.lax.map, function)

        return Oracle(trial, generation, jacobian, newton, jax.vmap if self.points_at_once is None else in_turn)
