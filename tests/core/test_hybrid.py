"""The default method's schedule, its starts and its incumbent."""

import jax
import numpy as np
import pytest
from support import task

from tabcpso_jax.core import incumbent, random
from tabcpso_jax.core.de import selection
from tabcpso_jax.core.hybrid import schedule, starts
from tabcpso_jax.core.incumbent import BEST, BUDGET, CLEAR, RUNNING, TARGET
from tabcpso_jax.core.tabc import archives

BOX = task([0, 0], [1, 1], [-np.inf], [0], budget=5, target=1.0)
record = jax.jit(incumbent.record)


def test_the_incumbent_counts_and_keeps_a_point_clear_of_the_edge(x64):
    first = incumbent.start(BOX)._replace(noise=np.full(2, 1e-12))
    y = np.array([[0.0, 1], [np.nan, -1], [2, 0], [3, -1], [-9, -1]])
    best = record(first, BOX, np.arange(10.0).reshape(5, 2).T, y.T, np.arange(5) < 4)
    assert (best.evals, best.failed, best.f_best) == (4, 1, 2) and best.x[np.array([BEST, CLEAR]), 0].tolist() == [4, 6]
    assert incumbent.status(best, BOX) == RUNNING and incumbent.affordable(best, BOX, 3).tolist() == [
        True,
        False,
        False,
    ]
    for f, status in ((1.5, BUDGET), (1.0, TARGET)):
        last = record(best, BOX, np.zeros((2, 5)), np.tile([f, -1], (5, 1)).T, np.arange(5) < 1)
        assert incumbent.status(last, BOX) == status


def test_kinds_of_start_get_evaluations_in_proportion_to_their_shares_and_gains(x64):
    def turns(gaining):
        operators, kinds = starts.start(np.float64), []
        for _ in range(600):
            kinds.append(kind := np.argmin(operators.cost).astype(np.int32))
            operators = charge(operators, kind, np.int32(100), kind == gaining)
        return np.bincount(kinds, minlength=starts.KINDS) / 600

    charge = jax.jit(starts.charge)
    assert turns(starts.NONE) == pytest.approx(np.array(starts.SHARES) / sum(starts.SHARES), abs=0.005)
    assert turns(starts.HOP)[starts.HOP] > 0.7


def test_each_kind_starts_where_it_says(x64):
    members = selection.start(8, BOX)._replace(x=np.full((2, 8), 0.25), f=np.ones(8), v=np.zeros(8))
    best = incumbent.start(BOX)._replace(x=np.full((3, 2), 0.75), y=np.zeros((3, 2)), rank=np.zeros((3, 2)))
    slots = archives.empty(BOX).members
    archived = archives.Archives(slots._replace(x=slots.x + 0.5, f=np.where(np.arange(100) == 60, -1.0, np.inf)))
    numbers = random.draw(random.words(np.array([1, 2], np.uint32), np.int32(0), (2 + starts.SPARE_DRAWS,)), np.float64)
    point = jax.jit(jax.vmap(lambda kind: starts.point(kind, BOX, best, members, archived, numbers)))
    x, relaxed = jax.device_get(point(np.arange(starts.KINDS, dtype=np.int32)))
    assert x[[starts.ELITE, starts.MEMBER, starts.INFEASIBLE, starts.INCUMBENT], 0].tolist() == [0.25, 0.25, 0.5, 0.75]
    assert (
        np.flatnonzero(relaxed).tolist() == [starts.RELAXED] and x[starts.RANDOM].tolist() == numbers.fine[:2].tolist()
    )
    assert np.any(x[starts.HOP] != 0.75) and 0.25 in x[starts.CROSSOVER]


@pytest.mark.parametrize(
    ("hits", "misses", "waited", "restarts", "stops"),
    [
        (8, 48, 3600, 0, True),
        (8, 49, 3600, 0, False),
        (7, 0, 9000, 2, False),
        (8, 0, 3599, 0, False),
        (0, 9, 1000, 3, True),
        (0, 9, 999, 3, False),
    ],
)
def test_the_stopping_rule(hits, misses, waited, restarts, stops):
    counts = {"hits": np.int32(hits), "misses": np.int32(misses), "gained_at": np.int32(2000)}
    state = schedule.start(np.float32, True)._replace(**counts)
    assert schedule.converged(state, BOX, np.int32(2000 + waited), restarts) == stops
    assert not schedule.converged(state, BOX._replace(self_stop=np.False_), np.int32(10**6), restarts)
