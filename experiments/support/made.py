"""Problems of our own making, with known optima, for the experiments and the tests."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tabcpso_jax as tabc


def _fuel(power: Any, plant: Any, xp: Any) -> Any:
    least, square, linear, ripple, frequency = plant
    return square * power**2 + linear * power + abs(ripple * xp.sin(frequency * (least - power)))


def dispatch(seed: int) -> tuple[tabc.Problem, float]:
    """Ten generators with valve-point costs that must meet a demand, and the least cost.

    Between its kinks each cost is concave, but for a sliver beside each, so at the optimum all generators
    but one are on a kink or a bound. Every such combination is enumerated.
    """
    rng = np.random.default_rng(seed)
    least = rng.choice([0.0, 20, 40, 60], 10)
    most = least + rng.choice([80.0, 120, 180, 300], 10)
    plant = np.stack(
        [least, *(rng.uniform(low, high, 10) for low, high in ((3e-4, 3e-3), (7.5, 8.6), (100, 300), (0.035, 0.085)))]
    )
    demand, best = float(round(least.sum() + 0.6 * (most - least).sum())), np.inf
    for slack in range(10):
        total, cost = np.zeros(1), np.zeros(1)
        for i in np.delete(np.arange(10), slack):
            kinks = np.append(np.arange(least[i], most[i], np.pi / plant[4, i]), most[i])
            total, cost = np.add.outer(total, kinks).ravel(), np.add.outer(cost, _fuel(kinks, plant[:, i], np)).ravel()
        fits = (demand - total >= least[slack]) & (demand - total <= most[slack])
        best = min(best, np.min(cost[fits] + _fuel(demand - total[fits], plant[:, slack], np)))

    def model(power: Any, plant: Any, demand: Any) -> tabc.Values:
        return tabc.Values(_fuel(power, plant, jnp).sum(), eq=power.sum() - demand)

    return tabc.Problem(model, list(zip(least, most)), args=(plant, demand)), float(best)


def large(n: int = 500) -> tuple[tabc.Problem, float]:
    """A convex quartic under ten ellipsoids, built around a point that meets the optimality conditions.

    Seven of the ellipsoids bind there, and so do the lower bounds of a fifth of the variables.
    """
    rng = np.random.default_rng(0)
    best, on_bound = rng.uniform(-1, 1, n), np.arange(n) < n // 5
    best[on_bound] = -5
    centres, shapes = rng.normal(size=(10, n)), rng.uniform(0.5, 1.5, (10, n))
    multipliers = rng.uniform(0.5, 2, 10) * (np.arange(10) < 7)
    radii = (shapes * (best - centres) ** 2).sum(axis=1) + 50 * (multipliers == 0)
    tilt = 3 * on_bound - multipliers @ (2 * shapes * (best - centres))

    def model(x: Any) -> tabc.Values:
        fun = (np.logspace(0, 2, n) * (x - best) ** 2 + (x - best) ** 4 + tilt * (x - best)).sum() + 100
        return tabc.Values(fun, (shapes * (x - centres) ** 2).sum(axis=1) - radii)

    return tabc.Problem(model, [(-5, 5)] * n), 100.0


def disguised(problem: Any, seed: int) -> tuple[tabc.Problem, float]:
    """`problem` with its variables shuffled, mirrored and rescaled, and the factor on its objective.

    The variables, the objective and each inequality get their own factor from 1e-6 to 1e6. The variables'
    are powers of two, so that a bound is still met exactly.
    """
    rng, n = np.random.default_rng(seed), problem.lower.size
    order = rng.permutation(n)
    stretch = rng.choice([-1.0, 1.0], n) * 2.0 ** rng.integers(-20, 21, n)
    factors = 10 ** rng.uniform(-6, 6, 1 + problem.evaluate(0.3 * problem.lower + 0.7 * problem.upper).ineq.size)

    def model(u: Any, order: Any, stretch: Any, factors: Any) -> tabc.Values:
        fun, ineq, eq = problem.evaluate(u[order] / stretch)
        return tabc.Values(factors[0] * fun, factors[1:] * ineq, eq)

    bounds = np.zeros((n, 2))
    bounds[order] = np.sort(np.stack([problem.lower, problem.upper], axis=1) * stretch[:, None], axis=1)
    return tabc.Problem(model, bounds, args=(order, stretch, factors), eq_tol=problem.eq_tol), float(factors[0])


def blind(problem: Any) -> tabc.Problem:
    """`problem` with slopes that are all 0, like those of a model made of table look-ups."""

    def model(x: Any) -> tabc.Values:
        return problem.evaluate(x if isinstance(x, np.ndarray) else jax.lax.stop_gradient(x))

    return tabc.Problem(model, list(zip(problem.lower, problem.upper)), eq_tol=problem.eq_tol)


def minimax(seed: int) -> tuple[tabc.Problem, float]:
    """The least worst error of a linear fit of 15 variables whose sum is fixed, with `linprog`'s value of it."""
    from scipy.optimize import linprog

    rng = np.random.default_rng(seed)
    matrix, data, ones = rng.normal(size=(45, 15)), rng.normal(size=45), np.ones((45, 1))
    rows, cost = np.block([[matrix, -ones], [-matrix, -ones]]), np.eye(16)[-1]
    best = linprog(cost, rows, np.concatenate([data, -data]), 1 - cost[None], [1.0], bounds=(-5, 5)).fun

    def model(x: Any, matrix: Any, data: Any) -> tabc.Values:
        return tabc.Values(abs(matrix @ x - data).max(), eq=x.sum() - 1)

    return tabc.Problem(model, [(-5, 5)] * 15, args=(matrix, data)), float(best)


def packing(circles: int = 26) -> tabc.Problem:
    """Circles in the unit square, one a row of (x, y, radius), with the largest sum of radii."""
    first, second = np.triu_indices(circles, 1)

    def model(flat: Any) -> tabc.Values:
        centres, radii = flat.reshape(circles, 3)[:, :2], flat[2::3]
        overlap = (radii[first] + radii[second]) ** 2 - ((centres[first] - centres[second]) ** 2).sum(axis=1)
        return tabc.Values(-radii.sum(), [overlap, radii[:, None] - centres, centres + radii[:, None] - 1])

    return tabc.Problem(model, [(0, 1), (0, 1), (0, 0.5)] * circles)


def spectrum(samples: int = 20_000) -> tuple[tabc.Problem, float]:
    """A costly model: three peaks of bounded area, fitted to noisy samples. With the misfit of the true peaks."""
    grid, truth = np.linspace(0, 1, samples), np.array([[1.0, 0.6, 0.8], [0.25, 0.45, 0.75], [0.05, 0.08, 0.04]])

    def signal(peaks: Any) -> Any:
        height, place, width = peaks.reshape(3, 3, 1)
        return (height / (1 + ((grid - place) / width) ** 2)).sum(axis=0)

    measured = signal(truth) + np.random.default_rng(0).normal(0, 0.01, samples)

    def model(peaks: Any) -> tabc.Values:
        return tabc.Values(((signal(peaks) - measured) ** 2).mean(), peaks[:3] @ peaks[6:] - 0.2)

    return tabc.Problem(model, [(0, 2)] * 3 + [(0, 1)] * 3 + [(0.01, 0.3)] * 3), float(model(truth.ravel()).fun)


DECAY_TIMES, DECAY = np.linspace(0, 5, 50), np.array([2.0, 0.7, 1.0])  # An amplitude, a rate and a level.


def decay_residuals(p: Any, y: Any, xp: Any = jnp) -> Any:
    """Of a decay to a level."""
    return p[0] * xp.exp(-p[1] * DECAY_TIMES) + p[2] - y


def decays(count: int, tied: bool = False) -> tuple[tabc.Problem, np.ndarray]:
    """A fit, and so many data sets for it. If it is `tied`, its value at time 0 is known."""
    data = decay_residuals(DECAY, 0, np) + np.random.default_rng(0).normal(0, 0.05, (count, DECAY_TIMES.size))
    tie = (lambda p, _: p[0] + p[2] - 3) if tied else None
    return tabc.Problem(decay_residuals, [(0, 10)] * 3, eq=tie, loss="linear"), data
