"""The one rule by which a run with no budget stops. It works on NumPy's numbers as on JAX's.

Whether multistart suffices is judged from how many searches from random points came to the best value, in the spirit
of Boender and Rinnooy Kan (1987), but by plain counts. If it does, the run stops after a short stall. If not, the stall
must be long, and also long beside the time that the last gain took.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple


class Stall(NamedTuple):
    """How long a run has gone without a gain, or must."""

    turns: Any = 0
    time: Any = 0  # in evaluations: see `schedule.time_spent`

    def reaches(self, least: Stall) -> Any:
        """Whether it is that long by both measures."""
        return (self.turns >= least.turns) & (self.time >= least.time)


class Patience(NamedTuple):
    """The stalls that end a run."""

    if_agreed: Stall
    otherwise: Stall
    most_turns: Any = math.inf  # so many will do in place of `otherwise`, however short they were
    share: float = 0.5  # of the time up to the last gain


def agree(hits: Any, misses: Any, enough: int, misses_per_hit: int) -> Any:
    """Whether `enough` random starts have come to the best value, and few enough have not."""
    return (hits >= enough) & (misses_per_hit * hits >= misses)


def converged(patience: Patience, agreed: Any, stall: Stall, gained_at: Any) -> Any:
    """Whether to stop."""
    long = stall.reaches(patience.otherwise) | (stall.turns >= patience.most_turns)
    return (agreed & stall.reaches(patience.if_agreed)) | (long & (stall.time >= patience.share * gained_at))
