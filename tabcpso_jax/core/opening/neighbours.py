"""Iterated local search (Lourenço, Martin and Stützle, 2003) for a model whose variables are all whole.

Every neighbour of a point is evaluated in one batch, so a step costs far less than a master problem does.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .move import Turn

# Our own choices.
TURN_SECONDS, STEP_SECONDS = 0.03, 1.5e-4
MOST = 1_000  # Variables. A batch holds several points for each.
PAIRS, KICK = 2, 0.25  # Pairs of steps that are tried, for each variable; and the largest share that a kick moves.


def _pairs(turn: Turn) -> np.ndarray:
    """(2, k) variables that share a constraint, which a step in one alone might break."""
    rows = turn.outline.form.pattern[1:][:, : turn.outline.task.n]
    shared = sparse.coo_array(rows.T @ rows)
    return np.stack([shared.row, shared.col])[:, shared.row != shared.col]


def _best(turn: Turn, x: np.ndarray) -> tuple[tuple[float, float], np.ndarray]:
    """The best column, by the sum of its violations and then its objective."""
    model = turn.outline.model
    y = model.values(x).T
    misses = np.maximum(model.over(y) - model.relative, 0).sum(axis=1)
    keys = np.nan_to_num([y[:, 0], misses + 0 * y[:, 0]], nan=np.inf, posinf=np.inf)
    model.meter.seconds += STEP_SECONDS + 1e-8 * (x.size + y.size)
    return (keys[1, best := np.lexsort(keys)[0]], keys[0, best]), x[:, best]


def take_turn(turn: Turn) -> None:
    """Kick the best point and descend from there, again and again."""
    model, rng, pairs, (low, high) = turn.outline.model, turn.rng, _pairs(turn), turn.outline.box[..., None]
    n, before = model.lower.size, model.meter.seconds
    low, high, unit, held = low[:n], high[:n], np.eye(n), _best(turn, turn.books.best_x[:, None])
    while model.meter.seconds < before + TURN_SECONDS and model.meter.seconds_left > 0:
        kick = rng.choice([-1.0, 1.0], (n, 1)) * (rng.random((n, 1)) < max(KICK * rng.random(), 2 / n))
        moved = held[1][:, None] + kick
        rank, x = _best(turn, np.clip(np.where((moved < low) | (moved > high), moved - 2 * kick, moved), low, high))
        while model.meter.seconds_left > 0:
            first, second = pairs[:, rng.integers(max(pairs.shape[1], 1), size=min(PAIRS * 4 * n, pairs.shape[1]))]
            trials = x[:, None] + np.c_[unit, -unit, unit[:, first] - unit[:, second]]
            trials = trials[:, np.all((trials >= low) & (trials <= high), axis=0)][:, : (2 + PAIRS) * n]
            if not trials.size or not (found := _best(turn, trials))[0] < rank:
                break
            rank, x = found
        held = (rank, x) if rank <= held[0] else held
    turn.books.neighbours_seconds += model.meter.seconds - before
    turn.offer(held[1])
