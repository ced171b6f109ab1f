"""`Tracker`, and the step that it shares with fits."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import bowl

import tabcpso_jax as tabc
from experiments.support import models
from tabcpso_jax.core.local import kkt_step

thorough = pytest.mark.thorough


def warm(result):
    return "warm" in result.diagnostics


def wells(x, depth, tilt, most):
    return tabc.Values(x[0] ** 4 - depth * x[0] ** 2 + tilt * x[0] + (x[1] - 1) ** 2, {"most": x[1] ** 2 - most})


def least_of_wells(depth, tilt):
    x = np.linspace(-3, 3, 600_001)
    return np.min(x**4 - depth * x**2 + tilt * x)


def tracker_of_wells():
    return tabc.Tracker(tabc.Problem(wells, [(-3, 3)] * 2))


def test_the_active_set_step_solves_convex_programmes():
    rng = np.random.default_rng(0)
    half, gradient, rows = rng.normal(size=(40, 5, 5)), rng.normal(size=(40, 5)), rng.normal(size=(40, 3, 5))
    hessian, low, high = (
        half @ half.mT / 5 + 0.1 * np.eye(5),
        np.tile([0.1, -np.inf, -np.inf], (40, 1)),
        np.full((40, 3), 0.1),
    )
    programme = kkt_step.Programme(hessian, gradient, rows, low, high, -np.ones((40, 5)), np.ones((40, 5)))
    answer = kkt_step.solve(np, programme, np.zeros((40, 8), int), np.zeros((40, 3)), 30)
    assert answer.settled.all()
    for h, g, a, step in zip(hessian, gradient, rows, answer.step):
        limits = [optimize.LinearConstraint(a[:1], 0.1, 0.1), optimize.LinearConstraint(a[1:], ub=0.1)]
        theirs = optimize.minimize(
            lambda d, h, g: g @ d + d @ h @ d / 2, 0 * g, (h, g), bounds=[(-1, 1)] * 5, constraints=limits, tol=1e-14
        )
        assert step == pytest.approx(theirs.x, abs=1e-5)


def test_warm_steps_follow_an_optimum_onto_a_limit_and_off_it():
    tracker = tracker_of_wells()
    for step, most in enumerate([2.0, 1.2, 0.8, 0.25, 0.9, 3.0]):
        result = tracker.update((2.0, 0.5, most))
        assert result.success and warm(result) == (step > 0) and wells(result.x, 2.0, 0.5, most).ineq["most"] <= 0
        assert result.fun == pytest.approx(least_of_wells(2, 0.5) + (min(most, 1) ** 0.5 - 1) ** 2, abs=1e-9)
        assert result.sensitivity.constraints["most"].multiplier == pytest.approx(max(most**-0.5 - 1, 0), abs=1e-6)
    assert len(result.optima) == 2 and "followed" in str(result) and result.to_json() and result.njev > 0


def test_another_basin_is_seen_to_win_even_one_that_was_not_there():
    tracker, changes = tracker_of_wells(), []
    for tilt in np.linspace(4, -4, 20):
        result = tracker.update((2.0, tilt, 2.0))
        assert result.fun == pytest.approx(least_of_wells(2, tilt), abs=1e-9)
        changes += [tilt] * ("Another basin" in result.message)
    assert len(changes) == 1 and -0.5 < changes[0] < 0


def test_an_optimum_that_becomes_a_saddle_is_left():
    tracker = tracker_of_wells()
    assert [tracker.update((depth, 0.0, 2.0)).fun for depth in (-1.0, -0.5, 1.0)] == pytest.approx(
        [0, 0, -0.25], abs=1e-9
    )


@thorough
def test_data_with_no_feasible_point_is_no_success_and_the_next_is():
    tracker = tracker_of_wells()
    found = [tracker.update((2.0, 0.5, most)) for most in (1.0, -1.0, 0.5, 0.6)]
    assert (
        [own.success for own in found] == [True, False, True, True]
        and "most by 1" in found[1].message
        and warm(found[3])
    )


def test_other_shapes_a_further_start_aux_and_names():
    def model(v, y):
        return -jnp.sum((v["level"] - y) ** 2), 2 * v["level"]

    tracker = tabc.Tracker(tabc.Problem(model, {"level": tabc.Real(0.1, 10, log=True)}, maximize=True, has_aux=True))
    found = [tracker.update(np.array(y), x0={"level": 5}) for y in ([1.0, 3], [2.0, 4], [1.0, 2, 9], [1.0, 2, 12])]
    assert [own.aux for own in found] == pytest.approx([4, 6, 8, 10]) and [*map(warm, found)] == [False, True] * 2
    assert found[1].fun == pytest.approx(-2)


def test_a_changed_global_is_seen_by_a_spot_check():
    shift = np.zeros(1)
    tracker = tabc.Tracker(tabc.Problem(lambda x, aim: ((x - aim - shift) ** 2).sum(), [(-5, 5)]))
    tracker.update(1.0)
    shift += 2
    assert [tracker.update(1.0).x[0] for _ in range(2)] == pytest.approx([3, 3])


@pytest.mark.parametrize(
    "problem",
    [
        tabc.Problem(lambda x, aim: abs(x[0] - aim), [(0, 9)]),
        tabc.Problem(lambda x, aim: (x[0] - aim) ** 2, [(0, 9)], integrality=True),
        tabc.Problem(lambda x, aim: x - aim, [(0, 9)], loss="linear"),
        pytest.param(tabc.Problem(lambda x, aim: (x[0] - aim) ** 2, [(0, 9)], jit=False), marks=thorough),
    ],
    ids=["a kink", "an integer", "a fit", "NumPy"],
)
def test_a_model_that_takes_no_warm_step_is_still_solved(problem):
    tracker = tabc.Tracker(problem)
    assert [tracker.update(aim).x[0] for aim in (2.0, 3.0, 7.0)] == pytest.approx([2, 3, 7], abs=1e-6)


def test_bad_input(tmp_path):
    with pytest.raises(TypeError, match=r"Give a tabc\.Problem"):
        tabc.Tracker(wells)
    with pytest.raises(ValueError, match="does not take checkpoint"):
        tabc.Tracker(bowl(), checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="outside its bounds"):
        tabc.Tracker(bowl()).update(x0=[9, 9])


@thorough
def test_predictive_control_stays_warm_and_is_the_global_answer(benchmarks):
    everyday = models.module_at(benchmarks.parent / "everyday.py")
    tracker, state = tabc.Tracker(problem := everyday.job_mpc()), np.array([0.0, 1.0])
    for step, push in enumerate(everyday.mpc_disturbance()):
        result = tracker.update(args := (state, 0.5 * (step >= 30)))
        assert result.success and warm(result) == (step > 0) and np.abs(result.eq).max() < 1e-9
        if step in (1, 30):
            assert result.x["u"] == pytest.approx(tabc.minimize(problem, args=args, runs=3).x["u"], abs=1e-5)
        state = everyday.vdp_step(state, result.x["u"][0], np.stack) + push
