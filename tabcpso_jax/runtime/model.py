"""A traced problem as the core sees it: an oracle of values and Jacobians, and the data that it reads."""

from __future__ import annotations

import contextlib
import functools
import itertools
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
from .strategy import Strategy
from .task import inward

FORWARD_UP_TO = 32  # Forward mode is the less prone to NaN, so it is preferred while it is cheap.
FORWARD_THROUGH_LOOPS = 16  # Variables up to which it beats reverse mode with checkpoints. Estimated from one ODE.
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


def jacobian_of(
    program: Program, values_fn: Callable[[Program, Array], Array], x: Array, rows: int, at_once: int | None
) -> Array:
    """`autodiff` of `values_fn(program, x)`, with the program in whichever of its forms is the faster."""
    if x.size <= max(FORWARD_THROUGH_LOOPS, rows) and program.forward_only:
        with contextlib.suppress(NotDifferentiable):
            return autodiff(functools.partial(values_fn, program.forward_only), x, rows, at_once)
    return autodiff(functools.partial(values_fn, program), x, rows, at_once)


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
    in_turn: bool = False  # as in `Strategy`

    @staticmethod
    def of(spec: Spec, traced: Traced, strategy: Strategy) -> Model:
        """The model of a traced problem."""
        task, log = strategy.task, tuple(spec.space.log.tolist())
        model = Model(traced.program, spec.sign, log, task.m - traced.layout.size, in_turn=strategy.in_turn)
        if not task.relaxes or traced.relaxed is traced:
            return model
        return replace(model, relaxed=traced.relaxed.program, whole=tuple(spec.space.integer.tolist()))

    @property
    def cheap(self) -> bool:
        """Whether a point costs less than the solver spends on it."""
        return jaxprs.operations(self.program.jaxpr) <= CHEAP

    def data_of(self, data: Data, run: Any) -> Data:
        """The data of one run of a batch."""
        pairs = itertools.zip_longest(data.leaves, self.varying)
        return data._replace(leaves=[leaf[run] if varies else leaf for leaf, varies in pairs])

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
            if self.in_turn:
                return jax.lax.map(lambda z: values(data, z), points.T).T
            if self.points_at_once is None:
                return jax.vmap(values, (None, 1), 1)(data, points)
            return jax.lax.map(lambda z: values(data, z), points.T, batch_size=self.points_at_once).T

        def jacobian(data: Data, task: Task, z: Array, y: Array) -> Array:
            def of_program(program: Program, at: Array) -> Array:
                return replace(self, program=program).values(data, at)

            try:
                inside, rows = differences.off_the_bounds(task, z), y.size - self.padding
                return self._padded(jacobian_of(self.program, of_program, inside, rows, self.points_at_once))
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

        def one_by_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
            return functools.partial(jax.lax.map, function)

        together = self.points_at_once is None and not self.in_turn
        return Oracle(trial, generation, jacobian, newton, jax.vmap if together else one_by_one)
