"""The optima that a `Tracker` follows, and the one compiled call that moves them all to new data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._compat import fingerprint, jaxprs, lapack
from ..core.local import warm
from ..core.local.warm import Followed, Point
from ..core.steps import numpy_rules
from ..core.task import Task, random_points
from ..problem.tracing import Traced
from . import programs
from .model import Data, Model
from .options import Options
from .task import make_task

# Our own choices.
FOLLOWED, MOST_SCOUTS, FIRST_SCOUTS = 8, 16, 64  # Optima; and searches from random points in a step, and at the start.
SCOUTING, LEAST_SCOUTING = 1e5, 1 / 512  # Operations a step for those; and the fewest of them a step.
RIVALLED = 8  # The factor while there are runners-up.
ITERATIONS, LOOPING = 100, 1e5  # Factorisations that a scout may take; and the operations of a model with a loop.
SAME_POINT, FAR, MOVED = 1e-4, 0.25, 16  # In lengths; and the factor after a step that moves the best so far.
LANES = FOLLOWED + MOST_SCOUTS


def _advance(model: Model, task: Task) -> Callable[..., Any]:
    """One search for each of the first `count` starts, in turn. All goes in one array, and comes out in another."""
    n, m = task.n, task.m

    def advance(data: Data, starts: Any, count: Any) -> Any:
        def one(start: Any) -> Any:
            point = Point(start[:n], start[n : n + m], start[n + m :].astype(np.int32))
            found = warm.followed(lambda z: model.values(data, z), task, point)
            return ravel_pytree(jax.tree.map(lambda own: own.astype(start.dtype), found))[0]

        with numpy_rules():
            out = jnp.zeros((len(starts), 2 * n + 5 * m + 5), starts.dtype)
            return jax.lax.fori_loop(0, count, lambda i, out: out.at[i].set(one(starts[i])), out)

    return advance


class Following:
    """For one trace of a model. Its points are in the search form, with the objective to be minimised."""

    def __init__(self, traced: Traced, options: Options) -> None:
        spec, self._options = traced.spec, options
        self.task = task = make_task(spec, traced.layout, options.dtype, options.budget, None, True)
        self._traced, self._rng, self._credit = traced, np.random.default_rng(options.seeds[0]), 0.0
        self._edges = np.cumsum([task.n, task.m, task.m + task.n, 1 + task.m, task.m, 1 + task.m, 1, 1, 1]).tolist()
        self.starts = np.zeros((0, self._edges[2]), options.dtype)  # The optima, best first, each a flat `Point`.
        operations = min(jaxprs.operations(traced.program.jaxpr), LOOPING)
        self._scouts = SCOUTING / ITERATIONS / ((task.n + task.m) ** 3 / 3 + task.n * operations)
        self.first_scouts = int(np.clip(FIRST_SCOUTS * MOVED * self._scouts, 2, FIRST_SCOUTS))  # After a search.
        self.followed = min(self.first_scouts, FOLLOWED)  # Each takes about as long a step as the best.
        model, device = Model(traced.program, spec.sign, tuple(spec.space.log.tolist()), 0), options.devices[0]
        with programs.scope(options.dtype, device):
            self._data = jax.device_put(jax.tree.map(np.array, Data.of(spec, traced, task)), device)
            inputs = self._data, np.zeros((LANES, self._edges[2]), options.dtype), np.int32(0)
            key = "following", model, programs.signature(inputs), *map(fingerprint.array_digest, jax.tree.leaves(task))
            primitives = traced.program.primitives | lapack.FACTORISES
            self._call = programs.executable(key, lambda _: (_advance(model, task), inputs), device, primitives).call

    def data(self, leaves: list[Any]) -> Data:
        """With these leaves of `args`."""
        return self._data._replace(leaves=[*self._data.leaves[: len(self._traced.captured)], *leaves])

    def start_at(self, z: np.ndarray, like_the_best: bool = False) -> np.ndarray:
        """Flat `Point`s at some points, with the bounds that they lie on, and the best's multipliers or none."""
        task, n = self.task, self.task.n
        starts = np.zeros((len(z), self._edges[2]), task.dtype) + (self.starts[0] if like_the_best else 0)
        starts[:, :n] = z = np.clip(z, task.lower, task.upper)
        starts[:, -n:] = 1.0 * (z >= task.upper) - (z <= task.lower)
        return starts

    def due(self, moved: bool = False) -> int:
        """How many scouts a step sends: the more the cheaper they are, and if it has `moved` the best far."""
        factor = MOVED if moved else RIVALLED if len(self.starts) > 1 else 1
        self._credit = min(self._credit + max(self._scouts * factor, LEAST_SCOUTING), MOST_SCOUTS)
        self._credit -= (count := int(self._credit))
        return count

    def scouts(self, count: int) -> np.ndarray:
        """So many random starts."""
        if not count:
            return self.starts[:0]
        return self.start_at(random_points(self.task, self._rng, count))

    def searched(self, data: Data, starts: np.ndarray) -> np.ndarray:
        """A flat `Followed` for each start."""
        found = [np.zeros((0, self._edges[-1]), starts.dtype)]
        for first in range(0, len(starts), LANES):
            some, padded = starts[first : first + LANES], np.zeros((LANES, starts.shape[1]), starts.dtype)
            padded[: len(some)] = some
            with jax.enable_x64(self._options.dtype == np.float64):
                found.append(np.asarray(self._call(data, padded, np.int32(len(some))))[: len(some)])
        return np.concatenate(found)

    def unpacked(self, flat: np.ndarray) -> Any:
        """As a `Followed` of floats, with any first axis."""
        x, multipliers, sides, *rest = (flat[..., a:b] for a, b in zip([0, *self._edges], self._edges))
        return Followed._make([Point._make([x, multipliers, sides]), *rest[:3], *(own[..., 0] for own in rest[3:])])

    def lengths(self, z: np.ndarray) -> np.ndarray:
        """What distances from a point are measured in."""
        return np.maximum(np.minimum(np.maximum(np.abs(z), 1), self.task.upper - self.task.lower), 1e-300)

    def keep(self, found: np.ndarray) -> list[int]:
        """Follow the best distinct optima among these ends from now on, and give their indices.

        One that was followed keeps its place unless another is really better.
        """
        own = self.unpacked(found)
        x, f, kept = own.at.x, own.y[:, 0] - 100 * own.noise[:, 0] * (np.arange(len(found)) == 0), list[int]()
        for i in np.argsort(f, kind="stable").tolist():
            apart = not kept or np.all(np.max(np.abs(x[kept] - x[i]) / self.lengths(x[i]), axis=1) > SAME_POINT)
            if own.converged[i] and apart and len(kept) < self.followed:
                kept.append(i)
        self.starts = found[kept, : self._edges[2]]
        return kept
