"""Which limits bind at the answer, and their multipliers, from the Karush-Kuhn-Tucker conditions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problem.layout import Layout
from ..problem.space import Space
from ..result.records import Limit, Sensitivity
from . import kkt

# Our own tolerances.
STATIONARY = 1e3  # Multipliers are given if they explain the gradient to this many times `kkt.reach`.
NEGLIGIBLE = 1e-9  # A multiplier under this share of the gradient may have either sign.
ON_LIMIT = 1e-8  # Without derivatives, a constraint with this little slack binds.


class Point(NamedTuple):
    """The answer to be explained."""

    space: Space
    layout: Layout
    tolerance: np.ndarray
    sign: float
    dtype: np.dtype
    x: np.ndarray
    y: np.ndarray
    success: bool


class Derivatives(NamedTuple):
    """Derivatives at the answer, in the user's units and sign."""

    jacobians: np.ndarray  # (5, 1 + m, n) at `kkt.offsets`, or (1, 1 + m, n) at the answer alone
    typical: np.ndarray | None  # (n,) with only one: the size of the objective's slopes nearby
    njev: int
    nfev: int


def scales(space: Space, x: np.ndarray) -> np.ndarray:
    """A length for each variable, in the flat form."""
    return np.where(space.log, np.abs(x), kkt.scales(np, space.upper - space.lower, x))


def _with_signs(found: kkt.Conditions, signed: np.ndarray) -> np.ndarray:
    """The best multipliers of which none of the `signed` is negative."""
    if np.all(found.multipliers[signed] >= -NEGLIGIBLE * found.norms[0]):
        return np.maximum(found.multipliers, np.where(signed, 0.0, -np.inf))
    from scipy.optimize import nnls  # Slow to import, and seldom needed.

    rows = found.rows
    both = nnls(np.concatenate([rows, -rows[~signed]]).T, -found.gradient, maxiter=50 * len(rows))[0]
    both[np.flatnonzero(~signed)] -= both[len(rows) :]
    return both[: len(rows)]


def _report(point: Point, binds: np.ndarray, multipliers: np.ndarray, message: str, **rest: object) -> Sensitivity:
    """`binds` and `multipliers` cover the constraints, the lower bounds, then the upper bounds."""
    space, layout = point.space, point.layout
    limits = [Limit(bool(b), float(v)) for b, v in zip(binds, multipliers)]
    chosen = np.zeros(space.size, bool)  # The index of a choice has bounds, but they mean nothing to the user.
    for block in space.blocks or ():
        chosen[block.span] = block.options is not None
    bounds = {}
    for i in np.flatnonzero(~chosen):
        bounds[f"{space.names[i]} >= {space.lower[i]:g}"] = limits[layout.size + i]
        bounds[f"{space.names[i]} <= {space.upper[i]:g}"] = limits[layout.size + space.size + i]
    ineq, eq, lower, upper = np.split(multipliers, [layout.n_ineq, layout.size, layout.size + space.size])
    fields = {"kkt_residual": np.nan, "defined": False, "unique": False, "nfev": 0, "njev": 0} | rest
    constraints = {name: limits[place] for name, place in layout.rows.items()}
    return Sensitivity(constraints, bounds, ineq, eq, lower, upper, message=message, **fields)  # type: ignore[arg-type]


@np.errstate(all="ignore")
def explain(point: Point, derivatives_fn: Callable[[np.ndarray], Derivatives | str]) -> Sensitivity:
    """The sensitivity of the answer, with integers held."""
    space, layout, x, near = point.space, point.layout, point.x, kkt.reach(point.dtype)
    m, n, scale = layout.size, space.size, scales(space, x)
    equality = np.concatenate([np.arange(m) >= layout.n_ineq, np.zeros(2 * n, bool)])
    slack = np.concatenate([-point.y[1:], (x - space.lower) / scale, (space.upper - x) / scale])
    derivatives = derivatives_fn(x) if point.success else "the point is not a feasible answer"
    if isinstance(derivatives, str):
        binds = point.success & (equality | (slack <= np.where(np.arange(slack.size) < m, ON_LIMIT, near)))
        return _report(point, binds, np.full(slack.size, np.nan), f"Multipliers are not defined: {derivatives}.")

    free = (space.upper > space.lower) & ~space.integer
    jacobians = derivatives.jacobians * scale * np.where(np.arange(1 + m) == 0, point.sign, 1.0)[:, None]
    typical = None if derivatives.typical is None else np.linalg.norm((derivatives.typical * scale)[free])
    found = kkt.analyse(np, jacobians, slack, equality, free, near, typical)
    binds, active = found.binds, found.active
    counts = {"nfev": derivatives.nfev, "njev": derivatives.njev}

    def undefined(why: str, **rest: float) -> Sensitivity:
        return _report(
            point, binds, np.where(binds, np.nan, 0.0), f"Multipliers are not defined: {why}.", **counts, **rest
        )

    if not free.any():
        return undefined("no variable is continuous")
    if not found.finite:
        return undefined("a slope is infinite or undefined at this point")
    if found.kinked:
        return undefined("the answer lies on a kink")
    fitted = _with_signs(found, ~equality[active])
    residual = float(np.linalg.norm(found.gradient + fitted @ found.rows) / (found.size or 1.0))
    if not residual <= STATIONARY * near:
        return undefined(
            f"the point is not stationary (KKT residual {residual:.1g}); it may lie on a kink or a jump, "
            "or need more search",
            kkt_residual=residual,
        )

    multipliers = np.zeros(slack.size)
    multipliers[active] = fitted / np.concatenate([found.norms[1:], scale, scale])[active]
    matters = np.concatenate([[True], binds[:m]])
    # A fixed variable's bounds hold whatever of the gradient is left. An integer has no slack to be given by the unit.
    gradient = np.concatenate([[point.sign], multipliers[:m]])[matters] @ derivatives.jacobians[0][matters]
    for side, held in ((slice(m, m + n), np.maximum(gradient, 0.0)), (slice(m + n, None), np.maximum(-gradient, 0.0))):
        multipliers[side] = np.where(free | ~binds[side], multipliers[side], np.where(space.integer, np.nan, held))
    multipliers[:m][binds[:m] & ~active[:m]] = np.nan
    unique = bool(found.independent)
    message = (
        "The multipliers are unique."
        if unique
        else "The multipliers are not unique: the limits that bind depend on each other."
    )
    message += " Integers are held at their values." * bool(space.integer.any())
    return _report(
        point, binds, multipliers + 0.0, message, kkt_residual=residual, defined=True, unique=unique, **counts
    )
