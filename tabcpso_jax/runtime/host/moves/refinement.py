"""A run's searches on fitted polynomials, and the best place that they have found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ....core.ranking import Rank
from ... import blas
from ..cache import Calls
from ..model import HostModel

if TYPE_CHECKING:
    from ....core.surrogate.trust_region import Region, Setting

# Tuned by trial.
IDLE_LIMIT, PATIENT_IDLE_LIMIT = 2, 4  # Iterations in a row that promise less than the noise.
BEHIND = 0.15  # A search is behind if it promises less than this share of its gap to the best,
BEHIND_LIMIT = 2  # and gives up after so many such iterations in a row.
LONGEST = 15  # Iterations for each variable, and for ten more.
CLEARLY = 3.0  # Times the noise.
SAME_PLACE = 0.4  # In radii.
NOISE_CAP, ROUNDING_CAP = 2.0, 10.0  # On a fit's noise, beside what was measured.
DOUBTED, REMEASURED = 1.5, 0.25  # Past the first the centre is called again, which has this weight in the measure.
LEAST_RADIUS = 1e-9
DESIGNED = 0.3  # Points beside each trial, for each variable. With noise, one.


def _solver() -> Any:
    from ....core.surrogate import trust_region  # It imports SciPy, which an exact model need not wait for.

    return trust_region


class Refinement:
    """At most one search is under way."""

    def __init__(self, model: HostModel) -> None:
        self._model = model
        self.region: Region | None = None
        self.kept: Region | None = None  # As the best search ended.
        self._width, self._behind = np.zeros(0), 0

    @property
    def _setting(self) -> Setting:
        model, task, found = self._model, self._model.task, self._model.found
        whole = np.zeros(task.n, bool) if task.integer is None else task.integer
        box, noise = np.stack([task.lower, task.upper]).astype(float), found.noise.copy()
        if self.region is not None and not found.random[0]:
            noise[0] = found.of_objective(self.region.drawn[0])
        most = found.noise * np.where(found.random, NOISE_CAP, ROUNDING_CAP)
        return _solver().Setting(box, self._width, whole, model.cache.limits, noise, most, found.random, model.repeats)

    def rank(self, y: np.ndarray, weights: np.ndarray, resolution: float) -> Rank:
        """Of a place, which counts as feasible if mending it would cost little more than the noise."""
        broken = self._model.cache.violation(y)
        penalty = float(weights @ broken)
        nearly = penalty <= CLEARLY * resolution and not broken[weights == 0].any()
        return Rank(0.0, y[0] + penalty) if nearly else self._model.cache.rank(y)

    def rank_of(self, region: Region) -> Rank:
        """That of a search's centre."""
        return self.rank(region.fitted, region.weights[1:], region.resolution)

    def beaten_by(self, rank: Rank) -> bool:
        """Whether a place is clearly better than the best so far."""
        if self.kept is None:
            return True
        violation, f = self.rank_of(self.kept)
        if violation > 0:
            return rank[0] < violation / 2
        return rank[0] == 0 and rank[1] < f - CLEARLY * self.kept.resolution

    @property
    def centre(self) -> np.ndarray | None:
        """The best place, counting the search under way."""
        regions = [region for region in (self.kept, self.region) if region is not None]
        return min(regions, key=self.rank_of).centre if regions else None

    def begin(self, x: np.ndarray, y: np.ndarray, radius: float, shape: np.ndarray | float = 1.0) -> None:
        """Start a search at a point whose values are known."""
        cache, self._behind = self._model.cache, 0
        self._width = self._model.widths(x) * self._model.refined
        region = _solver().start(self._setting, x.astype(float), y, radius, shape)
        self._want(_solver().opened(region, self._setting, cache.x[~np.isnan(cache.y[:, 0])]))

    def resume(self) -> None:
        """Go on with the best search, if there is one."""
        if self.kept is not None:
            self._width, self._behind = self._model.widths(self.kept.centre) * self._model.refined, 0
            self.region = self.kept._replace(idle=0, iterations=0)
            self.drop_points()

    def drop_points(self) -> None:
        """Do without the points that the search wants."""
        self.region = self.region and self.region._replace(points=self.region.points[:0], predicted=np.nan)

    def _want(self, region: Region) -> None:
        model, task = self._model, self._model.task
        points = [model.repaired(x) for x in np.clip(region.points.astype(task.dtype), task.lower, task.upper)]
        if points and points[0] is None:  # As a trial that has failed.
            region = region._replace(radius=region.radius / 2, predicted=np.nan)
        allowed = np.array([x for x in points if x is not None], task.dtype).reshape(-1, task.n)
        self.region, model.cache.mark = region._replace(points=allowed), model.cache.calls

    def take(self) -> Calls[Region]:
        """Take in the points that the search wants."""
        region, model, found = self.region, self._model, self._model.found
        assert region is not None
        if len(region.points):
            y = yield from (model.cache.fresh if model.noisy else model.cache.values)(region.points)
            if model.noisy and len(y) > 1 and np.array_equal(region.points[-1], region.centre):
                shown = np.where(found.random & ~np.isnan(y[-1]), (y[-1] - region.drawn) ** 2 / 2, found.noise**2)
                model.precision = found._replace(noise=np.sqrt(found.noise**2 + REMEASURED * (shown - found.noise**2)))
            region = _solver().reviewed(region, self._setting, region.points[0].astype(float), y[0])
        self.region = region._replace(radius=max(region.radius, LEAST_RADIUS))
        self.drop_points()
        return self.region

    def propose(self, settling: bool = False) -> None:
        """Fit, and choose the next points: enough to keep the workers busy, or if `settling` one short step."""
        region, model, found, n = self.region, self._model, self._model.found, np.count_nonzero(self._width)
        assert region is not None
        count = 1 + int(np.ceil(n if model.noisy else DESIGNED * n))
        count = 1 if settling else -(-count // model.workers) * model.workers
        region, solver = region._replace(radius=region.radius / (1 + settling)), _solver()
        with blas.one_thread():
            region = solver.proposed(region, self._setting, model.cache.x, model.cache.y, count - 1, model.rng())
        if len(region.points) > 1 and np.any(found.random & (region.noise > DOUBTED * found.noise)):
            region.points[-1] = region.centre
        if self.kept is not None:
            violation, f = self.rank_of(self.kept)
            gap = self.rank_of(region)[1] - f - CLEARLY * region.resolution
            self._behind = int(self._behind + 1) * bool(violation == 0 and region.predicted < BEHIND * gap)
        self._want(region)

    def over(self, patient: bool) -> bool:
        """Whether the search has no more to give."""
        assert self.region is not None
        tired = self.region.iterations >= LONGEST * (np.count_nonzero(self._width) + 10)
        still = self.region.idle >= (PATIENT_IDLE_LIMIT if patient else IDLE_LIMIT)
        return bool(still or tired or self.region.radius <= LEAST_RADIUS or self._behind >= BEHIND_LIMIT)

    def end(self, kept_anyway: bool = False) -> None:
        """End any search. If it came to the best place again it knows that better, whatever its value."""
        region, kept, self.region = self.region, self.kept, None
        if region is None or kept is None or kept_anyway:
            self.kept = region or kept
        elif region.iterations:
            new, old = self.rank_of(region), self.rank_of(kept)
            again = np.all(np.abs(region.centre - kept.centre) <= SAME_PLACE * region.radius * self._width)
            self.kept = region if new < old or (again and region.idle >= IDLE_LIMIT and new[0] <= old[0]) else kept

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        regions = {"region": self.region and self.region._asdict(), "kept": self.kept and self.kept._asdict()}
        return regions | {"width": self._width, "behind": self._behind}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        self.region, self.kept = (saved[name] and _solver().Region(**saved[name]) for name in ("region", "kept"))
        self._width, self._behind = saved["width"], saved["behind"]
