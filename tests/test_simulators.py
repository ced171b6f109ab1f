"""What users of outside programs ask for: jac, guard, has_aux, timeout, text, workers and data frames."""

import json
import os
import pickle
import subprocess
import sys
import time
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import assert_same, bowl, bowl_model

import tabcpso_jax as tabc

BOX, NAMED = [(-3, 3)] * 2, {"a": (-3, 3), "b": (-3, 3)}
V, EXACT = tabc.Values, {"jit": False, "target": 4.5 + 1e-9, "max_evals": 300}


def squares(x):
    return ((x - 2) ** 2).sum()


def slope(x):
    return 2 * (x - 2)


def line(x):
    return x.sum() - 1


def counted(function):
    def wrapped(x):
        wrapped.calls += 1
        return function(x)

    wrapped.calls = 0
    return wrapped


@pytest.mark.parametrize(
    ("jac", "constraints"),
    [
        (lambda x: V(slope(x), np.ones((1, 2))), {"ineq": line}),
        (lambda x: V(list(slope(x)), {"sum": [1, 1]}), {"ineq": lambda x: {"far": -9.0 - x[0], "sum": line(x)}}),
        (slope, {"eq": line, "ineq": lambda x: x - 9, "eq_tol": 1e-10}),
        (slope, {"constraints": LinearConstraint([[-1, -1]], -1, 9)}),
        (slope, {"constraints": {"type": "ineq", "fun": lambda x: -line(x), "jac": lambda x: -np.ones(2)}}),
        (slope, {"guard": line}),
    ],
)
def test_jac_takes_the_place_of_differences(jac, constraints):
    fun, jac = counted(squares), counted(jac)
    result = tabc.minimize(fun, BOX, jac=jac, **constraints, **EXACT)
    assert result.status == "target" and (result.nfev, result.njev) == (fun.calls, jac.calls)
    # One call checks the first Jacobian, and two repeat the answer.
    assert 0 < result.njev <= result.nfev <= 2 * result.njev + 4 and result.runs.evals[0] == fun.calls + 2 * jac.calls


def test_what_only_fun_gives_comes_from_differences_and_scipys_jac_is_used():
    partly = tabc.minimize(lambda x: V(squares(x), line(x)), BOX, jac=slope, **EXACT)
    jac = counted(lambda x: np.ones((1, 2)))
    scipys = tabc.minimize(squares, BOX, constraints=NonlinearConstraint(line, -np.inf, 0, jac=jac), **EXACT)
    assert partly.status == scipys.status == "target" and scipys.njev == jac.calls > 0
    assert partly.nfev == partly.runs.evals[0] > 3 * partly.njev > 0


def test_jac_with_names_a_log_scale_and_a_greatest_value():
    def jac(x):
        return V({"a": -2 * (x["a"] - 2), "b": -2 * (x["b"] - 2)}, {"sum": {"a": 1, "b": 1}})

    def fun(x):
        return V(-((x["a"] - 2) ** 2) - (x["b"] - 2) ** 2, {"sum": x["a"] + x["b"] - 1})

    bounds = NAMED | {"a": tabc.Real(0.01, 3, log=True)}
    result = tabc.minimize(fun, bounds, jac=jac, jit=False, maximize=True, max_evals=150)
    assert result.fun == pytest.approx(-4.5, abs=1e-9) and result.sensitivity.ineq == pytest.approx([3], abs=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"jac": lambda x: np.ones(3)}, "column for each of 2"),
        ({"jac": lambda x: None}, "return"),
        ({"jac": lambda x: V(x, np.ones((2, 2))), "ineq": line}, "2 rows for ineq, which has 1"),
        ({"jac": lambda x: {"a": 1.0}}, "no names"),
        ({"jac": True}, "function of x"),
        ({"guard": lambda x: x[0] < 1}, "a - b"),
        ({"guard": line, "jit": True}, "give it as ineq"),
        ({"timeout": 1, "jit": True}, "jit=False"),
        ({"noisy": True, "jit": True}, "jit=False"),
        ({"timeout": 0}, "positive number of seconds"),
        ({"timeout": 1, "workers": map}, "your own map"),
        ({"has_aux": True}, r"\(value, aux\)"),
        ({"noisy": "yes"}, "True or False"),
    ],
)
def test_mistakes_are_named_whatever_is_caught(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        caught = {} if options.get("jit") else {"catch": Exception}
        tabc.minimize(squares, BOX, **{"jit": False, "max_evals": 20} | caught | options)


def disc(x):
    return x @ x - 0.5


GUARDS = {
    "curved": ({"guard": disc}, disc),
    "thin": ({"guard": lambda x: {"ring": [disc(x), -1e-3 - disc(x)]}}, lambda x: abs(disc(x) + 5e-4) - 5e-4 - 1e-15),
    "scipy": ({"constraints": NonlinearConstraint(disc, -np.inf, 0, keep_feasible=True)}, disc),
    "one row": ({"constraints": LinearConstraint([[1, 1], [1, 0]], ub=[1, 0.6], keep_feasible=[1, 0])}, line),
    "tolerant": ({"guard": line, "ineq_tol": 0.1}, line),
}


@pytest.mark.parametrize("kind", GUARDS)
@pytest.mark.parametrize("places", [None, 5])
def test_nothing_is_called_or_charged_past_a_guard(kind, places):
    (options, broken_fn), seen = GUARDS[kind], []

    def fun(x):
        seen.append(x)
        return round(squares(x), places) if places else squares(x)

    result = tabc.minimize(fun, BOX, jit=False, max_evals=200, **options)
    assert max(map(broken_fn, seen)) <= 0 and result.nfev == len(seen) == 200 and result.nfailed == 0
    assert result.success and result.fun == pytest.approx(4.5, abs=1e-4 if places else 1e-7)


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_a_population_keeps_to_a_guard_too(method):
    seen = []
    problem = tabc.Problem(lambda x: seen.append(x) or squares(x), BOX, guard=disc, jit=False)
    result = tabc.minimize(problem, method=method, max_evals=1600)
    assert max(map(disc, seen)) <= 0 and result.nfev == len(seen) == 1600 and result.fun == pytest.approx(4.5, abs=0.1)
    fun, ineq, _ = problem.evaluate([[0, 0], [1, 1]])
    assert np.array_equal([fun, ineq[:, 0]], [[8, np.nan], [-0.5, 1.5]], equal_nan=True) and len(seen) == 1601


def test_a_guard_on_integers_leads_to_the_few_points_that_it_allows():
    bounds, worth = [(0, 1)] * 20, np.arange(20)
    options = {"integrality": True, "jit": False, "max_evals": 150, "maximize": True}
    result = tabc.minimize(lambda x: x @ worth / (x.sum() <= 2), bounds, guard=lambda x: x.sum() - 2, **options)
    assert (result.fun, result.nfailed) == (37, 0)


def test_a_guard_that_nothing_meets_is_named():
    result = tabc.minimize(lambda x: 1 / 0, BOX, guard=lambda x: 1 + x @ x, jit=False, max_evals=50)
    assert not result.success and result.nfev == 0 and "meets the guard" in result.message


Pair = namedtuple("Pair", "first second")


def with_aux(x, p=2.0):
    return bowl_model(x, p), {"twice": 2 * x, "pair": (x[0], 7), "note": "ran"}


@pytest.mark.parametrize("jit", [True, False])
def test_aux_is_that_of_the_answer_and_is_saved(jit, tmp_path):
    fun, options = counted(with_aux), {"jit": jit, "runs": 2, "max_evals": 100}
    result, without = tabc.minimize(fun, BOX, has_aux=True, **options), tabc.minimize(bowl(), **options)
    assert np.array_equal(result.runs.x, without.runs.x) and without.aux is None and (jit or fun.calls == 200)
    np.testing.assert_equal(result.aux, with_aux(result.x)[1])
    assert np.array_equal(result.runs.aux["twice"], 2 * result.runs.x) and type(result.aux["pair"]) is tuple
    result.save(tmp_path / "saved")
    for copy in (tabc.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
        assert_same(copy, result)
        assert type(copy.aux["pair"]) is tuple and json.loads(copy.to_json())["aux"]["note"] == "ran"
    frame = result.to_dataframe()
    assert frame["aux.twice[1]"].tolist() == (2 * frame["x[1]"]).tolist() and frame["seed"].tolist() == [0, 1]


def test_aux_may_be_a_reused_buffer_or_come_by_rows_or_be_anything(tmp_path):
    buffer = np.zeros(2)

    def reusing(x):
        buffer[:] = x
        return squares(x), buffer

    def by_rows(x):
        return ((x - 2) ** 2).sum(axis=1), {"x": x, "solver": "direct"}

    options = {"has_aux": True, "jit": False, "max_evals": 30}
    reused, rows = tabc.minimize(reusing, BOX, **options), tabc.minimize(by_rows, BOX, vectorized=True, **options)
    assert np.array_equal(reused.aux, reused.x) and np.array_equal(rows.aux["x"], rows.x)
    odd = tabc.minimize(lambda x: (squares(x), {3: Pair(1j, tmp_path), "other": range(2)}), BOX, **options)
    odd.save(tmp_path / "odd")
    assert tabc.load(tmp_path / "odd").aux == {3: {"first": 1j, "second": str(tmp_path)}, "other": "range(0, 2)"}
    assert pickle.loads(pickle.dumps(odd)).aux == odd.aux and odd.to_dataframe()["aux.other"][0] == "range(0, 2)"


def test_a_saved_object_keeps_what_its_text_leaves_out_and_only_unpickling_runs_code(tmp_path, monkeypatch):
    table, options = pytest.importorskip("pandas").DataFrame({"t": np.arange(900.0)}), {"jit": False, "max_evals": 30}
    tabc.minimize(lambda x: (squares(x), table), BOX, has_aux=True, **options).save(path := tmp_path / "saved")
    with monkeypatch.context() as guarded:
        guarded.setattr(pickle, "loads", pytest.fail)
        tabc.load(path).save(path)
        loaded = tabc.load(path)
    assert loaded.aux == str(table) and pickle.loads(pickle.dumps(loaded)).aux.unpickle().equals(table)
    with pytest.warns(UserWarning, match="generator in aux is saved only as text"):
        tabc.minimize(lambda x: (squares(x), (i for i in x)), BOX, has_aux=True, **options).save(path)
    with pytest.raises(ValueError, match="could not be pickled"):
        tabc.load(path).aux.unpickle()


def test_ask_and_tell_takes_a_guard_and_aux_through_a_pickle():
    search = tabc.AskTell(NAMED, guard=lambda x: x["a"] + x["b"] - 1, has_aux=True, max_evals=60)
    with pytest.raises(TypeError, match="has_aux"):
        search.tell([0.0] * len(search.ask()))
    while not search.done:
        points = search.ask()
        assert all(x["a"] + x["b"] <= 1 for x in points)
        search = pickle.loads(pickle.dumps(search))
        search.tell([(x["a"] - 2) ** 2 + (x["b"] - 2) ** 2 for x in points], aux=points)
    result = search.result()
    assert result.fun == pytest.approx(4.5) and result.aux == result.x and list(result.constraints) == ["guard"]


DENSITY = {"steel": 7.9, "al": 2.7, "=oak": 4.0}
METALS = {"metal": tabc.Choice(list(DENSITY)), "size": (1, 3)}


def test_options_may_be_text_unless_they_are_traced(tmp_path):
    def mass(x):
        return DENSITY[x["metal"]] * x["size"]

    result = tabc.minimize(mass, METALS, jit=False, x0={"metal": "=oak", "size": 2}, max_evals=60)
    assert result.x == {"metal": "al", "size": 1} and type(result.x["metal"]) is str and "metal=al" in str(result)
    assert result.to_dataframe()["x.metal"].tolist() == ["al"]
    catalogue = METALS | {"metal": tabc.Choice({"name": list(DENSITY), "density": list(DENSITY.values())})}
    for fun, bounds in ((mass, METALS), (lambda x: DENSITY[x["metal"]["name"]], catalogue)):
        with pytest.raises(TypeError, match=r"is text.*jit=False"):
            tabc.minimize(fun, bounds)
    with pytest.raises(ValueError, match="a list of text"):
        tabc.Problem(mass, {"metal": tabc.Choice(["al", 3])})


def test_a_call_that_hangs_or_kills_its_worker_has_failed(tmp_path):
    def treacherous(x):
        if x[0] == -3:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / "child").write_text(str(child.pid))
            child.wait()
        return os._exit(1) if x[0] == 3 else bowl_model(x, 2.0)

    options = {"x0": [[-3, 0], [3, -3], [0, 0]], "workers": 2, "timeout": 2, "checkpoint": tmp_path / "saved"}
    result = tabc.minimize(treacherous, BOX, **EXACT, **options)
    assert result.status == "target" and result.nfailed == 2
    assert "1 of the calls passed the timeout" in result.message and "In 1 of the calls a worker died" in result.message
    child = int((tmp_path / "child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE
    assert_same(tabc.minimize(treacherous, BOX, **EXACT, **options), result)


def test_all_of_them_together_through_a_checkpoint(tmp_path):
    def fun(x):
        assert x["size"] >= 1.5
        time.sleep(0.01)
        return DENSITY[x["metal"]] * x["size"], {"metal": x["metal"]}

    options = {"jac": lambda x: {"size": DENSITY[x["metal"]]}, "guard": lambda x: 1.5 - x["size"], "timeout": 60}
    problem = tabc.Problem(fun, METALS, has_aux=True, jit=False, **options)
    options = {"max_evals": 40, "checkpoint": tmp_path / "saved"}
    assert tabc.minimize(problem, callback=lambda so_far: so_far.nfev > 4, **options).status == "callback"
    result = tabc.minimize(problem, **options)
    assert result.fun == pytest.approx(2.7 * 1.5) and result.aux == {"metal": "al"} and result.njev
    assert_same(result, tabc.minimize(problem, max_evals=40, timeout=None))
    with pytest.raises(ValueError, match="guard was True"):
        tabc.minimize(problem, guard=None, **options)


@pytest.mark.parametrize("places", [1, 17])
def test_workers_are_kept_busy(places):
    sizes = []

    class Pool(ThreadPoolExecutor):
        def map(self, call, points):
            sizes.append(len(points))
            return super().map(call, points)

    with Pool(3) as pool:
        options = {"ineq": line, "jit": False, "workers": pool.map, "max_evals": 200}
        result = tabc.minimize(lambda x: round(squares(x), places), BOX, **options)
    assert sum(sizes) == 200 and 200 / (3 * sum(-(-size // 3) for size in sizes)) > 0.85 and result.fun < 4.5 + 1e-9
