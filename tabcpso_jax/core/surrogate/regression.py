"""A local polynomial for one output, by Bayesian regression on points that have been paid for already.

    y(d) = b0 + sum_i (b1_i d_i + b2_i d_i^2 + b3_i d_i^3) + sum_i<j b4_ij d_i d_j + e      var e = noise^2 + L |d|^6

So a near point counts as far as the noise allows, and a far one as far as the polynomial can follow. The variances of
b2, b3 and b4, with L and the noise, are those that make the data most likely (MacKay, 1992). That is how a model shows
that it is linear, or a sum of terms in one variable each. Distances are in radii of the trust region.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

CROSSED_UP_TO = 16  # Variables. Beyond, the products of two would be too many to learn, and count as error.
# Tuned by trial.
ROUNDS = 6  # Of the updates of the variances.
PRIOR_POINTS, NOISE_POINTS = 0.05, 4.0  # What the first guesses of the variances and of the noise are worth.
FINEST = 1e-6  # Of the change over one radius. Trusting a value any further would spoil the factorisation.
FIRST_ERROR = 0.1  # The first guess of sqrt(L), beside that of a cubic term.


class Fit(NamedTuple):
    """The posterior."""

    coefficients: np.ndarray  # (p,) of `features`
    covariance: np.ndarray  # (p, p)
    noise: float  # a standard deviation
    error: float  # L

    def variance(self, d: np.ndarray) -> np.ndarray:
        """Of e, at one point a row."""
        return self.noise**2 + self.error * _unfollowed(d)

    def doubt(self, d: np.ndarray) -> float:
        """The standard error of the value that it gives for one point."""
        row = features(d[None])[0]
        return float(np.sqrt(max(row @ self.covariance @ row, 0.0) + self.error * _unfollowed(d[None])[0]))


@functools.cache
def _pairs(n: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(n if n <= CROSSED_UP_TO else 0, 1)


def _unfollowed(d: np.ndarray) -> np.ndarray:
    return np.sum(d * d, axis=1) ** (3 if d.shape[1] <= CROSSED_UP_TO else 2)


def features(d: np.ndarray) -> np.ndarray:
    """(points, p) the polynomial's terms, in the order of the formula."""
    i, j = _pairs(d.shape[1])
    return np.concatenate([np.ones((len(d), 1)), d, d * d, d * d * d, d[:, i] * d[:, j]], axis=1)


def slopes(d: np.ndarray) -> np.ndarray:
    """(p, n) the derivatives of the terms at one point."""
    (i, j), eye = _pairs(d.size), np.eye(d.size)
    crossed = eye[i] * d[j, None] + eye[j] * d[i, None]
    return np.concatenate([np.zeros((1, d.size)), eye, eye * (2 * d), eye * (3 * d * d), crossed])


def fit(d: np.ndarray, terms: np.ndarray, y: np.ndarray, noise: float, radius: float, most: float = np.inf) -> Fit:
    """The fit to the values `y` at `d`, nearest first, whose `features` are `terms`.

    `noise` is a first guess. It is held to the `most`, or ripples would pass for it. `radius` is in box widths: over
    a width, each order is expected to matter as much.
    """
    n, p, far, distance = d.shape[1], terms.shape[1], _unfollowed(d), np.sqrt(np.sum(d * d, axis=1))
    near = distance <= max(2 * np.sqrt(n), distance[min(2 * n, len(d) - 1)])
    change = np.ptp(y[near]) / max(distance[near].max(), 1.0) or np.ptp(y) / max(distance[-1], 1.0) or 1.0
    values, group = (y - y[0]) / change, np.repeat(np.arange(5), [1, n, n, n, p - 1 - 3 * n])
    guess = (noise / change) ** 2
    cubic = radius**2 if n <= CROSSED_UP_TO else radius
    first, first_error = np.array([1e6, 1e2, radius**2, radius**4, radius**2 / n]), (FIRST_ERROR * cubic) ** 2
    priors, error, scatter = first, first_error, guess
    for _ in range(ROUNDS):
        variance = scatter + FINEST**2 + error * far
        weighted = terms / np.sqrt(variance)[:, None]
        precision = weighted.T @ weighted + np.diag(1 / priors[group])
        unit = 1 / np.sqrt(np.diag(precision))
        factor = lapack.dpotrf(precision * unit * unit[:, None] + 1e-14 * p * np.eye(p), lower=True)[0]
        root = lapack.dtrtri(factor, lower=True)[0] * unit
        whitened = weighted @ root.T
        coefficients = root.T @ (whitened.T @ (values / np.sqrt(variance)))
        known = np.bincount(group, np.maximum(1 - np.sum(root * root, axis=0) / priors[group], 0), 5)
        learnt = (np.bincount(group, coefficients**2, 5) + PRIOR_POINTS * first) / (known + PRIOR_POINTS)
        priors = np.concatenate([first[:2], learnt[2:]])
        seen = (values - terms @ coefficients) ** 2 / variance**2
        expected = np.maximum(1 - np.sum(whitened * whitened, axis=1), 0) / variance
        error = (error**2 * (far @ seen) + PRIOR_POINTS * first_error) / (error * (far @ expected) + PRIOR_POINTS)
        scatter = (scatter**2 * seen.sum() + NOISE_POINTS * guess) / (scatter * expected.sum() + NOISE_POINTS)
        scatter = min(scatter, (most / change) ** 2)
    coefficients = change * coefficients + y[0] * (group == 0)
    return Fit(coefficients, change**2 * (root.T @ root), change * np.sqrt(scatter + FINEST**2), change**2 * error)
