"""The walk over assignments of the integers, alone."""

import jax
import numpy as np
import pytest
from support import chosen

import tabcpso_jax as tabc
from tabcpso_jax.core import incumbent, random
from tabcpso_jax.core.moves import assignments, attempts

pytestmark = pytest.mark.usefixtures("x64")
N = 20
X = np.ones(N)


@pytest.fixture(scope="module")
def own():
    problem = tabc.Problem(lambda x: x @ x, [(0, 3)] * N, ineq=lambda x: 7 - x.sum(), integrality=True)
    return chosen(problem, max_evals=None)[0].task


def under_way(own, kind, stage, rank=(0.0, 10.0), retries=0):
    dives = attempts.start(own)
    attempt = dives.attempt._replace(kind=np.int32(kind), stage=np.int32(stage), retries=np.int32(retries))
    return dives._replace(attempt=attempt, walk=dives.walk._replace(rank=np.array(rank)))


@pytest.mark.parametrize(
    ("stage", "y", "retries", "rank", "goes_on"),
    [
        (attempts.FIXED, (9, -1), 0, [0, 9], False),
        (attempts.FIXED, (11, -1), 0, [0, 10], False),
        (attempts.FIXED, (1, 2), 0, [0, 10], True),
        (attempts.FIXED, (1, 2), attempts.RETRIES, [0, 10], False),
        (attempts.RELAXED, (9, -1), 0, [0, 10], True),
        (attempts.RELAXED, (11, -1), 0, [0, 10], False),
    ],
)
def test_only_a_whole_and_better_point_moves_the_walk(own, stage, y, retries, rank, goes_on):
    before = under_way(own, attempts.DIVE, stage, retries=retries)
    before = before._replace(last=before.last._replace(y=np.array(y, float)))
    dives, going_on = jax.jit(attempts.review)(before, own, X, before.last.y, X < 0)
    assert (dives.walk.rank.tolist(), going_on) == (rank, goes_on)


def test_an_attempt_from_anywhere_begins_with_the_relaxation(own):
    words = random.words(np.array([1, 2], np.uint32), np.int32(0), (2 * N + assignments.SPARE_DRAWS,))
    before, best = under_way(own, attempts.RANDOM, attempts.IDLE), incumbent.start(own)
    given = np.False_, random.draw(words, np.float64), np.True_
    dives, _, start, _ = jax.jit(assignments.plan)(before, own, best, *given)
    assert dives.attempt.stage == attempts.RELAXED and len(set(start.x.tolist())) > 1
    assert np.all((start.x >= 0) & (start.x <= 3))
