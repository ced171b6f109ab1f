"""A search in float32, and its finish in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same

import tabcpso_jax as tabc
from tabcpso_jax.runtime import finish


def model(x, total):
    """Along the equality there are two basins. float32 resolves it only to about 1e-5."""
    return tabc.Values((x[1] ** 2 - 4) ** 2 + x[1] + 0.01 * x[0], eq=x[0] + x[1] - total)


def problem(total=100.1):
    return tabc.Problem(model, [(0, 200), (-5, 5)], args=(total,), eq_tol=1e-11)


def least(total=100.1):
    y = np.roots([4, 0, -16, 0.99]).min()
    return (y**2 - 4) ** 2 + y + 0.01 * (total - y)


@pytest.mark.thorough
def test_every_run_has_all_its_digits_and_meets_a_tight_equality():
    result = tabc.minimize(problem(), dtype="float32", runs=8)
    assert result.diagnostics["dtype"] == "float32" and set(result.runs.status) == {"converged"}
    assert result.runs.fun == pytest.approx(least(), abs=1e-9) and result.runs.feasible.all()
    assert np.all(np.abs(result.runs.x.sum(axis=1) - 100.1) <= 1e-11)
    assert np.array_equal(result.history.evals[:, -1], result.runs.evals)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:float32 resolves")
@pytest.mark.parametrize("budget", [1, 39, 40, 333, 5_000])
def test_the_finish_is_within_the_budget(budget):
    result = tabc.minimize(problem(), dtype="float32", runs=3, max_evals=budget)
    assert set(result.runs.evals) == {budget} and result.nfev + 2 * result.njev == 3 * budget
    assert set(result.runs.status) == {"max_evals"} and (budget < 333 or result.runs.feasible.all())


@pytest.mark.thorough
def test_a_target_counts_only_if_float64_meets_it():
    for target, status in [(least() + 1e-3, "target"), (least() - 1e-8, "converged")]:
        runs = tabc.minimize(problem(), dtype="float32", runs=8, target=target).runs
        assert (
            set(runs.status) == {status}
            and runs.feasible.all()
            and np.all((runs.fun <= target) == (status == "target"))
        )


def test_a_search_that_runs_out_of_time_is_still_finished(monkeypatch):
    monkeypatch.setattr(finish, "OVERTIME", 100)
    result = tabc.minimize(problem(), dtype="float32", runs=1, max_evals=45_000, max_time=1e-4)
    assert result.feasible and result.status == "max_time"


def test_a_checkpoint_and_a_sweep_are_finished_too(tmp_path):
    options = {"dtype": "float32", "runs": 3, "max_evals": 2_000}
    with pytest.warns(UserWarning, match=r"float32 resolves eq\[0\] only to about .*Raise eq_tol"):
        tabc.minimize(problem(), checkpoint=tmp_path / "saved", callback=lambda so_far: so_far.nfev > 900, **options)
    for _ in range(2):
        assert_same(
            tabc.minimize(problem(), checkpoint=tmp_path / "saved", **options), tabc.minimize(problem(), **options)
        )
    swept = tabc.sweep(tabc.Problem(model, [(0, 200), (-5, 5)], eq_tol=1e-11), (np.array([50.1, 70.1]),), **options)
    assert [one.fun for one in swept] == pytest.approx([least(50.1), least(70.1)], abs=1e-9)


def test_a_model_that_is_tied_to_float32_goes_without_a_finish():
    def fun(x):
        if isinstance(x, jax.core.Tracer) and x.dtype != np.float32:
            raise TypeError("float32 only")
        return jnp.sum((x - 1) ** 2)

    result = tabc.minimize(fun, [(0, 200), (-5, 5)], dtype="float32", runs=2, max_evals=500)
    assert result.fun < 1e-6 and "could not be finished in float64 (TypeError: float32 only)" in result.message
    assert set(result.runs.evals) == {500}
