"""What one run does between the core's steps.

stage        for             it
SEARCHING    every model     answers the core and examines the model. Then `coaching` or `steering` has a say
CLOSING      a rough one     refines the best place, with calls that it has kept back
SETTLING     a noisy one     takes trials alone, until the constraints without noise are met
AVERAGING    a noisy one     makes the fresh calls
CONFIRMING   any other       looks beyond its answer where bounds are missing, and calls it again
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...core.incumbent import BUDGET, CONVERGED, TARGET
from ...core.steps import DONE, GENERATION, JACOBIAN, PLAN, TRIAL
from .. import runaway
from . import confirmation, examination, jac_check, responses, verdict
from .coaching import STUCK, Coach
from .confirmation import Confirmation
from .core_run import CoreRun
from .ledger import Spent
from .model import HostModel, Precision
from .responses import Move
from .steering import Steering
from .verdict import Verdict

SEARCHING, CLOSING, SETTLING, AVERAGING, ENDED, CONFIRMING = range(6)

# Our own choices, for n variables.
EXAMINED_BY = 150  # Calls, after which a model that has raised no suspicion is examined.
CLOSING_SHARE, CLOSING_CALLS = 0.2, 6  # Kept back: this share of the budget, and at most 6 (n + 1) calls.
NOISY_SHARE, NOISY_CALLS = 0.4, 600  # Likewise with noise, in all.
SUSPICIONS = 4  # At most so many lead to one.
SETTLING_TRIALS = 6
HOPELESS = 100  # With no budget, a run gives up if its first 100 (n + 1) calls have all failed.
FAILED_SEARCH = 3  # Backtracks, after which `jac` is checked, if the calls have doubled since it last was.
SECOND_WIND = 4  # Noise that only the answer shows reopens a search that can pay for so many means.
SPINNING, STALLS = 41, 1_000  # Turns without a new point, after which a local search is ended; and the run.


@dataclass
class Notes:
    """It is stored by name."""

    stage: int = SEARCHING
    status: int = BUDGET  # why it is closing
    limit: int = 0  # on what a later stage may have spent
    reviewed: bool = False  # the core's last search has been
    obedient: bool = False  # it does nothing of its own until the core has taken a step
    suspicions: int = 0  # that have led to an examination
    stalls: int = 0
    stalled_at: int = 0  # calls
    chosen: np.ndarray | None = None  # for the fresh calls
    earlier: int = 0  # calls there before those
    shaken: bool = False  # a repeated call has shown noise, which is still to be measured
    jac_checked_at: int = -1  # calls, when the user's Jacobian last was


class HostRun:
    """Its methods are left by `Wanted` until the values that they read have come."""

    def __init__(self, model: HostModel) -> None:
        self.model, self.ledger, self.notes = model, model.ledger, Notes()
        self.coach, self.steering = Coach(), Steering(model)
        self.confirmation = Confirmation()
        self.mean: Verdict | None = None

    @property
    def _kept_back(self) -> int:
        task, noisy = self.model.task, self.model.noisy
        share, most = (NOISY_SHARE, NOISY_CALLS) if noisy else (CLOSING_SHARE, CLOSING_CALLS * (task.n + 1))
        return int(min(share * task.budget, most)) if self.model.refines else 0

    @property
    def _spendable(self) -> int:
        """The budget, less the calls that the answer will need."""
        model = self.model
        return int(model.task.budget) - (model.repeats if model.noisy else confirmation.kept_back(model))

    def advance(self, core: CoreRun, generation_fn: Callable[[], np.ndarray], wanted: np.ndarray) -> Move | None:
        """Take one turn: answer the core's step, or else do something of its own.

        `generation_fn` gives the points of the core's generation, and `wanted` are the variables of its Jacobian.
        """
        notes, ledger, searching = self.notes, self.ledger, self.notes.stage == SEARCHING
        ledger.limit = self._spendable - self._kept_back if searching else notes.limit
        notes.stalls, notes.stalled_at = (notes.stalls + 1) * (notes.stalled_at == ledger.calls), ledger.calls
        try:
            if notes.stage == AVERAGING:
                self._average(core)
            elif notes.stage == CONFIRMING:
                self._confirm(core)
            elif not searching:
                self._close()
            elif notes.obedient or not self._took_over(core):
                return self._answer(core, generation_fn, wanted)
        except Spent:
            self._leave(core, BUDGET if searching else notes.status)
        return None

    def stepped(self) -> None:
        """After the core has taken its step."""
        self.notes.reviewed = self.notes.obedient = False
        self.ledger.move_on()

    def _took_over(self, core: CoreRun) -> bool:
        """Do the next thing of its own, if there is one."""
        notes, model, steering, best = self.notes, self.model, self.steering, self.ledger.best
        if (
            best
            and self.ledger.standing(best.y)[0] == 0
            and runaway.overflowing(model.spec.space, best.y[0], model.task.dtype)
        ):
            self._leave(core, CONVERGED)
        elif self.confirmation.wanted:
            found = self.confirmation.noise(model, self.confirmation.draws(model))
            model.precision, notes.shaken = found or model.precision, found is not None
        elif notes.shaken:
            model.precision, notes.shaken = examination.examined(model, model.found.at, self.confirmation.y), False
        elif best and model.precision is None and self._due(core):
            model.precision = examination.examined(model, best.x, best.y)
        elif core.phase == DONE:
            self._leave(core, core.status)
        elif notes.stalls > STALLS or self._exhausted() or self._hopeless() or self._beside_a_pole(core):
            self._leave(core, CONVERGED)
        elif core.phase == PLAN and steering.refinement.region is None and self.confirmation.due(model):
            self.confirmation.begin(model, model.workers)
        elif self._doubts_jac(core):
            self._check_jac(core)
        elif core.phase == TRIAL and core.line and notes.stalls % SPINNING == SPINNING - 1:
            core.give_up()
        elif not model.rough:
            return core.phase == PLAN and self.coach.presses(model, core)
        elif self._on_target():
            self._leave(core, TARGET)
        elif steering.refinement.region is not None:
            steering.iterate(core)
        elif model.task.self_stop and not model.method.published and steering.stale:
            self._leave(core, CONVERGED)
        elif core.phase == PLAN and not notes.reviewed:
            steering.review(core)
            notes.reviewed = True
        elif core.phase == TRIAL and model.refines and steering.futile(core):
            core.give_up()
        elif core.phase == JACOBIAN and model.coarse and core.reached and model.allows(core.reached[0][None])[0]:
            steering.search_from(core, core.reached)
            notes.reviewed = True
        else:
            return False
        return True

    def _meets_target(self, y: np.ndarray) -> bool:
        return bool(self.ledger.standing(y) <= (0.0, self.model.task.target))

    def _on_target(self) -> bool:
        return not self.model.noisy and self.ledger.best is not None and self._meets_target(self.ledger.best.y)

    def _exhausted(self) -> bool:
        """Whether every point of a box of integers has been called."""
        model, task = self.model, self.model.task
        if model.precision is None or model.noisy or task.movable.any() or model.method.published:
            return False
        distinct = self.ledger.calls - (model.spec.noisy is None) - self.confirmation.made
        return bool(np.log(max(distinct, 1) + 0.5) > np.log(task.upper.astype(float) - task.lower + 1).sum())

    def _hopeless(self) -> bool:
        ledger, task = self.ledger, self.model.task
        return bool(task.self_stop and ledger.failed == ledger.calls >= HOPELESS * (task.n + 1))

    def _beside_a_pole(self, core: CoreRun) -> bool:
        return core.phase == PLAN and self.confirmation.look_for_pole(self.model)

    def _doubts_jac(self, core: CoreRun) -> bool:
        """Whether the user's Jacobian is the first, or has just led a line search astray."""
        supplied, reached, line, checked_at = self.ledger.supplied, core.reached, core.line, self.notes.jac_checked_at
        if supplied is None or reached is None or line is None or not np.array_equal(supplied[0], reached[0]):
            return False
        failed = line.backtracks >= FAILED_SEARCH and self.ledger.calls > 2 * checked_at
        return (checked_at < 0 or failed) and self.ledger.left > 0

    def _check_jac(self, core: CoreRun) -> None:
        model, reached, supplied = self.model, core.reached, self.ledger.supplied
        assert reached is not None and supplied is not None
        confirmed = jac_check.confirmed(model, *reached, supplied[1], self.notes.jac_checked_at + 1)
        if not confirmed and model.precision is None and model.by_lines:
            model.precision = examination.examined(model, *reached)
            return  # It is checked again, now that the model's digits are known.
        self.notes.jac_checked_at = self.ledger.calls

    def _due(self, core: CoreRun) -> bool:
        """Whether it is time to examine a model that has raised no suspicion."""
        if not self.ledger.left or (core.phase == GENERATION and core.generations == 0):
            return False
        if self.model.method.published:  # The paper's method is as published, unless it is told.
            return bool(self.model.spec.noisy)
        if self.model.spec.noisy or not self.model.by_lines:
            return True
        stuck = (line := core.line) is not None and line.backtracks >= STUCK
        return core.phase == PLAN and (stuck or self.ledger.calls >= EXAMINED_BY)

    def _answer(self, core: CoreRun, generation_fn: Callable[[], np.ndarray], wanted: np.ndarray) -> Move | None:
        model, obedient = self.model, self.notes.obedient
        if core.phase == GENERATION:
            return responses.generation(model, core, generation_fn(), obedient)
        if core.phase == TRIAL:
            if not obedient:
                self.coach.redirect(model, core)
            return responses.trial(model, core, wanted)
        if core.phase == PLAN:
            return Move(None, 0)
        if (reached := core.reached) is None or not model.allows(reached[0][None])[0]:
            core.give_up()
            return None
        shares = None if model.rough else self.coach.steps
        move, changes = responses.jacobian(model, *reached, wanted, shares)
        if model.by_lines and not model.rough and not obedient and self._suspicious(core, reached[1], changes):
            model.precision = examination.examined(model, *reached)
            self.notes.suspicions += 1
            return None
        return move

    def _suspicious(self, core: CoreRun, y: np.ndarray, changes: np.ndarray) -> bool:
        if self.model.precision is None:
            return examination.alarming(y, changes, at_start=core.line is None)
        return self.notes.suspicions < SUSPICIONS and examination.contradicting(self.model, y, changes)

    def _leave(self, core: CoreRun, status: int) -> None:
        """On to the next stage that this run has."""
        notes, model, steering, refinement = self.notes, self.model, self.steering, self.steering.refinement
        budget, charged = int(model.task.budget), self.ledger.charged
        notes.status, notes.stalls = status, 0
        if notes.stage == SEARCHING and model.refines and (model.noisy or status != TARGET):
            lead = steering.lead(core) if refinement.region is None else None
            steering.end(core)
            refinement.resume() if lead is None else steering.refine(lead)
            last = self._spendable - SETTLING_TRIALS * model.noisy
            notes.stage, notes.limit = CLOSING, last if status == BUDGET else min(last, charged + self._kept_back)
        elif notes.stage == CLOSING and model.noisy:
            refinement.drop_points()
            notes.stage, notes.limit = SETTLING, min(budget - model.repeats, charged + SETTLING_TRIALS)
        elif notes.stage < AVERAGING and model.noisy:
            refinement.end(kept_anyway=True)
            notes.chosen = verdict.unaveraged(model, refinement.centre).x
            notes.stage, notes.earlier = AVERAGING, len(self.ledger.draws(notes.chosen))
            notes.limit = budget if status == BUDGET else min(budget, charged + model.repeats)
        elif notes.stage < AVERAGING and self.ledger.best is not None:
            refinement.end()
            self.confirmation.begin(model, 0)
            self.confirmation.unbounded = None
            notes.stage, notes.limit = CONFIRMING, budget
        else:
            refinement.end()
            notes.stage = ENDED
        core.go(DONE if notes.stage == ENDED else GENERATION, status)

    def _close(self) -> None:
        """One iteration of CLOSING or SETTLING. `Spent` ends the stage."""
        notes, model, refinement = self.notes, self.model, self.steering.refinement
        if refinement.region is None or notes.stalls > SPINNING:
            raise Spent
        region, settling = refinement.take(), notes.stage == SETTLING
        notes.status = TARGET if self._on_target() else notes.status
        # What is left of a budget is spent, and with noise more points always help.
        may_end = notes.status == TARGET or (notes.status == CONVERGED and not model.noisy)
        settled = not self.ledger.violation(region.drawn)[~model.found.random[1:]].any()
        if not self.ledger.left or self._on_target() or (settled if settling else may_end and refinement.over(True)):
            raise Spent
        refinement.propose(settling)

    def _average(self, core: CoreRun) -> None:
        """Make the fresh calls. If it was only luck that met the target, the search goes on."""
        notes, ledger, x = self.notes, self.ledger, self.notes.chosen
        assert x is not None
        draws = ledger.draws(x, len(ledger.draws(x)) + ledger.left, self.model.copied)
        self.mean = verdict.averaged(x, draws[notes.earlier :], ledger)
        if self.mean is not None:
            core.install(x, self.mean.y, ledger.standing(self.mean.y)[0], ledger.charged)
        if notes.status == TARGET and self.mean is not None and not self._meets_target(self.mean.y):
            notes.status = BUDGET
            if ledger.charged + 2 * self.model.repeats <= self.model.task.budget:
                return self.reopen(core)
        raise Spent

    def _confirm(self, core: CoreRun) -> None:
        """Probe, and then repeat the answer's call. With noise, search on, or make do with those calls."""
        model, notes, own = self.model, self.notes, self.confirmation
        if own.unbounded is None:
            own.probe(model)
            # What is left of a budget is spent.
            return own.begin(model, self.ledger.left if notes.status == BUDGET else confirmation.repeats(model))
        if (found := own.noise(model, draws := own.draws(model))) is not None:
            model.precision = found
            if not model.method.published and self.ledger.left >= SECOND_WIND * model.repeats:
                notes.shaken = True
                return self.reopen(core)
            self.mean = verdict.averaged(found.at, draws, self.ledger)
        raise Spent

    def reopen(self, core: CoreRun) -> None:
        """Search on, if it has ended or is closing."""
        if self.notes.stage != SEARCHING:
            self.notes.stage, self.notes.stalls, self.mean = SEARCHING, 0, None
            self.confirmation.wanted, self.confirmation.unbounded = 0, None
            core.go(GENERATION if self.model.method.published else PLAN)

    @property
    def verdict(self) -> Verdict | None:
        """Its answer as it stands; None if every call has failed."""
        if self.ledger.best is None or not self.model.noisy:
            return self.ledger.best and Verdict(*self.ledger.best)
        return self.mean or verdict.unaveraged(self.model, self.steering.refinement.centre)

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        return {
            "ledger": self.ledger.export(),
            "precision": self.model.precision and self.model.precision._asdict(),
            "notes": asdict(self.notes),
            "coach": asdict(self.coach),
            "confirmation": asdict(self.confirmation),
            "steering": self.steering.export(),
            "mean": self.mean and self.mean._asdict(),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        self.ledger.restore(saved["ledger"])
        self.model.precision = saved["precision"] and Precision(**saved["precision"])
        self.notes, self.coach = Notes(**saved["notes"]), Coach(**saved["coach"])
        self.confirmation = Confirmation(**saved["confirmation"])
        self.steering.restore(saved["steering"])
        self.mean = saved["mean"] and Verdict(**saved["mean"])
