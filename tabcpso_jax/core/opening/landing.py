"""The last digits of a local search: onto the equalities to rounding, just inside the inequalities, and stationary."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from .. import incumbent
from .model import EPS, Model

# Our own choices. Distances are in the variables' lengths.
STEPS, NEWTON_STEPS = 6, 3
ON_BOUND, ACTIVE, DIFFERENCE = 1e-10, 1e-7, 1e-7
FAR = 1e-3  # No point is landed from further off.
LARGEST, RIDGE = 90_000, 1e-13  # Entries of a matrix that is factorised as a dense one; and what a larger is given.
MOST_IN_VIEW = 1_000_000  # Variables times limits.


def _shortest(rows: Any, change: np.ndarray) -> np.ndarray:
    """The shortest step that changes these rows by so much, or as nearly as it can."""
    norms = np.sqrt((rows * rows).sum(axis=1))
    norms = np.where((norms > 0) & (norms < np.inf), norms, np.inf)
    rows, change = rows / norms[:, None], change / norms
    if not 0 < np.abs(change).max(initial=0.0) < np.inf or not rows.shape[1]:
        return np.zeros(rows.shape[1])
    if sparse.issparse(rows) or rows.size > LARGEST:
        (k, n), rows = rows.shape, sparse.csr_array(rows)
        system = sparse.block_array([[sparse.eye_array(n), rows.T], [rows, -RIDGE * sparse.eye_array(k)]], format="csc")
        return sparse.linalg.splu(system, "MMD_AT_PLUS_A", 0.0).solve(np.r_[np.zeros(n), change])[:n]
    return linalg.lstsq(rows, change, cond=1e-11, lapack_driver="gelsy", check_finite=False)[0]


def _least_distance(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The shortest step with `low <= rows @ step <= high`, or 0 if there is none (Lawson and Hanson, 1974)."""
    norms, none = np.linalg.norm(rows, axis=1).clip(1e-300), np.zeros(rows.shape[1])
    normals, limits = np.r_[rows, -rows] / np.tile(norms, 2)[:, None], np.r_[low, -high] / np.tile(norms, 2)
    if not 0 < (size := limits.max()) < 1:
        return none
    near = limits > -size / ACTIVE
    system, last = np.c_[normals[near], limits[near] / size - ACTIVE].T, np.r_[none, 1.0]
    try:
        left = system @ optimize.nnls(system, last)[0] - last
    except RuntimeError:  # It has not converged.
        return none
    return -size * left[:-1] / left[-1] if left[-1] < -1e-12 else none


def snapped(model: Model, x: np.ndarray) -> np.ndarray:
    """On the bounds that it all but touches."""
    near = ON_BOUND * model.lengths(x)
    return np.where(x - model.lower <= near, model.lower, np.where(model.upper - x <= near, model.upper, x))


def _limits(model: Model, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    margin = np.minimum(margin, 2 * incumbent.WIDEST_MARGIN * (model.c_upper - model.c_lower))
    return model.c_lower + margin, model.c_upper - margin


def landed(model: Model, x: np.ndarray, y: np.ndarray, slopes: Any) -> tuple[np.ndarray, np.ndarray]:
    """The nearest point that is clear of every edge; or else one on the edge; or else the one that was given.

    It takes Gauss-Newton steps with the `slopes` that it is given: first on the rows that have been broken, which
    is quick, and then with every limit in view, which a degenerate point needs.
    """
    lengths, noise, equal = model.lengths(x), model.noise(x, y, slopes)[1:], model.c_lower == model.c_upper
    scaled = slopes[1:] * (lengths * model.free)
    scaled = scaled.tocsr() if sparse.issparse(scaled) else scaled
    reach, slack = abs(scaled).sum(axis=1), 4 * noise * (model.relative > 0)
    if not np.isfinite(y[0]) or not np.all(model.over(y) <= FAR * reach + slack):
        return x, y
    small = isinstance(scaled, np.ndarray) and x.size * (x.size + y.size) <= MOST_IN_VIEW
    ways = (False, True) if small and np.isfinite(scaled).all() else (False,)
    for caution, thorough in itertools.product((incumbent.FLOAT64_CAUTION, 0.25, 0.0), ways):
        margin, at, values, rows = caution * noise * (reach > 0), x, y, equal & (reach > 0)
        (low, high), aims = _limits(model, margin), np.array(_limits(model, 2 * margin))
        for _ in range(STEPS):
            if not (broken := ~((values[1:] >= low - slack) & (values[1:] <= high + slack))).any():
                return at, values
            rows, moving = rows | broken, np.flatnonzero(model.free & (at > model.lower) & (at < model.upper))
            change, step = np.clip(values[1:], *aims) - values[1:], np.zeros(x.size)
            if thorough:
                room = (model.box - at) / np.where(model.free, lengths, np.inf)
                limits = np.c_[np.where(reach > 0, aims - values[1:] + [-slack / 2, slack / 2], [[-1], [1]]), room]
                step = _least_distance(np.r_[scaled, np.eye(x.size)], *np.nan_to_num(limits, nan=0.0)) * model.free
            else:
                step[moving] = _shortest(scaled[np.flatnonzero(rows)][:, moving], change[rows])
            if np.array_equal(at, moved := np.clip(at + step * lengths, model.lower, model.upper)):
                break
            # What a step all but cancels, or leaves within its own rounding, was meant to be 0.
            blur = 1e3 * EPS * np.maximum(np.abs(at), np.abs(step).max() * lengths * (step != 0))
            at = np.clip(np.where(np.abs(moved) <= blur, 0.0, moved), model.lower, model.upper)
            before, values = values, model.values(at)
            if np.array_equal(before[1:][broken], values[1:][broken]):  # No variable that may move can mend them.
                break
    return x, y


def stationary(model: Model, x: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """After Newton's steps along the active limits, with the reduced Hessian from differences of the slopes."""
    lengths, moving = model.lengths(x), model.free & (x > model.lower) & (x < model.upper)
    active = np.r_[False, model.over(y) + model.spare >= -ACTIVE * (np.abs(slopes[1:]) @ (lengths * moving))]
    limit = np.r_[0, np.where(y[1:] - model.c_lower < model.c_upper - y[1:], model.c_lower, model.c_upper)][active]

    def scaled(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (slopes[0] * lengths)[moving], (slopes[active] * lengths)[:, moving]

    def moved(x: np.ndarray, step: np.ndarray) -> np.ndarray:
        (x := x.copy())[moving] += step * lengths[moving]
        return np.clip(x, model.lower, model.upper)

    def unexplained(slopes: np.ndarray) -> np.ndarray:
        gradient, rows = scaled(slopes)
        return basis.T @ (gradient - _shortest(rows, rows @ gradient))

    if not moving.any() or not np.isfinite(rows := scaled(slopes)[1]).all():
        return x
    basis = linalg.null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300), 1e-10)
    here = unexplained(slopes)
    bends = np.array([unexplained(model.jacobian(moved(x, DIFFERENCE * way))) - here for way in basis.T])
    if not np.isfinite(bends := bends.reshape(here.size, here.size) / DIFFERENCE).all():
        return x
    curvatures, ways = np.linalg.eigh((bends + bends.T) / 2)
    bending = curvatures > 1e-9 * np.abs(curvatures).max(initial=0.0)
    inverse = (ways[:, bending] / curvatures[bending]) @ ways[:, bending].T
    for _ in range(NEWTON_STEPS):
        step = _shortest(scaled(slopes)[1], limit - y[active]) - basis @ (inverse @ unexplained(slopes))
        if not EPS < np.abs(step).max() < 1 or not np.isfinite(y := model.values(ahead := moved(x, step))).all():
            break
        slopes = model.jacobian(x := ahead)
    return x
