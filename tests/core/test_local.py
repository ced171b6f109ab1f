"""The local solvers and their parts, each against an independent answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from support import chosen, task

import tabcpso_jax as tabc
from tabcpso_jax.core.local import (
    bfgs,
    differences,
    discontinuity,
    interior_point,
    lagrangian,
    line_search,
    qp,
    sparse,
    sqp,
    subproblem,
)
from tabcpso_jax.core.local.protocol import Start
from tabcpso_jax.core.steps import JACOBIAN, PLAN, TRIAL

solve_qp = jax.jit(qp.solve)


def in_turns(*programme):
    answer = solve_qp(*programme, qp.blank(*programme[1].shape, float))
    while answer.unfinished:
        answer = solve_qp(*programme, answer)
    return answer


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
        answer, turned = (jax.device_get(way(gradient, rows, low, high, cap, True)) for way in (solve_qp, in_turns))
    assert turned.steps == answer.steps and turned.z == pytest.approx(answer.z, abs=1e-7)
    value, pull = rows @ answer.z, answer.multiplier
    np.testing.assert_allclose(answer.z + gradient + pull @ rows, 0, atol=1e-7)
    assert np.all((pull <= 0) | (value >= high - 1e-8)) and np.all((pull >= 0) | (value <= low + 1e-8))
    assert np.all((pull >= cap) | (value <= high + 1e-8)) and np.all((pull <= -cap) | (value >= low - 1e-8))
    two_sided = np.isfinite(low)
    can_be_met = linprog(
        0 * gradient, np.r_[rows, -rows[two_sided]], np.r_[high, -low[two_sided]], bounds=(None, None)
    ).success
    assert can_be_met == bool(np.all(np.abs(pull) < cap))


def test_bfgs_learns_the_secant_and_keeps_its_inverse():
    rng = np.random.default_rng(0)
    hessian = np.diag([1.0, 2, 3, 4])
    with jax.enable_x64(True):
        shape = bfgs.diagonal(np.ones(4))
        for i in range(6):
            step = rng.normal(size=4)
            shape = jax.device_get(bfgs.update(shape, step, hessian @ step, i == 0))
            np.testing.assert_allclose(shape.matrix @ shape.matrix.T @ hessian @ step, step, atol=1e-12)
            np.testing.assert_allclose(shape.matrix @ shape.inverse, np.eye(4), atol=1e-12)


@pytest.mark.parametrize("edge", [0.11, 0.3, 0.77])
@pytest.mark.parametrize("jump", [0.0, 0.01, 50.0])
def test_a_kink_is_crossed_and_a_jump_is_traced_to_its_variable(edge, jump):
    def merit(x):
        return -x[0] + (x[1] > edge) * (jump + 30 * (x[1] - edge))

    with jax.enable_x64(True):
        best, far = np.full(3, 0.1), np.ones(3)
        search = discontinuity.Bracket(far, merit(far), np.int32(1), np.int32(0), np.int32(3))
        while search.steps:
            trial = discontinuity.ask(search, best)
            best = min(best, trial, key=merit)
            search, found, crossed = discontinuity.tell(search, trial, merit(trial), merit(best), -merit(best))
        if crossed:
            assert jump < 1 and edge < trial[1] and merit(trial) <= 0.5 * merit(best)
        else:
            assert jump > 0 and found.tolist() == [False, True, False] and 0 <= edge - best[1] < 1e-7


def circle_model():
    """Minimise -x0 - 2 x1 with x.x <= 1, linearised at (1, 0), with the identity for a Hessian."""
    box, x = task([-2, -2], [2, 2], [-np.inf], [0]), np.array([1.0, 0])
    jacobian, limits = 4 * np.array([[-1.0, -2], [2, 0]]), (box.c_lower, box.c_upper)
    build = jax.jit(subproblem.build)
    return box, build(box, x, np.array([-1.0, 0]), jacobian, np.eye(2) / 8, limits, np.zeros(1), True)[0]


def test_the_subproblem_steps_along_the_tangent(x64):
    _, model = circle_model()
    assert np.asarray(model.step) == pytest.approx([0, 0.5]) and np.asarray(model.multiplier) == pytest.approx([0.5])
    assert float(model.predicted) == pytest.approx(1) and model.weight[0] > model.multiplier[0] and not model.elastic


def test_a_second_order_correction_undoes_the_curvature(x64):
    box, model = circle_model()
    search = line_search.Search(model.x + model.step, model.x, model.y, model.merit, 1.0, np.inf, 0, 0)
    y = np.array([-2.0, 0.25])
    corrected, error, worthwhile = line_search.correction(model, search, box, y, model.merit_of(y))
    assert np.asarray(corrected) == pytest.approx([1 - 0.25 / 2, 0.5]) and worthwhile
    assert float(error) == pytest.approx(0.25 * model.weight[0])
    # The parabola through -1, with the slope -1, and -0.5 at the full step is least at a third.
    assert float(line_search.shortened(model, search, jnp.array(-0.5))) == pytest.approx(1 / 3)


@pytest.mark.parametrize("solver", [sqp, lagrangian], ids=["sqp", "lagrangian"])
def test_each_solver_speaks_the_protocol_and_finds_the_optimum(solver, x64):
    box, best = task([-2, -2], [2, 2], [-np.inf], [0]), np.inf
    tell_trial, tell_jacobian = jax.jit(solver.tell_trial), jax.jit(solver.tell_jacobian)
    start = Start(np.array([0.3, -1.5]), np.int32(0), np.False_, np.full(2, 0.5))
    state, wants = solver.begin(solver.start(box), start), TRIAL
    for _ in range(2000):
        if wants == TRIAL:
            x = np.asarray(state.search.trial)
            best = min(best, -x[0] - 2 * x[1]) if x @ x <= 1 else best
            state, wants = tell_trial(state, box, np.array([-x[0] - 2 * x[1], x @ x - 1]))
        elif wants == JACOBIAN:
            jacobian = np.array([[-1, -2], 2 * np.asarray(state.search.x)])
            state, wants = tell_jacobian(state, box, jacobian, np.full(2, 1e-15), np.inf, True)
    assert wants == PLAN and best == pytest.approx(-(5**0.5), abs=1e-8)


def test_so_does_the_interior_point_solver_on_sparse_derivatives(x64):
    problem = tabc.Problem(lambda x: ((x - 2) ** 2).sum(), [(-3, 3)] * 40, ineq=lambda x: x[1:] ** 2 + x[:-1] ** 2 - 2)
    strategy, traced = chosen(problem)
    box, values_fn, solver = strategy.task, jax.jit(traced.at), interior_point
    tell_trial, tell_jacobian = jax.jit(solver.tell_trial), jax.jit(solver.tell_jacobian)
    derivatives_fn = jax.jit(lambda x, duals: sparse.derivatives(box.pattern, values_fn, duals, None, x))
    start = Start(np.random.default_rng(0).uniform(-3, 3, 40), np.int32(0), np.False_, np.full(2, 0.5))
    state, wants = jax.jit(solver.begin)(solver.start(box), start), TRIAL
    for _ in range(100):
        if wants == TRIAL:
            state, wants = tell_trial(state, box, values_fn(state.search.trial))
        elif wants == JACOBIAN:
            found = derivatives_fn(state.search.x, state.duals.multipliers)
            state, wants = tell_jacobian(state, box, found, np.full(40, 1e-14), np.inf, True)
    assert wants == PLAN and state.search.y[1:].max() <= 0 and float(state.search.y[0]) == pytest.approx(40, abs=1e-7)


def test_differences_stay_in_the_box_and_skip_what_cannot_move():
    box, x = task([0, 0, 3, 0], [1, 1, 3, 9], integer=np.array([False, False, False, True])), np.array([1.0, 0, 3, 4])
    points, steps = differences.probes(box, x, None, np)
    assert np.all((box.lower <= points) & (points <= box.upper)) and np.sign(steps).tolist() == [-1, 1, 0, 0]
    found = differences.jacobian(np.exp(x).sum()[None], np.exp(points).sum(axis=1, keepdims=True), steps, np)
    assert found[0] == pytest.approx([np.e, 1, 0, 0], rel=1e-5)
