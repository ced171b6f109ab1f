"""The conditions of `kkt` for a large model, whose Jacobians are SciPy's sparse arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import norm, splu

from ..core.local.pattern import Pattern
from ..core.local.sparse import Derivatives, entries, places
from . import kkt

# Our own choices. Singular values under this share of `kkt.reach` count for less and less in the fit,
RIDGE, SWEEPS = 0.1, 6  # and these many solves refine it, or look for the least of them.


def assembled(pattern: Pattern, found: Derivatives, m: int) -> sparse.csr_array:
    """The (1 + m, n) Jacobian."""
    return sparse.csr_array((entries(found), places(pattern)), shape=(1 + m, found.gradient.size))


def _fit(rows: sparse.csr_array, gradient: np.ndarray, near: float) -> tuple[np.ndarray, bool]:
    """The least-squares multipliers, and whether the rows are independent, from one factorisation."""
    (k, n), ridge = rows.shape, RIDGE * near
    if not k:
        return np.zeros(0), True
    blocks = [[ridge * sparse.eye_array(n), rows.T], [rows, -ridge * sparse.eye_array(k)]]
    factor, multipliers, least = splu(sparse.block_array(blocks, format="csc")), np.zeros(k), kkt.direction(k)
    for _ in range(SWEEPS):
        multipliers += factor.solve(np.concatenate([-gradient - multipliers @ rows, np.zeros(k)]))[n:]
        least = factor.solve(np.concatenate([np.zeros(n), least / np.linalg.norm(least)]))[n:]
    return multipliers, bool(np.linalg.norm(least @ rows) > near * np.linalg.norm(least))


def analyse(
    jacobians: Sequence[sparse.csr_array],
    slack: np.ndarray,
    lengths: np.ndarray,
    equality: np.ndarray,
    free: np.ndarray,
    near: float,
) -> kkt.Conditions:
    """As `kkt.analyse`, without the pseudo-inverse."""
    n, m, jacobians = free.size, slack.size - 2 * free.size, [each.copy() for each in jacobians]
    for each in jacobians:
        each.data[~free[each.indices]] = 0.0
    jacobian, sound = jacobians[0], np.isfinite(norm(jacobians[0], axis=1))
    jacobian.data[~np.isfinite(jacobian.data)] = 0.0
    norms, gradient = norm(jacobian, axis=1), jacobian[[0]].toarray()[0]
    binds = equality | (slack <= near * np.concatenate([norm(jacobian * lengths, axis=1)[1:], lengths, lengths]))
    matters, active = np.concatenate([[True], binds[:m]]), binds & np.concatenate([norms[1:] > 0, free, free])
    close, far = (norm(jacobians[i] - jacobians[i + 1], axis=1) for i in (1, 3))

    kept, inside = np.flatnonzero(active[:m]), free & ~active[m : m + n] & ~active[m + n :]
    rows = sparse.csr_array(jacobian[1 + kept] / norms[1 + kept, None])
    reduced = sparse.csr_array(rows[:, inside] * (norm(rows[:, inside], axis=1) > near)[:, None])
    multipliers, independent = _fit(reduced, gradient[inside], near)
    return kkt.Conditions(
        binds=binds,
        active=active,
        kept=kept,
        rows=rows,
        inside=inside,
        inverse=None,
        multipliers=multipliers,
        left=gradient + multipliers @ rows,
        gradient=gradient,
        norms=norms,
        size=max(norms[0], kkt.nearby_slope(np, far, near)),
        finite=np.all(sound | ~matters),
        kinked=np.any(matters & kkt.kinks(close, far, norms, near)),
        independent=independent and not np.any(active[m : m + n] & active[m + n :]),
    )


def with_signs(found: kkt.Conditions, signed: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Multipliers with the right signs that leave least of the gradient, summed over the variables."""
    columns, size = found.inside | (sides != 0), found.norms[0] or 1.0
    spare = sparse.eye_array(int(columns.sum()))
    # What is left is split into its two signs. The one that a bound holds costs nothing.
    costs = np.concatenate([np.zeros(signed.size), sides[columns] <= 0, sides[columns] >= 0])
    least = np.concatenate([np.where(signed, 0.0, -np.inf), np.zeros(2 * spare.shape[0])])
    equations = sparse.hstack([found.rows[:, columns].T, -spare, spare])
    bounds = np.stack([least, np.full(least.size, np.inf)], axis=1)
    solved = linprog(costs, A_eq=equations, b_eq=-found.gradient[columns] / size, bounds=bounds)
    return solved.x[: signed.size] * size if solved.success else found.multipliers
