"""The pooled evidence of a default call's compiled runs."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, bowl, changed, first_state

import tabcpso_jax as tabc
from tabcpso_jax.core.arrays import repeated
from tabcpso_jax.core.incumbent import CONVERGED, RUNNING
from tabcpso_jax.core.steps import DONE, PLAN
from tabcpso_jax.runtime import reviews


def waiting(f, violation=0.0, gained_at=100.0, earlier=None):
    """Paused runs that have spent 1,000 evaluations. The violation was `earlier` after 10."""
    f, violation = np.broadcast_arrays(np.array(f, float), violation)
    runs = repeated(first_state(bowl(), max_evals=None)[2], f.size)
    counts = {"incumbent__evals": 1000, "schedule__time": 1000, "schedule__pause": 1000}
    runs = changed(runs, phase=DONE, schedule__gained_at=gained_at, **counts)
    best = runs.incumbent
    best.y[:, 0, 0], best.rank[:, 0, 0], best.noise[:] = f, violation, 1e-15
    best.history_evals[:, 0], best.history[:, 0, 1] = 10, violation if earlier is None else earlier
    return runs


@pytest.mark.parametrize(
    ("f", "gained_at", "ends"),
    [
        ([1] * 10, 100, True),
        ([1] * 9 + [2], 100, True),
        ([1] * 8 + [2] * 2, 100, False),
        ([2] * 9 + [1], 100, False),
        ([1] * 10, 600, False),
        ([1] * 7, 100, False),
    ],
)
def test_runs_end_together_once_nearly_all_have_long_had_the_best_value(f, gained_at, ends):
    runs = reviews.reviewed(waiting(f, gained_at=gained_at), 1)
    assert set(zip(runs.phase, runs.status)) == {(DONE, CONVERGED) if ends else (PLAN, RUNNING)}
    assert set(runs.schedule.pause) == {1500}


@pytest.mark.parametrize(
    ("violation", "earlier", "ends"),
    [
        ([0, 0, 3, 3], None, True),
        ([0, 0, 3, 4], None, False),
        ([0, 0, 3, 3], [0, 0, 4, 4], False),
        ([3, 3, 3, 3], None, False),
    ],
)
def test_a_case_is_given_up_only_if_it_has_stalled_and_others_were_easy(violation, earlier, ends):
    runs = reviews.reviewed(waiting([1] * 4, np.array(violation), earlier=earlier), 2)
    assert runs.phase.tolist() == [PLAN, PLAN, *[DONE if ends else PLAN] * 2]


def ripples(x):
    return tabc.Values((x**2 - 10 * jnp.cos(2 * np.pi * x)).sum(), x[0] + x[1] - 9)


@pytest.mark.thorough
def test_a_pause_changes_no_run_and_a_review_saves_most_of_a_rugged_search(no_opening, monkeypatch, tmp_path):
    problem, saved = tabc.Problem(ripples, [(-40, 50)] * 2), {"runs": 10, "checkpoint": tmp_path / "saved"}
    pooled = tabc.minimize(problem, runs=10)
    assert (pooled.status, pooled.agreement) == ("converged", 10) and pooled.fun == pytest.approx(-20, abs=1e-9)
    stopped = tabc.minimize(problem, callback=lambda so_far: so_far.runs.evals.max() >= 7200, **saved)
    assert "running" not in stopped.runs.status
    assert_same(pooled, tabc.minimize(problem, **saved))
    monkeypatch.setattr(reviews, "AGREEING", 2.0)
    paused = tabc.minimize(problem, runs=10)
    monkeypatch.setattr("tabcpso_jax.runtime.strategy.pools", lambda *_: False)
    assert_same(paused, tabc.minimize(problem, runs=10))
    assert pooled.nfev < paused.nfev / 2


def test_a_sweep_soon_gives_up_a_case_that_cannot_be_met():
    problem = tabc.Problem(lambda x, most: tabc.Values(x.sum(), x @ x - most), [(-3, 3)] * 2)
    *easy, hopeless = tabc.sweep(problem, (np.array([1.0, 2.0, -1.0]),), runs=2)
    assert all(own.success for own in easy) and not hopeless.feasible
    assert hopeless.violation == pytest.approx(1) and hopeless.runs.evals.max() < 12_000
