"""The two methods and their tuning. They are frozen, and static in the compiled program.

Pickles of `AskTell` name this module, so the two classes must stay importable from it.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array

from .random import words

MAX_PARTICLES = 20_000


class PaperVariant(NamedTuple):
    """How the paper's open points are read. `experiments/readings.py` measures the alternatives."""

    inertia: tuple[float, float] = (0.9, 0.4)  # at the start and at the end of the budget
    learning: float | None = None  # c1 and c2; None draws them uniformly from [0, 2]
    per_variable: bool = True  # r1 and r2 for each variable, or one pair for the particle
    pareto_memory: bool = False  # personal bests by dominance in (f, v), or by the feasibility rules
    bounce: bool = True  # at a bound the velocity is halved and reversed, or it is lost
    take_turns: bool = False  # the leaders move the whole swarm in turn, or half of it each
    scaled_violation: bool = True  # "least v" is Eq. 4, or Eq. 3
    population_range: bool = False  # scale by the population alone and clip, or by the archives too
    halve_all: bool = True  # stage II halves three regions, or only those with a lower infeasible point
    divisions: int | None = None  # i_max of Eq. 7; None is the least that reaches 100 regions
    # Switches for the ablation.
    second_archive: bool = True
    angles: bool = True
    second_stage: bool = True


def _check_count(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}; give a whole number from {least} to {most:,}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} is {value}; give a whole number from {least} to {most:,}.")


@dataclass(frozen=True, kw_only=True)
class Paper:
    """TABC-PSO as published by Feng et al. (IEEE Access, 2020).

    Attributes:
        particles: The size of the swarm.
        regions: The number of angle regions at the start, D in the paper, which tries 2 to 6.
    """

    particles: int = 100
    regions: int = 4
    _variant: ClassVar[PaperVariant] = PaperVariant()
    _ablation: ClassVar[None] = None
    _words_fn: ClassVar[Callable[..., Array]] = staticmethod(words)

    def __post_init__(self) -> None:
        _check_count("particles", self.particles, 2, MAX_PARTICLES)
        _check_count("regions", self.regions, 1, 100)


class Ablation(NamedTuple):
    """What the default method is made of. `experiments/ablation.py` takes each away in turn."""

    swarm_share: float = 0.2
    exchanges: bool = True
    epsilon: bool = True
    restarts: bool = True
    archived_share: float = 1.0  # of the wide schedule's starts, beside `starts.SHARES`
    archived_starts: bool = True  # or random ones take their place


@dataclass(frozen=True, kw_only=True)
class Hybrid:
    """The default: the paper's stages, archives and swarm, with differential evolution, SQP and restarts.

    Attributes:
        particles: The points of one generation: a fifth are the swarm, and the rest differential evolution.
        regions: The number of angle regions at the start.
        polish: Whether to use derivatives. Turn it off only where they mean nothing, as with noise.
        wide: Whether a run's local searches go side by side, which suits an accelerator. With None they do so on one.
    """

    particles: int = 100
    regions: int = 4
    polish: bool = True
    wide: bool | None = None
    _variant: ClassVar[PaperVariant] = PaperVariant(
        learning=1.0, per_variable=False, bounce=False, scaled_violation=False
    )
    _ablation: ClassVar[Ablation] = Ablation()
    _words_fn: ClassVar[Callable[..., Array]] = staticmethod(words)

    def __post_init__(self) -> None:
        _check_count("particles", self.particles, 5, MAX_PARTICLES)
        _check_count("regions", self.regions, 1, 100)
        if not isinstance(self.polish, bool):
            raise TypeError(f"polish is {self.polish!r}; give True or False.")
        if not isinstance(self.wide, bool | None):
            raise TypeError(f"wide is {self.wide!r}; give True, False or None.")


@dataclass(frozen=True, kw_only=True)
class Finish(Hybrid):
    """One local search from a point that float32 found, and generations for what is left of a given budget."""

    wide: bool | None = False


Settings = Paper | Hybrid
