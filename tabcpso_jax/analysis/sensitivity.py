"""Which limits bind at the answer, and their multipliers, from the Karush-Kuhn-Tucker conditions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..problem.layout import Layout
from ..problem.space import Space
from ..result.records import Limit, Sensitivity
from . import kkt

# Our own tolerances.
STATIONARY = 1e3  # Multipliers are given if they explain the gradient to this many times `kkt.reach`.
NEGLIGIBLE = 1e-9  # A multiplier under this share of the gradient may have either sign.
ON_LIMIT = 1e-8  # Without derivatives, a constraint with this little slack binds.
LARGEST_JACOBIAN = 2_000_000  # Entries, if it is dense. The fit takes some seconds at this size.


class Point(NamedTuple):
    """The answer to be explained."""

    space: Space
    layout: Layout
    tolerance: np.ndarray  # (m,)
    sign: float
    dtype: np.dtype
    x: np.ndarray
    y: np.ndarray
    success: bool
    sparse: bool = False  # its Jacobians are
    binding: np.ndarray | None = None  # (m,) bool: constraints that are known to bind, whatever their slack


class Derivatives(NamedTuple):
    """Derivatives at the answer, in the user's units and sign."""

    jacobians: Any  # (5, 1 + m, n) at `kkt.offsets`, or a list of five sparse ones; or (1, 1 + m, n) at the answer
    typical: np.ndarray | None  # (n,) with only one: the size of the objective's slopes nearby
    njev: int
    nfev: int


def scales(space: Space, x: np.ndarray) -> np.ndarray:
    """Each variable's scale, in the flat form."""
    return space.lengths(x, kkt.LEAST_SCALE)


def _with_signs(found: kkt.Conditions, signed: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The best multipliers of the constraints, such that neither the `signed` ones nor a bound's are negative.

    `sides` is 1 for a variable on its lower bound alone, and -1 on its upper. A bound comes into the fit only once
    its multiplier has had the wrong sign.
    """
    fitted, rows, slight = found.multipliers, found.rows, NEGLIGIBLE * found.norms[0]
    included, right = np.zeros(len(sides), bool), bool(np.all(fitted[signed] >= -slight))
    while len(fitted) and (
        (wrong := ~included & (sides * (found.gradient + fitted @ rows) < -slight)).any() or not right
    ):
        if not isinstance(rows, np.ndarray):
            from . import sparse_kkt

            fitted = sparse_kkt.with_signs(found, signed, sides)
            break
        from scipy.optimize import nnls  # Slow to import, and seldom needed.

        columns = found.inside | (included := included | wrong)
        if not 0 < (len(rows) + included.sum()) * columns.sum() <= LARGEST_JACOBIAN:
            break
        bounds = -sides[included, None] * (np.flatnonzero(included)[:, None] == np.flatnonzero(columns))
        normals = np.concatenate([rows[:, columns], -rows[~signed][:, columns], bounds])
        both = nnls(normals.T, -found.gradient[columns], maxiter=50 * len(normals))[0]
        fitted, right = both[: len(rows)], True
        fitted[~signed] -= both[len(rows) : len(normals) - len(bounds)]
    return np.maximum(fitted, np.where(signed, 0.0, -np.inf))


def bound_names(space: Space) -> dict[str, tuple[int, int]]:
    """The side and the variable of each bound, under a name such as "x[0] >= 13"."""
    chosen = np.zeros(space.size, bool)  # The index of a choice has bounds, but they mean nothing to the user.
    for block in space.blocks or ():
        chosen[block.span] = block.options is not None
    places = np.argwhere(~space.missing.T & ~chosen[:, None]).tolist()
    return {f"{space.names[i]} {('>=', '<=')[side]} {space.limits[side, i]:g}": (side, i) for i, side in places}


def _report(point: Point, binds: np.ndarray, multipliers: np.ndarray, message: str, **rest: object) -> Sensitivity:
    """`binds` and `multipliers` cover the constraints, the lower bounds, then the upper bounds."""
    space, layout = point.space, point.layout
    limits = [Limit(bool(b), float(v)) for b, v in zip(binds, multipliers)]
    bounds = {name: limits[layout.size + side * space.size + i] for name, (side, i) in bound_names(space).items()}
    ineq, eq, lower, upper = np.split(multipliers, [layout.n_ineq, layout.size, layout.size + space.size])
    fields = {"kkt_residual": np.nan, "defined": False, "unique": False, "nfev": 0, "njev": 0} | rest
    constraints = {name: limits[place] for name, place in layout.rows.items()}
    return Sensitivity(constraints, bounds, ineq, eq, lower, upper, message=message, **fields)  # type: ignore[arg-type]


def _derivatives(point: Point, derivatives_fn: Callable[[np.ndarray], Derivatives | str]) -> Derivatives | str:
    """The derivatives at the answer, or why there are none. No failure here may cost a result its printing."""
    if not point.success:
        return "the point is not a feasible answer"
    if (entries := point.y.size * point.x.size) > LARGEST_JACOBIAN and not point.sparse:
        return f"they are left out, since the Jacobian has {entries:,} entries, over {LARGEST_JACOBIAN:,}"
    try:
        return derivatives_fn(point.x)
    except Exception as error:
        return f"they are left out, since the derivatives failed ({type(error).__name__}: {error}".splitlines()[0] + ")"


@np.errstate(all="ignore")
def explain(point: Point, derivatives_fn: Callable[[np.ndarray], Derivatives | str]) -> Sensitivity:
    """The sensitivity of the answer, with integers held."""
    space, layout, x, near = point.space, point.layout, point.x, kkt.reach(point.dtype)
    m, n, scale = layout.size, space.size, scales(space, x)
    equality = np.concatenate([np.arange(m) >= layout.n_ineq, np.zeros(2 * n, bool)])
    slack = np.concatenate([point.tolerance - point.y[1:], (x - space.lower) / scale, (space.upper - x) / scale])
    fine, derivatives = space.lengths(x) / scale, _derivatives(point, derivatives_fn)
    if isinstance(derivatives, str):
        binds = point.success & (equality | (slack <= np.concatenate([np.full(m, ON_LIMIT), near * fine, near * fine])))
        binds[:m] |= point.binding is not None and point.success and point.binding
        return _report(point, binds, np.full(slack.size, np.nan), f"Multipliers are not defined: {derivatives}.")

    free = (space.upper > space.lower) & ~space.integer
    signs = np.where(np.arange(1 + m) == 0, point.sign, 1.0)[:, None]
    if point.sparse:
        from . import sparse_kkt  # It imports SciPy, which small problems need not wait for.

        jacobians = [(jacobian * scale * signs).tocsr() for jacobian in derivatives.jacobians]
        found = sparse_kkt.analyse(jacobians, slack, fine, equality, free, near)
    else:
        typical = None if derivatives.typical is None else np.linalg.norm((derivatives.typical * scale)[free])
        found = kkt.analyse(np, derivatives.jacobians * scale * signs, slack, fine, equality, free, near, typical)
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
    on_lower, on_upper = active[m : m + n], active[m + n :]
    fitted = _with_signs(found, ~equality[found.kept], on_lower.astype(float) - on_upper)
    left = found.gradient + fitted @ found.rows
    lower, upper = on_lower * np.maximum(left, 0.0), on_upper * np.maximum(-left, 0.0)
    residual = float(np.linalg.norm(left - lower + upper) / (found.size or 1.0))
    if not residual <= STATIONARY * near:
        return undefined(
            f"the point is not stationary (KKT residual {residual:.1g}); it may lie on a kink or a jump, "
            "or need more search",
            kkt_residual=residual,
        )

    multipliers = np.concatenate([np.zeros(m), lower / scale, upper / scale])
    multipliers[found.kept] = fitted / found.norms[1 + found.kept]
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
