"""A new move is one file, `nelder_mead.py`, and one line of the strategy."""

import jax
import numpy as np
import pytest
from nelder_mead import TRIALS, NelderMead, told
from support import bowl, task

import tabcpso_jax as tabc
from tabcpso_jax.runtime import snapshot, strategy


def test_alone_it_follows_a_curved_valley(x64):
    simplex = NelderMead().start(task([0, 0], [1, 1]))._replace(x=np.array([[-1.2, 1], [-1, 1], [-1.2, 1.2]]))
    x, told_fn = simplex.x[0], jax.jit(told)
    for _ in range(300):
        simplex, x = told_fn(simplex, x, np.array([0, 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2]))
    assert np.asarray(x) == pytest.approx(1, abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("jit", [True, False])
def test_it_takes_turns_for_traced_and_numpy_models(jit, monkeypatch, tmp_path):
    usual, take, states = strategy.moves_for, snapshot.take, []
    monkeypatch.setattr(strategy, "moves_for", lambda task: (*usual(task), NelderMead()))
    monkeypatch.setattr(snapshot, "take", lambda runs: states.append(runs) or take(runs))
    result = tabc.minimize(bowl(jit=jit), runs=1, max_evals=4000, checkpoint=tmp_path / "run.npz")
    assert result.fun == pytest.approx(4.5) and result.runs.evals == 4000 and NelderMead.summary in result.strategy
    simplex = states[-1].moves[NelderMead.name]
    violation, f = simplex.rank[0].T
    assert simplex.trials == 2 * TRIALS and violation.max() == 0 and f == pytest.approx(4.5, abs=1e-3)
