"""Bounds that are missing, or far wider than the model's scale."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds
from support import bowl_model

import tabcpso_jax as tabc

OPEN = [(None, None)] * 2


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 1), (0, None)],
        [(-np.inf, 1), (0, np.inf)],
        Bounds([-np.inf, 0], [1, np.inf]),
        {"a": (None, 1), "b": tabc.Real(0, None)},
        {"a": tabc.Integer(None, 1), "b": tabc.Integer(0, np.inf)},
    ],
)
def test_each_way_to_leave_a_bound_out(bounds):
    problem = tabc.Problem(lambda x: 0.0, bounds)
    assert problem.lower.tolist() == [-np.inf, 0] and problem.upper.tolist() == [1, np.inf]


@pytest.mark.parametrize("reach", [np.inf, 1e150, 1e20, 1e9])
@pytest.mark.parametrize("p", [2.0, -3e7])
def test_the_width_of_the_box_does_no_harm(reach, p):
    result = tabc.minimize(bowl_model, [(-reach, reach)] * 2, args=(p,), runs=5)
    assert result.runs.feasible.all() and result.runs.x == pytest.approx(np.full((5, 2), min(p, 0.5)), rel=1e-6)
    assert result.sensitivity.binding == ["ineq[0]"] * (p > 0)


@pytest.mark.thorough
def test_a_wide_box_is_still_searched_all_over():
    def well(x):
        return -jnp.exp(-jnp.sum((x / 1e11 - 1.4) ** 2) / 0.01)

    assert tabc.minimize(well, [(0, 2e11)] * 2, runs=5).runs.fun == pytest.approx(-1)


@pytest.mark.thorough
def test_an_objective_that_falls_for_ever_is_not_passed_off_as_solved():
    result = tabc.minimize(lambda x: x[0] + x[1] ** 2, OPEN, runs=5)
    assert "unbounded" in result.message and "x[0]" in result.message


def test_the_result_is_stored_and_drawn(tmp_path):
    result = tabc.minimize(bowl_model, OPEN, args=(2.0,), runs=5)
    result.save(tmp_path / "result")
    assert tabc.load(tmp_path / "result").to_json() == result.to_json()
    result.plot(tmp_path / "result.png")
    assert (tmp_path / "result.png").stat().st_size > 10_000
