"""The best step that the fitted polynomials show, within the trust region.

    minimise  f(d) + PENALTY t    subject to    low - t <= c(d) <= high + t,    t >= 0

Each output is in units of its change over one radius, so a step that cannot meet the constraints breaks them least.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .regression import features, slopes

# Our own choices.
PENALTY = 300.0
ITERATIONS, TOLERANCE = 50, 1e-9  # Of SLSQP.
ACTIVE = 1e-6  # A limit with less slack may have a multiplier.


class Step(NamedTuple):
    """The answer."""

    d: np.ndarray  # (n,) in radii
    multipliers: np.ndarray  # (m,) their sizes, in the user's units


def units(coefficients: np.ndarray) -> np.ndarray:
    """Each output's change over about one radius."""
    sizes = np.linalg.norm(coefficients[:, 1:], axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def solve(coefficients: np.ndarray, limits: np.ndarray, box: np.ndarray, start: np.ndarray) -> Step:
    """`coefficients` has a row for the objective and for each constraint; `limits` is (2, m), and `box` (2, n)."""
    unit, n = units(coefficients), len(start)
    sides, row = np.nonzero(np.isfinite(limits))
    sign = 1.0 - 2 * sides
    objective = np.concatenate([[0.0], coefficients[0, 1:]]) / unit[0]
    room = coefficients[1 + row]
    room[:, 0] -= limits[sides, row]
    room *= (sign / unit[1 + row])[:, None]

    def slack(v: np.ndarray) -> np.ndarray:
        return room @ features(v[None, :n])[0] + v[n] / PENALTY

    def normals(v: np.ndarray) -> np.ndarray:
        return np.column_stack([room @ slopes(v[:n]), np.full(len(room), 1 / PENALTY)])

    def cost(v: np.ndarray) -> tuple[float, np.ndarray]:
        return objective @ features(v[None, :n])[0] + v[n], np.append(objective @ slopes(v[:n]), 1.0)

    def lifted(d: np.ndarray) -> np.ndarray:
        return np.append(d := np.clip(d, *box), -PENALTY * slack(np.append(d, 0.0)).min(initial=0.0))

    lower, upper, first = np.append(box[0], 0.0), np.append(box[1], np.inf), lifted(start)
    with warnings.catch_warnings(action="ignore"):  # SLSQP warns when it rounds past a bound.
        found = optimize.minimize(
            cost,
            first,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            constraints=[{"type": "ineq", "fun": slack, "jac": normals}] if len(room) else (),
            options={"maxiter": ITERATIONS, "ftol": TOLERANCE},
        )
    best = min(first, lifted(np.nan_to_num(found.x[:n])), key=lambda v: cost(v)[0])
    active, eye = slack(best) < ACTIVE, np.eye(n + 1)
    held = np.concatenate([normals(best)[active], eye[best - lower < ACTIVE], -eye[upper - best < ACTIVE]])
    forces = optimize.lsq_linear(held.T, cost(best)[1], (0, np.inf), method="bvls").x[: active.sum()]
    return Step(best[:n], np.bincount(row[active], forces, len(unit) - 1) * unit[0] / unit[1:])
