"""A traced fit's residuals and constraints with their slopes, in one pass and for many points and data sets at once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..._compat import jaxprs
from ...core.steps import Waits, numpy_rules
from ...core.task import Task
from ...problem.tracing import Traced
from ..jobs import Programs
from ..model import Data, Model
from ..options import Options

# Our own choices.
NUMBERS_AT_ONCE, NUMBERS_ON_A_DEVICE = 80_000, 30_000_000  # In the model's largest array, over the slopes of a call.
MOST_AT_ONCE = 4_096  # Points.


def model_of(traced: Traced) -> Model:
    """Whose values are the residuals, and then the constraints."""
    return Model(traced.program, 1.0, tuple(traced.spec.space.log.tolist()), 0)


def with_slopes(model: Model, notes: set[str], task: Task, data: Data, z: Any) -> tuple[Any, Any]:
    """The values at one point, and their (n, rows) slopes. Forward mode gives both together, if the model allows it."""
    forward = replace(model, program=model.program.forward_only or model.program)
    with numpy_rules():
        try:
            along = functools.partial(jax.jvp, functools.partial(forward.values, data), (z,))
            y, slopes = jax.vmap(lambda way: along((way,)), out_axes=(None, 0))(np.eye(z.size, dtype=z.dtype))
        except (TypeError, ValueError, NotImplementedError):
            y = model.values(data, z)
            slopes = model.oracle(notes).jacobian_fn(data, task, z, y).T
    return y, slopes


class Residuals(Programs):
    """With `over`, the first leaves of `args` have one row a data set."""

    def __init__(self, traced: Traced, task: Task, options: Options, over: tuple[np.ndarray, ...], wanted: int) -> None:
        super().__init__(traced, options)
        self._model, self._task, first = model_of(traced), task, len(traced.captured)
        columns = {first + i: column.astype(traced.data[first + i].dtype) for i, column in enumerate(over)}
        self.data, self._columns = self.placed((Data.of(traced.spec, traced, task), columns))
        each = (1 + task.n) * max(jaxprs.largest_array(traced.program.jaxpr), traced.layout.k + task.m)
        fits = (NUMBERS_AT_ONCE if self.on_cpu else NUMBERS_ON_A_DEVICE) // each
        self.at_once = 1 if self.in_turn else int(np.clip(min(fits, wanted), 1, MOST_AT_ONCE))

    def _function(self, notes: set[str]) -> Callable[..., Any]:
        def one(task: Task, data: Data, columns: dict[int, Any], case: Any, z: Any) -> tuple[Any, Any]:
            leaves = [columns[i][case] if i in columns else leaf for i, leaf in enumerate(data.leaves)]
            return with_slopes(self._model, notes, task, data._replace(leaves=leaves), z)

        def alone(task: Task, data: Data, columns: dict[int, Any], cases: Any, z: Any) -> Any:
            """Under `vmap`, a model's loop would mask all of its state."""
            return jax.tree.map(lambda own: own[None], one(task, data, columns, cases[0], z[0]))

        return alone if self.at_once == 1 else jax.vmap(one, (None, None, None, 0, 0))

    def slopes_at(self, cases: np.ndarray, x: np.ndarray) -> Waits[tuple[np.ndarray, np.ndarray]]:
        padded = np.resize(cases.astype(np.int32), self.at_once), np.resize(x, (self.at_once, x.shape[1]))
        inputs = self._task, self.data, self._columns, *padded
        program = yield from self.compiled(("fit", self._model), self._function, "short", *inputs)
        y, slopes = yield from self.called(program, *inputs)
        return np.asarray(y)[: len(x)], np.asarray(slopes)[: len(x)]

    def values(self, x: np.ndarray) -> Waits[np.ndarray]:
        """For the first data set."""
        return (yield from self.slopes_at(np.zeros(len(x)), x))[0]
