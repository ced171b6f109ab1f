"""The derivatives from which an answer is explained. None of this starts a search."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from .._compat import jaxprs, xla
from ..core.local import sparse
from ..core.local.pattern import Structure
from ..problem.spec import Spec
from ..problem.tracing import Program, Traced
from ..runtime import programs, watchdog
from ..runtime.batches import CompiledSearch
from ..runtime.model import FORWARD_UP_TO, NotDifferentiable, jacobian_of
from ..runtime.observations import Jacobians
from ..runtime.options import Options
from ..runtime.task import inward
from . import kkt
from .sensitivity import Derivatives, scales

# Our own choices.
BEND = 1e3  # With differences, the gradient "nearby" is that this many steps away.
STEEPEST_SHARE = 1e-2  # Without even those, it is this share of the steepest that the search met.
NEAR_ENOUGH, NEAR_STEPS = 1e-4, 10  # In scales, or in steps: how near the answer a kept Jacobian must have been taken.
NUMBERS_AT_ONCE = 2**22  # In the model's largest array, over the points or derivatives that are taken together.
SPARSE_FROM = 50_000  # Entries of a dense Jacobian, from which one with a pattern is kept sparse.
LEAST_PATIENCE = 20.0  # Seconds. A call is given up after these and ten times the search's, since it may never end.


def _values(program: Program, at_once: int, data: list[Any], flat: Any) -> Any:
    return jax.lax.map(functools.partial(program, data), flat, batch_size=min(at_once, len(flat)))


def _jacobians(program: Program, at_once: int, data: list[Any], flat: Any) -> Any:
    rows, n = program.jaxpr.outvars[0].aval.size, flat.shape[1]
    passes = n if n <= max(FORWARD_UP_TO, rows) else rows

    def one(x: Any) -> Any:
        return jacobian_of(program, lambda own, at: own(data, at), x, rows, at_once if at_once < passes else None)

    return jax.lax.map(one, flat, batch_size=int(np.clip(at_once // passes, 1, len(flat))))


def _sparse_jacobians(structure: Structure, program: Program, at_once: int, data: list[Any], flat: Any) -> Any:
    assert structure.pattern is not None
    values_fn = functools.partial(program, data)
    return jax.lax.map(functools.partial(sparse.derivatives, structure.pattern, values_fn, None, at_once), flat)


class Snapshot:
    """A compiled problem as it stood during the search, whatever has happened to its globals since."""

    def __init__(self, search: CompiledSearch, case: tuple[Any, ...], search_seconds: float) -> None:
        self._program, self._space, self._dtype = search.traced.program, search.spec.space, search.options.dtype
        self._device, self.data = search.options.devices[0], list(search.data[0].leaves)
        self._patience, self._abandoned = LEAST_PATIENCE + 10 * search_seconds, list(search.abandoned)
        self._task = task = search.task
        self.sparse = task.newton and (1 + task.m) * task.n >= SPARSE_FROM
        self._jacobian_fn, self._signs = search.jacobian_fn, search.spec.signed(np.ones(1 + search.layout.size))
        if self._jacobian_fn is not None:
            self.sparse = self._signs.size * task.n >= SPARSE_FROM
        for i, value in enumerate(case, len(search.traced.captured)):
            self.data[i] = np.array(value, self.data[i].dtype)

    def _at_rows(self, function: Callable[..., Any], flat: np.ndarray, *static: Any) -> Any:
        if not all(call.done() for call in self._abandoned):
            raise TimeoutError("a call of the model has not ended")
        lower, upper = inward(self._space.lower, self._dtype, np.inf), inward(self._space.upper, self._dtype, -np.inf)
        program, inputs = self._program, (self.data, np.clip(flat.astype(self._dtype), lower, upper))

        def recipe(_: set[str]) -> tuple[Callable[..., Any], tuple[Any, ...]]:
            at_once = max(1, NUMBERS_AT_ONCE // max(1, jaxprs.largest_array(program.jaxpr)))
            return functools.partial(function, *static, program, at_once), inputs

        def call() -> Any:
            with programs.scope(self._dtype, self._device):
                return jax.tree.map(np.array, found.call(*inputs))

        key = function, *static, program, programs.signature(inputs)
        effort: xla.Effort = "short" if function is _values else "once"
        with programs.scope(self._dtype, self._device):
            found = programs.executable(key, recipe, self._device, program.primitives, effort)
        if not wait([calling := watchdog.started(call)], self._patience).done:
            self._abandoned.append(calling)
            raise TimeoutError(f"a call of the model had not ended after {self._patience:.0f} s")
        return calling.result()

    def values(self, flat: np.ndarray) -> np.ndarray:
        """The values at one flat point a row."""
        return self._at_rows(_values, flat)

    def near(self, x: np.ndarray) -> Derivatives:
        """The Jacobians at `x` and at the points around it that would show a kink."""
        space = self._space
        scale = scales(space, x) * ~space.integer
        points = np.clip(x + kkt.offsets(x.size, self._dtype) * scale, space.lower, space.upper)
        if self._jacobian_fn is not None:
            from scipy.sparse import csr_array

            with programs.scope(self._dtype, self._device):
                own = [csr_array(self._jacobian_fn(point) * self._signs[:, None]) for point in points]
            return Derivatives(own if self.sparse else np.stack([each.toarray() for each in own]), None, len(own), 0)
        if self.sparse:
            from .sparse_kkt import assembled

            found, task = self._at_rows(_sparse_jacobians, points, self._task.structure), self._task
            jacobians = [assembled(task.pattern, sparse.Derivatives(*entries), task.m) for entries in zip(*found)]
            return Derivatives(jacobians, None, njev=len(points), nfev=0)
        try:
            return Derivatives(self._at_rows(_jacobians, points).astype(np.float64), None, njev=len(points), nfev=0)
        except NotDifferentiable:
            step = np.finfo(self._dtype).eps ** (1 / 3) * scale
            ends = [np.clip(x + sign * np.diag(step), space.lower, space.upper) for sign in (1, -1)]
            with np.errstate(all="ignore"):
                y = np.split(self.values(np.concatenate([*ends, x[None]])), [x.size, 2 * x.size])
                jacobian = (y[0] - y[1]).T / np.diag(ends[0] - ends[1])
                bend = np.abs(y[0] + y[1] - 2 * y[2])[:, 0] / step * BEND
            return Derivatives(jacobian[None], np.nan_to_num(bend), njev=0, nfev=2 * x.size + 1)


def of_program(traced: Traced, data: list[Any], options: Options, x: np.ndarray) -> Derivatives:
    """As `Snapshot.near` gives them, for a small model that has derivatives."""
    space, program, device = traced.spec.space, traced.program, options.devices[0]
    points = np.clip(x + kkt.offsets(x.size, options.dtype) * scales(space, x), space.lower, space.upper)
    inputs, function = (data, points.astype(options.dtype)), functools.partial(_jacobians, program, NUMBERS_AT_ONCE)
    with programs.scope(options.dtype, device):
        key = "near", program, programs.signature(inputs)
        found = programs.executable(key, lambda _: (function, inputs), device, program.primitives, "once")
        return Derivatives(np.array(found.call(*inputs), float), None, njev=len(points), nfev=0)


def kept(spec: Spec, taken: Jacobians, x: np.ndarray) -> Derivatives | str:
    """The differences that a local search took at `x`, or why there are none. The model is not called again."""
    space = spec.space
    at = np.where(np.isfinite(taken.at), space.from_search(np.nan_to_num(taken.at, posinf=0.0)), np.inf)
    distance = np.max(np.abs(at - x) / scales(space, x), axis=1)
    if not distance[run := int(np.argmin(distance))] <= max(NEAR_ENOUGH, NEAR_STEPS * (spec.diff_step or 0)):
        return "no derivatives were taken at this point. With jit=False they come from the default method's polish"
    per_unit = np.where(space.log, 1 / np.where(space.log, x, 1.0), 1.0)
    jacobian = np.where((space.upper > space.lower) & ~space.integer, taken.jacobian[run] * per_unit, np.nan)
    jacobian[0] *= spec.sign
    return Derivatives(jacobian[None], STEEPEST_SHARE * taken.steepest[run] * per_unit, njev=0, nfev=0)
