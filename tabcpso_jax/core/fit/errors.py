"""The covariance of a fit's parameters, from an SVD of the scaled Jacobian on the null space of what binds.

    covariance = scatter^2 (J'J)^-1        scatter^2 = 1 if sigma is given, and else sum r^2 / dof

For a robust loss the scatter is Huber's (1981): K^2 (sum psi^2 / dof) / mean(psi')^2. A direction that the data does
not fix is left out, and every parameter that it moves is unidentified. Arrays may have a batch's axis.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..local.kkt_step import times
from ..task import Task
from .gauss_newton import Terms

# Our own tolerances, as powers of the precision of the slopes.
SINGULAR, MOVED, BINDING = 0.65, 0.3, 0.55  # A singular value that is 0; a part of its vector that is not; a slack.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(101)


class Errors(NamedTuple):
    """In the variables of the Jacobian."""

    covariance: Any  # (n, n) of all that the data fixes
    held: Any  # (n,) bool: on a bound, or whole
    unidentified: Any  # (n,) bool
    dof: Any  # ()
    scatter: Any  # () that the residuals show, in sigmas

    def stderr(self, xp: Any) -> Any:
        """(n,)."""
        own = xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return xp.where(self.held, np.nan, xp.where(self.unidentified, np.inf, own))


def _variances(xp: Any, loss: Terms, r: Any, rank: Any) -> tuple[Any, float]:
    """What the residuals show, and what they would if each had a standard deviation of 1."""
    (f, slope, curvature), rows = loss.terms(r, xp), r.shape[-1]
    per_dof = xp.where(rows > rank, 1 / xp.maximum(rows - rank, 1), np.nan).astype(r.dtype)
    if not loss.robust:
        return f * per_dof, 1.0
    mean, usual, weights = xp.mean(curvature, axis=-1), loss.terms(_NODES, np)[1], _WEIGHTS / _WEIGHTS.sum()
    small_sample = 1 + rank / rows * xp.var(curvature, axis=-1) / mean**2
    shown = small_sample**2 * xp.sum((slope * r) ** 2, axis=-1) * per_dof / xp.where(mean > 0, mean, np.nan) ** 2
    return shown, float(weights @ (usual * _NODES) ** 2 / (weights @ (usual * _NODES**2)) ** 2)


def estimated(
    xp: Any, task: Task, loss: Terms, weights: Any, known: bool, x: Any, y: Any, slopes: Any, precision: float
) -> Errors:
    """At `x`, from the residuals and constraints and their (n, rows) slopes. The `weights` may be `known`."""
    k, n, eps = y.shape[-1] - task.m, task.n, float(np.finfo(x.dtype).eps)
    r, jacobian, rows = y[..., :k] * weights, (slopes[..., :k] * weights).mT, slopes[..., k:].mT
    width = task.upper - task.lower
    lengths = xp.minimum(xp.maximum(xp.abs(x), 1e-2 * xp.minimum(width, 1)), width)
    held = ~task.movable | (xp.minimum(x - task.lower, task.upper - x) <= eps**BINDING * xp.minimum(xp.abs(x), width))
    rows = xp.where(xp.isfinite(rows) & ~held[..., None, :], rows, 0)
    binds = (task.c_lower > -np.inf) | (task.c_upper - y[..., k:] <= eps**BINDING * times(xp.abs(rows), lengths))

    norms = xp.sqrt(xp.sum(jacobian**2, axis=-2))
    effects = xp.where(xp.isfinite(norms), norms * lengths, 0)
    felt = (effects > 100 * precision * xp.max(effects * ~held, axis=-1, keepdims=True)) & ~held
    # A parameter that the data does not feel keeps a scale, so that a constraint can still tie it to others.
    scale = xp.where(felt, 1 / xp.where(felt, norms, 1), lengths / xp.maximum(xp.max(effects, -1, keepdims=True), eps))
    along = np.eye(n, dtype=x.dtype) * ~held[..., None]
    if task.m:
        rows = rows * scale[..., None, :] * binds[..., None]
        rows = rows / xp.maximum(xp.sqrt(xp.sum(rows**2, axis=-1, keepdims=True)), np.finfo(x.dtype).tiny)
        along = along - xp.linalg.pinv(rows, rtol=precision**SINGULAR) @ rows
    triangle = xp.linalg.qr(xp.where(felt[..., None, :], jacobian * scale[..., None, :], 0), mode="r")
    _, values, ways = xp.linalg.svd(triangle @ along, full_matrices=False)
    fixed = values > precision**SINGULAR
    loose = xp.diagonal(along, axis1=-2, axis2=-1) - xp.sum(ways**2 * fixed[..., None], axis=-2)
    half = ways * xp.where(fixed, 1 / xp.where(fixed, values, 1), 0)[..., None] * scale[..., None, :]
    shown, usual = _variances(xp, loss, r, rank := xp.sum(fixed, axis=-1))
    # Outliers can only add to what a true sigma implies.
    variance = shown if not known else xp.fmax(shown, usual) if loss.robust else 0 * r[..., 0] + 1
    unidentified = ~held & (loose > precision ** (2 * MOVED))
    return Errors(variance[..., None, None] * (half.mT @ half), held, unidentified, k - rank, xp.sqrt(shown / usual))
