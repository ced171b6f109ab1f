"""The opening's points as the runs' incumbents, from which a result is made and the compiled search goes on.

`incumbents` is an `Incumbent` in NumPy, with one row a run.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import bands
from ..incumbent import BEST, CLEAR, ENTRIES_PER_DOUBLING
from ..ranking import Rank
from .move import Turn


def ranks(incumbents: Any) -> np.ndarray:
    """(runs, 2) of the best points, with the price of their misses."""
    own = incumbents.rank[:, BEST].copy()
    if (learnt := incumbents.bands) is not None:
        missed = bands.penalty(learnt.price, incumbents.y[:, BEST, 1:], learnt.kept.rounding[:, BEST], np)
        own[:, 1] += np.where(own[:, 0] == 0, missed, 0.0)
    return own


def record(incumbents: Any, turn: Turn) -> None:
    """Charge a run for a turn, and give it the turn's best point if that is better than its own."""
    run, model, meter = turn.run, turn.outline.model, turn.outline.model.meter
    point = min(turn.points, key=lambda point: point.rank, default=None)
    if point is not None and (not incumbents.evals[run] or point.rank.beats(Rank(*ranks(incumbents)[run]))):
        rows = [BEST, CLEAR] if point.clear else [BEST]
        incumbents.x[run, rows], incumbents.y[run, rows] = np.log(point.x, out=point.x.copy(), where=model.log), point.y
        incumbents.rank[run, rows] = (point.rank.violation, point.y[0]) if point.rank.violation < np.inf else np.inf
        incumbents.noise[run] = point.noise
        if (learnt := incumbents.bands) is not None:
            learnt.most[run], learnt.price[run] = point.sizes, point.price
            learnt.kept.band[run, rows], learnt.kept.rounding[run, rows] = point.band, point.rounding
    if point is None and not incumbents.evals[run]:  # Even a run with no value returns a point of the box.
        incumbents.x[run] = turn.outline.task.home
    incumbents.evals[run] += meter.points + meter.jacobians * model.jacobian_cost
    incumbents.jacobians[run] += meter.jacobians
    incumbents.failed[run] += meter.failed
    entry = int(ENTRIES_PER_DOUBLING * np.log2(max(evals := incumbents.evals[run], 1)))
    incumbents.history[run, entry] = incumbents.y[run, BEST, 0], incumbents.rank[run, BEST, 0]
    incumbents.history_evals[run, entry] = evals
