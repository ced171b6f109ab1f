"""The derivatives from which an answer is explained. None of this starts a search."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..problem import lapack, tracing
from ..problem.problem import Problem
from ..result import kkt
from . import dialogue, setup
from .batches import CompiledSearch


@functools.lru_cache(maxsize=8)
def _jacobians(program: tracing.Program) -> Callable[..., Any]:
    def jacobian(data: list[Any], flat: Any) -> Any:
        return setup.autodiff(functools.partial(program, data), flat)

    # It runs once, so compiling it well would only keep the user waiting.
    quick = {"xla_backend_optimization_level": 0} if jax.default_backend() == "cpu" else None
    batched = lapack.unbatched(jax.vmap(jacobian, (None, 0)), program.primitives, jax.default_backend())
    return jax.jit(batched, compiler_options=quick)


class Traced:
    """A compiled problem as it stood during the search, whatever has happened to its globals since."""

    def __init__(self, search: CompiledSearch, problem: Problem, case: tuple[Any, ...]) -> None:
        self._traced, self._dtype, self._space = search.traced, search.options.dtype, problem._space
        self._data = list(search.traced.data)
        for i, value in enumerate(case, len(search.traced.captured)):
            self._data[i] = np.asarray(value, self._data[i].dtype)

    def values(self, flat: np.ndarray) -> np.ndarray:
        """The values at one flat point a row."""
        with setup.precision(self._dtype):
            return tracing.evaluate_rows(self._traced.program, self._data, flat.astype(self._dtype))

    def near(self, x: np.ndarray) -> kkt.Slopes:
        """The Jacobians at `x` and at the points around it that would show a kink."""
        points = kkt.probes(self._space, x, self._dtype)
        try:
            with setup.precision(self._dtype):
                jacobians = np.array(
                    _jacobians(self._traced.program)(self._data, points.astype(self._dtype)), np.float64
                )
            return kkt.Slopes(jacobians, None, njev=len(points), nfev=0)
        except setup.NotDifferentiable:
            step = np.finfo(self._dtype).eps ** (1 / 3) * kkt.scales(self._space, x) * ~self._space.integer
            ends = [np.clip(x + sign * np.diag(step), self._space.lower, self._space.upper) for sign in (1, -1)]
            with np.errstate(all="ignore"):
                y = np.split(self.values(np.concatenate([*ends, x[None]])), [x.size, 2 * x.size])
                jacobian = (y[0] - y[1]).T / np.diag(ends[0] - ends[1])
                bend = np.abs(y[0] + y[1] - 2 * y[2])[:, 0] / step * 1e3
            return kkt.Slopes(jacobian[None], np.nan_to_num(bend), njev=0, nfev=2 * x.size + 1)


def kept(problem: Problem, slopes: dialogue.Slopes, x: np.ndarray) -> kkt.Slopes | str:
    """The differences that a polish took at `x`, or why there are none. The model is not called again."""
    space = problem._space
    at = np.where(np.isfinite(slopes.at), space.from_search(np.nan_to_num(slopes.at, posinf=0.0)), np.inf)
    distance = np.max(np.abs(at - x) / kkt.scales(space, x), axis=1)
    if not distance[run := int(np.argmin(distance))] <= max(1e-4, 10 * (problem._diff_step or 0)):
        return "no derivatives were taken at this point. With jit=False they come from the default method's polish"
    per_unit = np.where(space.log, 1 / np.where(space.log, x, 1.0), 1.0)
    jacobian = np.where((space.upper > space.lower) & ~space.integer, slopes.jacobian[run] * per_unit, np.nan)
    jacobian[0] *= problem._sign
    return kkt.Slopes(jacobian[None], 1e-2 * slopes.steepest[run] * per_unit, njev=0, nfev=0)
