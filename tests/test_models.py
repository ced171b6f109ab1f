"""Named variables, and models that JAX cannot trace."""

import multiprocessing
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import assert_same, bowl, bowl_model

import tabcpso_jax as tabc

BOX = [(-3, 3)] * 2
BEAMS = {"label": ["small", "medium", "large"], "area": [1.0, 2.0, 4.0], "price": [3, 5, 12]}
NAMED = {
    "gain": tabc.Real(1e-6, 1e3, log=True),
    "count": tabc.Integer(1, 9),
    "size": tabc.Choice([8, 2.5, 4]),
    "beam": tabc.Choice(BEAMS),
    "offsets": tabc.Real([0, 1], 2),
}


def design(x):
    cost = (
        1e-3 / x["gain"]
        + 1e3 * x["gain"]
        + x["count"] * x["beam"]["price"]
        + (x["size"] - 3.5) ** 2
        + (x["offsets"] ** 2).sum()
    )
    assert np.dtype(getattr(x["count"], "dtype", type(x["count"]))).kind == "i"
    return tabc.Values(cost, {"strength": 6 - x["count"] * x["beam"]["area"]})


@pytest.mark.parametrize(("method", "jit"), [("hybrid", True), ("paper", True), ("hybrid", False)])
@pytest.mark.thorough
def test_named_variables(method, jit, tmp_path):
    start = {"gain": 0.3, "count": 9, "size": 8, "beam": {"label": "large"}, "offsets": [1, 1]}
    problem = tabc.Problem(design, NAMED, x0=start, jit=jit)
    result = tabc.minimize(problem, method=method, max_evals=20_000 if jit else 5_000)
    x = result.x
    assert result.fun == pytest.approx(2 + 15 + 0.25 + 1) and result.fun == design(x).fun == problem.evaluate(x).fun
    assert (x["count"], x["size"], x["beam"]) == (3, 4, {"label": "medium", "area": 2.0, "price": 5}) and type(
        x["count"]
    ) is int
    assert x["gain"] == pytest.approx(1e-3, rel=1e-4) and result.runs.x["offsets"].shape == (len(result.runs), 2)
    assert "label=medium" in str(result) and result.sensitivity.bounds["offsets[1] >= 1"].multiplier == pytest.approx(
        2, abs=1e-5
    )
    assert tabc.minimize(problem, method=method, max_evals=1).x["gain"] == 0.3
    result.save(tmp_path / "named")
    assert_same(tabc.load(tmp_path / "named"), result)


class Counted:
    def __init__(self, fun=None):
        self.points, self.fun = [], fun or (lambda x: bowl_model(x, 2.0))

    def __call__(self, x):
        assert type(x) is np.ndarray and np.all(np.abs(x) <= 3)
        self.points.append(x.copy())
        return self.fun(x)


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_every_call_is_counted_and_explaining_makes_none(method, tmp_path):
    model = Counted()
    result = tabc.minimize(model, BOX, jit=False, method=method, runs=3, target=4.5 + 1e-9, max_evals=2345)
    print(result)
    result.save(tmp_path / "result")
    assert len(model.points) == result.nfev == result.runs.evals.sum() and result.njev == 0
    assert result.fun == pytest.approx(4.5, abs=1e-2) and result.fun == model(result.x).fun


def test_multipliers_come_from_the_polishs_own_differences():
    result = tabc.minimize(bowl(jit=False), max_evals=500)
    assert (
        len(result.runs) == 1
        and result.sensitivity.ineq == pytest.approx([3], abs=1e-5)
        and result.sensitivity.nfev == 0
    )


@pytest.mark.parametrize("name", ["g06", "g13"])
@pytest.mark.thorough
def test_numpy_forms_of_benchmarks(name):
    problem = tabc.problems.get(name)
    result = tabc.minimize(problem, jit=False, runs=10, max_evals=100_000, target=problem.f_best + 1e-4)
    assert set(result.runs.status) == {"target"} and result.runs.evals.mean() < 3000


def test_a_model_with_few_digits():
    result = tabc.minimize(
        lambda x: round(((x - 2) ** 2).sum(), 6),
        BOX,
        ineq=lambda x: x.sum() - 1,
        jit=False,
        diff_step=1e-3,
        max_evals=60,
    )
    assert result.fun == pytest.approx(4.5, abs=1e-4)


def test_scipys_objects_and_vectorised_calls():
    limits = [NonlinearConstraint(lambda x: x[..., 0] + x[..., 1], -np.inf, 1)]
    for given in (
        limits,
        LinearConstraint([1, 1], ub=1),
        {"type": "ineq", "fun": lambda x, b: b - x.sum(-1), "args": (1,)},
    ):
        for vectorized in (False, True):
            result = tabc.minimize(
                lambda x, p: ((x - p) ** 2).sum(-1),
                Bounds([-3, -3], 3),
                args=(2,),
                constraints=given,
                jit=False,
                vectorized=vectorized,
                max_evals=300,
            )
            assert result.fun == pytest.approx(4.5) and list(result.constraints) == ["constraints[0]"]
    with pytest.raises(ValueError, match="transpose"):
        tabc.minimize(lambda x: (x**2).sum(0), BOX, jit=False, vectorized=True)


def test_only_the_number_of_workers_matters_and_not_where_the_calls_run():
    parent = os.getpid()
    with ThreadPoolExecutor(2) as threads:
        alone, paired = (tabc.minimize(bowl(jit=False), workers=own, max_evals=400) for own in (1, threads.map))
    assert paired.fun == pytest.approx(alone.fun, abs=1e-11)
    elsewhere = tabc.Problem(
        lambda x: tabc.Values(((x[0] - 2) ** 2 + (x[1] - 2) ** 2) / (os.getpid() != parent), x[0] + x[1] - 1),
        BOX,
        jit=False,
    )
    assert_same(tabc.minimize(elsewhere, workers=2, max_evals=400), paired)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert_same(tabc.minimize(elsewhere, workers=pool.map, max_evals=400), alone)
    with pytest.raises(ZeroDivisionError) as caught:
        tabc.minimize(lambda x: 1 / 0, BOX, jit=False, workers=2)
    assert caught.value.x.shape == (2,)


def fragile(x):
    if np.abs(x - 0.4).max() > 0.67:  # It runs on 5% of the box.
        raise ArithmeticError("diverged")
    return bowl_model(x, 2.0)


def test_caught_exceptions_are_failed_points():
    model = Counted(fragile)
    result = tabc.minimize(model, BOX, jit=False, catch=ArithmeticError, max_evals=1500)
    assert result.fun == pytest.approx(4.5) and result.nfev == len(model.points)
    assert result.nfailed == sum(np.abs(x - 0.4).max() > 0.67 for x in model.points) > 50
    nowhere = tabc.minimize(fragile, [(2, 3)] * 2, jit=False, catch=(ArithmeticError,), max_evals=150)
    assert not nowhere.feasible and nowhere.nfailed == 150 and "No finite value" in nowhere.message


def test_any_other_exception_carries_the_point_and_the_best_so_far():
    def fails_late(x):
        if len(model.points) == 130:
            raise KeyError("licence")
        return bowl_model(x, 2.0)

    model = Counted(fails_late)
    with pytest.raises(KeyError, match="licence") as caught:
        tabc.minimize(model, BOX, jit=False, catch=ValueError, method="paper")
    so_far = caught.value.result
    assert np.array_equal(caught.value.x, model.points[-1]) and (so_far.nfev, so_far.status) == (130, "error")
    assert so_far.fun == min(((x - 2) ** 2).sum() for x in model.points[:-1] if x.sum() <= 1)


def test_constraints_that_change_in_number_are_refused():
    with pytest.raises(ValueError, match="constraints changed"):
        tabc.minimize(lambda x: x[0], BOX, ineq=lambda x: x[x > 0], jit=False, method="paper", catch=ValueError)


def test_find_conflict_and_sweep_take_such_models_too():
    problem = tabc.Problem(lambda x, p: x[0], BOX, ineq=lambda x, p: {"far": p - x[0]}, jit=False)
    assert tabc.find_conflict(problem, args=(4.0,), max_evals=300) == ["far"] and not tabc.find_conflict(
        problem, args=(1.0,)
    )
    assert [result.fun for result in tabc.sweep(problem, ([1.0, 2.0],), max_evals=100)] == pytest.approx([1, 2])


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_ask_and_tell_is_the_same_search_and_pickles(method):
    model = Counted(fragile)
    wanted = tabc.minimize(model, BOX, jit=False, catch=ArithmeticError, method=method, max_evals=777, seed=3)
    search, asked = tabc.AskTell(BOX, method=method, max_evals=777, seed=3), []
    while not search.done:
        x = search.ask()
        search = pickle.loads(pickle.dumps(search))
        assert np.array_equal(search.ask(), x)
        asked += list(x)
        with pytest.raises(ValueError, match=f"gave {len(x)} points"):
            search.tell(np.zeros(len(x) + 1))
        fun = [bowl_model(point, 2.0).fun for point in x]
        search.tell(np.where(np.abs(x - 0.4).max(axis=1) > 0.67, np.nan, fun), ineq=x.sum(axis=1) - 1)
    assert np.array_equal(asked, model.points)
    assert_same(search.result(), wanted)
    with pytest.raises(RuntimeError, match="done"):
        search.tell([])


def test_ask_and_tell_with_names():
    search = tabc.AskTell({"a": (-3, 3), "b": (-3, 3)}, max_evals=200)
    assert not search.result().success
    with pytest.raises(RuntimeError, match="ask"):
        search.tell([1.0])
    while not search.done:
        points = search.ask()
        search.tell(
            [(p["a"] - 2) ** 2 + (p["b"] - 2) ** 2 for p in points], [{"sum": p["a"] + p["b"] - 1} for p in points]
        )
    assert search.result().x == pytest.approx({"a": 0.5, "b": 0.5}) and search.result().sensitivity.binding == ["sum"]
