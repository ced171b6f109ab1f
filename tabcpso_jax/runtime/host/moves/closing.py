"""When a run's search ends, and the stages that follow it.

stage        for               it
SEARCHING    every model       answers the core
CLOSING      an imprecise one  refines the best place, with calls that it has kept back
SETTLING     a noisy one       takes trials alone, until the constraints without noise are met
AVERAGING    a noisy one       makes the fresh calls
CONFIRMING   any other         looks beyond its answer where bounds are missing, and calls it again
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ....core.incumbent import BUDGET, CONVERGED, TARGET
from ....core.steps import DONE, GENERATION, PLAN, TRIAL
from .. import estimate
from ..cache import Calls
from ..core_run import CoreRun
from ..estimate import Estimate
from ..model import HostModel
from ..move import AVERAGING, CLOSING, CONFIRMING, ENDED, SEARCHING, SETTLING, HostMove, Notes
from .repeats import Repeats
from .trust_region import TrustRegion
from .unboundedness import Unboundedness

# Our own choices, for n variables.
CLOSING_SHARE, CLOSING_CALLS = 0.2, 6  # Kept back: this share of the budget, and at most 6 (n + 1) calls.
NOISY_SHARE, NOISY_CALLS = 0.4, 600  # Likewise with noise, in all.
SETTLING_TRIALS = 6
HOPELESS = 100  # With no budget, a run gives up if its first 100 (n + 1) calls have all failed.
SECOND_WIND = 4  # Noise that only the answer shows reopens a search that can pay for so many means.
SPINNING, STALLS = 41, 1_000  # Turns without a new point, after which a local search is ended; and the run.


class Closing(HostMove):
    """It has every turn once the search has ended."""

    name = "closing"

    @dataclass
    class State:
        limit: int = 0  # on what the stage may have spent
        chosen: np.ndarray | None = None  # for the fresh calls
        earlier: int = 0  # calls there before those

    def __init__(
        self, model: HostModel, notes: Notes, unboundedness: Unboundedness, repeats: Repeats, trust_region: TrustRegion
    ) -> None:
        super().__init__(model, notes)
        self.unboundedness, self.repeats, self.trust_region = unboundedness, repeats, trust_region
        self.refinement = trust_region.refinement
        self.mean: Estimate | None = None

    @property
    def _kept_back(self) -> int:
        task, noisy = self.model.task, self.model.noisy
        share, most = (NOISY_SHARE, NOISY_CALLS) if noisy else (CLOSING_SHARE, CLOSING_CALLS * (task.n + 1))
        return int(min(share * task.budget, most)) if self.model.refines else 0

    @property
    def _spendable(self) -> int:
        """The budget, less the calls that the answer will need."""
        checks = 0 if self.cache.best is None else self.repeats.at_the_answer + self.unboundedness.kept_back
        return int(self.model.task.budget) - (self.model.repeats if self.model.noisy else checks)

    @property
    def limit(self) -> int:
        """What the run may have spent by the end of this stage."""
        return self._spendable - self._kept_back if self.notes.stage == SEARCHING else self.state.limit

    @property
    def answer(self) -> Estimate | None:
        """As it stands; None if every call has failed."""
        if self.cache.best is None or not self.model.noisy:
            return self.cache.best and Estimate(*self.cache.best)
        return self.mean or estimate.unaveraged(self.model, self.refinement.centre)

    def _pointless(self) -> bool:
        """Whether every call has failed, or every point of a box of integers has been called."""
        model, cache, task = self.model, self.cache, self.model.task
        if task.self_stop and cache.failed == cache.calls >= HOPELESS * (task.n + 1):
            return True
        if model.precision is None or model.noisy or task.movable.any() or model.method.published:
            return False
        distinct = cache.calls - (model.spec.noisy is None) - self.repeats.state.made
        return bool(np.log(max(distinct, 1) + 0.5) > np.log(task.upper.astype(float) - task.lower + 1).sum())

    def claim(self, core: CoreRun) -> bool:
        model, stalls = self.model, self.notes.stalls
        if core.phase == DONE and not model.overflowing:
            self.leave(core, core.status)
        elif stalls > STALLS or model.overflowing or self.unboundedness.state.pole or self._pointless():
            self.leave(core, CONVERGED)
        elif core.phase == TRIAL and stalls % SPINNING == SPINNING - 1 and core.line:
            core.give_up()
        elif model.imprecise and (model.on_target or self.trust_region.converged):
            self.leave(core, TARGET if model.on_target else CONVERGED)
        else:
            return False
        return True

    def leave(self, core: CoreRun, status: int) -> None:
        """On to the next stage that this run has."""
        notes, state, model, refinement = self.notes, self.state, self.model, self.refinement
        budget, charged = int(model.task.budget), self.cache.charged
        notes.status, notes.stalls = status, 0
        if notes.stage == SEARCHING and model.refines and (model.noisy or status != TARGET):
            lead = self.trust_region.lead(core) if refinement.region is None else None
            self.trust_region.end(core)
            refinement.resume() if lead is None else self.trust_region.refine(lead)
            last = self._spendable - SETTLING_TRIALS * model.noisy
            notes.stage, state.limit = CLOSING, last if status == BUDGET else min(last, charged + self._kept_back)
        elif notes.stage == CLOSING and model.noisy:
            refinement.drop_points()
            notes.stage, state.limit = SETTLING, min(budget - model.repeats, charged + SETTLING_TRIALS)
        elif notes.stage < AVERAGING and model.noisy:
            refinement.end(kept_anyway=True)
            state.chosen = estimate.unaveraged(model, refinement.centre).x
            notes.stage, state.earlier = AVERAGING, len(self.cache.at(state.chosen))
            state.limit = budget if status == BUDGET else min(budget, charged + model.repeats)
        elif notes.stage < AVERAGING and self.cache.best is not None:
            refinement.end()
            self.repeats.begin(0)
            notes.stage, state.limit, self.unboundedness.state.shown = CONFIRMING, budget, None
        else:
            refinement.end()
            notes.stage = ENDED
        core.go(DONE if notes.stage == ENDED else GENERATION, status)

    def reopen(self, core: CoreRun) -> None:
        """Back to the search."""
        self.notes.stage, self.notes.stalls, self.mean, self.unboundedness.state.shown = SEARCHING, 0, None, None
        core.go(GENERATION if self.model.method.published else PLAN)

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        stage_fn = {AVERAGING: self._average, CONFIRMING: self._confirm}.get(self.notes.stage, self._refine)
        if (yield from stage_fn(core)):
            self.leave(core, self.notes.status)

    def _refine(self, core: CoreRun) -> Calls[bool]:
        """One iteration of CLOSING or SETTLING. Like the next two, it says whether its stage is over."""
        notes, model, refinement = self.notes, self.model, self.refinement
        if refinement.region is None or notes.stalls > SPINNING:
            return True
        region, settling = (yield from refinement.take()), notes.stage == SETTLING
        notes.status = TARGET if model.on_target else notes.status
        # What is left of a budget is spent, and with noise more points always help.
        may_end = notes.status == TARGET or (notes.status == CONVERGED and not model.noisy)
        settled = not self.cache.violation(region.drawn)[~model.found.random[1:]].any()
        if not self.cache.left or model.on_target or (settled if settling else may_end and refinement.over(True)):
            return True
        refinement.propose(settling)
        return False

    def _average(self, core: CoreRun) -> Calls[bool]:
        """Make the fresh calls. If it was only luck that met the target, the search goes on."""
        model, cache, x = self.model, self.cache, self.state.chosen
        draws = yield from cache.draws(x, len(cache.at(x)) + cache.left, model.copied)
        self.mean = mean = estimate.averaged(x, draws[self.state.earlier :], cache)
        if mean is not None:
            core.install(x, mean.y, cache.rank(mean.y).violation, cache.charged)
        if self.notes.status == TARGET and mean is not None and not model.meets_target(mean.y):
            self.notes.status = BUDGET
            if cache.charged + 2 * model.repeats <= model.task.budget:
                self.reopen(core)
        return self.notes.stage == AVERAGING

    def _confirm(self, core: CoreRun) -> Calls[bool]:
        """Probe, and then repeat the answer's call. With noise, search on, or make do with those calls."""
        model, repeats = self.model, self.repeats
        if self.unboundedness.state.shown is None:
            yield from self.unboundedness.probe(repeats.state.x, repeats.state.y, repeats.at_the_answer)
            # What is left of a budget is spent.
            repeats.begin(self.cache.left if self.notes.status == BUDGET else repeats.at_the_answer)
            return False
        if (found := repeats.noise(draws := (yield from repeats.draws()))) is None:
            return True
        if model.method.published or self.cache.left < SECOND_WIND * model.calls_for_a_mean:
            model.precision, self.mean = found, estimate.averaged(found.at, draws, self.cache)
            return True
        self.reopen(core)
        repeats.shown(found)
        return False

    def export(self) -> dict[str, Any]:
        return asdict(self.state) | {"mean": self.mean and self.mean._asdict()}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore({name: value for name, value in saved.items() if name != "mean"})
        self.mean = saved["mean"] and Estimate(**saved["mean"])
