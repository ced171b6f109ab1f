"""Searches on fitted polynomials, for a run whose model is rough, and the best place that they have found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .examination import Precision
from .model import HostModel

if TYPE_CHECKING:
    from ...core.rough.trust_region import Region, Setting

MOST_VARIABLES = 100  # Beyond, a fit takes seconds.
# Tuned by trial.
IDLE_LIMIT = 4  # Iterations in a row that promise less than the noise.
BEHIND = 0.15  # A search is behind if it promises less than this share of its gap to the best,
BEHIND_LIMIT = 2  # and gives up after so many such iterations in a row.
LONGEST = 15  # Iterations for each variable, and ten more.
CLEARLY = 3.0  # Times the noise.
SAME_PLACE = 0.1  # In widths.
LEAST_RADIUS = 1e-9
DESIGNED = 0.3  # Points beside each trial, for each variable. With noise, one.


def _solver() -> Any:
    from ...core.rough import trust_region  # It imports SciPy, which an exact model need not wait for.

    return trust_region


class Refinement:
    """At most one search is under way."""

    def __init__(self, model: HostModel) -> None:
        self._model = model
        self.region: Region | None = None
        self.kept: Region | None = None  # As the best search ended.
        self._width, self._behind = np.zeros(0), 0

    def free(self, noisy: bool) -> np.ndarray:
        """Which variables it can move. A population ranks integers well enough, unless there is noise."""
        task = self._model.task
        free = task.upper > task.lower if noisy else task.movable
        return free & (free.sum() <= MOST_VARIABLES)

    def _setting(self, found: Precision, repeats: int) -> Setting:
        task = self._model.task
        whole = np.zeros(task.n, bool) if task.integer is None else task.integer
        box = np.stack([task.lower, task.upper]).astype(float)
        return _solver().Setting(box, self._width, whole, self._model.ledger.limits, found.noise, found.random, repeats)

    def standing(self, y: np.ndarray, weights: np.ndarray, resolution: float) -> tuple[float, float]:
        """What orders places. One counts as feasible if mending it would cost little more than the noise."""
        broken = self._model.ledger.violation(y)
        penalty = float(weights @ broken)
        nearly = penalty <= CLEARLY * resolution and not broken[weights == 0].any()
        return (0.0, y[0] + penalty) if nearly else (float(broken.max()), y[0])

    def standing_of(self, region: Region) -> tuple[float, float]:
        """That of a search's centre."""
        return self.standing(region.fitted, region.weights[1:], region.resolution)

    def beaten_by(self, standing: tuple[float, float]) -> bool:
        """Whether a place is clearly better than the best so far."""
        if self.kept is None:
            return True
        violation, f = self.standing_of(self.kept)
        if violation > 0:
            return standing[0] < violation / 2
        return standing[0] == 0 and standing[1] < f - CLEARLY * self.kept.resolution

    def begin(self, x: np.ndarray, y: np.ndarray, radius: float, found: Precision) -> None:
        """Start a search at a point whose values are known."""
        task, ledger = self._model.task, self._model.ledger
        self._width = np.where(self.free(found.random.any()), task.around(x, np).width, 0.0).astype(float)
        setting, self._behind = self._setting(found, 1), 0
        region = _solver().start(setting, x.astype(float), y, radius, found.noise)
        self._want(_solver().opened(region, setting, ledger.x[~np.isnan(ledger.y[:, 0])]))

    def resume(self) -> None:
        """Go on with the best search."""
        assert self.kept is not None
        task = self._model.task
        self._width = np.where(self.kept.shape > 0, task.around(self.kept.centre, np).width, 0.0).astype(float)
        self.region = self.kept._replace(points=self.kept.points[:0], predicted=np.nan, idle=0, iterations=0)

    def _want(self, region: Region) -> None:
        model, dtype = self._model, self._model.task.dtype
        points = [model.repaired(x) for x in np.clip(region.points.astype(dtype), model.task.lower, model.task.upper)]
        if points and points[0] is None:  # As a trial that has failed.
            region = region._replace(radius=region.radius / 2, predicted=np.nan)
        allowed = np.array([x for x in points if x is not None], dtype).reshape(-1, model.task.n)
        self.region, model.ledger.mark = region._replace(points=allowed), model.ledger.calls

    def take(self, found: Precision) -> Region:
        """Take in the points that the search wants."""
        assert self.region is not None
        region, ledger = self.region, self._model.ledger
        if len(region.points):
            y = (ledger.fresh if found.random.any() else ledger.values)(region.points)
            region = _solver().reviewed(region, self._setting(found, 1), region.points[0].astype(float), y[0])
        self.region = region._replace(points=region.points[:0], predicted=np.nan)
        return self.region

    def propose(self, found: Precision, repeats: int, designing: bool = True) -> None:
        """Fit, and choose the next points: as many as keep the workers busy."""
        assert self.region is not None
        model, n = self._model, int(np.count_nonzero(self._width))
        count = 1 + int(np.ceil(n if found.random.any() else DESIGNED * n))
        count = -(-count // model.workers) * model.workers if designing else 1
        x, y = model.ledger.x.astype(float), model.ledger.y
        region = _solver().proposed(self.region, self._setting(found, repeats), x, y, count - 1, model.rng())
        if self.kept is not None:
            (violation, f), (_, own_f) = self.standing_of(self.kept), self.standing_of(region)
            gap = own_f - f - CLEARLY * region.resolution
            self._behind = (self._behind + 1) * (violation == 0 and region.predicted < BEHIND * gap)
        self._want(region)

    @property
    def over(self) -> bool:
        """Whether the search has no more to give."""
        assert self.region is not None
        tired = self.region.iterations >= LONGEST * (np.count_nonzero(self._width) + 10)
        still = self.region.idle >= IDLE_LIMIT or self.region.radius < LEAST_RADIUS
        return bool(still or tired or self._behind >= BEHIND_LIMIT)

    def end(self) -> None:
        """End the search. If it came to the best place again it knows that better, whatever its value."""
        assert self.region is not None
        region, kept, free = self.region, self.kept, self._width > 0
        self.region = None
        if kept is not None and region.iterations:
            same = np.all(np.abs(region.centre - kept.centre) <= SAME_PLACE * self._width)
            same &= region.idle >= IDLE_LIMIT and self.standing_of(region)[0] <= self.standing_of(kept)[0]
            if not same and self.standing_of(region) >= self.standing_of(kept):
                return
        if region.iterations or kept is None:
            self.kept = region._replace(shape=region.shape * free)

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        regions = {"region": self.region and self.region._asdict(), "kept": self.kept and self.kept._asdict()}
        return regions | {"width": self._width, "behind": self._behind}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        self.region, self.kept = (saved[name] and _solver().Region(**saved[name]) for name in ("region", "kept"))
        self._width, self._behind = saved["width"], saved["behind"]
