"""Which points would teach the fits most about their slopes and curvature: a greedy A-optimal design.

Candidates lie at many distances, so the choice also finds the distance at which noise and curvature balance.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .regression import Fit, features

# Tuned by trial.
CANDIDATES = 40  # Directions at each distance, besides the axes.
DISTANCES = (0.25, 0.5, 1.0, 2.0, 5.0, 15.0)  # In radii.
OUTPUTS = 4  # Only those with most doubt are served.
CURVATURE_WEIGHT = 0.1  # Of a higher term's variance, beside a slope's.


def candidates(n: int, rng: np.random.Generator) -> np.ndarray:
    """Steps along each axis and in random directions, one a row."""
    anyway = rng.choice([-1.0, 1.0], (len(DISTANCES), CANDIDATES, n)) * rng.uniform(0.5, 1, (1, CANDIDATES, n))
    axes = np.concatenate([np.eye(n), -np.eye(n)]) * rng.uniform(0.7, 1.4, (len(DISTANCES), 2 * n, 1))
    return (np.array(DISTANCES)[:, None, None] * np.concatenate([anyway, axes], axis=1)).reshape(-1, n)


def chosen(fits: list[Fit], weights: np.ndarray, d: np.ndarray, count: int, again: Any) -> list[int]:
    """Which `count` rows of `d` most lower the weighted outputs' doubt. With noise, a row may be taken `again`."""
    terms, n = features(d), d.shape[1]
    doubts = weights**2 * [np.trace(fit.covariance[1 : 1 + n, 1 : 1 + n]) for fit in fits]
    most = np.argsort(-doubts)[:OUTPUTS]
    fits, weights = [fits[i] for i in most], weights[most]
    matters = np.concatenate([[0.0], np.ones(n), np.full(terms.shape[1] - 1 - n, CURVATURE_WEIGHT)])
    effects = np.stack([terms @ fit.covariance for fit in fits])  # (outputs, candidates, p)
    noise = np.stack([fit.variance(d) for fit in fits])
    picked: list[int] = []
    for _ in range(count if again else min(count, len(d))):
        variance = noise + np.maximum(np.einsum("ocp,cp->oc", effects, terms), 0)
        gains = weights**2 @ ((effects * effects) @ matters / variance)
        gains[[] if again else picked] = -np.inf
        picked.append(best := int(np.argmax(gains)))
        effects = effects - (effects @ terms[best] / variance[:, best, None])[:, :, None] * effects[:, best, None]
    return picked
