"""The order of points, and the best that a run has seen."""

import jax
import numpy as np
import pytest
from support import task

from tabcpso_jax.core import incumbent, ranking
from tabcpso_jax.core.incumbent import BEST, BUDGET, CLEAR, RUNNING, TARGET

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


@pytest.mark.parametrize("seed", range(10))
def test_numpy_and_jax_rank_as_a_plain_loop_does(seed, x64):
    y = np.random.default_rng(seed).choice([-np.inf, -1, 0, 1, 2, np.inf, np.nan], (30, 3))
    plain = [(max(0, *np.where(np.isnan(c), np.inf, c)), f) if np.isfinite(f) else (np.inf, np.inf) for f, *c in y]
    for xp in (np, jax.numpy):
        rank = ranking.rank(y[:, 0], y[:, 1:], xp)
        assert np.allclose(own := np.transpose(rank), plain, 2 * ranking.OTHERS, 0)
        assert rank.beats(ranking.Rank(*own[0])).tolist() == [each < own[0].tolist() for each in own.tolist()]


def test_beside_a_constraint_that_cannot_be_met_it_pays_to_meet_the_others():
    over = np.array([[5.0, 4.0], [5.0, -1.0], [5.1, -1.0], [-1.0, 0.0], [np.nan, 1.0], [np.inf, 1.0]])
    violation = ranking.rank(np.zeros(6), over, np).violation
    assert violation[1:].tolist() == [5.0, 5.1, 0.0, np.inf, np.inf] and 5.0 < violation[0] < 5.00001
