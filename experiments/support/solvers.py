"""IPOPT from random starts, SCIP, and SciPy's basin hopping. Each has exact derivatives, and is timed in CPU time."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.support.models import TOLERANCE, Model

# Where a bound is missing, IPOPT's starts reach one of these distances.
REACHES = (1.0, 10.0, 100.0, 1e4)


class Attempt(NamedTuple):
    """Where a search ended. The objective is infinite unless that is feasible."""

    f: float
    seconds: float


def ipopt(model: Model, seed: int = 0, limit: float = 60.0) -> Iterator[Attempt]:
    """One start after another, through CasADi. Neither building the model nor checking an answer is timed."""
    import casadi

    lower, upper, rng = model.problem.lower, model.problem.upper, np.random.default_rng(seed)
    x = casadi.SX.sym("x", lower.size)
    f, g, h = model.symbolic_fn(casadi.vertsplit(x), casadi)
    rows, floor = casadi.vertcat(*g, *h), np.r_[np.full(len(g), -np.inf), np.zeros(len(h))]
    options = {"print_level": 0, "sb": "yes", "max_cpu_time": limit, "constr_viol_tol": TOLERANCE}
    # With the usual 1e-8, moving the answer back into its bounds can break a constraint.
    options |= {"honor_original_bounds": "yes", "bound_relax_factor": 1e-10}
    quiet: Any = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": options}
    solver_fn = casadi.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": rows}, quiet)
    values_fn = casadi.Function("values", [x], [f, rows])
    while True:
        centre, reach = np.clip(0, lower, upper), rng.choice(REACHES)
        start = rng.uniform(
            np.where(lower > -np.inf, lower, centre - reach), np.where(upper < np.inf, upper, centre + reach)
        )
        began = time.process_time()
        found = solver_fn(x0=start, lbx=lower, ubx=upper, lbg=floor, ubg=0)["x"]
        seconds, (value, c) = time.process_time() - began, (np.ravel(part.full()) for part in values_fn(found))
        feasible = np.all((c <= TOLERANCE) & (c >= floor - TOLERANCE)) and np.isfinite(value[0])
        yield Attempt(float(value[0]) if feasible else math.inf, seconds)


def scip(model: Model, limit: float) -> Attempt:
    """SCIP's best point within a time limit, by its own test of feasibility. It may stop at the model's goal.

    If its LP solver gives up, what it has found by then counts.
    """
    import pyscipopt

    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.setParams({"limits/time": limit, "timing/clocktype": 1, "limits/primal": model.goal})
    problem = model.problem
    x = [
        solver.addVar(
            vtype="I" if whole else "C", lb=low if low > -np.inf else None, ub=high if high < np.inf else None
        )
        for low, high, whole in zip(problem.lower.tolist(), problem.upper.tolist(), problem.integrality)
    ]
    (f, g, h), bound = model.symbolic_fn(x, pyscipopt), solver.addVar(lb=None)
    solver.addConss([f - bound <= 0, *(row <= 0 for row in g), *(row == 0 for row in h)])
    solver.setObjective(bound)
    try:
        solver.optimize()
    except Exception as error:  # PySCIPOpt has no narrower class.
        if "LP solver" not in str(error):
            raise
    return Attempt(solver.getPrimalbound() if solver.getNSols() else math.inf, solver.getSolvingTime())


def basin_hopping(model: Model, seed: int, limit: float) -> Attempt:
    """SciPy's, with its defaults, on L-BFGS-B and a compiled gradient, until the goal or a time limit."""
    import jax
    from scipy.optimize import basinhopping

    problem, rng = model.problem, np.random.default_rng(seed)
    with jax.enable_x64():
        start = rng.uniform(problem.lower, problem.upper)
        compiled_fn = jax.jit(jax.value_and_grad(lambda x: problem.evaluate(x).fun)).lower(start).compile()

        def both(x: np.ndarray) -> tuple[float, np.ndarray]:
            f, gradient = compiled_fn(x)
            return float(f), np.asarray(gradient)

        def enough(_: Any, f: float, __: bool) -> bool:
            return f <= model.goal or time.process_time() - began > limit

        began, local = time.process_time(), {"method": "L-BFGS-B", "jac": True}
        found = basinhopping(both, start, 10**9, minimizer_kwargs=local, callback=enough, seed=rng)
    return Attempt(float(found.fun), time.process_time() - began)
