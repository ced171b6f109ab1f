"""The evidence of a default call's compiled runs, pooled.

The runs pause at fixed counts, each half as much again as the last, and are reviewed once all have paused or ended. A
pause changes nothing in a run, and no clock decides where it comes, so a seed repeats.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.hybrid import schedule
from ..core.incumbent import BEST, CONVERGED, RUNNING
from ..core.moves.generations import least_evals
from ..core.steps import DONE, PLAN
from ..core.task import Task
from .options import MAX_EVALS

# Our own choices.
GROWTH, FIRST = 1.5, 2  # Of the count from one review to the next; and the first, in runs that stop at the earliest.
AGREEING = 0.9  # The share of the runs that must have the best value.
HOPELESS = 3  # Times what the slowest of a sweep's feasible cases has needed to find a feasible point.


def first_pause(task: Task) -> int:
    """The count at which the runs are first reviewed."""
    return FIRST * least_evals(task.n)


def paused(runs: Any) -> np.ndarray:
    """The mask of the runs that wait for a review."""
    return (runs.phase == DONE) & (runs.status == RUNNING)


def _settled(runs: Any, cases: int) -> np.ndarray:
    """For each case: nearly all runs have its best value, and the first had it in half of their time."""
    best, booked = runs.incumbent, runs.schedule
    f = np.where(best.rank[:, BEST, 0] == 0, best.y[:, BEST, 0], np.inf)
    near = schedule.tolerances(f, best.noise[:, 0], booked.size, np)[1]
    f, near, gained_at, time = (own.reshape(cases, -1) for own in (f, near, booked.gained_at, booked.time))
    hits = f - f.min(axis=1, keepdims=True) <= near
    agreed = hits.sum(axis=1) >= max(schedule.HITS, AGREEING * hits.shape[1])
    found_at = np.where(hits, gained_at, np.inf).min(axis=1)
    return agreed & (time.mean(axis=1) >= 2 * found_at)


def _hopeless(runs: Any, cases: int) -> np.ndarray:
    """For each case of a sweep: it has nothing feasible long after most have, and all its runs stall alike."""
    best = runs.incumbent
    at, violation = best.history_evals.reshape(cases, -1), best.history[..., 1].reshape(cases, -1)
    needed = np.where((at > 0) & (violation == 0), at, np.inf).min(axis=1)
    if 2 * (feasible := needed < np.inf).sum() < cases:
        return np.zeros(cases, bool)
    spent = best.evals.reshape(cases, -1).mean(axis=1)
    half_way = np.where((at > 0) & (2 * at <= spent[:, None]), violation, np.inf).min(axis=1)
    now = best.rank[:, BEST, 0].reshape(cases, -1)
    stalled = now.min(axis=1) >= schedule.VIOLATION_GAIN * np.maximum(half_way, now.max(axis=1))
    return ~feasible & stalled & (spent >= HOPELESS * needed[feasible].max())


@np.errstate(invalid="ignore")
def reviewed(runs: Any, cases: int) -> Any:
    """With each `paused` run ended, or let go on. They are a batch in NumPy, in which a case's are together."""
    waiting = paused(runs)
    over = np.repeat(_settled(runs, cases) | _hopeless(runs, cases), waiting.size // cases)
    pause = min(GROWTH * max(int(runs.schedule.pause[waiting].max()), runs.incumbent.evals[waiting].min()), MAX_EVALS)
    return runs._replace(
        phase=np.where(waiting & ~over, PLAN, runs.phase),
        status=np.where(waiting & over, CONVERGED, runs.status),
        schedule=runs.schedule._replace(pause=np.full_like(runs.schedule.pause, pause)),
    )
