"""One run of the core as the host reads and steers it, between its steps. This alone knows that state's fields."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...core.hybrid.schedule import ANYWHERE, NEAR, NONE
from ...core.incumbent import BEST, ENTRIES_PER_DOUBLING, RUNNING
from ...core.local import sqp
from ...core.moves.multistart import HOP
from ...core.steps import DONE, JACOBIAN, PLAN


class Line(NamedTuple):
    """Where SQP's line search stands."""

    predicted: float  # the reduction in merit that its trial should give
    multipliers: np.ndarray  # (m,)
    weights: np.ndarray  # (m,) of the merit function
    backtracks: int
    bisecting: bool
    iterations: int


class CoreRun:
    """A row of a batch of states in NumPy. Values have `rows` entries, without the padding."""

    def __init__(self, states: Any, run: int, rows: int) -> None:
        self._states, self._run, self._rows = states, run, rows

    @property
    def phase(self) -> int:
        """The step that it wants."""
        return int(self._states.phase[self._run])

    @property
    def status(self) -> int:
        """Why it ended."""
        return int(self._states.status[self._run])

    @property
    def generations(self) -> int:
        """So far."""
        return int(self._states.stages.generation[self._run])

    @property
    def trial(self) -> np.ndarray:
        """The point that its local search wants. Writing to it changes that."""
        return self._states.local.search.trial[self._run]

    @property
    def reached(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The point that its last local search has come to, and the values there."""
        if (local := getattr(self._states, "local", None)) is None or not np.isfinite(local.search.y[self._run, 0]):
            return None
        return local.search.x[self._run].copy(), local.search.y[self._run, : self._rows].astype(float)

    @property
    def best(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Its incumbent, and the values there."""
        incumbent, run = self._states.incumbent, self._run
        if incumbent.rank[run, BEST, 0] == np.inf:
            return None
        return incumbent.x[run, BEST].copy(), incumbent.y[run, BEST, : self._rows].astype(float)

    @property
    def line(self) -> Line | None:
        """None unless SQP has built a model in its last search."""
        local, run, rows = getattr(self._states, "local", None), self._run, slice(self._rows - 1)
        if not isinstance(local, sqp.State) or not local.iterations[run] or np.isnan(local.search.y[run, 0]):
            return None
        return Line(
            float(local.search.length[run] * local.model.predicted[run]),
            np.abs(local.model.multiplier[run, rows]),
            np.asarray(local.model.weight[run, rows]),
            int(local.search.backtracks[run]),
            bool(local.bracket.steps[run]),
            int(local.iterations[run]),
        )

    @property
    def unreviewed(self) -> bool:
        """Whether its plan follows a local search, and not generations."""
        return bool(self._states.schedule.origin[self._run] != NONE)

    @property
    def from_anywhere(self) -> bool:
        """Whether its local search began at a random point, or at `x0`."""
        return bool(self._states.schedule.origin[self._run] == ANYWHERE)

    @property
    def hard(self) -> bool:
        """Whether multistart does not yet suffice."""
        return bool(self._states.schedule.hard[self._run])

    @property
    def opening(self) -> bool:
        """Whether its trial is the start of an SQP search from some other place than the incumbent."""
        states, run = self._states, self._run
        fresh = isinstance(states.local, sqp.State) and not states.local.iterations[run]
        return bool(fresh and states.schedule.origin[run] in (ANYWHERE, NEAR))

    def start_near(self, x: np.ndarray, distance: float) -> None:
        """Open that search at `x`, so many widths from the incumbent, and with short steps. It counts as a hop."""
        local, schedule, run = self._states.local, self._states.schedule, self._run
        local.search.trial[run], local.radius[run], local.relaxed[run], local.in_basin[run] = (
            x,
            sqp.BASIN_STEP,
            0,
            False,
        )
        schedule.operator[run], schedule.origin[run], schedule.distance[run] = HOP, NEAR, distance

    def give_up(self) -> None:
        """End its local search."""
        if isinstance(self._states.local, sqp.State):
            self._states.local.bracket.steps[self._run] = 0
        self.go(PLAN)

    def precondition(self, curvature: np.ndarray) -> None:
        """Replace what its SQP search has learnt by this diagonal, in box widths. A variable with none is held."""
        local, run = self._states.local, self._run
        root = np.sqrt(curvature)
        local.factor.matrix[run] = np.diag(np.divide(1, root, out=np.zeros_like(root), where=root > 0))
        local.factor.inverse[run], local.model.x[run], local.age[run] = np.diag(root), local.search.x[run], 2

    def loosen(self, factor: float) -> None:
        """Make its SQP search expect less curvature, by the square of this factor."""
        self._states.local.factor.matrix[self._run] *= factor
        self._states.local.factor.inverse[self._run] /= factor

    def restart(self, radius: float | None) -> None:
        """Make the SQP search that has ended go on. With a `radius` for its steps, it forgets its curvature."""
        local, run = self._states.local, self._run
        local.idle[run], local.iterations[run], local.in_basin[run] = 0, 1, False
        if radius is not None:
            local.age[run], local.radius[run], local.held[run] = 0, radius, False
        self.go(JACOBIAN)

    def go(self, phase: int, status: int = RUNNING) -> None:
        """Take it to another step, or to its end."""
        self._states.phase[self._run], self._states.status[self._run] = phase, status if phase == DONE else RUNNING

    def install(self, x: np.ndarray, y: np.ndarray, violation: float, evals: int) -> None:
        """Make this its incumbent, after so many `evals`."""
        incumbent, run = self._states.incumbent, self._run
        incumbent.x[run], incumbent.y[run], incumbent.rank[run] = x, 0.0, (violation, y[0])
        incumbent.y[run, :, : self._rows] = y
        entry = int(ENTRIES_PER_DOUBLING * np.log2(max(evals, 1)))
        incumbent.history[run, entry], incumbent.history_evals[run, entry] = (y[0], violation), evals
