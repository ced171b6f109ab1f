"""The search that `solve` makes for a fit: a few Gauss-Newton searches side by side, as a pure function."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.fit import errors, gauss_newton, multistart, starts
from ..core.fit.gauss_newton import GOING, Search
from ..core.steps import numpy_rules
from ..core.task import Task
from ..problem import tracing
from ..problem.spec import Spec
from ..runtime.fit import residuals
from ..runtime.model import Data

SEARCHES = 8  # Our own choice. Those from x0 are among them.


class Fitting:
    """A fit's residuals, traced. The caller has entered the scope."""

    def __init__(self, spec: Spec, task: Task) -> None:
        assert spec.loss is not None
        traced = tracing.trace(replace(spec, several=True), np.dtype(task.dtype))
        self._loss, self._model, self._task, self._space = spec.loss, residuals.model_of(traced), task, spec.space
        self._weights = spec.loss.weights(traced.layout.residuals or ()).astype(task.dtype)
        self._data = jax.lax.stop_gradient(Data.of(spec, traced, task))

    def _at(self, z: Any) -> tuple[Any, Any]:
        return residuals.with_slopes(self._model, set(), self._task, self._data, z)

    def searched(self, key: Any) -> tuple[Any, Any, Any, Any]:
        """The best point, its objective and constraints, the evaluations, and each constraint's tolerance there."""
        task = jax.tree.map(jnp.asarray, self._task)
        given, each = len(task.x0), 1 + task.n
        uniforms = jax.random.uniform(key, (starts.DRAWS, max(SEARCHES - given, 0), task.n), task.dtype)

        def one(x: Any, allowed: Any) -> tuple[Search, Any]:
            def step(state: tuple[Search, Any]) -> tuple[Search, Any]:
                new = gauss_newton.normal(jnp, self._loss, self._weights, *self._at(state[0].trial), task.m)
                return gauss_newton.told(jnp, task, state[0], new), state[1] + 1

            first = gauss_newton.begin(jnp, task, x), jnp.int32(0)
            return jax.lax.while_loop(lambda state: (state[0].status == GOING) & (state[1] < allowed), step, first)

        with numpy_rules():
            x = jnp.concatenate([task.x0, starts.drawn(jnp, task, uniforms)])
            allowed = jnp.minimum(2 * multistart.ITERATIONS, (task.budget // each + np.arange(len(x))[::-1]) // len(x))
            ends, steps = jax.vmap(one)(x, allowed)
            violation = gauss_newton.violation(jnp, task, ends.x, ends.at)
            # Of fits that are as good, the first is kept: it is the one from x0.
            f = jnp.where(violation == jnp.min(violation), ends.at.f, np.inf)
            best = gauss_newton.part(ends, jnp.argmax(f <= jnp.min(f) * (1 + multistart.SAME_VALUE)))
            y = jnp.concatenate([best.at.f[None], best.at.c])
            return best.x, y, each * jnp.sum(steps, dtype=np.int32), gauss_newton.tolerances(jnp, task, best.x, best.at)

    def stderr(self, z: Any) -> Any:
        """At a point, in the model's shapes and units."""
        task, known, z = self._task, self._loss.sigma is not None, jax.lax.stop_gradient(z)
        with numpy_rules():
            found = errors.estimated(
                jnp, task, self._loss, self._weights, known, z, *self._at(z), float(np.finfo(z.dtype).eps)
            )
            return self._space.shaped(
                found.stderr(jnp) * jnp.where(self._space.log, self._model.flat(self._data, z), 1)
            )
