"""What a run has learnt of its ground: how much to polish, and when to stop."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from . import starts
from .ledger import BEST, Ledger
from .scouts import Scouts
from .task import Array, Task, count, once

AGREEMENT = 8  # Polishes from random points that must come to the best value for the ground to be easy.
POLISH_SHARE = 0.7  # On other ground: evaluations of the polish for each one of the generations.
OVERDRAFT = 3.0  # Past this many times its share, it loses even its one turn after each spell.
BARREN_EPOCHS = 2
LONGEST_SPELL = 50


class Agenda(NamedTuple):
    """Spells of generations alternate with one or more polishes."""

    turn: Array  # () polishes begun
    kind: Array  # () of the last one's start; -1 once it has been reviewed
    spells: Array  # () spells begun
    until: Array  # () the generation at which this spell ends
    agreed: Array  # () polishes from random points that came to the best value
    differed: Array  # () and those that did not
    mark: Array  # (2,) the best violation and objective at the last real gain
    gained_at: Array  # () evaluations at that time
    gained_in: Array  # () and the scouts' epoch
    reviewed_at: Array  # () evaluations at the last review
    size: Array  # () the largest size of the objective that the scouts have shown, up to 1
    credit: starts.Credit
    apart: Array  # () how far from the best point the last polish began, in box widths


def start(dtype: Any, polish_first: bool) -> Agenda:
    """The agenda of a run that opens with a polish, or else with one generation."""
    begun, counters = count(not polish_first), (count(), count(), count())
    mark, size = np.full(2, np.inf, dtype), np.zeros((), dtype)
    return Agenda(
        begun, count(-1), count(), begun, count(), count(), mark, *counters, size, starts.no_credit(dtype), size
    )


def review(agenda: Agenda, task: Task, ledger: Ledger, scouts: Scouts, polished_f: Array) -> Agenda:
    """Note any real gain, and whether a polish that has just ended, at `polished_f`, agrees with the best."""
    violation, f = ledger.rank[BEST, 0], ledger.y[BEST, 0]
    eps = float(jnp.finfo(f.dtype).eps)
    size = jnp.clip(jnp.max(jnp.where(scouts.f < jnp.inf, jnp.abs(scouts.f), 0.0)), agenda.size, 1.0)
    # The noise less its share of |f| measures how much f varies, to which a large constant adds nothing.
    varies = jnp.minimum(jnp.abs(f), ledger.noise[0] / eps - 4 * jnp.abs(f))
    close = jnp.maximum(jnp.maximum(eps**0.5 * varies, eps**-0.19 * ledger.noise[0]), eps**0.75 * size)
    gained = jnp.where(agenda.mark[0] > 0, violation < 0.99 * agenda.mark[0], f < agenda.mark[1] - close)
    from_anywhere = (agenda.kind == starts.RANDOM) | (agenda.kind == starts.LOOSE)
    gained, same = once((gained, (violation == 0) & (jnp.abs(polished_f - f) <= eps**-0.13 * close)))
    spent = ledger.evals - agenda.reviewed_at + 3 * task.jacobian_cost  # Even an empty polish takes a turn.
    return agenda._replace(
        kind=jnp.int32(-1),
        agreed=jnp.where(gained, 0, agenda.agreed) + (from_anywhere & same).astype(jnp.int32),
        differed=agenda.differed + (from_anywhere & ~same).astype(jnp.int32),
        mark=jnp.where(gained, jnp.stack([violation, f]), agenda.mark),
        gained_at=jnp.where(gained, ledger.evals, agenda.gained_at),
        gained_in=jnp.where(gained, scouts.epoch, agenda.gained_in),
        reviewed_at=ledger.evals,
        size=size,
        credit=starts.charge(agenda.credit, agenda.kind, spent, gained),
    )


def _easy(agenda: Agenda) -> Array:
    return (agenda.agreed >= AGREEMENT) & (6 * agenda.agreed >= agenda.differed)


def may_polish(agenda: Agenda, task: Task, evals: Array, generations: Array, particles: int, first: Array) -> Array:
    """Whether the polish gets a turn. On easy ground it gets only the `first` after each spell."""
    dtype = task.lower.dtype
    searched = generations.astype(dtype) * particles
    advance = 20 * (task.lower.size + 1) * jnp.minimum(1 + generations, 5).astype(dtype)
    polished, owed = evals.astype(dtype) - searched, advance + POLISH_SHARE * searched
    return jnp.where(first, polished < OVERDRAFT * owed, ~_easy(agenda) & jnp.any(task.movable) & (polished < owed))


def converged(agenda: Agenda, task: Task, evals: Array, epoch: Array) -> Array:
    """The rule by which a run with no budget stops.

    On easy ground the scouts get a short while to prove otherwise. Elsewhere whole epochs must pass
    without a gain, and at least half as long as it took to make the last one.
    """
    waited = evals - agenda.gained_at
    smooth = _easy(agenda) & (waited >= 300 * (task.lower.size + 10))
    searched = (epoch > agenda.gained_in + BARREN_EPOCHS) & (waited >= jnp.maximum(agenda.gained_at >> 1, 500))
    return task.self_stop & (smooth | searched)


def next_spell(agenda: Agenda, generations: Array) -> Agenda:
    """Spells lengthen by a rule that all runs share, so the runs of a batch polish at the same moments."""
    return agenda._replace(spells=agenda.spells + 1, until=generations + jnp.minimum(1 + agenda.spells, LONGEST_SPELL))
