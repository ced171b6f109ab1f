"""What every call promises: honest answers, budgets, seeds, and no stale or needless compile."""

import gc
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_same, bowl, bowl_model, compiles, output, python

import tabcpso_jax as tabc
from tabcpso_jax.problem import tracing
from tabcpso_jax.runtime import batches, machine

METHODS = pytest.mark.parametrize("method", ["hybrid", "paper"])


@METHODS
def test_the_fields_describe_one_point(method):
    result = tabc.minimize(bowl(), method=method)
    x, runs, history = result.x, result.runs, result.history
    assert type(x) is np.ndarray and x.dtype == np.float64 and not jax.config.jax_enable_x64
    assert result.fun == (x[0] - 2) ** 2 + (x[1] - 2) ** 2 == pytest.approx(4.5, abs=1e-6) == runs.fun.min()
    assert result.ineq.tolist() == [x[0] + x[1] - 1] == list(result.constraints.values()) and result.eq.shape == (0,)
    assert (result.success, result.feasible, result.violation, result.nfailed) == (True, True, 0, 0)
    assert runs.seed.tolist() == list(range(30))
    assert 15 < np.sum(runs.fun <= result.fun + 1e-6) <= result.agreement <= np.sum(runs.fun <= result.fun + 1e-5)
    assert runs.evals.sum() == result.nfev + 2 * result.njev and (result.njev > 0) == (method == "hybrid")
    assert result.status == ("converged" if method == "hybrid" else "max_evals")
    assert runs.evals.max() < 20_000 if method == "hybrid" else set(runs.evals) == {100_000}
    assert np.array_equal(history.fun[:, -1], runs.fun) and np.array_equal(history.evals[:, -1], runs.evals)
    assert np.all(np.diff(history.violation) <= 0) and np.all(np.diff(history.fun)[history.violation[:, :-1] == 0] <= 0)
    assert f"{result.agreement} of 30 runs agree" in str(result)


@METHODS
@pytest.mark.parametrize("cap", [1, 2, 7, 99, 100, 101, 1234])
def test_the_budget_is_spent_and_never_passed(method, cap):
    result = tabc.minimize(bowl(), method=method, max_evals=cap)
    assert set(result.runs.evals) == {cap} and result.nfev + 2 * result.njev == 30 * cap


@METHODS
def test_a_run_depends_on_its_seed_alone(method):
    everyone = tabc.minimize(bowl(), method=method, seed=5, runs=12, max_evals=400).runs
    some = tabc.minimize(bowl(), method=method, seed=[16, 7, 2**40], max_evals=400).runs
    assert np.array_equal(some.x[:2], everyone.x[[11, 2]]) and some.seed.tolist() == [16, 7, 2**40]
    assert len({x.tobytes() for x in tabc.minimize(bowl(), method=method, max_evals=1).runs.x}) == 30


@METHODS
def test_the_length_of_a_call_does_not_change_the_result(method, monkeypatch):
    whole = tabc.minimize(bowl(), method=method, max_evals=3000)
    monkeypatch.setattr(batches, "CALL_SECONDS", 0.0)
    monkeypatch.setattr(machine, "CPU_LIVE_BYTES", 1)
    assert_same(tabc.minimize(bowl(), method=method, max_evals=3000), whole)


@METHODS
def test_a_target_ends_the_runs(method):
    result = tabc.minimize(bowl(), method=method, target=4.501)
    assert set(result.runs.status) == {"target"} and result.runs.fun.max() <= 4.501 and result.runs.evals.max() < 50_000


def test_maximising_keeps_the_users_sign_and_lands_on_a_bound():
    problem = tabc.Problem(lambda x: 3 - x[0] ** 2 + x[1], [(-1, 1), (0.1, 0.3)], maximize=True)
    result = tabc.minimize(problem, max_evals=2_000)
    assert result.fun == pytest.approx(3.3) == result.history.fun.max() and result.x[1] == 0.3
    assert result.ineq.size == result.eq.size == 0 and result.sensitivity.upper == pytest.approx([0, 1])
    assert tabc.minimize(problem, method="paper", target=3.2).runs.fun.min() >= 3.2


def test_constraints_keep_their_order_and_names():
    problem = tabc.Problem(
        lambda x, data: tabc.Values(x[0], {"z": x[1], "a": jnp.outer(x, x)}, []),
        [(0, 3)] * 2,
        ineq=lambda x, data: [data["scale"] * x[0] ** data["power"], jnp.zeros(0), x],
        eq=lambda x, data: {"y": 7.0, "b": [x[0], x[1]]},
        args=({"scale": 10.0, "power": 2, "note": "static"},),
        eq_tol={"b": [0.1, 0.2]},
    )
    one, rows = problem.evaluate([2.0, 3.0]), problem.evaluate([[2.0, 3.0]] * 4)
    assert one.ineq.tolist() == [3, 4, 6, 6, 9, 40, 2, 3] == rows.ineq[3].tolist() and one.eq.tolist() == [7, 2, 3]
    assert problem.eq_tol.tolist() == [1e-6, 0.1, 0.2]
    result = tabc.minimize(problem, method="paper", max_evals=100)
    assert list(result.constraints) == ["z", "a", "ineq[5]", "ineq[6]", "ineq[7]", "y", "b"]
    assert np.array_equal(result.constraints["a"], np.outer(result.x, result.x)) and result.violation >= 7 - 1e-6


def test_new_data_and_options_need_no_compile_and_threads_do_not_mix():
    tabc.minimize(bowl(), max_evals=10)

    def call(p):
        return tabc.minimize(
            bowl(p), bounds=[(-4, 3 + p)] * 2, seed=int(10 * p), runs=7, max_evals=500 + int(p * 9), target=-p - 1
        ).fun

    values = np.linspace(0, 3, 20)
    with compiles() as seen, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, values)) == pytest.approx(2 * np.maximum(values - 0.5, 0) ** 2, abs=1e-9)
    assert not seen


SHIFT = 0.0


def shifted(x):
    return (x[0] - SHIFT) ** 2


def test_closures_and_globals_are_never_stale(monkeypatch):
    def best(fun):
        return tabc.minimize(fun, [(-3, 3)], method="paper", runs=2, max_evals=20_000).x[0]

    for value in (1.0, 1.0 + 1e-4):
        monkeypatch.setitem(globals(), "SHIFT", value)
        assert best(shifted) == pytest.approx(value, abs=1e-6)
    with compiles() as seen:
        for value in (0.5, -2.0, 1.5):
            centre = np.array([value])
            assert best(lambda x, centre=centre: ((x - centre) ** 2).sum()) == pytest.approx(value, abs=1e-6)
    assert len(seen) == 1


def test_programs_differ_exactly_when_their_functions_do():
    def program(fun):
        with jax.enable_x64(True):
            return tracing.trace(tabc.Problem(fun, [(0, 1)] * 2)._spec, np.dtype(float)).program

    def with_rule(slope):
        inner = jax.custom_jvp(lambda x: x.sum())
        inner.defjvp(lambda x, dx: (x[0].sum(), slope * dx[0].sum()))
        return inner

    def nested(weights):
        return jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, s: s + weights @ x, 0.0))

    for make, one, other in [
        (with_rule, 1.0, 2.0),
        (nested, np.ones(2), np.array([1, 1 + 1e-15])),
        (lambda k: lambda x: x[k], 0, 1),
    ]:
        assert program(make(one)) == program(make(one)) != program(make(other))


def test_captured_arrays_keep_their_digits_whatever_the_user_has_compiled():
    weights = np.array([0.1, 0.7])

    def fun(x):
        return weights @ x + (weights * x).sum()

    compiled = jax.jit(fun)
    before = compiled(jnp.ones(2))
    assert tabc.Problem(fun, [(0, 1)] * 2).evaluate(np.ones((1, 2))).fun[0] == pytest.approx(1.6, abs=1e-15)
    assert fun(jnp.ones(2)) == compiled(jnp.ones(2)) == before and before.dtype == np.float32


def test_a_rounded_float32_constant_gets_a_warning():
    centre = jnp.array([0.1])
    with pytest.raises(UserWarning, match=r"0\.1 has become 0\.100000001"):
        tabc.minimize(lambda x: ((x - centre) ** 2).sum(), [(0, 1)])


def test_importing_changes_no_setting_and_exports_little():
    code = "import jax; before = dict(jax.config.values); from tabcpso_jax import *; "
    code += "print(before == dict(jax.config.values))"
    assert output(python(code)).strip() == "True"
    exported = (
        "AskTell Choice Front Hybrid Integer Paper Problem Real Result Sweep Tracker Values find_conflict "
        "least_squares load minimize pareto problems read_nl solve sweep"
    )
    assert tabc.__all__ == exported.split()


@pytest.mark.thorough
def test_memory_stays_flat_over_200_calls():
    def resident():
        gc.collect()
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * 4096

    if not os.path.exists("/proc/self/statm"):
        pytest.skip("reads the process's size from /proc")
    for i in range(230):
        if i == 30:
            memory, threads = resident(), threading.active_count()
        p = 1 + i / 200
        result = tabc.minimize(lambda x, p: bowl_model(x, p), [(-3, 3)] * 2, args=(p,), runs=5, max_evals=60)
        assert result.fun == pytest.approx(2 * (p - 0.5) ** 2)
    assert resident() - memory < 30e6 and threading.active_count() <= threads


def test_memory_does_not_grow_with_the_generations():
    code = """
import jax.numpy as jnp, tabcpso_jax as tabc
from experiments.support.memory import peak_megabytes
for generations in (1000, 3000):
    result = tabc.minimize(lambda x: x @ x, [(-1, 2)] * 200, method="paper", runs=2, max_evals=100 * generations)
    print(peak_megabytes(), result.history.fun.size)
"""
    (short, kept), (long, kept_later) = (map(float, line.split()) for line in output(python(code)).splitlines())
    assert long < 1.05 * short and kept == kept_later


def test_a_result_pickles():
    result = tabc.minimize(bowl(), max_evals=300)
    assert_same(pickle.loads(pickle.dumps(result)), result)
