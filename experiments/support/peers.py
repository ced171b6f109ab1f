"""Other optimisers on the same problems, budget and success rule, each in its fastest ordinary form.

All get the model compiled by JAX, vectorised where they can take a population. A function that seeks
success returns the evaluations that it took, or None if the budget ran out.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from experiments.support import common
from tabcpso_jax._compat import xla
from tabcpso_jax.runtime import machine

BUDGET, PARTICLES = 100_000, 100


class Ended(Exception):
    """The run has succeeded or spent its budget."""


class Meter:
    """A problem as `[f, g...]` with equalities as two inequalities. It counts, and ends a run by raising."""

    def __init__(self, problem: Any, seek: bool = True) -> None:
        self.problem, self.goal = problem, common.goal(problem) if seek else -np.inf
        self.evals, self.succeeded = 0, False

        def vector(x: Any) -> Any:
            fun, ineq, eq = problem.evaluate(x)
            return jnp.concatenate([fun[None], ineq, eq - problem.eq_tol, -eq - problem.eq_tol])

        self.vector, self._one, self._rows, self._jacobian = (
            vector,
            jax.jit(vector),
            jax.jit(jax.vmap(vector)),
            jax.jit(jax.jacfwd(vector)),
        )
        self.size = jax.eval_shape(vector, problem.lower).size

    def values(self, x: np.ndarray) -> np.ndarray:
        """At one point, or at one a row."""
        if x.ndim == 1:
            y = np.asarray(self._one(x))
            self.evals, self.succeeded = self.evals + 1, bool(y[0] <= self.goal and y[1:].max() <= 0)
        else:
            # Padding keeps to a few shapes, so that a varying number of points does not recompile.
            y = np.asarray(self._rows(np.resize(x, (-(-len(x) // 50) * 50, x.shape[1]))))[: len(x)]
            self.evals, self.succeeded = (
                self.evals + len(x),
                bool(np.any((y[:, 0] <= self.goal) & (y[:, 1:].max(axis=1) <= 0))),
            )
        if self.succeeded or self.evals >= BUDGET:
            raise Ended
        return y if np.isfinite(y).all() else np.where(np.isfinite(y), y, 1e20)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Exact, and charged as ours is."""
        self.evals += x.size
        slopes = np.asarray(self._jacobian(x))
        return slopes if np.isfinite(slopes).all() else np.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def run(self, search: Callable[[Meter, int], Any], seed: int, spent: int = 0) -> int | None:
        """One run. With most of the budget `spent` already, it is a short one that warms the peer up."""
        self.evals, self.succeeded = spent, False
        with warnings.catch_warnings(), contextlib.suppress(Ended):
            warnings.simplefilter("ignore")
            search(self, seed)
        return self.evals if self.succeeded else None


def _last(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """SciPy asks for the objective and the constraints apart; one evaluation gives both."""
    kept: dict[bytes, np.ndarray] = {}

    def remembered(x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in kept:
            kept.clear()
            kept[key] = function(x)
        return kept[key]

    return remembered


def slsqp(meter: Meter, seed: int) -> None:
    """Restarted from random points, on the unit cube, with a scaled objective and a margin of 1e-9."""
    lower, width, rng = meter.problem.lower, meter.problem.upper - meter.problem.lower, np.random.default_rng(seed)
    values = _last(lambda u: meter.values(lower + width * np.clip(u, 0, 1)))
    slopes = _last(lambda u: meter.jacobian(lower + width * np.clip(u, 1e-12, 1 - 1e-12)) * width)
    limits = {"type": "ineq", "fun": lambda u: -values(u)[1:] - 1e-9, "jac": lambda u: -slopes(u)[1:]}
    while True:
        start = rng.random(lower.size)
        scale = 1 / max(float(np.linalg.norm(slopes(start)[0])), 1e-9)
        optimize.minimize(
            lambda u, scale: scale * values(u)[0],
            start,
            args=(scale,),
            jac=lambda u, scale: scale * slopes(u)[0],
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=limits,
            options={"maxiter": 200, "ftol": 1e-12},
        )


def scipy_de(meter: Meter, seed: int) -> None:
    """`differential_evolution`, vectorised, with no polish and no early stop. A point counts once."""
    objective: dict[bytes, float] = {}

    def limits(columns: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(np.atleast_2d(columns.T))
        y = meter.values(rows)
        objective.update(zip(map(bytes, rows[feasible := y[:, 1:].max(axis=1) <= 0]), y[feasible, 0]))
        return y[:, 1:].T if columns.ndim == 2 else y[0, 1:]

    while True:
        optimize.differential_evolution(
            lambda columns: np.array([objective[bytes(row)] for row in np.ascontiguousarray(columns.T)]),
            optimize.Bounds(meter.problem.lower, meter.problem.upper),
            constraints=optimize.NonlinearConstraint(limits, -np.inf, 0),
            vectorized=True,
            updating="deferred",
            polish=False,
            tol=0,
            maxiter=10**6,
            rng=(seed, meter.evals),
        )


def _pymoo(meter: Meter, seed: int, algorithm: Any) -> None:
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            y = meter.values(x)
            out["F"], out["G"] = y[:, 0], y[:, 1:]

    problem = meter.problem
    minimize(
        Wrapped(n_var=problem.lower.size, n_ieq_constr=meter.size - 1, xl=problem.lower, xu=problem.upper),
        algorithm,
        ("n_eval", 2 * BUDGET),
        seed=seed,
    )


def pymoo_isres(meter: Meter, seed: int) -> None:
    """With its defaults."""
    from pymoo.algorithms.soo.nonconvex.isres import ISRES

    _pymoo(meter, seed, ISRES())


def pymoo_pso(meter: Meter, seed: int) -> None:
    """With 100 particles."""
    from pymoo.algorithms.soo.nonconvex.pso import PSO

    _pymoo(meter, seed, PSO(pop_size=PARTICLES))


def pygmo_gaco(name: str, seed: int) -> int:
    """A whole budget on pygmo's own C++ problem. Returns the evaluations that it made."""
    import pygmo

    population = pygmo.population(pygmo.cec2006(int(name[1:])), PARTICLES, seed=seed)
    algorithm = pygmo.algorithm(pygmo.gaco(gen=BUDGET // PARTICLES - 1, seed=seed))
    return int(algorithm.evolve(population).problem.get_fevals())


def _penalised(meter: Meter, x: Any) -> Any:
    y = jax.vmap(meter.vector)(x)
    return y[:, 0] + 1e6 * jnp.maximum(y[:, 1:], 0).sum(axis=1)


def _on_all_cores(
    run: Callable[[Any], Any], runs: int, options: dict[str, Any], device: Any = None
) -> Callable[[], Any]:
    device = device or jax.devices()[0]
    shares = np.array_split(np.arange(runs), min(machine.cores(), runs) if device.platform == "cpu" else 1)
    compiled = jax.jit(jax.vmap(run), compiler_options=options)

    def go() -> Any:
        with ThreadPoolExecutor(len(shares)) as pool:
            return np.concatenate(
                list(pool.map(lambda share: np.asarray(compiled(jax.device_put(share, device))), shares))
            )

    return go


def bare_swarm(
    meter: Meter, runs: int, tuned: bool = False, device: Any = None, budget: int = BUDGET
) -> Callable[[], Any]:
    """The floor: a JAX swarm with a penalty and no archives. If `tuned`, it gets our compiler options too."""
    lower, upper = meter.problem.lower, meter.problem.upper

    def run(seed: Any) -> Any:
        key = jax.random.key(seed, impl="philox4x32")
        x = jax.random.uniform(key, (PARTICLES, lower.size), minval=lower, maxval=upper)

        def generation(i: Any, state: Any) -> Any:
            x, velocity, best, cost = state
            r = jax.random.uniform(jax.random.fold_in(key, i), (2, *x.shape))
            velocity = 0.7298 * velocity + 1.49618 * (r[0] * (best - x) + r[1] * (best[jnp.argmin(cost)] - x))
            x, velocity = jax.lax.optimization_barrier((jnp.clip(x + velocity, lower, upper), velocity))
            new = _penalised(meter, x)
            return x, velocity, jnp.where((new < cost)[:, None], x, best), jnp.minimum(new, cost)

        first = x, jnp.zeros_like(x), x, _penalised(meter, x)
        return jax.lax.fori_loop(1, budget // PARTICLES, generation, first)[3].min()

    return _on_all_cores(run, runs, xla.compiler_options(jax.default_backend(), "long") if tuned else {}, device)


def evosax_pso(meter: Meter, runs: int) -> Callable[[], Any]:
    """evosax's PSO under `vmap`, with a penalty."""
    from evosax.algorithms import PSO

    lower, upper = meter.problem.lower, meter.problem.upper
    strategy = PSO(population_size=PARTICLES, solution=jnp.zeros(lower.size))
    params = strategy.default_params

    def run(seed: Any) -> Any:
        first, rest = jax.random.split(jax.random.key(seed, impl="philox4x32"))
        x = jax.random.uniform(first, (PARTICLES, lower.size), minval=lower, maxval=upper)

        def generation(state: Any, key: Any) -> Any:
            x, state = strategy.ask(key, state, params)
            x = jnp.clip(x, lower, upper)
            return strategy.tell(key, x, _penalised(meter, x), state, params)[0], None

        state = strategy.init(first, x, _penalised(meter, x), params)
        return jax.lax.scan(generation, state, jax.random.split(rest, BUDGET // PARTICLES - 1))[0].best_fitness

    return _on_all_cores(run, runs, {})
