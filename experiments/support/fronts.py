"""The distance to a reference front, pymoo's two methods for constrained fronts, and the KKT conditions."""

from __future__ import annotations

import math
import time
from pathlib import Path
from typing import Any

import moocore
import numpy as np

PEERS = ("NSGA-II", "C-TAEA")
ON_LIMIT = 1e-8  # In widths of the box.
PARTITIONS = {2: 99, 3: 12}  # Das and Dennis's, for 100 and 91 directions.


def short(name: str) -> str:
    """A problem's name in pymoo."""
    return name.lower().removesuffix("_front")


def distance(folder: Path, name: str, fun: np.ndarray) -> float:
    """IGD+ (Ishibuchi and others, 2015), with each objective scaled by its range on the reference front."""
    reference = np.loadtxt(folder / f"{short(name)}.pf")
    span = np.ptp(reference, axis=0)
    return moocore.igd_plus(fun / span, reference / span) if len(fun) else math.inf


def peer(method: str, name: str, seed: int, evaluations: int) -> tuple[np.ndarray, float]:
    """The feasible part of a peer's front on pymoo's own problem, with its default settings; and its seconds."""
    from pymoo.algorithms.moo.ctaea import CTAEA
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions

    problem = get_problem(short(name))
    directions = get_reference_directions("das-dennis", problem.n_obj, n_partitions=PARTITIONS[problem.n_obj])
    began = time.perf_counter()
    algorithm = NSGA2(pop_size=100) if method == PEERS[0] else CTAEA(ref_dirs=directions)
    population = minimize(problem, algorithm, ("n_eval", evaluations), seed=seed).pop
    return population.get("F")[population.get("CV")[:, 0] <= 0], time.perf_counter() - began


def kkt_residuals(problem: Any, x: np.ndarray) -> np.ndarray:
    """At each point, the least share of the objectives' slopes that any weights and multipliers leave unexplained.

    It is worked out apart from the search, with the variables in widths of the box, and every slope of unit length.
    """
    import jax
    from scipy.optimize import nnls

    with jax.enable_x64(True):
        values, slopes = (jax.vmap(own)(x) for own in (problem.evaluate, jax.jacfwd(problem.evaluate)))
    width, found = problem.upper - problem.lower, []
    for point, ineq, objectives, rows in zip(x, *map(np.asarray, (values.ineq, slopes.fun, slopes.ineq))):
        rows, bounds = rows * width, np.r_[-np.eye(width.size), np.eye(width.size)]
        slack = np.r_[-ineq, (point - problem.lower) / width, (problem.upper - point) / width]
        normals = np.r_[objectives * width, rows, bounds]
        lengths, k = np.linalg.norm(normals, axis=1).clip(1e-300), len(objectives)
        binding = np.r_[np.ones(k, bool), slack <= ON_LIMIT * lengths[k:]]
        system = np.c_[normals / lengths[:, None], np.arange(len(normals)) < k][binding].T
        found.append(nnls(system, np.arange(len(system)) == width.size)[1])
    return np.array(found)
