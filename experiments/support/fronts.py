"""The distance to a reference front, and pymoo's two methods for constrained fronts."""

from __future__ import annotations

import math
import time
from pathlib import Path

import moocore
import numpy as np

PEERS = ("NSGA-II", "C-TAEA")
PARTITIONS = {2: 99, 3: 12}  # Das and Dennis's, for 100 and 91 directions.


def distance(folder: Path, name: str, fun: np.ndarray) -> float:
    """IGD+ (Ishibuchi and others, 2015), with each objective scaled by its range on the reference front."""
    reference = np.loadtxt(folder / f"{name.lower()}.pf")
    span = np.ptp(reference, axis=0)
    return moocore.igd_plus(fun / span, reference / span) if len(fun) else math.inf


def peer(method: str, name: str, seed: int, evaluations: int) -> tuple[np.ndarray, float]:
    """The feasible part of a peer's front on pymoo's own problem, with its default settings; and its seconds."""
    from pymoo.algorithms.moo.ctaea import CTAEA
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions

    problem = get_problem(name.lower())
    directions = get_reference_directions("das-dennis", problem.n_obj, n_partitions=PARTITIONS[problem.n_obj])
    began = time.perf_counter()
    algorithm = NSGA2(pop_size=100) if method == PEERS[0] else CTAEA(ref_dirs=directions)
    population = minimize(problem, algorithm, ("n_eval", evaluations), seed=seed).pop
    return population.get("F")[population.get("CV")[:, 0] <= 0], time.perf_counter() - began
