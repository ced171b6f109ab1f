"""A local search by SciPy's SLSQP (Kraft, 1988), with the scaling and the restarts that it needs."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from .model import Model

# Tuned by trial.
ROUNDS, ITERATIONS, ITERATIONS_EACH = 6, 60, 3  # Of SLSQP from a new scaling; and of one, with more for each variable.
TOLERANCE, ROUGH = 1e-10, 1e-6  # Of the scaled objective and constraints; and where only a guide is wanted.
BACKTRACKS, STALLS = 4, 4  # A round ends after 4 iterations in a row with more trials than these.
STEEP = 4.0  # The slope of the scaled objective.
NARROW = 1e-2  # In box widths. A band under this is first met as an equality.
SHRUNK = 1e-3  # A round is followed by another if the objective's scale has shrunk to this share.
ASTRAY, RESTORING, RESTORED = 1e-6, 40, 0.1  # A scaled violation; trials to mend it; and the share that may be left.
DAMPING = 1e-6  # Of those trials. Without full rank, SciPy would make each step as long as its radius.
NEAR = 1e-2  # A violation under this is left to the next round, if the last has gained.
FAILED, RUNAWAY = 1e30, 1e15  # What SLSQP is told of a point that failed; and the length of a step that ends it.
CALL, ITERATION, FLOP = 6e-4, 1.2e-4, 6e-10  # Seconds, measured on a CPU.


class _Ended(Exception):
    """SLSQP has come to a point that it cannot go on from."""


def iteration_seconds(variables: int, rows: int) -> float:
    """What SLSQP itself is expected to take."""
    return ITERATION + FLOP * variables**2 * (variables + 3 * rows)


def dense(slopes: Any) -> np.ndarray:
    """A Jacobian as SLSQP takes it."""
    return slopes.toarray() if sparse.issparse(slopes) else slopes


def _independent(rows: np.ndarray) -> np.ndarray:
    """Which of some rows of unit length to keep."""
    if not rows.size:
        return np.zeros(0, int)
    triangle, order = linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)
    return np.sort(order[: np.sum(np.abs(np.diag(triangle)) > 1e-9)])


class _Round:
    """One call of SLSQP. Its variables are the steps from `x` in `widths`, and every row has a slope of about 1."""

    def __init__(self, model: Model, x: np.ndarray, y: np.ndarray, slopes: np.ndarray, widths: np.ndarray) -> None:
        self.model, self.x, self.y, self.slopes = model, x, y, slopes  # Those of the last point that it accepted.
        self._start, self._offset, self._free = x, y[0], np.flatnonzero(model.free)
        self._log, self._widths = model.log[self._free], widths[self._free]
        self._logs, self._trials, self._stalls = bool(self._log.any()), 0, 0
        self._origin = self._searched(x)
        self._furthest = RUNAWAY / np.where(np.isinf(model.upper - model.lower)[self._free], self._widths, 1.0)
        self._at, self._values = np.zeros(self._free.size).tobytes(), (x, y)
        self._sloped_at, self._scaled = self._at, self._per_step(x, slopes)
        self.norms = np.linalg.norm(self._scaled, axis=1)

    def _searched(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._log, np.log(x[self._free]), x[self._free])

    def _per_step(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        units = np.where(self._log, x[self._free], 1.0) * self._widths if self._logs else self._widths
        return slopes[:, self._free] * units

    def _evaluated(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := step.tobytes()) != self._at:
            z, x = self._origin + step * self._widths, self._start.copy()
            if self.model.meter.seconds_left < 0 or not (np.abs(step) < self._furthest).all():
                raise _Ended
            x[self._free] = np.where(self._log, np.exp(z), z) if self._logs else z
            x = np.minimum(np.maximum(x, self.model.lower), self.model.upper)
            self._at, self._values, self._trials = key, (x, self.model.values(x)), self._trials + 1
        return self._values

    def _slopes(self, step: np.ndarray) -> np.ndarray:
        if (key := step.tobytes()) != self._sloped_at:
            x, y = self._evaluated(step)
            if not (np.isfinite(y[0]) and np.all(y < np.inf)):
                raise _Ended
            moved = np.abs(step - np.frombuffer(self._sloped_at)).max()
            self._stalls = (self._stalls + 1) * (self._trials > BACKTRACKS or moved < TOLERANCE)
            self._trials = 0
            self.x, self.y, self.slopes = x, y, dense(self.model.jacobian(x))
            self._sloped_at, self._scaled = key, self._per_step(x, self.slopes)
            if self._stalls >= STALLS:
                raise _Ended
        return self._scaled

    def _objective(self, scale: float, step: np.ndarray) -> float:
        y = self._evaluated(step)[1]
        return (y[0] - self._offset) / scale if np.isfinite(y[0]) and y.max() < np.inf else FAILED

    def _constraint(self, kind: str, rows: np.ndarray, limits: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        def values(step: np.ndarray) -> np.ndarray:
            return np.fmin(np.fmax((self._evaluated(step)[1][rows] - limits) * weights, -FAILED), FAILED)

        return {"type": kind, "fun": values, "jac": lambda step: self._slopes(step)[rows] * weights[:, None]}

    def _box(self) -> list[np.ndarray]:
        return [(self._searched(side) - self._origin) / self._widths for side in self.model.box]

    def _weights(self) -> np.ndarray:
        return 1 / np.where((self.norms[1:] > 0) & (self.norms[1:] < np.inf), self.norms[1:], 1.0)

    def violation(self, wanted: np.ndarray) -> float:
        """The largest of the `wanted` rows, as a distance."""
        return float(np.max((self.model.over(self.y) * self._weights())[wanted], initial=0.0))

    def restore(self, wanted: np.ndarray) -> None:
        """Least squares on the violations. Its trust region copes where SLSQP's linear model has no solution."""
        model, weights, before = self.model, self._weights() * wanted, self.model.meter.jacobians

        # SciPy takes the start's length for the first radius, and from 0 on a bound that would be almost nothing.
        first = np.full(n := self._free.size, n**-0.5)

        def misses(at: np.ndarray) -> np.ndarray:
            c = self._evaluated(at - first)[1][1:]
            return np.where(
                wanted & (c > -np.inf), (c - np.clip(c, model.c_lower, model.c_upper)) * weights, c * 0 * wanted
            )

        def slopes(at: np.ndarray) -> np.ndarray:
            self._stalls = 0
            rows = self._slopes(at - first)[1:] * (weights * ((misses(at) != 0) | (model.c_lower > -np.inf)))[:, None]
            return np.r_[rows, DAMPING * np.eye(n)]

        with contextlib.suppress(_Ended, ValueError, np.linalg.LinAlgError):  # SciPy refuses a start with no value.
            tolerances = {"ftol": 1e-3, "xtol": 1e-10, "gtol": 1e-12}
            optimize.least_squares(
                lambda at: np.r_[misses(at), np.zeros(n)],
                first,
                slopes,
                self._box() + first,
                max_nfev=RESTORING,
                **tolerances,
            )
        model.meter.seconds += CALL + 3 * (model.meter.jacobians - before) * iteration_seconds(
            self._free.size, wanted.size
        )

    def run(self, scale: float, wanted: np.ndarray, centred: np.ndarray, tolerance: float) -> bool:
        """With the objective over `scale`, on the `wanted` rows. Whether SLSQP says that it has converged."""
        model, weights, n = self.model, self._weights(), self._free.size
        equal = np.flatnonzero(wanted & centred)
        equal = equal[_independent(np.nan_to_num(self._scaled[1 + equal] * weights[equal, None]))]
        above, below = (np.flatnonzero(wanted & ~centred & np.isfinite(c)) for c in (model.c_lower, model.c_upper))
        sides, limits = np.r_[above, below], np.r_[model.c_lower[above], model.c_upper[below]]
        parts = [
            ("eq", 1 + equal, (model.c_lower[equal] + model.c_upper[equal]) / 2, weights[equal]),
            ("ineq", 1 + sides, limits, np.r_[weights[above], -weights[below]]),
        ]
        converged, before = False, model.meter.jacobians
        with contextlib.suppress(_Ended):
            found = optimize.minimize(
                functools.partial(self._objective, scale),
                np.zeros(n),
                jac=lambda step: self._slopes(step)[0] / scale,
                method="SLSQP",
                bounds=optimize.Bounds(*self._box()),
                constraints=[self._constraint(*part) for part in parts if part[1].size],
                options={"maxiter": ITERATIONS + ITERATIONS_EACH * n, "ftol": tolerance},
            )
            self._slopes(found.x)
            converged = found.status in (0, 8)  # The second is a line search that rounding has ended.
        iterations = model.meter.jacobians - before
        model.meter.seconds += CALL + iterations * iteration_seconds(n, sides.size)
        return converged


def descended(
    model: Model, x: np.ndarray, y: np.ndarray, widths: np.ndarray, wanted: np.ndarray, rough: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where a local search from `x` ends, with its values and slopes. It heeds only the `wanted` rows.

    `widths` are the ranges in which the variables are likely to lie, of its logarithm for a log-scaled one. One that
    is infinite is taken from the variable's size.
    """
    slopes, spread, least = dense(model.jacobian(x)), model.c_upper - model.c_lower, 0.0
    gained = False
    for number in range(ROUNDS if model.free.any() else 0):
        own = np.where(widths < np.inf, widths, np.maximum(np.abs(x), 1))
        search = _Round(model, x, y, slopes, own)
        if number and (astray := search.violation(wanted)) > (NEAR if gained else ASTRAY):
            search.restore(wanted)
            x, y, slopes = search.x, search.y, search.slopes
            if search.violation(wanted) > RESTORED * astray:
                break
            search = _Round(model, x, y, slopes, own)
        # At an optimum inside the box, the slope is no scale.
        scale = max(search.norms[0], min(abs(y[0]), least))
        scale = scale if 0 < scale < np.inf else 1.0
        centred = (spread == 0) | ((rough or not number) & (spread < NARROW * search.norms[1:]))
        converged = search.run(scale / STEEP, wanted, centred, ROUGH if rough else TOLERANCE)
        stuck, least, gained = np.array_equal(search.x, x), SHRUNK * scale, search.y[0] < y[0] - SHRUNK * scale
        x, y, slopes = search.x, search.y, search.slopes
        shrunk = max(abs(y[0]), np.linalg.norm(slopes[0] * np.where(model.log, x, own))) < least
        met = (rough or not np.any(centred & (spread > 0))) and search.violation(wanted) <= ASTRAY
        if met and (stuck or (converged and not shrunk)):
            break
    return x, y, slopes
