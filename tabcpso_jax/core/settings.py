"""The two methods as a user tunes them. `runtime.strategy` makes a `Method` of these and the model.

Pickles of `AskTell` name this module, so the two classes must stay importable from it.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import ClassVar

from .method import Ablation

MAX_PARTICLES = 20_000


def _check_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}; give a whole number from {least} to {most:,}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} is {value}; give a whole number from {least} to {most:,}.")


@dataclass(frozen=True, kw_only=True)
class Paper:
    """TABC-PSO as published by Feng et al. (IEEE Access, 2020).

    Attributes:
        particles: The size of the swarm. A generation evaluates two points for each, one under each leader.
        regions: The number of angle regions at the start, D in the paper, which tries 2 to 6.
    """

    particles: int = 100
    regions: int = 4
    _ablation: ClassVar[Ablation] = Ablation()

    def __post_init__(self) -> None:
        _check_count("particles", self.particles, 2, MAX_PARTICLES)
        _check_count("regions", self.regions, 1, 100)


@dataclass(frozen=True, kw_only=True)
class Hybrid:
    """The default: the paper's stages, archives and swarm, with differential evolution, SQP and restarts.

    Attributes:
        particles: The points of one generation: a fifth are the swarm, and the rest differential evolution.
        regions: The number of angle regions at the start.
        polish: Whether to use derivatives. Without them there is no local search, and no fit for a noisy model.
        wide: Whether a run's local searches go side by side, which suits an accelerator. With None they do so on one.
    """

    particles: int = 100
    regions: int = 4
    polish: bool = True
    wide: bool | None = None
    _ablation: ClassVar[Ablation] = Ablation()

    def __post_init__(self) -> None:
        _check_count("particles", self.particles, 5, MAX_PARTICLES)
        _check_count("regions", self.regions, 1, 100)
        if not isinstance(self.polish, bool):
            raise TypeError(f"polish is {self.polish!r}; give True or False.")
        if not isinstance(self.wide, bool | None):
            raise TypeError(f"wide is {self.wide!r}; give True, False or None.")


Settings = Paper | Hybrid
