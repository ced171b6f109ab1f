"""A traced problem as the opening takes it: written out as expressions if it can be, and else compiled on its own.

This imports SciPy, which a search that does not open need not wait for.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import sparse

from .._compat import expansion, fingerprint, jaxprs
from ..core.algebra.expressions import Expressions, Form, NotAlgebraic
from ..core.algebra.graph import DENSE, Graph
from ..core.algebra.operations import FUNCTIONS
from ..core.algebra.sorting import Sorter
from ..core.local import sparse as colouring
from ..core.local.pattern import Pattern
from ..core.opening import newton, outline
from ..core.opening.model import Functions, Model
from ..core.opening.outline import Outline
from ..core.task import Task
from ..nl.model import Written
from ..problem.tracing import Traced
from . import programs, strategy, structure
from .model import NotDifferentiable, jacobian_of

CALL, OPERATION = 3e-5, 1e-9  # Seconds, measured on a CPU.
# Our own choices. Past so many nodes or terms, and more for each variable and row, compiling a model is the quicker.
NODES, NODES_EACH, TERMS, TERMS_EACH = 50_000, 20, 3_000_000, 500
NEGLIGIBLE = 2.0**-100  # A weight that stands for 0.
LARGEST = 4_000_000  # Numbers in a Jacobian's passes, beyond which a model is not compiled for this.


class _Compiled:
    """The values and the Jacobian at one point, each as a program with nothing of the solver in it."""

    def __init__(self, traced: Traced, data: list[Any], device: Any) -> None:
        self._program, self._data, self._device = traced.program, data, device
        self._n, self._rows = traced.spec.space.size, 1 + traced.layout.size
        operations = jaxprs.operations(traced.program.jaxpr)
        self._each = OPERATION * (structure.LOOPING_MODEL if operations == np.inf else operations)
        self.point_seconds, self.iteration_seconds = CALL + self._each, 2 * CALL + self._each * min(self._n, self._rows)
        self._signs = traced.spec.signed(np.ones(self._rows))
        self._slopes_fn, self._values_fn = self._slopes(), self._compiled("values", traced.program.__call__, self._n)

    def _compiled(self, name: Any, function: Callable[..., Any], *sizes: int) -> Callable[..., Any]:
        inputs = self._data, *(jax.ShapeDtypeStruct((size,), np.float64) for size in sizes)
        key = "opening", name, self._program, programs.signature(inputs)
        found = programs.executable(key, lambda _: (function, inputs), self._device, self._program.primitives)
        return functools.partial(found.call, self._data)

    def _slopes(self) -> Callable[..., Any]:
        program, rows = self._program, self._rows

        def jacobian(data: list[Any], x: Any) -> Any:
            return jacobian_of(program, lambda own, at: own(data, at), x, rows, None)

        return self._compiled("jacobian", jacobian, self._n)

    def values(self, x: np.ndarray) -> np.ndarray:
        if x.ndim > 1:
            return np.stack([*map(self.values, x.T)], axis=1)
        return np.asarray(self._values_fn(x)) * self._signs

    def jacobian(self, x: np.ndarray) -> Any:
        return np.asarray(self._slopes_fn(x)) * self._signs[:, None]


class _Coloured(_Compiled):
    """The same with sparse first and second derivatives, from a pass for each colour of a pattern."""

    def __init__(self, traced: Traced, data: list[Any], device: Any, pattern: Pattern) -> None:
        self._pattern, self.jacobian_places = pattern, colouring.places(pattern)
        self.hessian_places = pattern.hessian.min(axis=0), pattern.hessian.max(axis=0)
        super().__init__(traced, data, device)
        passes = pattern.colours.max() + pattern.dense.size + 2
        self.seconds = self.iteration_seconds = 2 * CALL + structure.PASS * passes * self._each

    def _slopes(self) -> Callable[..., Any]:
        program, pattern = self._program, self._pattern
        at_once = max(1, LARGEST // jaxprs.largest_array(program.jaxpr))

        def derivatives(data: list[Any], x: Any, multipliers: Any) -> Any:
            return colouring.derivatives(pattern, functools.partial(program, data), multipliers, at_once, x)

        name = "derivatives", *(fingerprint.array_digest(part) for part in pattern[:5])
        return self._compiled(name, derivatives, self._n, self._rows - 1)

    def derivatives(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self._signs[0] * (weights[0] or NEGLIGIBLE)  # The program gives the objective a weight of 1.
        found = jax.device_get(self._slopes_fn(x, weights[1:] / first))
        return colouring.entries(found) * self._signs[self.jacobian_places[0]], found.hessian * first

    def jacobian(self, x: np.ndarray) -> Any:
        entries = self.derivatives(x, np.zeros(self._rows))[0]
        found = sparse.csr_array((entries, self.jacobian_places), (self._rows, self._n))
        return found if self._rows * self._n > DENSE else found.toarray()


def _model(traced: Traced, task: Task, functions: Functions) -> Model:
    space, relative = traced.spec.space, np.zeros(task.m) if task.relative is None else np.asarray(task.relative)
    lower, upper = np.where(space.missing & ~space.log, [[-np.inf], [np.inf]], [space.lower, space.upper])
    low, high = np.where(relative > 0, 0.0, [task.c_lower, task.c_upper])
    spare = traced.spec.spare(traced.layout)
    return Model(
        functions, lower, upper, space.integer, space.log, low, high - spare, relative, space.size, spare=spare
    )


def expanded(traced: Traced, data: list[Any], sums: Collection[tuple[int, int]] = ()) -> tuple[Expressions, list[Form]]:
    """The rows of a traced model, with these `sums` of its sorted arrays and any others that it needs."""
    size = (n := traced.spec.space.size) + traced.layout.size
    sorter = Sorter(expressions := Expressions(n, NODES + NODES_EACH * size, TERMS + TERMS_EACH * size), sums)
    if (rows := expansion.rows(traced.plain, data, expressions, FUNCTIONS, sorter, traced.spec.space.integer)) is None:
        raise NotAlgebraic("it has an operation with no rule")
    lacking = sorter.lacking(rows)
    return expanded(traced, data, {*sums, *lacking}) if lacking else (expressions, rows)


def _written_out(traced: Traced, task: Task, data: list[Any]) -> Outline:
    spec = traced.spec
    if isinstance(written := spec.fun, Written) and len(written.rows) == 1 + task.m and spec.space.blocks is None:
        expressions, rows, graph = written.expressions, written.rows, written.graph if spec.sign > 0 else None
    else:
        (expressions, rows), graph = expanded(traced, data), None
    rows = [{atom: spec.sign * weight for atom, weight in rows[0].items()}, *rows[1:]]
    return outline.of_expressions(task, _model(traced, task, graph or Graph(expressions, rows)), expressions, rows)


@np.errstate(all="ignore")
def outline_of(traced: Traced, task: Task, data: list[Any], device: Any) -> Outline | None:
    """None if the opening has no way to search the model. The caller has entered the scope of float64."""
    space, jaxpr = traced.spec.space, traced.program.jaxpr
    with contextlib.suppress(NotAlgebraic):
        return _written_out(traced, task, data)
    passes = jaxprs.largest_array(jaxpr) * min(task.n, max(1 + task.m, 32))
    if space.integer.any():
        return None
    if passes <= LARGEST and outline.suits_slsqp(task.n, task.m):
        with contextlib.suppress(NotDifferentiable):
            return outline.of_functions(task, _model(traced, task, _Compiled(traced, data, device)))
    elif newton.AVAILABLE and (pattern := strategy.sparse_pattern(traced, task)) is not None:
        functions = _Coloured(traced, data, device, pattern)
        return outline.of_functions(task, replace(_model(traced, task, functions), second_order=functions))
    return None
