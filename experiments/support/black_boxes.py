"""Three solvers on one footing, for a model that is only called: the same start, budget and rule for the answer."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import tabcpso_jax as tabc

PEERS_SLACK = 1e-6  # By which a peer may break a constraint, since neither aims to meet them exactly. We get none.


class Over(Exception):
    """The budget is spent, or the goal is met."""


class Box:
    """Minimise f with g <= 0. It counts one call for the objective and the constraints at one point."""

    def __init__(self, values_fn: Callable[[np.ndarray], Any], bounds: Any, budget: int, done_fn: Any = None) -> None:
        self._values_fn, self._done_fn = values_fn, done_fn  # The second is shown each feasible point.
        self.bounds, self.budget, self.calls, self.done = np.asarray(bounds, float), budget, 0, False
        self.best_x, self.best_f = self.bounds[:, 0] * np.nan, np.inf  # Of the feasible calls.
        self._known: dict[bytes, tuple[float, np.ndarray]] = {}

    def __call__(self, x: np.ndarray, slack: float = 0.0) -> tuple[float, np.ndarray]:
        if self.calls >= self.budget or self.done:
            raise Over
        with np.errstate(all="ignore"):
            f, g = self._values_fn(x)[:2]
        self.calls += 1
        if np.all(g <= slack):
            self.done = bool(self._done_fn and self._done_fn(x))
            if f < self.best_f:
                self.best_x, self.best_f = x.copy(), float(f)
        return f, g

    def point(self, u: np.ndarray) -> np.ndarray:
        """From the unit cube, in which the peers search."""
        return np.clip(self.bounds[:, 0] + u * np.ptp(self.bounds, axis=1), *self.bounds.T)

    def for_peer(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """A peer asks for the objective and the constraints apart, and pays once."""
        if u.tobytes() not in self._known:
            self._known[u.tobytes()] = self(self.point(u), PEERS_SLACK)
        return self._known[u.tobytes()]


class Answer(NamedTuple):
    """What a solver says, which on a noisy model is not its best call."""

    x: np.ndarray
    fun: float = np.nan
    stderr: float = np.nan


def ours(box: Box, seed: int) -> Answer:
    """A default call."""
    x0 = box.point(np.random.default_rng(seed).random(len(box.bounds)))
    problem = tabc.Problem(lambda x: tabc.Values(*box(x)), box.bounds, x0=x0, jit=False)
    try:
        result = tabc.minimize(problem, max_evals=box.budget, seed=seed, progress=False)
    except Over:
        return Answer(box.best_x)
    return Answer(result.x, result.fun, result.stderr)


def cobyqa(box: Box, seed: int) -> Answer:
    """SciPy's, started again at random while calls are left. Its answer is its best ending."""
    rng, n, endings = np.random.default_rng(seed), len(box.bounds), []
    limits = optimize.NonlinearConstraint(lambda u: box.for_peer(u)[1], -np.inf, 0)
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        while (left := box.budget - box.calls) > 0:
            options = {"maxfev": left, "maxiter": 10**6, "initial_tr_radius": 0.25, "final_tr_radius": 1e-8}
            given = {"method": "COBYQA", "bounds": [(0, 1)] * n, "constraints": limits, "options": options}
            endings.append(optimize.minimize(lambda u: box.for_peer(u)[0], rng.random(n), **given))
    best = min(endings, key=lambda end: (end.maxcv > PEERS_SLACK, end.fun), default=None)
    return Answer(box.best_x if best is None else box.point(best.x))


def pycma(box: Box, seed: int) -> Answer:
    """CMA-ES with its augmented Lagrangian, restarted with twice the population. Its answer is its last mean."""
    rng, n, mean = np.random.default_rng(seed), len(box.bounds), box.best_x
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        import cma

        for restart in itertools.count():
            merit = cma.ConstrainedFitnessAL(lambda u: box.for_peer(u)[0], lambda u: box.for_peer(u)[1], logging=0)
            options = {"bounds": [0, 1], "seed": 1 + 100 * seed + restart, "verbose": -9, "tolstagnation": 0}
            options["popsize"] = (4 + int(3 * np.log(n))) * 2**restart
            search = cma.CMAEvolutionStrategy(rng.random(n), 0.25, options)
            while not search.stop():
                search.tell(points := search.ask(), [merit(u) for u in points])
                merit.update(search)
                mean = box.point(search.result.xfavorite)
    return Answer(mean)


SOLVERS = {"ours": ours, "COBYQA": cobyqa, "pycma": pycma}
