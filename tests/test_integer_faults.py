"""Integer arithmetic and indices that JAX gets wrong are refused if they reach a value, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compiles

import tabcpso_jax as tabc
from tabcpso_jax.problem import pitfalls, tracing

N, SIZES = {"n": tabc.Integer(0, 8)}, {"b": tabc.Integer(100, 500), "h": tabc.Integer(100, 1000)}
BOX, TABLE = [(-5, 5)] * 2, np.arange(9.0)


def looked_up(at):
    return jnp.asarray(TABLE)[at]


def checked(fun, bounds, dtype):
    spec = tabc.Problem(fun, bounds)._spec
    with jax.enable_x64(dtype == np.float64):
        check = pitfalls.IntegerCheck(spec, tracing.trace(spec, np.dtype(dtype)))
        check.refuse_faults()
    return check


@pytest.mark.parametrize(
    ("fun", "bounds", "dtype", "words"),
    [
        (lambda x: abs(2 ** (-x["n"]) - 0.125), N, np.float64, "negative integer power"),
        (lambda x: jnp.power(10, x["n"] - 3), N, np.float64, "negative integer power"),
        (lambda x: x["b"] * x["h"] ** 3 / 12, SIZES, np.float32, "overflows"),
        (lambda x: x["h"] ** 7 // 3, SIZES, np.float64, "overflows"),
        (lambda x: 20 ** x["n"], N, np.float32, "overflows"),
        (lambda x: 1 << (9 * x["n"]), N, np.float64, "overflows"),
        (lambda x: jnp.prod(x["v"]), {"v": tabc.Integer(1, 100, shape=6)}, np.float32, "overflows"),
        (lambda x: x["v"] @ x["v"], {"v": tabc.Integer(1, 30_000, shape=6)}, np.float32, "overflows"),
        (lambda x: x["d"] ** 4 * 1.0, {"d": tabc.Choice([10, 300])}, np.float32, "overflows"),
        (lambda x: x["s"]["d"] ** 4, {"s": tabc.Choice({"d": [10, 300]})}, np.float32, "overflows"),
        (lambda x: jax.lax.fori_loop(1, 3 * x["n"], jnp.multiply, 1), N, np.float64, "overflows"),
        (lambda x: (1e3 ** x["n"]).astype(np.int32), N, np.float64, "overflows"),
        (lambda x: x["b"].astype(np.int8), SIZES, np.float32, "overflows"),
        (lambda x: 10 // (x["n"] - 3), N, np.float64, "by 0"),
        (lambda x: looked_up(x["n"] + 1), N, np.float64, "past the end"),
        (lambda x: looked_up(jnp.where(x["n"] == 3, 9, 0)), N, np.float64, "past the end"),
        (lambda x: jnp.take(np.arange(5), x["n"]), N, np.float64, "past the end"),
        (lambda x: looked_up((2 * x[0]).astype(int)), BOX, np.float64, "past the end"),
        (lambda x: jnp.zeros(8).at[x["n"]].set(1) @ TABLE[1:], N, np.float64, "write to an index past the end"),
        (lambda x: jnp.zeros((2, 8)).at[:, x["n"]].add(1).sum(), N, np.float32, "write to an index past the end"),
        (lambda x: jnp.zeros(2).at[2].set(x[0]).sum(), BOX, np.float64, "write to an index past the end"),
        (lambda x: x[np.array([0, 2])].sum(), BOX, np.float64, "past the end"),
        (lambda x: jax.lax.fori_loop(0, 3, lambda i, t: t + jnp.asarray(x)[i], 0.0), BOX, np.float64, "past the end"),
    ],
)
def test_a_fault_is_refused_by_name(fun, bounds, dtype, words):
    with pytest.raises(IndexError if "end" in words else ValueError, match=words):
        checked(fun, bounds, dtype)


def library(x):
    at = jnp.searchsorted(TABLE, 3 * x)
    drawn = jax.random.randint(jax.random.key(0), (), 0, 5) + jax.random.choice(jax.random.key(1), TABLE)
    sorted_ = jnp.median(x) + jnp.quantile(x, 0.9) + x[jnp.argsort(x)][0] + jnp.roll(x, at[0])[0] + jnp.frexp(x[0])[1]
    return jnp.interp(3 * x, TABLE, TABLE**2).sum() + sorted_ + drawn + jnp.linalg.solve(jnp.diag(x + 6), x).sum()


@pytest.mark.parametrize(
    ("fun", "bounds", "dtype"),
    [
        (lambda x: 2.0 ** -x["n"] + 2 ** x["n"] + looked_up(x["n"]) + (-1) ** (x["n"] - 3), N, np.float32),
        (lambda x: looked_up(-1 - x["n"]) + jnp.take(TABLE, 2 * x["n"], mode="clip"), N, np.float64),
        (lambda x: 1.0 * x["b"] * x["h"] ** 3 + x["b"] * x["h"], SIZES, np.float32),
        (lambda x: x["b"] * x["h"] ** 3, SIZES, np.float64),
        (lambda x: jnp.where(x["n"] < 8, looked_up(x["n"] + 1), 0) + jnp.where(x["n"], 8 // x["n"], 0), N, np.float64),
        (lambda x: tabc.Values(looked_up(2 * x["n"]), x["n"] - 4), N, np.float64),
        (lambda x: jnp.zeros(9).at[x["n"]].set(1).at[-1 - x["n"]].max(2) @ TABLE, N, np.float64),
        (lambda x: jnp.zeros(8).at[x["n"]].set(1, mode="drop").sum() + looked_up(x["n"]), N, np.float64),
        (lambda x: jnp.bincount(x["n"][None], length=3).sum() + looked_up(x["n"]), N, np.float64),
        (lambda x: jnp.clip((1e3 ** x["n"]).astype(np.int32), 0, 5000), N, np.float64),
        (library, BOX, np.float64),
    ],
)
def test_one_that_changes_nothing_is_let_be(fun, bounds, dtype):
    assert checked(fun, bounds, dtype).calls > 0


def test_a_model_with_only_fixed_indices_is_not_called_for_this():
    assert checked(lambda x: x[np.array([0, 1, -1])].at[-3].set(x[1]).sum(), BOX, np.float64).calls == 0


def test_every_call_refuses():
    problem = tabc.Problem(lambda x, goal: abs(2 ** (-x["n"]) - goal), N, args=(0.125,))
    for call_fn in (
        lambda: tabc.minimize(problem),
        lambda: tabc.sweep(problem, (np.ones(2),), args=()),
        lambda: jax.jit(lambda key: tabc.solve(problem, key))(jax.random.key(0)),
        lambda: jax.grad(lambda goal: tabc.solve(problem, jax.random.key(0), args=(goal,)).fun)(0.125),
    ):
        with compiles() as seen, pytest.raises(ValueError, match=r"2.0 \*\* -n"):
            call_fn()
        assert not seen


def test_an_overflow_that_only_the_search_finds_is_no_success():
    result = tabc.minimize(lambda x: 1.0 * x["n"] ** 7, {"n": tabc.Integer(1, None)}, method="paper", max_evals=2000)
    assert (result.success, result.status) == (False, "unconfirmed") and "overflows" in result.message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, data: x["v"][2],
        lambda x, data: x["v"][-3],
        lambda x, data: x["m"][1, 3],
        lambda x, data: jnp.sin(x["m"])[:, 3].sum(),
        lambda x, data: x["v"][0] * data[9],
        lambda x, data: jax.jit(lambda v: v[2])(x["v"]),
        lambda x, data: jax.lax.fori_loop(0, 2, lambda _, total: total + x["v"][2], 0.0),
    ],
)
def test_an_index_past_the_end_is_refused(fun):
    bounds = {"v": tabc.Real(0, 5, shape=2), "m": tabc.Real(0, 1, shape=(2, 3))}
    with compiles() as seen, pytest.raises(IndexError, match=r"index -?\d of an array of length"):
        tabc.minimize(fun, bounds, args=(TABLE,))
    with pytest.raises(IndexError):
        tabc.Problem(fun, bounds, args=(TABLE,)).evaluate(np.zeros((2, 8)))
    assert not seen
