"""What a move on the host is: something that a run does between the core's steps, with the calls that it has made.

Before each step, every move may claim the turn. It then acts at once, or puts a job on the run's agenda. A job is a
generator that yields the calls it lacks, and is resumed when they have come.

A generator cannot be stored, so a restored run begins its job again, and the cache answers what was called already.
A job therefore reads all its values before it changes any state.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...core.incumbent import BUDGET
from .cache import Calls
from .core_run import CoreRun
from .model import HostModel

SEARCHING, CLOSING, SETTLING, AVERAGING, ENDED, CONFIRMING = range(6)  # See `moves.closing`.

Place = tuple[np.ndarray, np.ndarray]  # A point and its values.


@dataclass
class Notes:
    """What the moves of one run share. It is stored by name."""

    stage: int = SEARCHING
    status: int = BUDGET  # why it is closing
    agenda: list[list[Any]] = field(default_factory=list)  # each job's move, by name, and then any `Place`
    reviewed: bool = False  # the core's last search has been
    obedient: bool = False  # no move claims a turn until the core has taken a step
    stalls: int = 0  # turns in a row without a new call
    stalled_at: int = 0  # calls


class HostMove:
    """For one run."""

    name: ClassVar[str]
    State: ClassVar[type[Any]]  # a dataclass, whose fields are stored by name

    def __init__(self, model: HostModel, notes: Notes) -> None:
        self.model, self.cache, self.notes, self.state = model, model.cache, notes, self.State()

    def claim(self, core: CoreRun) -> bool:
        """Whether it has taken this turn."""
        raise NotImplementedError

    def work(self, core: CoreRun, *place: Any) -> Calls[None]:
        """One of its jobs."""
        raise NotImplementedError

    def schedule(self, *place: Any, move: type[HostMove] | None = None) -> bool:
        """Put a job of its own, or of another `move`, last on the agenda. That takes the turn."""
        self.notes.agenda.append([(move or self).name, *place])
        return True

    def export(self) -> dict[str, Any]:
        """As arrays and plain values."""
        return asdict(self.state)

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from what `export` gave."""
        self.state = self.State(**saved)
