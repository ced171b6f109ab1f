"""Model-based trust-region search, for a model that is noisy or has few digits.

The core still chooses where to search. But a local search is ended once it has come down to the noise, and the end of
one that leads is refined on fitted polynomials. Where differences would mean nothing, those are the local search.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ....core.hybrid import stopping
from ....core.hybrid.stopping import Patience, Stall
from ....core.moves.generations import least_evals
from ....core.steps import JACOBIAN, PLAN, TRIAL
from .. import scales
from ..cache import Calls
from ..core_run import CoreRun
from ..model import HostModel
from ..move import HostMove, Notes, Place
from .noise_estimation import NoiseEstimation
from .refinement import CLEARLY, Refinement

# Tuned by trial.
ELSEWHERE = 0.05  # The model is examined again when the lead has moved so many widths, or shrunk to this share.
FUTILE, BACKTRACKS = 3.0, 3  # A line search ends once it predicts under this many times the noise, or after so many.
WIDE_RADIUS, HOP_RADIUS = 0.25, 0.03  # Of a refinement from a random start, and from any other;
RADIUS_IN_STEPS = 5.0  # and from the end of a local search.


class TrustRegion(HostMove):
    """A job with a place begins a refinement there, and one without is an iteration."""

    name = "trust_region"

    @dataclass
    class State:
        gained_at: int = 0  # calls, when the best place was last clearly bettered
        mark: list[float] = field(default_factory=lambda: [np.inf, np.inf])  # its rank then, if nothing is refined

    def __init__(self, model: HostModel, notes: Notes) -> None:
        super().__init__(model, notes)
        self.refinement = Refinement(model)

    @property
    def converged(self) -> bool:
        """Whether a run with no budget stops. Its population may never settle, so no restart is waited for."""
        model, gained_at = self.model, self.state.gained_at
        if not model.task.self_stop or model.method.published or self.refinement.region is not None:
            return False
        patience = Patience(Stall(), Stall(time=least_evals(model.task.n, costly=True)), share=1.0)
        return stopping.converged(patience, False, Stall(time=self.cache.calls - gained_at), gained_at)

    def claim(self, core: CoreRun) -> bool:
        model = self.model
        if not model.imprecise:
            return False
        if self.refinement.region is not None:
            self.schedule()
        elif core.phase == PLAN and not self.notes.reviewed:
            self._review(core)
            self.notes.reviewed = True
        elif core.phase == TRIAL and model.refines and self._futile(core):
            core.give_up()
        elif core.phase == JACOBIAN and model.coarse and (start := core.reached) and model.allows(start[0][None])[0]:
            self.refinement.begin(*start, WIDE_RADIUS if core.from_anywhere else HOP_RADIUS)
            core.give_up()
            self.notes.reviewed = True
        else:
            return False
        return True

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        if place:
            self.refine(place, (yield from scales.narrowed(self.model, *place)))
            return
        yield from self.refinement.take()
        if self.refinement.over(patient=self.model.noisy):
            self.end(core)
        else:
            self.refinement.propose()

    def _resolution(self, y: np.ndarray, multipliers: np.ndarray) -> float:
        return self.model.found.of_objective(y[0]) + float(multipliers @ self.model.found.noise[1:])

    def _futile(self, core: CoreRun) -> bool:
        """Whether the core's line search can no longer tell better from worse."""
        line, reached = core.line, core.reached
        if line is None or reached is None:
            return False
        slight = line.predicted < FUTILE * self._resolution(reached[1], line.multipliers)
        return slight or line.bisecting or line.backtracks >= BACKTRACKS

    def lead(self, core: CoreRun) -> Place | None:
        """The end of the last local search or the incumbent, whichever is the better, if that beats the best place."""
        offers: list[tuple[Any, Place]] = []
        if (best := core.best) is not None and self.model.allows(best[0][None])[0]:
            offers.append((self.cache.rank(best[1]), best))
        if (reached := core.reached) is not None and (line := core.line) is not None:
            # An end that is far ahead may break the constraints by more than the noise: half its lead.
            ahead = 0.0 if best is None else max(best[1][0] - reached[1][0], 0.0) / (2 * CLEARLY)
            resolution = max(self._resolution(reached[1], line.multipliers), ahead)
            offers.append((self.refinement.rank(reached[1], line.weights, resolution), reached))
        rank, place = min(offers, key=lambda offer: offer[0], default=(None, None))
        return place if rank and self.refinement.beaten_by(rank) else None

    def refine(self, end: Place, shape: np.ndarray | float = 1.0) -> None:
        """Begin a refinement of a place that a search has come to."""
        self.refinement.begin(*end, RADIUS_IN_STEPS * (self.model.found.step or WIDE_RADIUS), shape)

    def _review(self, core: CoreRun) -> None:
        """After a local search or some generations: refine whatever leads."""
        model, found = self.model, self.model.found
        if not model.refines:
            self._note_gain()
        elif (lead := self.lead(core)) is None:
            self._install(core)
        else:
            moved = np.any(np.abs(lead[0] - found.at) > ELSEWHERE * model.widths(lead[0]))
            if model.by_lines and (moved or (abs(lead[1][0]) < ELSEWHERE * found.size and not model.noisy)):
                self.schedule(*lead, move=NoiseEstimation)
            self.schedule(*lead)

    def _note_gain(self) -> None:
        cache, (violation, f) = self.cache, self.state.mark
        now = [np.inf, np.inf] if cache.best is None else list(cache.rank(cache.best.y))
        if now[0] < violation / 2 or (now[0] == 0 and now[1] < f - CLEARLY * self.model.found.noise[0]):
            self.state.mark, self.state.gained_at = now, cache.calls

    def end(self, core: CoreRun) -> None:
        """End any refinement that is under way."""
        if (region := self.refinement.region) is not None:
            if self.refinement.beaten_by(self.refinement.rank_of(region)):
                self.state.gained_at = self.cache.calls
            self.refinement.end()
        self._install(core)

    def _install(self, core: CoreRun) -> None:
        """Give the core the best place. With noise that has its fitted values, in place of some lucky draw."""
        cache, kept = self.cache, self.refinement.kept
        if self.model.noisy and kept is not None:
            violation = self.refinement.rank_of(kept)[0]
            y = kept.fitted if violation else np.append(kept.fitted[0], np.clip(kept.fitted[1:], *cache.limits))
            core.install(kept.centre, y, violation, cache.charged)
        elif cache.best is not None:
            core.install(cache.best.x, cache.best.y, cache.rank(cache.best.y)[0], cache.charged)

    def export(self) -> dict[str, Any]:
        return asdict(self.state) | {"refinement": self.refinement.export()}

    def restore(self, saved: dict[str, Any]) -> None:
        self.state = self.State(saved["gained_at"], saved["mark"])
        self.refinement.restore(saved["refinement"])
