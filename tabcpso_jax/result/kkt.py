"""Which limits bind at the answer, and their multipliers, from the Karush-Kuhn-Tucker conditions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problem.layout import Layout
from ..problem.space import Space
from .result import Limit, Sensitivity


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


class Slopes(NamedTuple):
    """Derivatives at the answer, in the user's units and sign."""

    jacobians: np.ndarray  # (5, 1 + m, n) at the `probes`, or (1, 1 + m, n) at the answer alone
    typical: np.ndarray | None  # (n,) with only one: the size of the objective's slopes nearby
    njev: int
    nfev: int


def scales(space: Space, x: np.ndarray) -> np.ndarray:
    """A length for each variable: its range, unless that is far wider than the variable is large."""
    width = space.upper - space.lower
    return np.where(
        space.log, np.abs(x), np.where(width > 0, np.minimum(width, np.maximum(np.abs(x), width**0.5)), 1.0)
    )


def reach(dtype: np.dtype) -> float:
    """Within this share of the variables' scales, the answer counts as lying on a limit or a kink."""
    return 1e-6 if dtype == np.float64 else 3e-4


def direction(n: int) -> np.ndarray:
    """A fixed direction with no pattern that a kink is likely to share."""
    return np.cos(1 + 2.4 * np.arange(n)) + np.where(np.cos(1 + 2.4 * np.arange(n)) > 0, 1, -1)


def probes(space: Space, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`x`, two points just either side of it, and two a hundred times as far."""
    step = reach(dtype) * scales(space, x) * direction(x.size) * ~space.integer
    return np.clip(x + np.array([0, 1, -1, 100, -100])[:, None] * step, space.lower, space.upper)


def _fit(gradient: np.ndarray, rows: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Multipliers for which `gradient + multipliers @ rows` is least, and none of the `signed` negative."""
    multipliers = np.linalg.lstsq(rows.T, -gradient, rcond=1e-9)[0]
    if np.all(multipliers[signed] >= -1e-9 * np.linalg.norm(gradient)):
        return np.maximum(multipliers, np.where(signed, 0.0, -np.inf))
    from scipy.optimize import nnls  # Slow to import, and seldom needed.

    both = nnls(np.concatenate([rows, -rows[~signed]]).T, -gradient, maxiter=50 * len(rows))[0]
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
def explain(point: Point, slopes_fn: Callable[[np.ndarray], Slopes | str]) -> Sensitivity:
    """The sensitivity of the answer, with integers held."""
    space, layout, x, near = point.space, point.layout, point.x, reach(point.dtype)
    m, n, scale = layout.size, space.size, scales(space, x)
    equality = np.concatenate([np.arange(m) >= layout.n_ineq, np.zeros(2 * n, bool)])
    slack = np.concatenate([-point.y[1:], (x - space.lower) / scale, (space.upper - x) / scale])
    slopes = slopes_fn(x) if point.success else "the point is not a feasible answer"
    if isinstance(slopes, str):
        binds = point.success & (equality | (slack <= np.where(np.arange(slack.size) < m, 1e-8, near)))
        return _report(point, binds, np.full(slack.size, np.nan), f"Multipliers are not defined: {slopes}.")

    free = (space.upper > space.lower) & ~space.integer
    jacobians = (slopes.jacobians * scale)[..., free]
    jacobian = jacobians[0]
    norms = np.linalg.norm(np.where(np.isfinite(jacobian), jacobian, 0.0), axis=1)
    binds = equality | (slack <= near * np.concatenate([norms[1:], np.ones(2 * n)]))
    counts = {"nfev": slopes.nfev, "njev": slopes.njev}

    def undefined(why: str, **rest: float) -> Sensitivity:
        return _report(
            point, binds, np.where(binds, np.nan, 0.0), f"Multipliers are not defined: {why}.", **counts, **rest
        )

    if not free.any():
        return undefined("no variable is continuous")
    matters = np.concatenate([[True], binds[:m]])
    if not np.isfinite(jacobian[matters]).all():
        return undefined("a slope is infinite or undefined at this point")
    if slopes.typical is None:
        # A smooth slope changes a hundred times more over a hundred times the distance. At a kink it does not.
        close, far = (np.linalg.norm(jacobians[i] - jacobians[i + 1], axis=1) for i in (1, 3))
        if np.any(matters & (close > 0.3 * far) & (close > 100 * near * norms)):
            return undefined("the answer lies on a kink")
        typical = np.nan_to_num(far[0] / (200 * near))
    else:
        typical = np.linalg.norm((slopes.typical * scale)[free])

    active = binds & np.concatenate([norms[1:] > 0, free, free])
    sides = np.flatnonzero(active[m:])
    on_bounds = np.where(sides < n, -1.0, 1.0)[:, None] * (np.flatnonzero(free)[None] == sides[:, None] % n)
    lengths = np.concatenate([norms[1:], scale, scale])
    rows = np.concatenate([jacobian[1:][active[:m]] / norms[1:][active[:m], None], on_bounds])
    gradient = point.sign * jacobian[0]
    fitted = _fit(gradient, rows, ~equality[active]) if len(rows) else np.zeros(0)
    residual = float(np.linalg.norm(gradient + fitted @ rows) / (max(norms[0], typical) or 1.0))
    if not residual <= 1e3 * near:
        return undefined(
            f"the point is not stationary (KKT residual {residual:.1g}); it may lie on a kink or a jump, "
            "or need more search",
            kkt_residual=residual,
        )

    multipliers = np.zeros(slack.size)
    multipliers[active] = fitted / lengths[active]
    # A fixed variable's bounds hold whatever pull is left. An integer has no slack to be given by the unit.
    pull = np.concatenate([[point.sign], multipliers[:m]])[matters] @ slopes.jacobians[0][matters]
    for side, held in ((slice(m, m + n), np.maximum(pull, 0.0)), (slice(m + n, None), np.maximum(-pull, 0.0))):
        multipliers[side] = np.where(free | ~binds[side], multipliers[side], np.where(space.integer, np.nan, held))
    multipliers[:m][binds[:m] & ~active[:m]] = np.nan
    unique = not len(rows) or bool(np.linalg.matrix_rank(rows, tol=near) == len(rows))
    message = (
        "The multipliers are unique."
        if unique
        else "The multipliers are not unique: the limits that bind depend on each other."
    )
    message += " Integers are held at their values." * bool(space.integer.any())
    return _report(
        point, binds, multipliers + 0.0, message, kkt_residual=residual, defined=True, unique=unique, **counts
    )
