"""What the core is to run. `runtime.strategy` chooses it, and it is static in a compiled program."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

LocalName = Literal["sqp", "interior_point", "lagrangian"]


class Ablation(NamedTuple):
    """What the methods are made of. `experiments/paper/ablation.py` takes each part away in turn."""

    second_archive: bool = True
    angles: bool = True
    second_stage: bool = True
    # The rest are the default's alone.
    swarm_share: float = 0.2
    exchanges: bool = True
    epsilon: bool = True
    restarts: bool = True
    breakpoints: bool = True


@dataclass(frozen=True, kw_only=True)
class Method:
    """Its `repr` names compiled steps on disk, so it holds only plain values."""

    published: bool  # TABC-PSO and nothing else: every step is a generation of its swarm
    particles: int
    regions: int
    parts: Ablation = Ablation()  # noqa: RUF009
    local: LocalName | None = None  # None takes no derivatives
    moves: tuple[Any, ...] = ()  # of `hybrid.move.Move`, a `Lead` first; none if it is `published`

    @property
    def points(self) -> int:
        """Of one generation. The paper's swarm flies each particle under both leaders."""
        return self.particles * (2 if self.published else 1)
