"""A traced problem as the opening takes it: written out as expressions if it can be, and else compiled on its own.

This imports SciPy, which a search that does not open need not wait for.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._compat import expansion, jaxprs
from ..core.algebra.expressions import Expressions, NotAlgebraic
from ..core.algebra.graph import Graph
from ..core.algebra.operations import FUNCTIONS
from ..core.opening import outline
from ..core.opening.model import Functions, Model
from ..core.opening.outline import Outline
from ..core.task import Task
from ..nl.model import Written
from ..problem.tracing import Traced
from . import programs, structure
from .model import NotDifferentiable, jacobian_of

CALL, OPERATION = 3e-5, 1e-9  # Seconds, measured on a CPU.
# Our own choices. Past so many nodes or terms, and more for each variable and row, compiling a model is the quicker.
NODES, NODES_EACH, TERMS, TERMS_EACH = 50_000, 20, 3_000_000, 500
LARGEST = 4_000_000  # Numbers in a Jacobian's passes, beyond which a model is not compiled for this.


class _Compiled:
    """The values and the Jacobian at one point, each as a program with nothing of the solver in it."""

    def __init__(self, traced: Traced, data: list[Any], device: Any) -> None:
        program, n, rows = traced.program, traced.spec.space.size, 1 + traced.layout.size
        operations = jaxprs.operations(program.jaxpr)
        operations = structure.LOOPING_MODEL if operations == np.inf else operations
        self.point_seconds = CALL + OPERATION * operations
        self.iteration_seconds = 2 * CALL + OPERATION * operations * min(n, rows)
        self._signs = traced.spec.signed(np.ones(rows))

        def jacobian(data: list[Any], x: Any) -> Any:
            return jacobian_of(program, lambda own, at: own(data, at), x, rows, None)

        def compiled(name: str, function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
            inputs = data, jax.ShapeDtypeStruct((n,), np.float64)
            key = "opening", name, program, programs.signature(inputs)
            found = programs.executable(key, lambda _: (function, inputs), device, program.primitives)
            return functools.partial(found.call, data)

        self._jacobian_fn, self._values_fn = compiled("jacobian", jacobian), compiled("values", program.__call__)

    def values(self, x: np.ndarray) -> np.ndarray:
        if x.ndim > 1:
            return np.stack([*map(self.values, x.T)], axis=1)
        return np.asarray(self._values_fn(x)) * self._signs

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._jacobian_fn(x)) * self._signs[:, None]


def _model(traced: Traced, task: Task, functions: Functions) -> Model:
    space, relative = traced.spec.space, np.zeros(task.m) if task.relative is None else np.asarray(task.relative)
    lower, upper = np.where(space.missing & ~space.log, [[-np.inf], [np.inf]], [space.lower, space.upper])
    low, high = np.where(relative > 0, 0.0, [task.c_lower, task.c_upper])
    spare = traced.spec.spare(traced.layout)
    return Model(functions, lower, upper, space.integer, space.log, low, high - spare, relative, space.size, spare=spare)


def _written_out(traced: Traced, task: Task, data: list[Any]) -> Outline | None:
    spec, size = traced.spec, task.n + task.m
    if isinstance(written := spec.fun, Written) and len(written.rows) == 1 + task.m and spec.space.blocks is None:
        expressions, rows, graph = written.expressions, written.rows, written.graph if spec.sign > 0 else None
    else:
        expressions, graph = Expressions(task.n, NODES + NODES_EACH * size, TERMS + TERMS_EACH * size), None
        if (traced_rows := expansion.rows(traced.plain, data, expressions, FUNCTIONS, spec.space.integer)) is None:
            return None
        rows = traced_rows
    rows = [{atom: spec.sign * weight for atom, weight in rows[0].items()}, *rows[1:]]
    return outline.of_expressions(task, _model(traced, task, graph or Graph(expressions, rows)), expressions, rows)


@np.errstate(all="ignore")
def outline_of(traced: Traced, task: Task, data: list[Any], device: Any) -> Outline | None:
    """None if the opening has no way to search the model. The caller has entered the scope of float64."""
    space, jaxpr = traced.spec.space, traced.program.jaxpr
    with contextlib.suppress(NotAlgebraic):
        if (found := _written_out(traced, task, data)) is not None:
            return found
    passes = jaxprs.largest_array(jaxpr) * min(task.n, max(1 + task.m, 32))
    if space.integer.any() or passes > LARGEST or not outline.suits_slsqp(task.n, task.m):
        return None
    with contextlib.suppress(NotDifferentiable):
        return outline.of_functions(task, _model(traced, task, _Compiled(traced, data, device)))
    return None
