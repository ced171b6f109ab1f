"""An answer as a `.sol` file (Gay, "Hooking Your Solver to AMPL", 1997). It is text, which every language reads."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..result.result import Result
from .segments import Header

if TYPE_CHECKING:
    from .model import Model

# AMPL gives each hundred a meaning: solved, doubtful, infeasible, unbounded, a limit, and failure.
PROVED, SOLVED, INFEASIBLE, NONE_FOUND, UNBOUNDED, LIMIT, LIMIT_INFEASIBLE, FAILURE = 0, 1, 200, 201, 300, 400, 410, 500
_HEADS = {
    PROVED: "Solved, and proved to be the global optimum.",
    SOLVED: "Solved, but not proved to be the global optimum.",
    INFEASIBLE: "Infeasible, and proved to be.",
    NONE_FOUND: "No feasible point was found, though it is not proved that there is none.",
    UNBOUNDED: "Unbounded.",
    LIMIT: "Stopped early, with a feasible point.",
    LIMIT_INFEASIBLE: "Stopped early, with no feasible point.",
    FAILURE: "Failed.",
}
_REAL_OF_VARIABLES = 4  # The kind of a suffix.


class Solution(NamedTuple):
    """A dual is the rate at which the objective changes with that limit, whichever its sense."""

    code: int
    message: str
    x: np.ndarray = np.zeros(0)
    duals: np.ndarray = np.zeros(0)
    bound_duals: np.ndarray = np.zeros((2, 0))  # of the lower and of the upper bounds


def _code(result: Result, sign: float) -> int:
    if result.status in ("failed", "unconfirmed", "error", "unbounded"):
        return UNBOUNDED if result.status == "unbounded" else FAILURE
    if result.success:
        return PROVED if result.proven else SOLVED if result.status == "converged" else LIMIT
    if sign * result.bound == np.inf:
        return INFEASIBLE
    if 0 < result.nfev == result.nfailed:
        return FAILURE
    return NONE_FOUND if result.status == "converged" else LIMIT_INFEASIBLE


def without_point(code: int, reason: str) -> Solution:
    """Of a model that was not searched."""
    return Solution(code, f"{_HEADS[code]} {reason}")


def of_result(result: Result, model: Model, constraints: int) -> Solution:
    """Of a search, for a file with so many constraints."""
    sign = model.problem._spec.sign
    code = _code(result, sign)
    said = [_HEADS[code], *[f"The objective is {result.fun:.10g}."] * result.success]
    said += [result.message] * (code not in (PROVED, SOLVED))
    if not np.isfinite(result.fun):
        return Solution(code, " ".join(said))
    if not result.success or not (found := result.sensitivity).defined:
        return Solution(code, " ".join([*said, found.message] if result.success else said), result.x)
    duals = np.bincount(model.constraint, -sign * model.sign * np.nan_to_num(np.r_[found.ineq, found.eq]), constraints)
    return Solution(code, " ".join(said), result.x, duals, sign * np.nan_to_num([found.lower, -found.upper]))


def text(solution: Solution, header: Header, solver: str, objective: int) -> str:
    """The file. Bound duals go by the names that Pyomo and JuMP know from IPOPT, and together as `rc`."""
    options, has_vbtol = header.options if len(header.options) >= 3 else [1, 1, 0], header.vbtol is not None
    lines = [f"{solver}: {' '.join(solution.message.split())}", "", "Options", len(options) + 2 * has_vbtol, *options]
    lines += [header.n_con, solution.duals.size, header.n_var, solution.x.size, *[header.vbtol] * has_vbtol]
    lines += [*(solution.duals + 0.0).tolist(), *solution.x.tolist(), f"objno {objective} {solution.code}"]
    lower, upper = solution.bound_duals
    for name, values in (("ipopt_zL_out", lower), ("ipopt_zU_out", upper), ("rc", lower + upper)):
        if values.size:
            lines += [f"suffix {_REAL_OF_VARIABLES} {values.size} {len(name) + 1} 0 0", name]
            lines += [f"{i} {value!r}" for i, value in enumerate((values + 0.0).tolist())]
    return "".join(f"{line}\n" for line in lines)
