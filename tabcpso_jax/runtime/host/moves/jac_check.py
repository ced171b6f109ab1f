"""Whether the user's Jacobian is that of the functions, by differences along one line.

One call shows a right one to be right. A wrong one is refused only if the slopes on both sides, over short and long
steps, agree with each other and not with it. So noise, kinks and ripples are never taken for a mistake.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.local import differences
from ..cache import Calls
from ..core_run import CoreRun
from ..model import HostModel
from ..move import HostMove
from .noise_estimation import NoiseEstimation

# Our own choices. Steps are in the variables' sizes.
FINE, COARSE = 1e-6, np.array([1e-3, -1e-3, 1e-2, -1e-2])
WRONG = 1e-2  # Of the length of a row.
CLEARLY, STEADY = 5.0, 0.5  # It misses by this many times the slopes' spread, which is under this share of them.
ROUNDINGS = 100
FAILED_SEARCH = 3  # Backtracks, after which it is checked again, if the calls have doubled since it last was.


class WrongJacobian(ValueError):
    """A row of `jac` is not the slope of its function."""

    def __init__(self, row: int, given: float, found: float) -> None:
        self.row, self.given, self.found = row, given, found


def confirmed(model: HostModel, x: np.ndarray, y: np.ndarray, jacobian: np.ndarray, number: int) -> Calls[bool]:
    """Whether differences give the same slopes. If not, and they cannot tell why, the model may be imprecise."""
    task, rng, eps = model.task, np.random.default_rng([model.seed, number]), np.finfo(x.dtype).eps
    room = np.minimum(x - task.lower, task.upper - x) / COARSE.max()
    way = np.minimum(differences.sizes(task, x, np), room) * task.movable * rng.uniform(0.5, 1, x.size)
    way *= rng.choice([-1, 1], x.size)
    given, length = jacobian @ way, np.linalg.norm(jacobian * way, axis=1)

    def slopes(steps: np.ndarray) -> Calls[np.ndarray]:
        points = np.clip(x + steps[:, None] * way, task.lower, task.upper).astype(x.dtype)
        values = yield from model.values(points)
        with np.errstate(invalid="ignore"):
            return (values - y) / steps[:, None]

    step = max(FINE, float(eps) ** 0.5)
    (fine,) = yield from slopes(np.array([step]))
    if not (suspect := np.abs(fine - given) > WRONG * length + ROUNDINGS * eps * np.abs(y) / step).any():
        return True
    short, long = np.split((yield from slopes(COARSE)), 2)
    found = np.vstack([short, long.mean(axis=0), *([] if model.imprecise else [fine])])
    mean, spread = found.mean(axis=0), np.ptp(found, axis=0)
    wrong = suspect & (np.abs(mean - given) > CLEARLY * spread + WRONG * length) & (spread < STEADY * np.abs(mean))
    for row in np.flatnonzero(wrong)[:1]:
        raise WrongJacobian(int(row), given[row], mean[row])
    return False


class JacobianCheck(HostMove):
    """It claims a turn after the user's first Jacobian, and after one that has just led a line search astray."""

    name = "jac_check"

    @dataclass
    class State:
        checked_at: int = -1  # calls

    def claim(self, core: CoreRun) -> bool:
        cache, checked_at = self.cache, self.state.checked_at
        if cache.supplied is None or (reached := core.reached) is None or (line := core.line) is None:
            return False
        due = checked_at < 0 or (line.backtracks >= FAILED_SEARCH and cache.calls > 2 * checked_at)
        return due and cache.left > 0 and np.array_equal(cache.supplied[0], reached[0]) and self.schedule(*reached)

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        model, (x, y) = self.model, place
        assert self.cache.supplied is not None
        right = yield from confirmed(model, x, y, self.cache.supplied[1], self.state.checked_at + 1)
        if not right and model.precision is None and model.by_lines:
            self.schedule(x, y, move=NoiseEstimation)  # It is checked again once the model's digits are known.
        else:
            self.state.checked_at = self.cache.calls
