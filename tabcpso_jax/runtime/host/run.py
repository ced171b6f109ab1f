"""What one run does between the core's steps. With an exact model it only answers them.

stage        for             it
SEARCHING    every model     answers the core, and examines the model. If that is rough, it ends a local search
                             that has come down to the noise, and refines the end of one that leads
CLOSING      a rough one     refines the best place with calls that it has kept back
SETTLING     a noisy one     takes trials alone, until the constraints without noise are met
AVERAGING    a noisy one     makes the fresh calls
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.hybrid.schedule import least_evals, sparing
from ...core.incumbent import BUDGET, CONVERGED, TARGET
from ...core.settings import Hybrid, Settings
from ...core.steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL
from . import closing, examination, jacobians
from .closing import Verdict
from .coaching import Coach
from .core_run import CoreRun
from .examination import Precision
from .ledger import Spent
from .model import HostModel
from .refinement import CLEARLY, Refinement

SEARCHING, CLOSING, SETTLING, AVERAGING, ENDED = range(5)

# Tuned by trial. Times are in calls, for n variables.
EXAMINED_BY = 150  # A model that has raised no suspicion is examined after so many,
STUCK = 5  # or after a local search that ended with so many backtracks.
ELSEWHERE = 0.05  # A rough one is examined again when the best place has moved by so many widths.
COARSE = 5e-2  # Differences with a longer relative step are of no use.
FUTILE, ROUGH_BACKTRACKS = 3.0, 3  # A line search ends once it predicts under this many times the noise; or so.
WIDE_RADIUS, RADIUS_IN_STEPS = 0.25, 5.0  # Of a refinement from a new start, and from the end of a local search.
CLOSING_SHARE, CLOSING_CALLS = 0.2, 6  # Kept back: this share of the budget, and at most 6 (n + 1).
NOISY_SHARE, NOISY_CALLS = 0.4, 600  # Likewise.
SETTLING_TRIALS = 6
STALLS = 1_000  # Steps without a new point, after which there is taken to be none.


class Move(NamedTuple):
    """The answer to the core's step."""

    answer: np.ndarray | None
    charge: int  # what the core will add to its count


@dataclass
class Notes:
    """All that a run holds besides its ledger and its refinement. It is stored by name."""

    stage: int = SEARCHING
    status: int = BUDGET  # why it is closing
    limit: int = 0  # on what this stage may have spent
    reviewed: bool = False  # the core's last search has been
    obedient: bool = False  # it does nothing of its own until the core has taken a step
    stalls: int = 0
    stalled_at: int = 0  # calls
    gained_at: int = 0  # calls, when the best place was last clearly bettered
    supplied: dict[str, Any] | None = None  # the user's last Jacobian, and its point
    chosen: np.ndarray | None = None  # for the fresh calls
    earlier: int = 0  # calls there before those


class HostRun:
    """Its methods are left by `Wanted` until the values that they read have come, and change nothing before that."""

    def __init__(self, model: HostModel, settings: Settings) -> None:
        self.model, self.ledger, self._settings = model, model.ledger, settings
        self.notes, self.refinement, self.coach = Notes(), Refinement(model), Coach()
        self.precision: Precision | None = None
        self.mean: Verdict | None = None
        self._local = isinstance(settings, Hybrid) and settings.polish

    @property
    def _rough(self) -> Precision | None:
        return self.precision if self.precision and self.precision.rough else None

    @property
    def noisy(self) -> bool:
        """Whether the same point has given other values."""
        return bool(self.precision and self.precision.random.any())

    @property
    def _refines(self) -> bool:
        overridden = self.model.spec.diff_step is not None and not self.noisy
        return bool(self._rough and self._local and not overridden and self.refinement.free(self.noisy).any())

    @property
    def step(self) -> float | None:
        """The relative step of its differences; None for the usual."""
        return self.model.spec.diff_step or (self.precision and self.precision.step) or None

    @property
    def _repeats(self) -> int:
        return closing.repeats(int(self.model.task.budget)) * self.noisy

    @property
    def _kept_back(self) -> int:
        """For refining the best place at the end."""
        task = self.model.task
        share, most = (NOISY_SHARE, NOISY_CALLS) if self.noisy else (CLOSING_SHARE, CLOSING_CALLS * (task.n + 1))
        return int(min(share * task.budget, most)) * self._refines

    def advance(self, core: CoreRun, generation_fn: Callable[[], np.ndarray], wanted: np.ndarray) -> Move | None:
        """Go on until the core's step can be answered; None if its phase has changed, or the run has ended.

        `generation_fn` gives the points of its generation, and `wanted` are the variables of its Jacobian.
        """
        notes, ledger, budget = self.notes, self.ledger, int(self.model.task.budget)
        searching = notes.stage == SEARCHING
        ledger.limit = budget - (self._kept_back + self._repeats) if searching else notes.limit
        notes.stalls, notes.stalled_at = (notes.stalls + 1) * (notes.stalled_at == ledger.calls), ledger.calls
        try:
            if not searching:
                self._close(core)
            elif notes.obedient or not self._took_over(core):
                return self._answer(core, generation_fn, wanted)
        except Spent:
            self._leave(core, notes.status if notes.stage else BUDGET)
        return None

    def stepped(self) -> None:
        """After the core has taken its step."""
        self.notes.reviewed = self.notes.obedient = False
        self.ledger.tidy()

    def _took_over(self, core: CoreRun) -> bool:
        """Do the next thing of its own, if there is one."""
        notes, task, best = self.notes, self.model.task, self.ledger.best
        if best and self.precision is None and self._due(core):
            self._examine(core, best.x, best.y)
        elif core.phase == DONE:
            self._leave(core, core.status)
        elif best and not self.noisy and self._meets_target(best.y) and self._rough:
            self._leave(core, TARGET)
        elif notes.stalls > STALLS or self._exhausted():
            self._leave(core, CONVERGED)
        elif self.refinement.region is not None:
            self._refine(core)
        elif self._rough and task.self_stop and self._local and self._stale():
            self._leave(core, CONVERGED)
        elif self._rough and core.phase == PLAN and not notes.reviewed:
            self._review(core)
        else:
            return core.phase == PLAN and not self._rough and self.coach.presses(self.model, core)
        return True

    def _meets_target(self, y: np.ndarray) -> bool:
        return bool(self.ledger.standing(y) <= (0.0, self.model.task.target))

    def _exhausted(self) -> bool:
        task = self.model.task
        if task.movable.any() or self.noisy or self.precision is None or not isinstance(self._settings, Hybrid):
            return False
        points = np.log(task.upper.astype(float) - task.lower + 1).sum()
        return bool(np.log(max(self.ledger.calls - (self.model.spec.noisy is None), 1) + 0.5) > points)

    def _stale(self) -> bool:
        """The stopping rule of a rough model, whose population may never settle."""
        gained_at = self.notes.gained_at
        return self.ledger.calls - gained_at > max(least_evals(self.model.task.n, True), gained_at)

    @property
    def _by_lines(self) -> bool:
        return bool(self._local and self.model.task.movable.any() and self.model.spec.diff_step is None)

    def _due(self, core: CoreRun) -> bool:
        """Whether it is time to examine a model that has raised no suspicion."""
        if not self.ledger.left or (core.phase == GENERATION and core.generations == 0):
            return False
        if self.model.spec.noisy or not self._by_lines:
            return True
        stuck = (line := core.line) is not None and line.backtracks >= STUCK
        return core.phase == PLAN and (stuck or self.ledger.calls >= EXAMINED_BY)

    def _examine(self, core: CoreRun, x: np.ndarray, y: np.ndarray) -> None:
        self.precision = examination.examined(self.model, x, y, self._by_lines, self.precision)

    def _review(self, core: CoreRun) -> None:
        """After a local search or some generations on a rough model: refine whatever leads."""
        found, lead = self._rough, self._lead(core)
        assert found is not None
        if lead is not None and self._refines:
            if self._by_lines and np.any(np.abs(lead[0] - found.at) > ELSEWHERE * self._widths(lead[0])):
                self._examine(core, *lead)
            self._begin(*lead)
        elif not self._refines:
            self._note_gain(core, found)
        else:
            self._install(core)
        self.notes.reviewed = True

    def _note_gain(self, core: CoreRun, found: Precision) -> None:
        """Without refinements, the stopping rule goes by the calls themselves."""
        best, earlier = (
            self.ledger.best,
            self.ledger.y[: max(len(self.ledger.y) - self.ledger.calls + self.notes.gained_at, 0)],
        )
        violation, f = self.ledger.standing(earlier)
        if best is not None and len(earlier):
            now, then = self.ledger.standing(best.y), np.lexsort((f, violation))[0]
            if now[0] >= violation[then] / 2 and now[1] >= f[then] - CLEARLY * found.noise[0]:
                return
        self.notes.gained_at = self.ledger.calls

    def _widths(self, x: np.ndarray) -> np.ndarray:
        width = self.model.task.around(x, np).width
        return np.where(width > 0, width, 1.0)

    def _resolution(self, y: np.ndarray, multipliers: np.ndarray) -> float:
        """The noise of a merit function. Rounding is taken to shrink with the objective."""
        assert self.precision is not None
        noise, size = self.precision.noise, self.precision.size
        return float(noise[0] * (min(1.0, abs(y[0]) / size) if size else 1.0) + multipliers @ noise[1:])

    def _lead(self, core: CoreRun) -> tuple[np.ndarray, np.ndarray] | None:
        """The end of the last local search or the incumbent, whichever is the better, if that beats the best place."""
        offers, refinement = [], self.refinement
        if (best := core.best) is not None:
            offers.append((self.ledger.standing(best[1]), best))
        if (reached := core.reached) is not None and (line := core.line) is not None:
            gap = 0.0 if best is None else max(best[1][0] - reached[1][0], 0.0) / (2 * CLEARLY)
            resolution = max(self._resolution(reached[1], line.multipliers), gap)
            offers.append((refinement.standing(reached[1], line.weights, resolution), reached))
        standing, lead = min(offers, key=lambda offer: offer[0], default=((np.inf, np.inf), None))
        return lead if refinement.beaten_by(standing) else None

    def _begin(self, x: np.ndarray, y: np.ndarray) -> None:
        assert self.precision is not None
        self.refinement.begin(x, y, RADIUS_IN_STEPS * (self.precision.step or WIDE_RADIUS), self.precision)

    def _refine(self, core: CoreRun) -> None:
        """One iteration."""
        assert self.precision is not None
        self.refinement.take(self.precision)
        if self.refinement.over:
            self._end_refinement(core)
        else:
            self.refinement.propose(self.precision, self._repeats)

    def _end_refinement(self, core: CoreRun) -> None:
        refinement = self.refinement
        if refinement.region is not None:
            if refinement.beaten_by(refinement.standing_of(refinement.region)):
                self.notes.gained_at = self.ledger.calls
            refinement.end()
        self._install(core)

    def _install(self, core: CoreRun) -> None:
        """Give the core the best place. With noise that has its fitted values, in place of some lucky draw."""
        ledger, kept = self.ledger, self.refinement.kept
        if self.noisy and kept is not None:
            violation = self.refinement.standing_of(kept)[0]
            y = kept.fitted if violation else np.append(kept.fitted[0], np.clip(kept.fitted[1:], *ledger.limits))
            core.install(kept.centre, y, violation, ledger.charged)
        elif ledger.best is not None:
            core.install(ledger.best.x, ledger.best.y, ledger.standing(ledger.best.y)[0], ledger.charged)

    def _answer(self, core: CoreRun, generation_fn: Callable[[], np.ndarray], wanted: np.ndarray) -> Move | None:
        if core.phase == TRIAL:
            return self._trial(core, wanted)
        if core.phase == JACOBIAN:
            return self._jacobian(core, wanted)
        if core.phase == PLAN:
            return Move(None, 0)
        x, given, settings = generation_fn(), len(self.model.task.x0), self._settings
        comparing = self._local and given > 1 and core.generations == 0 and not self.notes.obedient
        if comparing and sparing(self.model.task, settings.particles):
            y = self.model.ranked(x[:given], False)  # It is only there to compare them.
            return Move(y, len(x) if self.ledger.left else len(y))
        y = self.model.ranked(x, self.notes.obedient or not isinstance(settings, Hybrid))
        if not len(y):
            raise Spent
        return Move(y, len(y))

    def _trial(self, core: CoreRun, wanted: np.ndarray) -> Move | None:
        model, line, reached = self.model, core.line, core.reached
        if not self.notes.obedient:
            self.coach.redirect(model, core)
        if self._refines and line is not None and reached is not None:
            futile = line.predicted < FUTILE * self._resolution(reached[1], line.multipliers)
            if futile or line.bisecting or line.backtracks >= ROUGH_BACKTRACKS:
                return core.go(PLAN)
        if (x := model.repaired(core.trial)) is None:
            return Move(np.full(self.ledger.y.shape[1], np.nan), 1)
        core.trial[:] = x
        if self.ledger.missing(x[None]) and model.workers > 1 and not (line and line.bisecting) and not model.spec.jac:
            # Workers that would stand idle begin the differences that follow if the trial is accepted.
            spare = jacobians.forward(model, x, self.step, wanted)
            raise self.ledger.want(np.concatenate([x[None], spare[self.ledger.missing(spare)]])[: model.workers])
        return Move(self.ledger.values(x[None])[0], 1)

    def _jacobian(self, core: CoreRun, wanted: np.ndarray) -> Move | None:
        model, spec, reached = self.model, self.model.spec, core.reached
        if reached is None:
            return core.go(PLAN)
        x, y = reached
        if self._refines and (self.step or 1) > COARSE and spec.diff_step is None and not spec.jac:
            assert self.precision is not None
            self.refinement.begin(x, y, WIDE_RADIUS, self.precision)
            self.notes.reviewed = True
            return core.go(PLAN)
        given = jacobians.supplied(model, x, self.step, self.notes.supplied) if spec.has_slopes else np.nan
        if np.isnan(given).any():
            found, changes = jacobians.by_differences(model, x, y, self.step, wanted, self.coach.pressing and not self._rough)
            if (
                self.precision is None
                and self._by_lines
                and not self.notes.obedient
                and examination.alarming(y, changes)
            ):
                self._examine(core, x, y)
                return None
            given = np.where(np.isnan(given), found, given)
        return Move(np.asarray(given), int(wanted.sum()))

    def _leave(self, core: CoreRun, status: int) -> None:
        """On to the next stage that this run has."""
        notes, ledger, refinement, budget = self.notes, self.ledger, self.refinement, int(self.model.task.budget)
        notes.status, notes.stalls, last = status, 0, budget - self._repeats
        if notes.stage == SEARCHING and self._refines and (self.noisy or status == BUDGET):
            lead = self._lead(core) if refinement.region is None else None
            self._end_refinement(core)
            if lead is not None:
                self._begin(*lead)
            elif refinement.kept is not None:
                refinement.resume()
            last -= SETTLING_TRIALS * self.noisy
            notes.stage, notes.limit = (
                CLOSING,
                last if status == BUDGET else min(last, ledger.charged + self._kept_back),
            )
        elif notes.stage == CLOSING and self.noisy and refinement.region is not None:
            refinement.region = refinement.region._replace(points=refinement.region.points[:0])
            notes.stage, notes.limit = SETTLING, min(last, ledger.charged + SETTLING_TRIALS)
        elif notes.stage < AVERAGING and self.noisy:
            self._end_refinement(core) if refinement.region is None else self._keep()
            notes.chosen = self._place()[0]
            notes.stage, notes.earlier = AVERAGING, len(ledger.draws(notes.chosen))
            notes.limit = budget if status == BUDGET else min(budget, ledger.charged + self._repeats)
        else:
            if refinement.region is not None:
                self._end_refinement(core)
            notes.stage = ENDED
        core.go(DONE if notes.stage == ENDED else GENERATION, status)

    def _keep(self) -> None:
        self.refinement.kept = None
        self.refinement.end()

    def _close(self, core: CoreRun) -> None:
        """One step of a later stage. `Spent` ends the stage."""
        notes, ledger, refinement, found = self.notes, self.ledger, self.refinement, self.precision
        assert found is not None
        if notes.stage == AVERAGING:
            assert notes.chosen is not None
            draws = ledger.draws(notes.chosen, len(ledger.draws(notes.chosen)) + ledger.left)[notes.earlier :]
            self.mean = closing.averaged(notes.chosen, draws, ledger.last_aux)
            if self.mean is not None:
                core.install(self.mean.x, self.mean.y, ledger.standing(self.mean.y)[0], ledger.charged)
            if notes.status == TARGET and self.mean is not None and not self._meets_target(self.mean.y):
                notes.status = BUDGET
                if ledger.charged < self.model.task.budget:
                    return self.reopen()
            raise Spent
        if refinement.region is None or notes.stalls > STALLS // 50:
            raise Spent
        region = refinement.take(found)
        if notes.stage == SETTLING and not ledger.violation(region.drawn)[~found.random[1:]].any():
            raise Spent
        if not ledger.left or (notes.status == TARGET and refinement.over) or region.radius < 1e-12:
            raise Spent
        if not self.noisy and ledger.best is not None and self._meets_target(ledger.best.y):
            notes.status = TARGET
            raise Spent
        if notes.stage == SETTLING:
            refinement.region = region._replace(radius=region.radius / 2)
        return refinement.propose(found, self._repeats, notes.stage == CLOSING)

    def _place(self) -> tuple[np.ndarray, np.ndarray]:
        """A noisy run's best point so far, with one call's values. Without fits that is its best draw."""
        ledger, refinement, best = self.ledger, self.refinement, self.ledger.best
        assert best is not None and self.precision is not None
        regions = [region for region in (refinement.kept, refinement.region) if region is not None]
        if regions:
            centre = min(regions, key=refinement.standing_of).centre
            if (i := closing.nearest_sound(ledger, centre, self._widths(centre), self.precision.random)) is not None:
                return ledger.x[i].copy(), ledger.y[i].copy()
        return best.x, best.y

    @property
    def verdict(self) -> Verdict | None:
        """Its answer as it stands; None if every call has failed."""
        if self.ledger.best is None or not self.noisy:
            return self.ledger.best and Verdict(*self.ledger.best)
        assert self.precision is not None
        return self.mean or Verdict(*self._place(), None, float(self.precision.noise[0] * self.precision.random[0]))

    def reopen(self) -> None:
        """Search on, after an end."""
        self.notes.stage, self.notes.stalls, self.mean = SEARCHING, 0, None

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        return {
            "ledger": self.ledger.export(),
            "notes": asdict(self.notes),
            "coach": asdict(self.coach),
            "refinement": self.refinement.export(),
            "precision": self.precision and self.precision._asdict(),
            "mean": self.mean and self.mean._asdict(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        self.ledger.restore(saved["ledger"])
        self.refinement.restore(saved["refinement"])
        self.notes, self.coach = Notes(**saved["notes"]), Coach(**saved["coach"])
        self.precision = saved["precision"] and Precision(**saved["precision"])
        self.mean = saved["mean"] and Verdict(**saved["mean"])
