"""The Karush-Kuhn-Tucker conditions at an answer. Both the multipliers and the derivatives come from here.

    grad f + sum_k multiplier_k * row_k = 0        over the limits k that bind

The limits are the m constraints, the n lower bounds, then the n upper bounds. Variables are in units of their
scales, and each row has unit length. A bound has no row: it takes its variable out of the fit, so that the work grows
only in proportion to the variables.

`xp` is NumPy for a result, and `jax.numpy` under a caller's `grad`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

# A variable's scale is its length (see `problem.space`), but at least this, so that one at 0 keeps its weight.
LEAST_SCALE = 1.0
# Our own tolerances. Most are multiples of `reach`.
FAR = 100  # The second pair of probes is this many times as far as the first.
KINK_SHARE, KINK_SIZE = 0.3, 100  # At a kink the near pair differ by this share of the far pair, and by this at least.
RANK_ROUNDINGS, RANK_FLOOR = 100, 1e-9  # Under either, a singular value counts as 0 in the fit.


class Conditions(NamedTuple):
    """The first-order picture. Under `jax.numpy` all constraints are `kept`, with a row of 0 if not `active`."""

    binds: Any  # (m + 2n,) the answer lies on the limit
    active: Any  # (m + 2n,) and a free variable can move it
    kept: Any  # (k,) the constraints that have a row below
    rows: Any  # (k, n)
    inside: Any  # (n,) the free variables that lie on no bound
    inverse: Any  # (n, k) the pseudo-inverse of the rows, over those variables
    multipliers: Any  # (k,) by least squares, of any sign
    left: Any  # (n,) the gradient of the Lagrangian without the bounds: the multiplier of a lower bound that binds
    gradient: Any  # (n,) of the objective
    norms: Any  # (1 + m,) of each value's gradient
    size: Any  # () of the objective's gradient, here or nearby
    finite: Any  # () the objective and the binding constraints have finite gradients
    kinked: Any  # () or one of them has a kink here
    independent: Any  # () the active limits are


def reach(dtype: Any) -> float:
    """Within this share of the variables' lengths, the answer counts as lying on a limit or a kink."""
    return 1e-6 if dtype == np.float64 else 3e-4


def direction(n: int) -> np.ndarray:
    """(n,) entries of size 1 to 2, with no pattern that a kink or a valley is likely to share."""
    wave = np.cos(1 + 2.4 * np.arange(n))
    return wave + np.where(wave > 0, 1, -1)


def offsets(n: int, dtype: Any) -> np.ndarray:
    """(5, n) where to take Jacobians, in scales: at the answer, just either side, and `FAR` times as far."""
    return np.array([0, 1, -1, FAR, -FAR])[:, None] * (reach(dtype) * direction(n))


def kinks(close: Any, far: Any, norms: Any, near: float) -> Any:
    """Which values have one, from how much their gradients differ between the `close` offsets and the `far`."""
    # A smooth gradient changes a hundred times more over a hundred times the distance. At a kink it does not.
    return (close > KINK_SHARE * far) & (close > KINK_SIZE * near * norms)


def nearby_slope(xp: Any, far: Any, near: float) -> Any:
    """How large the objective's gradient would be one scale away."""
    return xp.nan_to_num(far[0] / (2 * FAR * near))


def analyse(
    xp: Any, jacobians: Any, slack: Any, lengths: Any, equality: Any, free: Any, near: float, typical: Any = None
) -> Conditions:
    """The conditions at one point.

    Args:
        xp: The array library.
        jacobians: (5, 1 + m, n) at the `offsets`, by the scaled variables, with the objective to be minimised.
        slack: (m + 2n,) how far inside each limit the point is; for a bound, in scales.
        lengths: (n,) of the variables, in scales.
        equality: (m + 2n,) which limits always bind.
        free: (n,) which variables can move.
        near: The `reach` of the search's precision.
        typical: With only the first of the Jacobians: the size of the objective's gradient nearby.
    """
    jacobians = xp.where(free, jacobians, 0.0)
    sound, n, m = xp.isfinite(jacobians[0]), free.shape[0], jacobians.shape[1] - 1
    jacobian = xp.where(sound, jacobians[0], 0.0)
    norms = xp.linalg.norm(jacobian, axis=1)
    binds = equality | (
        slack <= near * xp.concatenate([xp.linalg.norm(jacobian[1:] * lengths, axis=1), lengths, lengths])
    )
    matters, kinked = xp.concatenate([xp.ones(1, bool), binds[:m]]), False
    if typical is None:
        close, far = (xp.linalg.norm(jacobians[i] - jacobians[i + 1], axis=1) for i in (1, 3))
        kinked, typical = xp.any(matters & kinks(close, far, norms, near)), nearby_slope(xp, far, near)

    active = binds & xp.concatenate([norms[1:] > 0, free, free])
    kept = np.flatnonzero(active[:m]) if xp is np else np.arange(m)
    rows = xp.where(active[kept, None], jacobian[1 + kept] / xp.where(norms > 0, norms, 1.0)[1 + kept, None], 0.0)
    inside = free & ~active[m : m + n] & ~active[m + n :]
    reduced = xp.where(inside & (xp.linalg.norm(rows * inside, axis=1) > near)[:, None], rows, 0.0)
    inverse = xp.linalg.pinv(reduced, rtol=max(RANK_FLOOR, RANK_ROUNDINGS * float(np.finfo(rows.dtype).eps)))
    rank = xp.sum(xp.linalg.svdvals(reduced) > near) + xp.sum(free & ~inside)
    multipliers = -jacobian[0] @ inverse
    return Conditions(
        binds=binds,
        active=active,
        kept=kept,
        rows=rows,
        inside=inside,
        inverse=inverse,
        multipliers=multipliers,
        left=jacobian[0] + multipliers @ rows,
        gradient=jacobian[0],
        norms=norms,
        size=xp.maximum(norms[0], typical),
        finite=xp.all(sound | ~matters[:, None]),
        kinked=kinked,
        independent=rank == xp.sum(active),
    )
