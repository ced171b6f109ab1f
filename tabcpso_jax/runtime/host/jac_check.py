"""Whether the user's Jacobian is that of the functions, by differences along one line.

One call shows a right one to be right. A wrong one is refused only if the slopes on both sides, over short and long
steps, agree with each other and not with it. So noise, kinks and ripples are never taken for a mistake.
"""

from __future__ import annotations

import numpy as np

from ...core.local import differences
from .model import HostModel

# Our own choices. Steps are in the variables' sizes.
FINE, COARSE = 1e-6, np.array([1e-3, -1e-3, 1e-2, -1e-2])
WRONG = 1e-2  # Of the length of a row.
CLEARLY, STEADY = 5.0, 0.5  # It misses by this many times the slopes' spread, which is under this share of them.
ROUNDINGS = 100


class WrongJacobian(ValueError):
    """A row of `jac` is not the slope of its function."""

    def __init__(self, row: int, given: float, found: float) -> None:
        self.row, self.given, self.found = row, given, found


def confirmed(model: HostModel, x: np.ndarray, y: np.ndarray, jacobian: np.ndarray, number: int) -> bool:
    """Whether differences give the same slopes. If not, and they cannot tell why, the model may be rough."""
    task, rng, eps = model.task, np.random.default_rng([model.seed, number]), np.finfo(x.dtype).eps
    room = np.minimum(x - task.lower, task.upper - x) / COARSE.max()
    way = np.minimum(differences.sizes(task, x, np), room) * task.movable * rng.uniform(0.5, 1, x.size)
    way *= rng.choice([-1, 1], x.size)
    given, length = jacobian @ way, np.linalg.norm(jacobian * way, axis=1)

    def slopes(steps: np.ndarray) -> np.ndarray:
        points = np.clip(x + steps[:, None] * way, task.lower, task.upper).astype(x.dtype)
        with np.errstate(invalid="ignore"):
            return (model.values(points) - y) / steps[:, None]

    step = max(FINE, float(eps) ** 0.5)
    (fine,) = slopes(np.array([step]))
    if not (suspect := np.abs(fine - given) > WRONG * length + ROUNDINGS * eps * np.abs(y) / step).any():
        return True
    short, long = np.split(slopes(COARSE), 2)
    found = np.vstack([short, long.mean(axis=0), *([] if model.rough else [fine])])
    mean, spread = found.mean(axis=0), np.ptp(found, axis=0)
    wrong = suspect & (np.abs(mean - given) > CLEARLY * spread + WRONG * length) & (spread < STEADY * np.abs(mean))
    for row in np.flatnonzero(wrong)[:1]:
        raise WrongJacobian(int(row), given[row], mean[row])
    return False
