"""Tabu search (Glover, 1989) for a model whose variables are all whole.

Every neighbour of a point is evaluated in one batch, so a step costs far less than a master problem does.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .move import Turn

# Our own choices.
TURN_SECONDS, STEP_SECONDS, ENTRY_SECONDS = 0.2, 1.5e-4, 2e-9
MOST = 1_000  # Variables. A batch holds several points for each.
TRIALS, PATIENCE = 4, 2  # For each variable: steps that are tried at once, and steps without a gain.
KICK, TENURE = 0.5, 10  # The largest share that a kick moves; and the most steps for which a variable is held.


def _pairs(turn: Turn) -> np.ndarray:
    """(2, k) variables that share a constraint, which a step in one alone might break."""
    rows = turn.outline.form.pattern[1:][:, : turn.outline.task.n]
    shared = sparse.coo_array(rows.T @ rows)
    return np.stack([shared.row, shared.col])[:, shared.row != shared.col]


def _ranks(turn: Turn, x: np.ndarray) -> np.ndarray:
    """(2, points) the objective at each column, and then the sum of its violations."""
    model = turn.outline.model
    y = model.values(x).T
    misses = np.maximum(model.over(y) - model.relative, 0).sum(axis=1)
    model.meter.seconds += STEP_SECONDS + ENTRY_SECONDS * (x.size + y.size)
    return np.nan_to_num([y[:, 0], misses + 0 * y[:, 0]], nan=np.inf, posinf=np.inf)


def take_turn(turn: Turn) -> None:
    """Kick the best point, and walk from there. Each step is the best that moves no variable that has just moved."""
    model, rng, pairs, n = turn.outline.model, turn.rng, _pairs(turn), turn.outline.task.n
    (low, high), before = turn.outline.box[:, :n], model.meter.seconds
    moved = turn.books.best_x + (kick := rng.choice([-1.0, 1.0], n) * (rng.random(n) < max(rng.random() * KICK, 2 / n)))
    best_x = x = np.clip(np.where((moved < low) | (moved > high), moved - 2 * kick, moved), low, high)
    best, free_at, step, gained_at = (np.inf, np.inf), np.zeros(n + 1), 0, 0
    # A step raises one variable and lowers another. Variable n stands for none.
    ups, downs = np.r_[:n, np.full(n, n), pairs[0]], np.r_[np.full(n, n), :n, pairs[1]]
    while (step := step + 1) - gained_at <= PATIENCE * n and model.meter.seconds_left > 0:
        able = np.flatnonzero(np.r_[x < high, True][ups] & np.r_[x > low, True][downs])
        able = able if able.size <= TRIALS * n else rng.choice(able, TRIALS * n, replace=False)
        if not able.size or model.meter.seconds > before + TURN_SECONDS:
            break
        trials, columns = np.repeat(np.r_[x, 0.0][:, None], able.size, axis=1), np.arange(able.size)
        trials[ups[able], columns] += 1
        trials[downs[able], columns] -= 1
        f, misses = _ranks(turn, trials[:n])
        better = (misses < best[0]) | ((misses == best[0]) & (f < best[1]))
        tabu = (np.maximum(free_at[ups[able]], free_at[downs[able]]) > step) & ~better
        x = trials[:n, chosen := np.lexsort((rng.random(able.size), f, misses, tabu))[0]]
        free_at[[ups[able[chosen]], downs[able[chosen]]]] = step + 2 + rng.integers(TENURE + 1, size=2) * min(n / 50, 1)
        free_at[n] = 0
        if better[chosen]:
            best, best_x, gained_at = (misses[chosen], f[chosen]), x, step
    turn.offer(best_x)
