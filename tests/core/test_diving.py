"""The walk over assignments of the integers, alone."""

import jax
import numpy as np
import pytest
from support import chosen

import tabcpso_jax as tabc
from tabcpso_jax.core import incumbent, random
from tabcpso_jax.core.hybrid import assignments, diving

pytestmark = pytest.mark.usefixtures("x64")
N = 20
X = np.ones(N)


@pytest.fixture(scope="module")
def own():
    problem = tabc.Problem(lambda x: x @ x, [(0, 3)] * N, ineq=lambda x: 7 - x.sum(), integrality=True)
    return chosen(problem, max_evals=None)[0].task


def under_way(own, kind, stage, rank=(0.0, 10.0), retries=0):
    dives = diving.start(own)
    attempt = dives.attempt._replace(kind=np.int32(kind), stage=np.int32(stage), retries=np.int32(retries))
    return dives._replace(attempt=attempt, walk=dives.walk._replace(rank=np.array(rank)))


@pytest.mark.parametrize(
    ("stage", "y", "retries", "rank", "goes_on"),
    [
        (diving.FIXED, (9, -1), 0, [0, 9], False),
        (diving.FIXED, (11, -1), 0, [0, 10], False),
        (diving.FIXED, (1, 2), 0, [0, 10], True),
        (diving.FIXED, (1, 2), diving.RETRIES, [0, 10], False),
        (diving.RELAXED, (9, -1), 0, [0, 10], True),
        (diving.RELAXED, (11, -1), 0, [0, 10], False),
    ],
)
def test_only_a_whole_and_better_point_moves_the_walk(own, stage, y, retries, rank, goes_on):
    before = under_way(own, diving.DIVE, stage, retries=retries)
    before = before._replace(last=before.last._replace(y=np.array(y, float)))
    dives, going_on = jax.jit(diving.review)(before, own, X, before.last.y, X < 0, np.False_)
    assert (dives.walk.rank.tolist(), going_on) == (rank, goes_on)
    assert dives.ledger.reward[diving.DIVE] == (rank[1] < 10)


def test_the_first_attempts_and_the_one_after_a_gain_of_the_generations(own):
    next_fn, best = jax.jit(diving.next_attempt), incumbent.start(own)

    def following(dives, best, gained=False, owed=False):
        return next_fn(dives, own, best, np.bool_(gained), np.int32(0), np.bool_(owed), np.array(0.5))

    opening = following(diving.start(own), best)
    best = best._replace(evals=np.int32(5), y=np.zeros((3, 2)), rank=np.zeros((3, 2)))
    assert opening.attempt.kind == diving.OPENING and following(opening, best).attempt.kind == diving.RANDOM
    assert following(opening, best, owed=True).attempt.kind == diving.GENERATIONS
    assert following(under_way(own, diving.GENERATIONS, diving.IDLE), best, True).attempt.kind == diving.INCUMBENT


def test_an_attempt_from_anywhere_begins_with_the_relaxation(own):
    words = random.words(np.array([1, 2], np.uint32), np.int32(0), (2 * N + assignments.SPARE_DRAWS,))
    before, best = under_way(own, diving.RANDOM, diving.IDLE), incumbent.start(own)
    given = np.False_, random.draw(words, np.float64), np.True_
    dives, _, start = jax.jit(assignments.plan)(before, own, best, *given)
    assert dives.attempt.stage == diving.RELAXED and len(set(start.x.tolist())) > 1
    assert np.all((start.x >= 0) & (start.x <= 3))


@pytest.mark.parametrize(
    ("hits", "barren", "time", "stops"),
    [(6, 20, 0, True), (6, 19, 0, False), (0, 600, 2e9, True), (0, 599, 2e9, False), (0, 600, 1.9e9, False)],
)
def test_the_stopping_rule(own, hits, barren, time, stops):
    ledger = diving.start(own).ledger._replace(barren=np.int32(barren), time=np.array(time), gained_at=np.array(1e9))
    assert diving.converged(ledger, own, np.int32(hits), np.int32(0)) == stops
