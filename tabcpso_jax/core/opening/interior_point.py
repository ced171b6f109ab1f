"""A local search of a large, sparse model: the primal-dual interior-point method of Wächter and Biegler (2006).

Each inequality has a slack between its limits, and v holds the variables and then the slacks. Steps are judged by their
filter, with second-order corrections. Where none is accepted, the same iteration restores: it then minimises half the
sum of the squared residuals, whose Newton matrix has the same pattern.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from .model import EPS, Model
from .newton import System

# Wächter and Biegler's.
FIRST_MU, PUSH, STEEPEST, TO_BOUNDARY, DUAL_RANGE, ONE_SIDED = 0.1, 1e-2, 100.0, 0.99, 1e10, 1e-5
SOLVED, MU_DECAY, MU_POWER, ARMIJO, MARGIN, CORRECTIONS = 10.0, 0.2, 1.5, 1e-8, 1e-5, 4
FIRST_DAMPING, MORE_DAMPING, LESS_DAMPING, MOST_DAMPING = 1e-4, 8.0, 3.0, 1e30
# Our own choices.
LAST_MU, ITERATIONS, BACKTRACKS, STALLS = 1e-11, 600, 12, 2
FIRST_RIDGE, MOST_RIDGE, INEXACT = 1e-11, 1e-3, 1e-5  # A solution that leaves more is tried again, with more ridge.
RESTORED, RESTORING_MU, RESTORATIONS = 0.1, 1e-3, 12  # The share of the violation left; and mu, of its square.
SLOW, NEAR = 1e-2, 1e-2  # There mu falls once a step expects less than this share; and a pull keeps it near.
RESERVE = 5  # Jacobians of the budget that are kept for an iteration, and for judging the point.
FLATTEST, RUNAWAY, MET = 1e-6, 1e15, 1e-9
ITERATION, VECTORS = 3e-4, 2e-7  # Seconds, measured on a CPU; the second for each entry of v.
_SIDES = np.array([[1.0], [-1.0]])


class Point(NamedTuple):
    """Scaled, but for `y`."""

    v: np.ndarray
    y: np.ndarray
    gaps: np.ndarray  # (2, n + m) to the limits; infinite where there is none
    residuals: np.ndarray  # (m,)
    violation: float


class _Stuck(Exception):
    """No step can be taken."""


def iteration_seconds(model: Model, system: System) -> float:
    """What one is expected to take, with its derivatives."""
    return ITERATION + VECTORS * (model.lower.size + model.c_lower.size) + system.seconds + model.second.seconds


def _reach(values: np.ndarray, changes: np.ndarray, share: float) -> float:
    """The longest step, up to 1, that takes no more than a `share` of any of some positive values."""
    return share / max(share, -np.min(changes / values, initial=0.0, where=changes < 0))


class _Search:
    def __init__(self, model: Model, system: System, x: np.ndarray, wanted: np.ndarray, mu: float) -> None:
        self.model, self.system, self.wanted, self.mu, self.n = model, system, wanted, mu, x.size
        (rows, columns), self.bent = model.second.jacobian_places, model.second.hessian_places
        self.rows, self.columns, self.own = rows, columns, rows > 0
        self.units = 2.0 ** np.round(np.log2(np.where(model.log, x, model.units())))
        self.moves = np.r_[model.free, wanted & (model.c_lower < model.c_upper)]
        self.scales, push = np.ones(1 + wanted.size), PUSH * min(1.0, mu / FIRST_MU) ** 0.5
        self._set_limits()
        x = self._pushed(np.r_[x / self.units, np.zeros(wanted.size)], push)[: self.n] * self.units
        y, entries = model.values(x), model.derivatives(x, None)[0]
        np.maximum.at(steepest := np.zeros(y.size), rows, np.abs(entries * (self.units * model.free)[columns]))
        size = np.fmax(steepest, np.where(steepest < 1, np.minimum(np.abs(y), 1), 0))
        scales = np.where(size > 0, np.clip(size, 1, STEEPEST) / np.maximum(size, FLATTEST), 1.0)
        self.scales[:] = 2.0 ** np.round(np.log2(scales))
        self._set_limits()
        self.point = self._at(self._pushed(np.r_[x / self.units, np.nan_to_num(y[1:] * self.scales[1:])], push), y)
        self.z = self.bounded * np.maximum(mu / FIRST_MU, mu / np.where(self.moves, np.diff(self.limits, axis=0), 1))
        self.multipliers, self.damping, self.ridge = np.zeros(wanted.size), 0.0, FIRST_RIDGE
        self.filter, self.usual = list[tuple[float, float]](), max(1.0, self.point.violation)
        self.restoring, self.iterations = False, 0
        self._take_slopes(entries, np.zeros(self.bent[0].size))

    def _set_limits(self) -> None:
        model = self.model
        self.limits = np.c_[model.box / self.units, np.array([model.c_lower, model.c_upper]) * self.scales[1:]]
        self.bounded = np.isfinite(self.limits) & self.moves
        self.pull = ONE_SIDED * (1.0 * self.bounded[0] - self.bounded[1])

    def _pushed(self, v: np.ndarray, share: float) -> np.ndarray:
        room = share * np.minimum(np.maximum(np.abs(self.limits), 1), np.diff(self.limits, axis=0))
        return np.clip(v, *(self.limits + np.where(self.bounded, _SIDES * room, 0.0)))

    def _at(self, v: np.ndarray, y: np.ndarray | None = None) -> Point:
        v = np.clip(v, *self.limits)
        y = self.model.values(v[: self.n] * self.units) if y is None else y
        gaps = np.where(self.bounded, np.maximum(_SIDES * (v - self.limits), EPS * np.abs(self.limits) / 2), np.inf)
        residuals = np.where(self.wanted, y[1:] * self.scales[1:] - v[self.n :], 0.0)
        return Point(v, y, gaps, residuals, np.abs(residuals).sum() + 0 * y[0])

    def _merit(self, point: Point) -> float:
        cost = point.residuals @ point.residuals / 2 if self.restoring else point.y[0] * self.scales[0]
        return cost + self.mu * (self.pull @ point.v - np.log(point.gaps[self.bounded]).sum())

    def _take_slopes(self, entries: np.ndarray, hessian: np.ndarray) -> None:
        units, own = self.units * self.model.free, self.own
        entries = entries * units[self.columns] * (self.scales * np.r_[not self.restoring, self.wanted])[self.rows]
        self.gradient = np.bincount(self.columns[~own], entries[~own], self.point.v.size)
        self.jacobian, self.hessian = entries[own], hessian * units[self.bent[0]] * units[self.bent[1]]

    def _differentiate(self) -> None:
        weights = np.r_[not self.restoring, self.multipliers] * self.scales
        self._take_slopes(*self.model.derivatives(self.point.v[: self.n] * self.units, weights))

    def _pulled(self, multipliers: np.ndarray) -> np.ndarray:
        """(n + m,) the residuals' slopes, summed with these weights."""
        terms = self.jacobian * multipliers[self.rows[self.own] - 1]
        return np.r_[np.bincount(self.columns[self.own], terms, self.n), -multipliers] * self.moves

    def _factorised(self, hessian: np.ndarray, diagonal: np.ndarray) -> bool:
        """With the slacks eliminated."""
        self.model.meter.seconds += self.system.seconds
        self.ease = np.where(self.moves[self.n :], 1 / diagonal[self.n :], 0.0)
        upper, lower = np.where(self.model.free, diagonal[: self.n], 1.0), self.ease + (self.restoring | ~self.wanted)
        return self.system.factorised(hessian, self.jacobian, upper, lower, self.ridge)

    def _solved(self, dual: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The steps in v and in the multipliers, and how inexact they are."""
        found, left = self.system.solved(-np.r_[dual[: self.n], residuals + self.ease * dual[self.n :]])
        return np.r_[found[: self.n], self.ease * (found[self.n :] - dual[self.n :])], found[self.n :], left

    def estimate_multipliers(self) -> None:
        """By least squares, unless they come out large."""
        self._factorised(0 * self.hessian, np.ones(self.moves.size))
        found = self._solved(self.gradient - self.z[0] + self.z[1], 0 * self.multipliers)[1]
        self.multipliers = found if np.abs(found).max(initial=0.0) <= 1e3 else 0 * self.multipliers

    def _direction(self, dual: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, with the least damping that makes it one of descent."""
        diagonal, damping = (self.z / self.point.gaps).sum(axis=0), 0.0
        diagonal += self.restoring * NEAR * min(self.mu**0.5, NEAR)
        self.ridge = max(self.ridge / 10, FIRST_RIDGE)
        while damping < MOST_DAMPING:
            if self._factorised(self.hessian, diagonal + damping):
                step, change, left = self._solved(dual, residuals)
                if (left <= INEXACT or self.ridge >= MOST_RIDGE) and np.isfinite(step).all():
                    self.damping = damping or self.damping
                    return step, change
                if self.ridge < MOST_RIDGE:
                    self.ridge *= 100
                    continue
            first = max(self.damping / LESS_DAMPING, 1e-12) if self.damping else FIRST_DAMPING
            damping = damping * (MORE_DAMPING if self.damping else 100) or first
        raise _Stuck

    def _accepted(self, trial: Point, gain: float, merit: float) -> bool:
        """`gain` is the fall in merit that the step's linear model expects."""
        violation, value, before = trial.violation, self._merit(trial), self.point.violation
        armijo = value <= merit - ARMIJO * gain + 10 * EPS * abs(merit)
        if self.restoring or not (violation <= 1e4 * self.usual and np.isfinite(value)):
            return self.restoring and armijo and violation < np.inf
        if any(violation >= other and value >= its for other, its in self.filter):
            return False
        switching = gain > 0 and self.length * (gain / self.length) ** 2.3 > before**1.1
        if switching and (armijo or before <= 1e-4 * self.usual):
            return armijo
        if accepted := violation <= (1 - MARGIN) * before or value <= merit - ARMIJO * before + 10 * EPS * abs(merit):
            self.filter.append(((1 - MARGIN) * before, merit - ARMIJO * before))
        return accepted

    def _step(self) -> bool:
        """Whether a step was accepted."""
        point, share, merit = self.point, max(TO_BOUNDARY, 1 - self.mu), self._merit(self.point)
        slope = self.gradient + self.mu * (self.pull - (_SIDES / point.gaps).sum(axis=0))
        dual = slope + self._pulled(self.multipliers)
        step, change = self._direction(dual, point.residuals * (not self.restoring))
        fall, self.length = -(dual if self.restoring else slope) @ step, _reach(point.gaps, _SIDES * step, share)
        self.fall = fall
        tiny = np.max(np.abs(step) / (1 + np.abs(point.v))) < 100 * EPS
        for trial_number in range(BACKTRACKS):
            length, way, dual_way = self.length, step, change
            trial, owed, last = self._at(point.v + length * way), point.residuals, point.violation
            accepted = (tiny and trial.violation < np.inf) or self._accepted(trial, self.length * fall, merit)
            corrects = not (trial_number or self.restoring) and last <= trial.violation < np.inf
            for _ in range(CORRECTIONS * corrects):
                if accepted:
                    break
                owed, last = length * owed + trial.residuals, trial.violation
                way, dual_way, _ = self._solved(dual, owed)
                trial = self._at(point.v + (length := _reach(point.gaps, _SIDES * way, share)) * way)
                accepted = self._accepted(trial, self.length * fall, merit)
                if not trial.violation < 0.99 * last:
                    break
            if accepted:
                dz = (self.mu - self.z * _SIDES * way) / point.gaps - self.z
                centre, self.point = self.mu / trial.gaps, trial
                self.z = np.clip(self.z + _reach(self.z, dz, share) * dz, centre / DUAL_RANGE, centre * DUAL_RANGE)
                self.multipliers = trial.residuals if self.restoring else self.multipliers + length * dual_way
                return True
            self.length /= 2
        return False

    def _error(self) -> float:
        """Of the barrier problem's conditions, beyond what rounding explains."""
        pulled, point = self._pulled(self.multipliers), self.point
        dual = np.abs(self.gradient + pulled - self.z[0] + self.z[1] + self.mu * self.pull).max()
        z = self.z[self.bounded]
        size = max(1.0, (np.abs(self.multipliers).sum() + z.sum()) / (self.multipliers.size + z.size + 1) / STEEPEST)
        centring = np.abs(z * point.gaps[self.bounded] - self.mu).max(initial=0.0)
        return max(dual / size, centring / size, np.abs(point.residuals).max(initial=0.0) * (not self.restoring))

    def _count(self) -> None:
        self.iterations -= 1
        self.model.meter.seconds += ITERATION + VECTORS * self.moves.size
        spent = self.model.meter.seconds_left < 0 or not self.model.affords(RESERVE * self.n)
        if self.iterations < 0 or spent or not np.abs(self.point.v).max() < RUNAWAY:
            raise _Stuck

    def _restore(self) -> None:
        mu, goal, self.restoring = self.mu, RESTORED * self.point.violation, True
        self.filter.append((self.point.violation / 2, -np.inf))
        self.multipliers = self.point.residuals
        self.mu = first = RESTORING_MU * np.abs(self.multipliers).max() ** 2
        self.z = self.mu / self.point.gaps
        while self.point.violation > goal:
            self._count()
            self._differentiate()
            if not self._step() or self.fall < SLOW * self.multipliers @ self.multipliers:
                self.mu *= 0.1
                if self.mu < 1e-7 * first:
                    raise _Stuck
        self.mu, self.restoring, self.filter, self.multipliers = mu, False, [], 0 * self.multipliers
        self.z = np.minimum(self.mu / self.point.gaps, 1e3)

    def run(self, iterations: int, last_mu: float) -> None:
        """Until the conditions hold for the last mu, or nothing more is gained."""
        self.iterations, stalls, before, restorations = iterations, 0, np.inf, 0
        while True:
            self._count()
            self._differentiate()
            # An objective that was scaled down for a steep start may have become far flatter.
            size = max(abs(self.point.y[0] * self.scales[0]), np.abs(self.gradient).max(), self.scales[0])
            last, error = last_mu * min(size, 1.0), self._error()
            merit, met = self._merit(self.point), np.abs(self.point.residuals).max(initial=0.0) <= MET
            stalls, before = (stalls + 1) * (met and abs(merit - before) <= self.mu + 1e2 * EPS * abs(merit)), merit
            while error <= SOLVED * self.mu or stalls > STALLS:
                if self.mu <= last:
                    return
                self.mu = max(last, min(MU_DECAY * self.mu, self.mu**MU_POWER))
                self.filter, stalls, error = [], 0, self._error()
            if self._step():
                continue
            if (restorations := restorations + 1) > RESTORATIONS:
                raise _Stuck
            if not met:
                self._restore()
            elif self.mu <= last:
                return
            else:
                self.mu, self.filter = max(last, MU_DECAY * self.mu), []


def descended(
    model: Model, system: System, x: np.ndarray, wanted: np.ndarray, mu: float, iterations: int, rough: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Where a local search from `x` ends, its values, and whether it has converged. Only `wanted` rows count."""
    search, converged = _Search(model, system, x, wanted, mu), False
    if search.point.violation < np.inf:
        search.estimate_multipliers()
        with contextlib.suppress(_Stuck):
            search.run(iterations, LAST_MU**0.5 if rough else LAST_MU)
            converged = True
    return search.point.v[: x.size] * search.units, search.point.y, converged
