"""How the core's search of a rough model is steered, and when it stops.

The core still chooses where to search. But a local search is ended once it has come down to the noise, and the end of
one that leads is refined on fitted polynomials. Where differences would mean nothing, those are the local search.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.hybrid.schedule import least_evals
from . import examination, scales
from .core_run import CoreRun
from .model import HostModel
from .refinement import CLEARLY, Refinement

# Tuned by trial.
ELSEWHERE = 0.05  # The model is examined again when the lead has moved so many widths, or shrunk to this share.
FUTILE, BACKTRACKS = 3.0, 3  # A line search ends once it predicts under this many times the noise, or after so many.
WIDE_RADIUS, HOP_RADIUS = 0.25, 0.03  # Of a refinement from a random start, and from any other;
RADIUS_IN_STEPS = 5.0  # and from the end of a local search.

Place = tuple[np.ndarray, np.ndarray]  # A point and its values.


class Steering:
    """For one run."""

    def __init__(self, model: HostModel) -> None:
        self._model, self.refinement = model, Refinement(model)
        self._gained_at = 0  # calls, when the best place was last clearly bettered
        self._mark = [np.inf, np.inf]  # Its violation and objective then, if there are no refinements.

    @property
    def stale(self) -> bool:
        """The stopping rule, since a population may never settle: as long again without a clear gain."""
        waited = self._model.ledger.calls - self._gained_at
        return waited > max(least_evals(self._model.task.n, costly=True), self._gained_at)

    def _resolution(self, y: np.ndarray, multipliers: np.ndarray) -> float:
        return self._model.found.of_objective(y[0]) + float(multipliers @ self._model.found.noise[1:])

    def futile(self, core: CoreRun) -> bool:
        """Whether the core's line search can no longer tell better from worse."""
        line, reached = core.line, core.reached
        if line is None or reached is None:
            return False
        slight = line.predicted < FUTILE * self._resolution(reached[1], line.multipliers)
        return slight or line.bisecting or line.backtracks >= BACKTRACKS

    def lead(self, core: CoreRun) -> Place | None:
        """The end of the last local search or the incumbent, whichever is the better, if that beats the best place."""
        offers: list[tuple[Any, Place]] = []
        if (best := core.best) is not None and self._model.allows(best[0][None])[0]:
            offers.append((self._model.ledger.standing(best[1]), best))
        if (reached := core.reached) is not None and (line := core.line) is not None:
            # An end that is far ahead may break the constraints by more than the noise: half its lead.
            ahead = 0.0 if best is None else max(best[1][0] - reached[1][0], 0.0) / (2 * CLEARLY)
            resolution = max(self._resolution(reached[1], line.multipliers), ahead)
            offers.append((self.refinement.standing(reached[1], line.weights, resolution), reached))
        standing, place = min(offers, key=lambda offer: offer[0], default=(None, None))
        return place if standing and self.refinement.beaten_by(standing) else None

    def search_from(self, core: CoreRun, start: Place) -> None:
        """Take over the local search that the core has begun."""
        self.refinement.begin(*start, WIDE_RADIUS if core.from_anywhere else HOP_RADIUS)
        core.give_up()

    def refine(self, end: Place, shape: np.ndarray | float = 1.0) -> None:
        """Begin a refinement of a place that a search has come to."""
        self.refinement.begin(*end, RADIUS_IN_STEPS * (self._model.found.step or WIDE_RADIUS), shape)

    def review(self, core: CoreRun) -> None:
        """After a local search or some generations: refine whatever leads."""
        model, found = self._model, self._model.found
        if not model.refines:
            self._note_gain()
        elif (lead := self.lead(core)) is None:
            self._install(core)
        else:
            moved = np.any(np.abs(lead[0] - found.at) > ELSEWHERE * model.widths(lead[0]))
            if model.by_lines and (moved or (abs(lead[1][0]) < ELSEWHERE * found.size and not model.noisy)):
                model.precision = examination.examined(model, *lead)
            self.refine(lead, scales.narrowed(model, *lead))

    def _note_gain(self) -> None:
        ledger, (violation, f) = self._model.ledger, self._mark
        now = [np.inf, np.inf] if ledger.best is None else list(ledger.standing(ledger.best.y))
        if now[0] < violation / 2 or (now[0] == 0 and now[1] < f - CLEARLY * self._model.found.noise[0]):
            self._mark, self._gained_at = now, ledger.calls

    def iterate(self, core: CoreRun) -> None:
        """One iteration of the refinement that is under way."""
        self.refinement.take()
        if self.refinement.over(patient=self._model.noisy):
            self.end(core)
        else:
            self.refinement.propose()

    def end(self, core: CoreRun) -> None:
        """End any refinement that is under way."""
        if (region := self.refinement.region) is not None:
            if self.refinement.beaten_by(self.refinement.standing_of(region)):
                self._gained_at = self._model.ledger.calls
            self.refinement.end()
        self._install(core)

    def _install(self, core: CoreRun) -> None:
        """Give the core the best place. With noise that has its fitted values, in place of some lucky draw."""
        ledger, kept = self._model.ledger, self.refinement.kept
        if self._model.noisy and kept is not None:
            violation = self.refinement.standing_of(kept)[0]
            y = kept.fitted if violation else np.append(kept.fitted[0], np.clip(kept.fitted[1:], *ledger.limits))
            core.install(kept.centre, y, violation, ledger.charged)
        elif ledger.best is not None:
            core.install(ledger.best.x, ledger.best.y, ledger.standing(ledger.best.y)[0], ledger.charged)

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        return {"refinement": self.refinement.export(), "gained_at": self._gained_at, "mark": self._mark}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        self.refinement.restore(saved["refinement"])
        self._gained_at, self._mark = saved["gained_at"], saved["mark"]
