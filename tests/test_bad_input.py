"""Bad input is refused before the search, with what was received and what to do."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import bowl, compiles

import tabcpso_jax as tabc

BOX = [(0, 1), (0, 1)]


def total(x):
    return x[0] + x[1]


def writes(x):
    x[0] = 1
    return x[0]


BAD = [
    ({"bounds": [(0, 1), (np.inf, np.inf)]}, r"x\[1\] is \(inf, inf\).*no range"),
    ({"bounds": [(0, 1), (0, np.nan)]}, r"x\[1\] is \(0.0, nan\)"),
    ({"bounds": [(0, 1), (None, -np.inf)]}, r"x\[1\] is \(-inf, -inf\).*no range"),
    ({"bounds": [(0, 1), (-1e308, 1e308)]}, r"x\[1\] is \(-1e\+308, 1e\+308\)"),
    ({"bounds": [(0, 1), (6, 3)]}, r"x\[1\] is \(6.0, 3.0\)"),
    ({"bounds": Bounds([0, 0], [1, np.nan])}, "no range"),
    ({"bounds": {"a": tabc.Real(None, 1, log=True)}}, "a is .*positive"),
    ({"bounds": (0, 1)}, r"shape \(2,\).*pair"),
    ({"bounds": []}, "no variable"),
    ({"bounds": [(0, 1), (0,)]}, "not a regular array"),
    ({"bounds": None}, "bounds is missing"),
    ({"bounds": [(0, 1)]}, r"x\[1\], but bounds gives only 1"),
    ({"bounds": [(0, 1), (0.2, 0.8)], "integrality": [0, 1]}, "no integer in that range"),
    ({"bounds": {"a": tabc.Real(0, 1, log=True)}}, "a is .*positive"),
    ({"bounds": {"a": tabc.Choice([])}}, "options of 'a'"),
    ({"bounds": {"a": tabc.Choice({"d": [1, 2], "m": [1]})}}, "one length"),
    ({"bounds": {"a": tabc.Real([0, 0], 1, shape=3)}}, "do not fit"),
    ({"bounds": {"a": tabc.Real(0, 1, shape=10**9)}}, "at most 100,000 would fit"),
    ({"bounds": {"a": tabc.Choice([1, 2])}, "x0": {"a": 3}}, "not among its options"),
    ({"bounds": {"a": (0, 1)}, "x0": {"b": 0}}, r"\['b'\].*\['a'\]"),
    ({"bounds": [(0.3, 1.1), (0.2, 0.9)], "x0": (1.2, 0.5)}, r"x\[0\] = 1.2.*1.1"),
    ({"x0": [0, 0, 0]}, r"shape \(3,\)"),
    ({"x0": [0.5, 0], "integrality": True}, "integer"),
    ({"x0": np.zeros((101, 2))}, "particles=101"),
    ({"integrality": [1, 0, 1]}, "each of the 2"),
    ({"fun": lambda x: x}, r"shape \(2,\)"),
    ({"fun": lambda x: None}, "return"),
    ({"fun": lambda x: (x[0], x)}, "tabc.Values"),
    ({"fun": lambda x: 1j * x[0]}, "complex"),
    ({"fun": lambda x: np.sin(x[0])}, "jit=False"),
    ({"fun": lambda x: math.sin(x[0])}, "jit=False"),
    ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, "jit=False"),
    ({"fun": writes}, "jit=False"),
    ({"ineq": lambda x: np.array([x[0], x[1]])}, "jit=False"),
    ({"ineq": lambda x: x[0] <= 1}, "true or false"),
    ({"ineq": lambda x: None}, "ineq returned None"),
    ({"ineq": [total]}, "one function"),
    ({"ineq": lambda x: {"a": x[0]}, "eq": lambda x: {"a": x[1]}}, "named 'a'"),
    ({"eq": total, "eq_tol": -1}, "not negative"),
    ({"eq": total, "eq_tol": [1e-3, 1e-3]}, "1 equalities"),
    ({"eq": lambda x: {"sum": x[0]}, "eq_tol": {"sun": 1e-3}}, r"'sun'.*\['sum'\]"),
    ({"constraints": [total]}, "ineq= or eq="),
    ({"constraints": LinearConstraint([[1, 1, 1]], 0, 1)}, "2 variables"),
    ({"constraints": NonlinearConstraint(total, 2, 1)}, "no value can meet"),
    ({"constraints": {"type": "less", "fun": total}}, "'eq' or 'ineq'"),
    ({"method": "pso"}, "'pso'.*'hybrid', 'paper'"),
    ({"runs": 0}, "runs is 0"),
    ({"runs": 2.5}, "whole"),
    ({"runs": 10**9}, "1,000,000"),
    ({"runs": 3, "seed": [1, 2]}, "2 seeds"),
    ({"seed": -1}, "seed is -1"),
    ({"seed": "a"}, "seed is 'a'"),
    ({"max_evals": 0}, "max_evals is 0"),
    ({"max_evals": 10**12}, "2,000,000,000"),
    ({"target": np.nan}, "target"),
    ({"dtype": "float16"}, "float64"),
    ({"devices": "gpu"}, "jax.devices"),
    ({"max_time": -1}, "positive"),
    ({"callback": 3}, "function"),
    ({"checkpoint": "no/such/folder/file"}, "does not exist"),
    ({"workers": 2}, "jit=False"),
    ({"jit": False, "catch": "ValueError"}, "exception types"),
    ({"maxiter": 10}, "max_evals"),
    ({"max_eval": 10}, "max_evals"),
    ({"tol": 1e-8}, "stops by itself.*max_evals or target"),
    ({"jac": total}, "JAX differentiates"),
    ({"bounds": [0.5, 0.5]}, "goes in x0="),
    ({"bounds": {"beam": {"width": (0, 1)}}}, "cannot be nested.*'beam.width'"),
    ({"fun": lambda x, y: x + y}, r"fun takes \(x, y\).*arrive in x"),
    ({"fun": lambda x, p: p, "args": (1.0,), "ineq": total}, "ineq takes .*each get all of args"),
    ({"fun": lambda x: [x[0], x[1]]}, "several objectives.*pareto"),
    ({"callback": lambda xk, convergence: None}, "one argument"),
    ({"constraints": {"type": "ineq", "fun": lambda x: total(x) >= 2}}, "for a >= b return a - b"),
    ({"constraints": NonlinearConstraint(lambda x: total(x) >= 2, 0, 1)}, "the quantity itself"),
    ({"eq": lambda x: total(x) == 2}, "for a == b"),
    ({"fun": lambda x, big: x[0], "args": (np.array([2**40]),), "dtype": "float32"}, "overflow int32"),
]


@pytest.mark.parametrize(("change", "words"), BAD, ids=[f"{next(iter(c))}-{i}" for i, (c, _) in enumerate(BAD)])
def test_refused_before_compiling(change, words):
    with compiles() as seen, pytest.raises((ValueError, TypeError, IndexError, OSError), match=f"(?s){words}"):
        tabc.minimize(**{"fun": total, "bounds": BOX} | change)
    assert not seen


@pytest.mark.parametrize(
    "make", [lambda: tabc.Paper(particles=1), lambda: tabc.Hybrid(particles=10**6), lambda: tabc.Paper(regions=2.5)]
)
def test_bad_tuning(make):
    with pytest.raises((ValueError, TypeError), match="whole number from"):
        make()


def test_a_search_too_large_for_the_machine_is_told_what_would_fit(monkeypatch):
    monkeypatch.setattr("tabcpso_jax.runtime.machine.memory", lambda device=None: 2**31)
    with pytest.raises(MemoryError, match=r"About [\d,]+ particles would fit"):
        tabc.minimize(jnp.sum, [(0, 1)] * 5000, method=tabc.Hybrid(particles=20_000), max_evals=10**6)
    with pytest.raises(MemoryError, match=r"At most [\d,]+ runs would fit"):
        tabc.minimize(bowl(), runs=500_000)


def test_minimize_under_the_users_jit_points_to_solve():
    with pytest.raises(TypeError, match=r"tabc\.solve"):
        jax.jit(lambda p: tabc.minimize(bowl(p)).fun)(2.0)
    with pytest.raises(TypeError, match=r"tabc\.solve"):
        jax.grad(lambda p: tabc.minimize(bowl(p)).fun)(2.0)
