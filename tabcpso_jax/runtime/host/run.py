"""One run on the host: its moves have their say, and then the core's step is answered."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from ...core.incumbent import BUDGET
from ...core.steps import GENERATION, PLAN, TRIAL
from . import responses
from .cache import Calls, Wanted
from .core_run import CoreRun
from .model import HostModel, Precision
from .move import SEARCHING, HostMove, Notes
from .moves.closing import Closing
from .moves.jac_check import JacobianCheck
from .moves.noise_estimation import NoiseEstimation
from .moves.repeats import Repeats
from .moves.sqp_restart import SqpRestart
from .moves.trend_start import TrendStart
from .moves.trust_region import TrustRegion
from .moves.unboundedness import Unboundedness
from .responses import Response

CORE = "core"  # The job of answering its step.


class HostRun:
    """The `moves` may claim a turn in their order."""

    def __init__(self, model: HostModel) -> None:
        self.model, self.cache, self.notes = model, model.cache, Notes()
        shared = model, self.notes
        self._noise, self._restart = NoiseEstimation(*shared), SqpRestart(*shared)
        unboundedness, region = Unboundedness(*shared), TrustRegion(*shared)
        self.closing = Closing(*shared, unboundedness, repeats := Repeats(*shared, region.refinement), region)
        checks = unboundedness, repeats, JacobianCheck(*shared)
        moves = self._noise, self.closing, *checks, self._restart, region, TrendStart(*shared)
        self.moves: dict[str, HostMove] = {move.name: move for move in moves}
        self._job: Calls[Any] | None = None  # The first of the agenda, once it has been begun.

    def advance(
        self, core: CoreRun, generation_fn: Callable[[], np.ndarray], probed: np.ndarray
    ) -> Wanted | Response | None:
        """Go on to the next calls, to the response to the core's step, or else to the end of a move's turn.

        `generation_fn` gives the points of the core's generation, and `probed` are the variables of its Jacobian.
        """
        notes, searching, self.cache.limit = self.notes, self.notes.stage == SEARCHING, self.closing.limit
        if not notes.agenda:
            notes.stalls, notes.stalled_at = (
                (notes.stalls + 1) * (notes.stalled_at == self.cache.calls),
                self.cache.calls,
            )
            if not searching:
                self.closing.schedule()
            elif not notes.obedient and any(move.claim(core) for move in self.moves.values()):
                return None
            else:
                notes.agenda.append([CORE])
        # A generator that an error or Ctrl-C has left is dead, so it is kept only once it has yielded.
        (name, *place), job, self._job = notes.agenda[0], self._job, None
        job = job or (
            self._respond(core, generation_fn, probed) if name == CORE else self.moves[name].work(core, *place)
        )
        try:
            wanted = next(job)
        except StopIteration as ended:
            del notes.agenda[0]
            return ended.value
        if len(wanted.points):
            self._job = job
            return wanted
        notes.agenda.clear()
        self.closing.leave(core, BUDGET if searching else notes.status)
        return None

    def _respond(
        self, core: CoreRun, generation_fn: Callable[[], np.ndarray], probed: np.ndarray
    ) -> Calls[Response | None]:
        model, obedient = self.model, self.notes.obedient
        if core.phase == GENERATION:
            return (yield from responses.generation(model, core, generation_fn(), obedient))
        if core.phase == TRIAL:
            return (yield from responses.trial(model, core, probed))
        if core.phase == PLAN:
            return Response(None, 0)
        if (reached := core.reached) is None or not model.allows(reached[0][None])[0]:
            core.give_up()
            return None
        response, changes = yield from responses.jacobian(model, *reached, probed, self._restart.steps)
        return None if not obedient and self._noise.suspects(core, reached, changes) else response

    def stepped(self) -> None:
        """After the core has taken its step."""
        self.notes.reviewed = self.notes.obedient = False
        self.cache.move_on()

    def reopen(self, core: CoreRun) -> None:
        """Search on, if it has ended or is closing."""
        if self.notes.stage != SEARCHING:
            self.notes.agenda, self._job = [], None
            self.closing.reopen(core)

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        return {
            "cache": self.cache.export(),
            "precision": self.model.precision and self.model.precision._asdict(),
            "notes": asdict(self.notes),
            "moves": {name: move.export() for name, move in self.moves.items()},
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave. A move of which that says nothing is as it began."""
        self.cache.restore(saved["cache"])
        self.model.precision = saved["precision"] and Precision(**saved["precision"])
        vars(self.notes).update(asdict(Notes(**saved["notes"])))
        for name, state in saved["moves"].items():
            self.moves[name].restore(state)
