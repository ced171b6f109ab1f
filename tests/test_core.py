"""The polish's parts, each against an independent answer."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog
from support import bowl

import tabcpso_jax as tabc
from tabcpso_jax.core import cliff, escorts, integers, loop, metric, qp, random
from tabcpso_jax.core.task import Task, sample
from tabcpso_jax.problem import tracing
from tabcpso_jax.run import setup

solve_qp = jax.jit(qp.solve)


@pytest.mark.parametrize("seed", range(40))
def test_the_programme_meets_its_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(12, 5))
    rows[1], rows[2] = rows[0], -rows[3]  # Redundant, and perhaps contradictory.
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    high = rng.normal(size=12) + seed % 4
    low = np.where(rng.random(12) < 0.3, high - rng.choice([0, 0.5], 12), -np.inf)
    gradient, cap = 3 * rng.normal(size=5), np.full(12, 1e4)
    with jax.enable_x64(True):
        answer = jax.device_get(solve_qp(gradient, rows, low, high, cap, True))
    value, pull = rows @ answer.z, answer.multiplier
    np.testing.assert_allclose(answer.z + gradient + pull @ rows, 0, atol=1e-7)
    assert np.all((pull <= 0) | (value >= high - 1e-8)) and np.all((pull >= 0) | (value <= low + 1e-8))
    assert np.all((pull >= cap) | (value <= high + 1e-8)) and np.all((pull <= -cap) | (value >= low - 1e-8))
    two_sided = np.isfinite(low)
    can_be_met = linprog(
        0 * gradient, np.r_[rows, -rows[two_sided]], np.r_[high, -low[two_sided]], bounds=(None, None)
    ).success
    assert can_be_met == bool(np.all(np.abs(pull) < cap))


def test_the_metric_learns_the_secant_and_keeps_its_inverse():
    rng = np.random.default_rng(0)
    hessian = np.diag([1.0, 2, 3, 4])
    with jax.enable_x64(True):
        shape = metric.diagonal(np.ones(4))
        for i in range(6):
            step = rng.normal(size=4)
            shape = jax.device_get(metric.update(shape, step, hessian @ step, i == 0))
            np.testing.assert_allclose(shape.root @ shape.root.T @ hessian @ step, step, atol=1e-12)
            np.testing.assert_allclose(shape.root @ shape.inverse, np.eye(4), atol=1e-12)


def whole_task(n, top):
    return Task(np.zeros(n, np.float32), np.full(n, top, np.float32), np.ones(n, bool), *[None] * 7)


def test_each_whole_value_is_as_likely_as_the_next():
    numbers = random.draw(np.array([1, 2], np.uint32), np.int32(0), (40_000, 1), np.float32)
    values, counts = np.unique(sample(whole_task(1, 3), numbers.fine), return_counts=True)
    assert values.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(counts, 10_000, rtol=0.04)


def test_integer_moves_include_flips_and_swaps():
    numbers = random.draw(np.array([1, 2], np.uint32), np.int32(0), (500, 10), np.float32)
    x = np.tile(np.float32([0, 1]), (500, 5))
    change = (
        np.asarray(integers.nudge(whole_task(10, 1), x, numbers, np.linspace(0.001, 0.999, 500, dtype=np.float32))) - x
    )
    assert np.isin(x + change, (0, 1)).all()
    assert {(1, 0), (0, 1), (1, 1), (2, 2)} <= {(int((row > 0).sum()), int((row < 0).sum())) for row in change}


def test_an_exchange_swaps_two_places_in_their_ranges():
    task = Task(np.float32([0, 10, 3]), np.float32([4, 18, 3]), *[None] * 8)
    numbers = np.float32([[0.1, 0.5, 0.2], [0.5, 0.1, 0.8], [0.1, 0.9, 0.2]])
    swapped = escorts.exchange(task, np.float32([1, 14, 3]), numbers)
    assert swapped.tolist() == [[2, 12, 3], [2, 16, 3], [0, 14, 3]]


@pytest.mark.parametrize("edge", [0.11, 0.3, 0.77])
@pytest.mark.parametrize("jump", [0.0, 0.01, 50.0])
def test_a_kink_is_crossed_and_a_jump_is_traced_to_its_variable(edge, jump):
    def merit(x):
        return -x[0] + (x[1] > edge) * (jump + 30 * (x[1] - edge))

    with jax.enable_x64(True):
        best, far = np.full(3, 0.1), np.ones(3)
        search = cliff.Cliff(far, merit(far), np.int32(1), np.int32(0), np.int32(3))
        while search.steps:
            trial = cliff.ask(search, best)
            best = min(best, trial, key=merit)
            search, found, crossed = cliff.tell(search, trial, merit(trial), merit(best), -merit(best))
        if crossed:
            assert jump < 1 and edge < trial[1] and merit(trial) <= 0.5 * merit(best)
        else:
            assert jump > 0 and found.tolist() == [False, True, False] and 0 <= edge - best[1] < 1e-7


@pytest.mark.parametrize("method", [tabc.Hybrid(), tabc.Paper()])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("n", [2, 200])
def test_the_core_needs_no_implicit_promotion(method, whole, n):
    problem = tabc.Problem(
        lambda x, p: bowl()._fun(x, p), [(-3, 3)] * n, args=(2.0,), integrality=[whole] + [False] * (n - 1)
    )
    dtype = np.dtype(np.float64)
    with setup.precision(dtype), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        traced = tracing.trace(problem, dtype)
        task = setup.make_task(problem, traced.layout, dtype, 1000, None, False)
        oracle, state = setup.Model.of(problem, traced).oracle(set()), setup.first_states(method, task, [0, 1])
        after = jax.eval_shape(
            lambda t, d, s: loop.advance(method, oracle, t, d, s, None),
            task,
            setup.make_data(problem, traced, task),
            state,
        )
    assert [leaf.dtype for leaf in jax.tree.leaves(after)] == [leaf.dtype for leaf in jax.tree.leaves(state)]
