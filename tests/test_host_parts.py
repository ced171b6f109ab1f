"""The parts that search a model called from Python, each alone."""

import jax
import numpy as np
import pytest
from support import bowl, chosen

import tabcpso_jax as tabc
from tabcpso_jax.runtime.host import core_batch
from tabcpso_jax.runtime.host.cache import EvaluationCache

POINTS = np.array([[0.0, 1], [2, 3], [-0.0, 1], [4, 5]])


def cache_of(limit):
    cache = EvaluationCache(2, np.dtype(float), np.array([[-np.inf], [0.0]]))
    cache.limit = limit
    return cache


def test_a_point_is_wanted_once_and_only_within_the_limit():
    reading = (cache := cache_of(2)).values(POINTS)
    assert np.array_equal(next(reading).points, POINTS[:2])
    cache.add(POINTS[:2], np.array([[1.0, 0], [2, 0]]), None)
    assert not len(next(reading).points)
    with pytest.raises(StopIteration) as ended:
        next(cache.values(POINTS, some=True))
    assert ended.value.value[:, 0].tolist() == [1, 2, 1]


@pytest.mark.parametrize("seed", range(20))
def test_the_best_call_is_that_of_a_plain_loop_also_after_a_restore(seed):
    rng, cache, restored = np.random.default_rng(seed), cache_of(99), cache_of(99)
    x, y = rng.random((9, 2)), rng.choice([-np.inf, -1, 0, 1, 2, np.inf, np.nan], (9, 2))
    for part in np.split(np.arange(9), 3):
        cache.add(x[part], y[part], part.tolist())
    restored.restore(cache.export())
    usable = [i for i in range(9) if np.isfinite(y[i, 0]) and y[i, 1] < np.inf]
    wanted = min(usable, key=lambda i: (max(y[i, 1], 0), y[i, 0]), default=None)
    assert (restored.best and restored.best.aux, restored.failed) == (wanted, 9 - len(usable))


def test_a_step_changes_only_its_own_runs_however_many_turns_it_takes():
    strategy, count = chosen(bowl(jit=False), tabc.Paper())[0], 2 * core_batch.WIDTH + 3
    batch, moved = core_batch.CoreBatch(strategy, [7] * count, jax.devices()[0]), range(1, count, 2)
    phase, points = int(batch.state.phase[0]), {run: batch.generation(run) for run in moved}
    batch.step(phase, {run: batch.answer(phase, x * [run, 0], 2) for run, x in points.items()})
    assert batch.state.incumbent.evals.tolist() == [200 * (run in moved) for run in range(count)]
    assert batch.state.incumbent.y[moved, 0, 0].tolist() == [run * points[1][:, 0].min() for run in moved]
    assert np.array_equal(batch.generation(0), points[1]) and not np.array_equal(batch.generation(1), points[1])
